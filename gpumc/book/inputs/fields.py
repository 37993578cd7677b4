"""Turns a column of cells into the columns of one field.

Plain numbers and lists of them are checked as arrays. Any other cell is read once for each
distinct value, and so is a cell that fails, to word its error.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpumc.arrays import Floats, Indices, split_by
from gpumc.book.files.cells import Cells, distinct, of_type
from gpumc.book.files.notation import Notation
from gpumc.errors import InputError
from gpumc.terms import columns
from gpumc.terms.annotations import core
from gpumc.terms.columns import Column
from gpumc.terms.kinds import Accepted, Kind

BLANK, REFUSED = -1, -2
_NUMBERS = frozenset({float, int, np.float64, np.float32, np.int64, np.int32})


class Field:
    """One field of some rows. Row i has entry `places[i]` of the column numbered `codes[i]`, and
    there is one such column for each structure."""

    def __init__(self, size: int) -> None:
        self.codes, self.places = np.full(size, BLANK), np.zeros(size, int)
        self.errors: dict[int, str] = {}
        self._codes: dict[Hashable, int] = {}
        self._parts: list[list[Column]] = []
        self._sizes: list[int] = []

    def add(self, rows: Any, column: Column, size: int, places: Any) -> None:
        """Gives the rows these `places` of a column of `size` entries."""
        code = self._codes.setdefault(columns.structure_of(column), len(self._codes))
        if code == len(self._parts):
            self._parts.append([])
            self._sizes.append(0)
        self.codes[rows], self.places[rows] = code, self._sizes[code] + places
        self._parts[code].append(column)
        self._sizes[code] += size

    def refuse(self, rows: Indices, message: str) -> None:
        self.codes[rows] = REFUSED
        self.errors |= dict.fromkeys(rows.tolist(), message)

    def fill_from(self, rows: Indices, other: Field, theirs: Indices) -> None:
        """Gives the rows what the rows `theirs` have in another field, if that is not blank."""
        codes = other.codes[theirs]
        for code in np.unique(codes[codes >= 0]).tolist():
            places = other.places[theirs[codes == code]]
            self.add(rows[codes == code], other.whole(code), other._sizes[code], places)
        self.codes[rows[bad := codes == REFUSED]] = REFUSED
        self.errors |= zip(
            rows[bad].tolist(),
            map(other.errors.get, theirs[bad].tolist(), itertools.repeat("")),
            strict=True,
        )

    def whole(self, code: int) -> Column:
        self._parts[code] = [columns.joined(self._parts[code])]
        return self._parts[code][0]

    def column(self, rows: Indices) -> Column:
        """For rows that have one code."""
        return columns.take(self.whole(self.codes[rows[0]]), self.places[rows])


def read_field(name: str, cells: Cells, kind: Kind, notation: Notation) -> Field:
    """`name` is the field as its errors call it."""
    field, rows = Field(len(cells.filled)), np.flatnonzero(cells.filled)
    plain, numbers = notation.plain_numbers(cells.values[rows], kind)
    _add_accepted(field, rows[plain], kind, numbers)
    if len(rows := rows[field.codes[rows] == BLANK]):
        values = cells.values[rows].astype(object)
        chosen, which = distinct(values)
        field.fill_from(rows, _each_distinct(name, values[chosen], kind, notation), which)
    return field


def _add_accepted(field: Field, rows: Indices, kind: Kind, cells: Floats) -> None:
    with np.errstate(all="ignore"):
        found = kind.accepted(cells) if len(rows) else None
    if found:
        field.add(rows[found[0]], found[1], len(rows), np.flatnonzero(found[0]))


def _each_distinct(name: str, values: Any, kind: Kind, notation: Notation) -> Field:
    field = Field(len(values))
    for rows, cells in _regular_lists(notation.plain_lists(values, kind)):
        _add_accepted(field, rows, kind, cells)
    for row in np.flatnonzero(field.codes == BLANK).tolist():
        try:
            value = kind.check(name, notation.value(name, values[row], kind))
            field.add(row, kind.column(value), 1, 0)
        except InputError as error:
            field.refuse(np.array([row]), str(error))
    return field


def _regular_lists(values: Any) -> Iterator[tuple[Indices, Floats]]:
    """The lists that hold only numbers, as an array [row, ...] for each shape."""
    lists = np.flatnonzero(of_type(values, list, tuple, np.ndarray))
    try:
        sizes = np.fromiter(map(len, values[lists]), int, len(lists))
    except TypeError:  # an array with no axis
        return
    for alike in split_by(sizes):
        entries = cells = values[lists[alike]].tolist()
        try:
            array = np.array(cells, float)
        except (TypeError, ValueError, OverflowError):
            continue
        for _ in range(array.ndim - 1):
            entries = itertools.chain.from_iterable(entries)
        if set(map(type, entries)) <= _NUMBERS:
            yield lists[alike], array


@dataclass(frozen=True)
class _AsNumber(Kind):
    """A whole number is data here, not structure."""

    item: Any

    def __post_init__(self) -> None:
        self._inherit(self.item, "dated")

    def check(self, name: str, value: Any) -> float:
        return float(self.item.check(name, value))

    def accepted(self, cells: Floats) -> Accepted | None:
        return (self.item.accepts(cells), cells) if cells.ndim == 1 else None


def read_numbers(
    name: str, cells: Cells, kind: Kind, notation: Notation, default: float
) -> tuple[Floats, dict[int, str]]:
    """A column that holds one number for each row, and its errors, where the number is NaN."""
    if not cells.filled.any():
        return np.full(len(cells.filled), float(default)), {}
    field = read_field(name, cells, _AsNumber(core(kind)), notation)
    numbers = np.where(field.codes == REFUSED, np.nan, default)
    if len(rows := np.flatnonzero(field.codes >= 0)):
        numbers[rows] = field.column(rows)
    return numbers, field.errors
