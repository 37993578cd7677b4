"""The kinds of field whose length is data: schedules, [time, value] pairs and tables."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpumc import limits
from gpumc.arrays import Floats, Mask, Ragged, owners_of
from gpumc.errors import InputError
from gpumc.terms.columns import Column, Continuous, Knots, Schedules, Tables, Windows
from gpumc.terms.kinds import (
    SAME_DATE,
    TIMES,
    YEARS,
    Accepted,
    Kind,
    Number,
    Whole,
    is_list,
    items,
    shown,
)

_COUNT = Whole(1, limits.STEPS)


def _falls(times: Floats) -> Mask:
    """Whether each time but the first fails to come after the one before, along the last axis."""
    return times[..., 1:] - times[..., :-1] <= SAME_DATE


def unsorted(times: Ragged) -> Mask:
    """Whether each row fails to increase."""
    owners, found = owners_of(times.sizes), np.zeros(len(times.sizes), bool)
    found[owners[1:][_falls(times.flat()) & (owners[1:] == owners[:-1])]] = True
    return found


def disorder(name: str, times: Floats) -> str:
    """The message for times that fail to increase."""
    at = _falls(times).argmax()
    return (
        f"{name} must increase, got {shown(times[at + 1])} after {shown(times[at])}; "
        "sort them and give each once"
    )


def _are_times(times: Floats, kind: Number = YEARS) -> Mask:
    """For rows [trade, date]."""
    sound: Mask = kind.accepts(times).all(axis=1) & ~_falls(times).any(axis=1)
    return sound


@dataclass(frozen=True)
class Dates(Kind):
    """A schedule: a count of equal steps, a list of times, or "continuous"."""

    continuous: bool = True
    time: Number = TIMES
    dated = True

    def check(self, name: str, value: Any) -> int | tuple[float, ...] | str | Continuous:
        if is_list(value):
            times = items(name, value, limits.STEPS)
            if set(map(type, times)) - {float} or not _are_times(np.array([times]), self.time)[0]:
                times = [self.time.check(f"{name}[{i}]", t) for i, t in enumerate(times)]
                if not _are_times(np.array([times]), self.time)[0]:
                    raise InputError(disorder(name, np.array(times)))
            return tuple(times)
        if self.continuous and isinstance(value, str) and value == "continuous":
            return "continuous"
        if self.continuous and isinstance(value, Continuous):
            start, end = (
                None if time is None else self.time.check(f"the {part} of {name}", time)
                for part, time in vars(value).items()
            )
            if start is not None and end is not None and start > end:
                raise InputError(f"{name} must not end before it starts, got {start:g} to {end:g}")
            return Continuous(start=start, end=end)
        if type(value) is np.timedelta64:
            raise InputError(f"{name} must be a list of times, got {shown(value)}")
        if isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer()):
            return _COUNT.check(name, value)
        forms = "a count, a list of times such as [0.5, 1]" + ", or 'continuous'" * self.continuous
        raise InputError(f"{name} must be {forms}, got {shown(value)}")

    def column(self, value: Any) -> Column:
        if isinstance(value, int):
            return Schedules.counted(np.array([value]))
        if isinstance(value, tuple):
            return Schedules.listed(Ragged.from_rows(np.array([value], float)))
        if isinstance(value, Continuous):
            ends = (
                -np.inf if value.start is None else value.start,
                np.inf if value.end is None else value.end,
            )
            return Windows(*np.array([ends]).T)
        return value

    def accepted(self, cells: Floats) -> Accepted | None:
        if cells.ndim == 1:
            sound = _COUNT.accepts(cells)
            return sound, Schedules.counted(np.where(sound, cells, 1).astype(int))
        if cells.ndim > 2 or cells.shape[1] > limits.STEPS:
            return None
        return _are_times(cells, self.time), Schedules.listed(Ragged.from_rows(cells))


@dataclass(frozen=True)
class Pairs(Kind):
    """[time, value] pairs in order of time. Those of the past are passed over, if they are
    `events`."""

    item: Number
    events: bool = False
    dated = True

    def __post_init__(self) -> None:
        self._inherit(self.item, "low", "high")

    def check(self, name: str, value: Any) -> tuple[tuple[float, float], ...]:
        pairs, kind = [], TIMES if self.events else YEARS
        for i, pair in enumerate(items(name, value, limits.KNOTS, "[[0.5, 0.02], [1, 0.03]]")):
            if not is_list(pair) or len(pair) != 2:
                raise InputError(f"{name}[{i}] must be a [time, value] pair, got {shown(pair)}")
            time, amount = pair
            label = f"{name}[{i}]"
            pairs.append((kind.check(f"the time of {label}", time), self.item.check(label, amount)))
        times = np.array([time for time, _ in pairs])
        if not _are_times(times[None], kind)[0]:
            raise InputError(disorder(f"the times of {name}", times))
        return tuple(pair for pair in pairs if pair[0] >= 0)

    def column(self, value: Any) -> Column:
        return _knots(np.array([value], float)) if value else ()

    def accepted(self, cells: Floats) -> Accepted | None:
        if cells.shape[2:] != (2,) or not 0 < cells.shape[1] <= limits.KNOTS:
            return None
        sound = _are_times(cells[..., 0]) & self.item.accepts(cells[..., 1]).all(axis=1)
        return sound, _knots(cells)


def _knots(pairs: Floats) -> Knots:
    return Knots(Ragged.from_rows(pairs[..., 0]), Ragged.from_rows(pairs[..., 1] + 0.0))


@dataclass(frozen=True)
class Table(Kind):
    """An array that a kernel reads by index. Its size is data."""

    item: Number
    axes: int | None = None
    holes: bool = False  # whether None or NaN may stand for a number that is not known

    def __post_init__(self) -> None:
        self._inherit(self.item, "dated", "unusual", "low", "high")

    def check(self, name: str, value: Any) -> Any:
        rows = items(name, value, limits.GRID_CELLS)
        if sum(len(row) if is_list(row) else 1 for row in rows) > limits.GRID_CELLS:
            raise InputError(f"{name} must have at most {limits.GRID_CELLS:,} cells")
        if self.holes:
            rows = [
                [np.nan if x is None else x for x in row] if is_list(row) else row for row in rows
            ]
        try:
            array = np.array(rows)
        except ValueError:
            raise InputError(f"the rows of {name} must have one length") from None
        if array.dtype.kind not in "iuf" or not self._fits(array):
            form = "a matrix" if self.axes == 2 else "a list"
            raise InputError(f"{name} must be {form} of numbers, got {shown(value)}")
        if self.holes and np.isnan(array).all():
            raise InputError(f"{name} must hold a number, got only holes")
        for place in (
            f(array)
            for f in ((np.nanargmin, np.nanargmax) if self.holes else (np.argmin, np.argmax))
        ):
            index = "".join(f"[{i}]" for i in np.unravel_index(place, array.shape))
            self.item.check(name + index, array.flat[place])
        array = array.astype(float)
        array.flags.writeable = False
        return array

    def _fits(self, array: Any) -> bool:
        return bool(array.size and 0 < array.ndim == (self.axes or array.ndim))

    def column(self, value: Any) -> Column:
        return _tables(value[None])

    def accepted(self, cells: Floats) -> Accepted | None:
        if not self._fits(cells[0]) or cells[0].size > limits.GRID_CELLS:
            return None
        return self.item.accepts(cells.reshape(len(cells), -1)).all(axis=1), _tables(cells)


def _tables(arrays: Floats) -> Tables:
    shapes = np.tile(arrays.shape[1:], (len(arrays), 1))
    return Tables(Ragged.from_rows(arrays.reshape(len(arrays), -1)), Ragged.from_rows(shapes))
