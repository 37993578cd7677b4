"""A book, a market or a list of scenarios as columns of cells, from any source."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gpumc import limits
from gpumc.arrays import Mask
from gpumc.book.files.cells import Cells, is_blank, objects, of_type, spelling, trimmed
from gpumc.errors import InputError
from gpumc.terms.kinds import shown

TITLE_ROWS = 50  # that may stand above the header
ROWS_AT_ONCE = 20_000


class Wanted(NamedTuple):
    """What a reader looks for: a table with the column `key`, on the `sheet` if one is named."""

    role: str
    key: str
    meaning: Callable[[str], str | None]  # of a heading, if gpumc knows it
    sheet: str | None = None

    def score(self, cells: Sequence[Any]) -> int:
        """How many of a row's cells are known headings; zero if it cannot be the header."""
        named = [c for c in cells if isinstance(c, str) and len(c) < 200 and not is_blank(c)]
        known = set(map(self.meaning, named[: limits.COLUMNS + 1])) - {None}
        return len(known) if len(named) > 1 and self.key in known else 0


@dataclass(frozen=True)
class Table:
    """Its columns under their headings as typed, and what is wrong with some of its rows."""

    columns: Mapping[str, Cells]
    size: int
    problems: Mapping[int, str] = field(default_factory=dict)
    typed: bool = False  # whether it is a grid, in which people add totals and notes
    separator: str = ""
    formats_known: bool = True  # whether a percentage can be told from its number
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def without_empty_rows(
        cls, columns: Mapping[str, Cells], size: int, problems: Mapping[int, str]
    ) -> Table:
        kept = functools.reduce(
            np.logical_or, (c.filled for c in columns.values()), np.zeros(size, bool)
        )
        kept[list(problems)] = True
        return cls(columns, size, problems).keeping(kept)

    def keeping(self, kept: Mask) -> Table:
        if (left := int(kept.sum())) == self.size:
            return self
        places = kept.cumsum() - 1
        moved = {int(places[row]): problem for row, problem in self.problems.items() if kept[row]}
        columns = {name: cells.take(kept) for name, cells in self.columns.items()}
        return replace(self, columns=columns, size=left, problems=moved)


def limit_rows(count: int) -> None:
    if count > limits.ROWS:
        raise InputError(f"a table must have at most {limits.ROWS:,} rows; split it")


def checked_names(header: Sequence[Any], wanted: Wanted) -> list[str]:
    """The headings of a table. A blank one is named by its place, and a repeated one is
    numbered."""
    _limit_columns(len(header))
    names: dict[str, str] = {}
    for place, cell in enumerate(header, 1):
        name = first = f"column_{place}" if is_blank(cell) else trimmed(str(cell))
        for number in itertools.count(2):
            if spelling(name) not in names:
                break
            if wanted.meaning(first):
                raise InputError(
                    f"the column {shown(spelling(first))} appears twice; remove or rename one"
                )
            name = f"{first}_{number}"
        names[spelling(name)] = name
    return list(names.values())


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
        str(name): Cells.of(
            objects(map(dict.get, rows, itertools.repeat(name)), len(rows))
        ).without_nan()
        for name in names
    }
    return Table.without_empty_rows(columns, len(rows), problems)


def header_among(rows: Sequence[Sequence[Any]], wanted: Wanted) -> tuple[int, int]:
    """The best score of the first rows, and the first row that has it."""
    scores = [*map(wanted.score, rows[:TITLE_ROWS]), 0]
    return max(scores), scores.index(max(scores))


def from_grid(
    grid: Iterable[Sequence[Any]], wanted: Wanted, *, ragged: bool = False
) -> Table | None:
    """The rows under the header, or None if there is none.

    Unless `ragged`, a row that is shorter than the header was cut off, and is refused.
    """
    lines = iter(grid)
    top = list(itertools.islice(lines, TITLE_ROWS))
    score, place = header_among(top, wanted)
    if not score:
        return None
    header, lines = list(top[place]), itertools.chain(top[place + 1 :], lines)
    while is_blank(header[-1]) and not ragged:
        header.pop()
    names, parts, size = checked_names(header, wanted), [], 0
    while rows := list(itertools.islice(lines, ROWS_AT_ONCE)):
        parts.append(_part(rows, names, ragged))
        limit_rows(size := size + parts[-1].size)
    titles = sum(not all(map(is_blank, row)) for row in top[:place])
    notes = (f"skipped {titles} row{'s' * (titles > 1)} above the header",) * bool(titles)
    return replace(_joined(parts, names), typed=True, notes=notes)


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
