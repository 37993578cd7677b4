"""A book, a market or a list of scenarios as rows of cells, from any source."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpumc import limits
from gpumc.errors import InputError
from gpumc.terms.kinds import shown

TITLE_ROWS = 50  # that may stand above the header
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060"


def trimmed(text: str) -> str:
    return text.strip().strip(_INVISIBLE).strip()


@functools.lru_cache(maxsize=4096)
def spelling(word: str) -> str:
    """`Black-Scholes`, `BlackScholes` and `black scholes` are all `black_scholes`."""
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})", "_", trimmed(word))
    return re.sub(r"[\s\-\u2010-\u2015_]+", "_", parted).lower()


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not trimmed(cell))


class Row(NamedTuple):
    """Its cells that are not blank, under their headings as typed; or what is wrong with it."""

    cells: Mapping[str, Any]
    problem: str = ""


@dataclass(frozen=True)
class Table:
    rows: Sequence[Row]
    digest: str = ""  # of the file that it was read from


def limited(rows: Iterable[Row]) -> list[Row]:
    kept = list(
        itertools.islice((row for row in rows if row.cells or row.problem), limits.ROWS + 1)
    )
    if len(kept) > limits.ROWS:
        raise too_many_rows()
    return kept


def too_many_rows() -> InputError:
    return InputError(f"a table must have at most {limits.ROWS:,} rows; split it")


def from_mapping(record: Any) -> Row:
    if not isinstance(record, Mapping):
        return Row({}, f"a trade must be an object of fields, got {shown(record)}")
    if len(record) > limits.COLUMNS:
        return Row({}, f"a trade must have at most {limits.COLUMNS:,} fields, got {len(record):,}")
    return Row({str(name): cell for name, cell in record.items() if not is_blank(cell)})


def is_header(cells: Sequence[Any], key: str) -> bool:
    named = [
        cell for cell in cells if isinstance(cell, str) and len(cell) < 200 and not is_blank(cell)
    ]
    return len(named) > 1 and key in map(spelling, named)


def from_grid(grid: Iterable[Sequence[Any]], key: str, *, ragged: bool = False) -> list[Row] | None:
    """The rows under the first one that has the heading `key`, or None if none has.

    Unless `ragged`, a row that is shorter than the header was cut off, and is refused.
    """
    lines = iter(grid)
    header = next(
        (cells for cells in itertools.islice(lines, TITLE_ROWS) if is_header(cells, key)), None
    )
    if header is None:
        return None
    names = ["" if is_blank(cell) else trimmed(str(cell)) for cell in header]
    while not names[-1]:
        names.pop()
    if len(names) > limits.COLUMNS:
        raise InputError(
            f"a table must have at most {limits.COLUMNS:,} columns, got {len(names):,}"
        )
    spelt = [spelling(name) for name in names if name]
    if len(set(spelt)) < len(spelt):
        twice = next(name for name in spelt if spelt.count(name) > 1)
        raise InputError(f"the column {shown(twice)} appears twice; remove or rename one")
    names = [name or f"column_{i}" for i, name in enumerate(names, 1)]

    def row(cells: Sequence[Any]) -> Row:
        filled = {
            name: cell for name, cell in zip(names, cells, strict=False) if not is_blank(cell)
        }
        short = len(cells) < len(names) and filled and not ragged
        if short or not all(map(is_blank, cells[len(names) :])):
            fix = "add the missing separators" if short else "quote a cell that holds the separator"
            return Row(filled, f"it has {len(cells)} cells, but the header has {len(names)}; {fix}")
        return Row(filled)

    return limited(map(row, lines))
