"""A field's values for many trades.

A column is an array with a number for each trade, one of the classes below, a tuple of columns for
a field that is a list, or else a value that all the trades share, such as None or "continuous".
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpumc.arrays import Floats, Indices, Ragged, ranges, starts_of

Column: TypeAlias = Any


class Sides(NamedTuple):
    """1 for a call and -1 for a put."""

    signs: Floats

    def value(self, row: int) -> str:
        return "call" if self.signs[row] > 0 else "put"


class Schedules(NamedTuple):
    """A count of equal steps up to expiry or, where that is zero, a list of times."""

    counts: Indices
    times: Ragged

    @classmethod
    def listed(cls, times: Ragged) -> Schedules:
        return cls(np.zeros(len(times.sizes), int), times)

    @classmethod
    def counted(cls, counts: Indices) -> Schedules:
        none = np.zeros(len(counts), int)
        return cls(counts, Ragged(np.empty(0), none, none))

    @property
    def sizes(self) -> Indices:
        """The number of dates."""
        return self.counts + self.times.sizes

    def spelt_out(self, expiry: Floats) -> Ragged:
        """Every date, whether it is counted or listed."""
        counts = self.counts
        equal = ranges(1, counts) / counts.repeat(counts) * expiry.repeat(counts)
        both = Ragged.joined([self.times, Ragged.of(equal, counts)])
        return both.take(np.arange(len(counts)) + len(counts) * (counts > 0))

    def value(self, row: int) -> int | tuple[float, ...]:
        return int(self.counts[row]) or tuple(self.times.row(row).tolist())


@dataclass(frozen=True, kw_only=True)
class Continuous:
    """A schedule that holds at every moment from `start` to `end`.

    Each is a time in years, a date or a tenor. By default they are the trade's start and its
    expiry.

    >>> monitoring = gm.Continuous(start=0.25, end=0.75)
    """

    start: Any = None
    end: Any = None


class Windows(NamedTuple):
    """Continuous schedules. An end that is left out is infinite."""

    starts: Floats
    ends: Floats

    def value(self, row: int) -> Continuous:
        start, end = (float(part[row]) if np.isfinite(part[row]) else None for part in self)
        return Continuous(start=start, end=end)


class Knots(NamedTuple):
    """[time, value] pairs: the points of a curve, or dividends."""

    times: Ragged
    values: Ragged

    @property
    def edges(self) -> Ragged:
        """Where each piece of a curve starts: today, and then at each knot but the last."""
        edges = np.roll(self.times.flat(), 1)
        edges[starts_of(self.times.sizes)] = 0
        return Ragged.of(edges, self.times.sizes)

    @property
    def integrals(self) -> Ragged:
        """Of a curve, from today to the start of each piece."""
        return self._integrated(self.values.flat())

    @property
    def square_integrals(self) -> Ragged:
        return self._integrated(self.values.flat() ** 2)

    @property
    def kept(self) -> Ragged:
        """Of fractions that are paid out, the share that is left after each."""
        logs = Ragged.of(np.log1p(-self.values.flat()), self.times.sizes)
        return logs._replace(values=np.exp(logs.running_sums()))

    def _integrated(self, levels: Floats) -> Ragged:
        sizes = self.times.sizes
        areas = np.roll(levels * (self.times.flat() - self.edges.values), 1)
        areas[starts_of(sizes)] = 0
        return Ragged.of(Ragged.of(areas, sizes).running_sums(), sizes)

    def value(self, row: int) -> tuple[tuple[float, float], ...]:
        return tuple(zip(self.times.row(row).tolist(), self.values.row(row).tolist(), strict=True))


class Tables(NamedTuple):
    """Arrays that a kernel reads by index, each flattened, and their shapes."""

    values: Ragged
    shapes: Ragged

    def value(self, row: int) -> Any:
        return self.values.row(row).reshape(self.shapes.row(row))


_RECORDS = Sides, Schedules, Windows, Knots, Tables


def structure_of(column: Column) -> Hashable:
    """All of a column that can select a kernel."""
    form: Any = type(column)
    if form is np.ndarray or form in _RECORDS:
        return (form,)
    if form is tuple:
        return tuple, *map(structure_of, column)
    return (None, form, column if isinstance(column, Hashable) else id(column))


def take(column: Column, rows: Indices) -> Column:
    """The column of some of its trades."""
    form = type(column)
    if form is np.ndarray or form is Ragged:
        return column.take(rows)
    if form is tuple:
        return tuple([take(part, rows) for part in column])
    return form(*take(tuple(column), rows)) if form in _RECORDS else column


def joined(columns: Sequence[Column]) -> Column:
    """The trades of each of some columns of one structure, in turn."""
    first = columns[0]
    if len(columns) == 1:
        return first
    if (form := type(first)) is np.ndarray:
        return np.concatenate(columns)
    if form is Ragged:
        return Ragged.joined(columns)
    if form is tuple or form in _RECORDS:
        parts = tuple(map(joined, zip(*columns, strict=True)))
        return parts if form is tuple else form(*parts)
    return first


def value_of(column: Column, row: int) -> Any:
    """One trade's value, as its class takes it."""
    if (form := type(column)) is np.ndarray:
        return float(column[row])
    if form is tuple:
        return tuple([value_of(part, row) for part in column])
    return column.value(row) if form in _RECORDS else column
