"""Dates and tenors as people write them. Times count Actual/365 Fixed."""

from __future__ import annotations

import calendar
import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from gpumc.errors import InputError

_TIME = (
    r"(?:[T ]+\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[AP]M)? ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
)
_DAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?P<m>{'|'.join(_MONTHS)})[a-z]*\.?"
_ORDINAL = r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?"
_FORMS = [
    re.compile(_DAY + form + _TIME, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
        r"(?P<y>(?:19|2[012])\d\d)(?P<m>\d\d)(?P<d>\d\d)",
        rf"{_ORDINAL}[-/ ]?{_MONTH},?[-/ ]?(?P<y>\d{{4}}|\d\d)",
        rf"{_MONTH}[-/ ]{_ORDINAL},?[-/ ](?P<y>\d{{4}}|\d\d)",
        rf"(?P<y>\d{{4}})[-/ ]{_MONTH}[-/ ](?P<d>\d\d?)",
    )
]
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|\d\d){_TIME}", re.IGNORECASE | re.ASCII)
_SPAN = r"(\d{1,5}(?:\.\d+)?) ?(y|m|w|d)(?:ears?|rs?|onths?|ths?|os?|eeks?|ks?|ays?)? ?"
_EXCEL_DAY_ZERO = datetime.date(1899, 12, 30)


class Tenor(NamedTuple):
    months: float
    days: float

    def after(self, start: datetime.date, times: int = 1) -> datetime.date:
        """The same day of a later month, or that month's last day."""
        year, month = divmod(12 * start.year + start.month - 1 + int(self.months) * times, 12)
        if not 1 <= year < 9000:
            raise InputError("is too far from the valuation date")
        day = min(start.day, calendar.monthrange(year, month + 1)[1])
        days = (self.days + self.months % 1 * 365 / 12) * times
        return datetime.date(year, month + 1, day) + datetime.timedelta(round(days))

    def years(self, today: datetime.date | None) -> float:
        """By the calendar if today is known, and else with twelve months to the year."""
        if today is None:
            return self.months / 12 + self.days / 365
        return years_between(today, self.after(today))


def years_between(start: datetime.date, end: datetime.date) -> float:
    return (end - start).days / 365


def as_tenor(value: Any) -> Tenor | None:
    """From text such as 6M, 1Y6M or 90 days, or from a span of time. None for anything else."""
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in ("Y", "M"):
        return Tenor(int(value.astype("m8[M]").astype(int)), 0)
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return Tenor(0, float(np.timedelta64(value) / np.timedelta64(1, "D")))
    if not isinstance(value, str) or not re.fullmatch(f"(?:{_SPAN})+", value.lower(), re.ASCII):
        return None
    spans = re.findall(_SPAN, value.lower())
    parts = {unit: float(count) for count, unit in spans}
    if len(parts) < len(spans) or re.search(r"\d[a-z] \d", value.lower()):
        return None  # with spaces between them, they are a list
    return Tenor(
        12 * parts.get("y", 0) + parts.get("m", 0), 7 * parts.get("w", 0) + parts.get("d", 0)
    )


def as_date(value: Any, order: str | None = None) -> datetime.date | None:
    """None for what is not written as a date. A time of day is dropped."""
    if isinstance(value, np.datetime64):
        value = value.astype("M8[D]").item()
    if isinstance(value, datetime.date) and value == value:
        return datetime.date(value.year, value.month, value.day)
    if not isinstance(value, str):
        return None
    if match := next(filter(None, (form.fullmatch(value) for form in _FORMS)), None):
        year, day, name = int(match["y"]), int(match["d"]), match["m"].lower()
        month = int(name) if name.isdigit() else _MONTHS.index(name) + 1
    elif match := _YEAR_LAST.fullmatch(value):
        day, month, year = int(match[1]), int(match[3]), int(match[4])
        if not order and day != month and max(day, month) <= 12:
            raise InputError(
                f"is ambiguous: {value!r} could be day first or month first; write YYYY-MM-DD, or "
                "give --date-order dmy or mdy"
            )
        if order == "mdy" or (not order and month > 12):
            day, month = month, day
    else:
        return None
    try:
        return datetime.date(year + 2000 * (year < 100), month, day)
    except ValueError:
        raise InputError(
            f"is not a date of the calendar, got {value!r}; write YYYY-MM-DD"
        ) from None


def date_in_number(number: float) -> datetime.date | None:
    """The date that a number too large for a count of years stands for: one of Excel's serial days,
    YYYYMMDD, or the milliseconds since 1970 that pandas writes."""
    if 20_000 <= number < 120_000:
        return _EXCEL_DAY_ZERO + datetime.timedelta(int(number))
    if 1e11 <= number < 8e12:
        return datetime.date(1970, 1, 1) + datetime.timedelta(number // 86_400_000)
    return as_date(str(int(number))) if 19e6 <= number < 23e6 and number % 1 == 0 else None


def date_at(today: datetime.date, times: Any) -> Any:
    """The nearest day to each of an array of times."""
    return np.datetime64(today) + np.round(365 * times).astype("m8[D]")
