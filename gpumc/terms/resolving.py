"""Turns the dates and tenors in a field's value into years, once today is known."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from gpumc.errors import InputError
from gpumc.terms.annotations import core
from gpumc.terms.assets import EachAsset
from gpumc.terms.calendars import date_of, worded
from gpumc.terms.columns import Continuous
from gpumc.terms.dates import as_date, as_tenor, years_between
from gpumc.terms.kinds import TIMES, Kind, Number, is_list
from gpumc.terms.series import Dates, Table

DEEPEST = 4  # lists within lists
_ASKING = datetime.date.min  # stands for today, to find out whether it is needed


class Today(Kind):
    """The kind of `valuation_date`."""

    def check(self, name: str, value: Any) -> datetime.date | None:
        return None if value is None else date_of(name, value)


class _UnknownTodayError(InputError):
    pass


def is_time(kind: Kind, depth: int, place: int) -> bool:
    """Whether an entry of a field is a time. `depth` counts the lists around it, and `place` is its
    index in the innermost. In a curve, only the first of each pair is one."""
    inner = kind.item if isinstance(kind, EachAsset) else core(kind)
    if not kind.dated or isinstance(inner, Dates):
        return kind.dated and depth > 0
    listed = isinstance(inner, Number | Table) or getattr(
        getattr(inner, "item", None), "dated", False
    )
    return listed or (depth > 1 and not place)


def in_years(name: str, value: Any, kind: Kind, today: datetime.date | None) -> Any:
    """The value with years from today in place of each date and tenor, for the kind to check."""
    try:
        return _converted(value, kind, today, 0, 0) if kind.dated else value
    except InputError as error:
        raise type(error)(f"{name} {error}") from None


def waits_for_today(name: str, value: Any, kind: Kind) -> bool:
    """Whether a value holds a date or a tenor."""
    try:
        in_years(name, value, kind, _ASKING)
    except _UnknownTodayError:
        return True
    return False


def frozen(value: Any, depth: int = 0) -> Any:
    """With tuples in place of lists."""
    listed = is_list(value) and depth < DEEPEST
    return tuple(frozen(item, depth + 1) for item in value) if listed else value


def _converted(value: Any, kind: Kind, today: datetime.date | None, depth: int, place: int) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
        return value
    if is_list(value) and depth < DEEPEST:
        return [_converted(item, kind, today, depth + 1, i) for i, item in enumerate(value)]
    if isinstance(value, Continuous):
        ends = {part: _converted(time, TIMES, today, 0, 0) for part, time in vars(value).items()}
        return Continuous(**ends)
    schedule = isinstance(core(kind), Dates) and not depth
    if schedule and isinstance(value, str) and (found := worded(value)) is not None:
        return _converted(found, kind, today, 0, 0)
    if not (schedule or is_time(kind, depth, place)):
        return value
    if tenor := as_tenor(value):
        if schedule:
            raise InputError(
                f"is ambiguous: {value!r} could be one date or a frequency; write [{value!r}] for "
                "one date, or make the dates with gm.schedule"
            )
        if today is _ASKING:
            raise _UnknownTodayError
        return tenor.years(today)
    if (date := as_date(value)) is None:
        return value
    if today is None or today is _ASKING:
        raise _UnknownTodayError(f"is a date, {date}, but today's is unknown; give valuation_date")
    return [years_between(today, date)] if schedule else years_between(today, date)
