"""A book, a market or a list of scenarios as columns of cells, from any source."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpumc import limits
from gpumc.book.files.cells import Cells, is_blank, objects, of_type, spelling, trimmed
from gpumc.errors import InputError
from gpumc.terms.kinds import shown

TITLE_ROWS = 50  # that may stand above the header
ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Table:
    """Its columns under their headings as typed, and what is wrong with some of its rows."""

    columns: Mapping[str, Cells]
    size: int
    problems: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def without_empty_rows(
        cls, columns: Mapping[str, Cells], size: int, problems: Mapping[int, str]
    ) -> Table:
        kept = functools.reduce(
            np.logical_or, (c.filled for c in columns.values()), np.zeros(size, bool)
        )
        kept[list(problems)] = True
        if (left := int(kept.sum())) == size:
            return cls(columns, size, problems)
        places = kept.cumsum() - 1
        moved = {int(places[row]): problem for row, problem in problems.items()}
        return cls({name: cells.take(kept) for name, cells in columns.items()}, left, moved)

    @functools.cached_property
    def spelt(self) -> tuple[dict[str, Cells], dict[int, str]]:
        """The columns under their plain spelling, and the rows' problems with those of merging."""
        columns: dict[str, Cells] = {}
        problems = dict(self.problems)
        for name, cells in self.columns.items():
            if (earlier := columns.setdefault(spelling(name), cells)) is not cells:
                for row in np.flatnonzero(earlier.filled & cells.filled).tolist():
                    problems.setdefault(
                        row, "two of its fields differ only in spelling; remove one"
                    )
                values = np.where(cells.filled, cells.values, earlier.values)
                columns[spelling(name)] = Cells(values, cells.filled | earlier.filled)
        return columns, problems

    def rows(self) -> Iterator[tuple[dict[str, Any], str]]:
        """For a small table: each row's cells that are not blank, and its problem if it has one."""
        columns, problems = self.spelt
        listed = {name: (c.values.tolist(), c.filled.tolist()) for name, c in columns.items()}
        for row in range(self.size):
            cells = {name: values[row] for name, (values, filled) in listed.items() if filled[row]}
            yield cells, problems.get(row, "")


def limit_rows(count: int) -> None:
    if count > limits.ROWS:
        raise InputError(f"a table must have at most {limits.ROWS:,} rows; split it")


def checked_names(header: Sequence[Any]) -> list[str]:
    """The headings of a table, in which a blank one is named by its place."""
    names = ["" if is_blank(cell) else trimmed(str(cell)) for cell in header]
    _limit_columns(len(names))
    spelt = [spelling(name) for name in names if name]
    if len(set(spelt)) < len(spelt):
        twice = next(name for name in spelt if spelt.count(name) > 1)
        raise InputError(f"the column {shown(twice)} appears twice; remove or rename one")
    return [name or f"column_{i}" for i, name in enumerate(names, 1)]


def _limit_columns(count: int) -> None:
    if count > limits.COLUMNS:
        raise InputError(f"a table must have at most {limits.COLUMNS:,} columns, got {count:,}")


def from_records(records: Iterable[Any]) -> Table:
    """From mappings. A row that could not be read is given as its `InputError`."""
    rows = objects(itertools.islice(records, limits.ROWS + 1))
    limit_rows(len(rows))
    problems = {}
    for row in np.flatnonzero(~of_type(rows, dict)).tolist():
        if not isinstance(record := rows[row], Mapping):
            unread = isinstance(record, InputError)
            problems[row] = (
                str(record)
                if unread
                else f"a trade must be an object of fields, got {shown(record)}"
            )
        rows[row] = {} if row in problems else dict(record)
    for row in np.flatnonzero(np.fromiter(map(len, rows), int) > limits.COLUMNS).tolist():
        fields, rows[row] = len(rows[row]), {}
        problems[row] = f"a trade must have at most {limits.COLUMNS:,} fields, got {fields:,}"
    _limit_columns(len(names := dict.fromkeys(itertools.chain.from_iterable(rows))))
    columns = {
        str(name): Cells.of(objects(map(dict.get, rows, itertools.repeat(name)), len(rows)))
        for name in names
    }
    return Table.without_empty_rows(columns, len(rows), problems)


def is_header(cells: Sequence[Any], key: str) -> bool:
    named = [
        cell for cell in cells if isinstance(cell, str) and len(cell) < 200 and not is_blank(cell)
    ]
    return len(named) > 1 and key in map(spelling, named)


def from_grid(grid: Iterable[Sequence[Any]], key: str, *, ragged: bool = False) -> Table | None:
    """The rows under the first one that has the heading `key`, or None if none has.

    Unless `ragged`, a row that is shorter than the header was cut off, and is refused.
    """
    lines = iter(grid)
    header = next(
        (list(cells) for cells in itertools.islice(lines, TITLE_ROWS) if is_header(cells, key)),
        None,
    )
    if header is None:
        return None
    while is_blank(header[-1]):
        header.pop()
    names, parts, size = checked_names(header), [], 0
    while rows := list(itertools.islice(lines, ROWS_AT_ONCE)):
        parts.append(_part(rows, names, ragged))
        limit_rows(size := size + parts[-1].size)
    return _joined(parts, names)


def _part(rows: list[Sequence[Any]], names: list[str], ragged: bool) -> Table:
    width, problems = len(names), {}
    for row in np.flatnonzero(np.fromiter(map(len, rows), int) != width).tolist():
        cells = rows[row]
        short = len(cells) < width and not ragged and not all(map(is_blank, cells))
        if short or not all(map(is_blank, cells[width:])):
            fix = "add the missing separators" if short else "quote a cell that holds the separator"
            problems[row] = f"it has {len(cells)} cells, but the header has {width}; {fix}"
        rows[row] = [*cells[:width], *[None] * (width - len(cells))]
    grid = objects(itertools.chain.from_iterable(rows), len(rows) * width).reshape(-1, width)
    columns = {name: Cells.of(_shared(column)) for name, column in zip(names, grid.T, strict=True)}
    return Table.without_empty_rows(columns, len(rows), problems)


def _shared(column: Any) -> Any:
    """A word that fills a column is kept in memory once."""
    if len(set(map(repr, column[:256]))) > 64 or set(map(type, column)) != {str}:
        return column.copy()
    return objects(map({}.setdefault, column, column), len(column))


def _joined(parts: list[Table], names: list[str]) -> Table:
    if len(parts) < 2:
        return parts[0] if parts else Table({}, 0)
    starts = list(itertools.accumulate(map(operator.attrgetter("size"), parts), initial=0))
    columns = {
        name: Cells(*map(np.concatenate, zip(*(part.columns[name] for part in parts), strict=True)))
        for name in names
    }
    problems = {
        start + row: problem
        for start, part in zip(starts, parts, strict=False)
        for row, problem in part.problems.items()
    }
    return Table(columns, starts[-1], problems)
