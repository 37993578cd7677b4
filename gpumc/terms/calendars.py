"""Schedules of dates, from a start, an end and a frequency, on business days."""

from __future__ import annotations

import datetime
import functools
import itertools
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gpumc import limits
from gpumc.errors import InputError
from gpumc.terms.columns import Continuous
from gpumc.terms.dates import as_date, as_tenor
from gpumc.terms.kinds import Choice, shown, suggestion

RULES = "following", "modified_following", "preceding", "modified_preceding", "unadjusted"
_FREQUENCIES = {"daily": "1D", "weekly": "1W", "monthly": "1M", "quarterly": "3M"}
_FREQUENCIES |= {"semiannual": "6M", "annual": "1Y"}
_RULE = "|".join(rule.replace("_", "[ _]") for rule in RULES)
_PERIODIC = re.compile(
    rf"(?:every )?(\S+) from (.+?) to (.+?)(?:,? on (\S+?))?(?:,? ({_RULE}))?", re.IGNORECASE
)
_WINDOW = re.compile(r"continuous(?: from (.+?))?(?: to (.+))?", re.IGNORECASE)


def date_of(name: str, value: Any) -> datetime.date:
    """An argument that must be a date."""
    try:
        date = as_date(value)
    except InputError as error:
        raise InputError(f"{name} {error}") from None
    if date is None:
        raise InputError(f"{name} must be a date such as 2027-03-04, got {shown(value)}")
    return date


def schedule(
    start: Any,
    end: Any,
    frequency: Any,
    *,
    rule: str = "modified_following",
    calendar: Any = None,
    holidays: Iterable[Any] = (),
) -> list[datetime.date]:
    """The dates at each whole period after `start`, and then `end`. The start is not among them.

    Args:
        end: A date, or a tenor from the start such as "3Y".
        frequency: A tenor such as "3M", or "daily", "weekly", "monthly", "quarterly", "semiannual"
            or "annual". A daily schedule has every business day.
        rule: How a date moves to a business day: "modified_following", "following", "preceding",
            "modified_preceding" or "unadjusted". A modified rule stays within the month.
        calendar: An exchange's code such as "XNYS", which needs the `calendars` extra, or a
            `numpy.busdaycalendar`. By default, business days are Monday to Friday.
        holidays: More dates that are not business days.

    >>> [str(date) for date in gm.schedule("2027-01-29", "2027-03-29", "1M")]
    ['2027-02-26', '2027-03-29']
    """
    first, rule = date_of("start", start), Choice(RULES).check("rule", rule)
    last = length.after(first) if (length := as_tenor(end)) else date_of("end", end)
    period = as_tenor(_FREQUENCIES.get(str(frequency).lower(), frequency))
    if period is None or (days := 28 * period.months + period.days) < 1:
        raise InputError(
            f"frequency must be a tenor such as 3M, or 'daily', got {shown(frequency)}"
        )
    if not 0 < (last - first).days <= min(366 * limits.YEARS, days * limits.STEPS):
        raise InputError(
            f"end must be after start ({first}), by at most {limits.YEARS:g} years, got {last}"
        )
    periods = (period.after(first, count) for count in itertools.count(1))
    dates = np.array([*itertools.takewhile(last.__gt__, periods), last], "M8[D]")
    if rule != "unadjusted":
        open_ = _business_days(calendar, [date_of("holidays", h) for h in holidays], first, last)
        roll: Any = rule.replace("_", "")
        final = np.busday_offset(dates[-1], 0, roll, busdaycal=open_)
        if days == 1:
            dates = dates[np.is_busday(dates, busdaycal=open_)]
        dates = np.append(np.busday_offset(dates, 0, roll, busdaycal=open_), final)
    found: list[datetime.date] = np.unique(dates[dates > np.datetime64(first)]).tolist()
    return found


def _business_days(
    calendar: Any, holidays: list[datetime.date], first: datetime.date, last: datetime.date
) -> np.busdaycalendar:
    if isinstance(calendar, str):
        calendar = _exchange(calendar.upper(), first.year - 1, last.year + 1)
    elif not isinstance(calendar := calendar or np.busdaycalendar(), np.busdaycalendar):
        raise InputError(f"calendar must be an exchange's code such as XNYS, got {shown(calendar)}")
    closed = np.append(calendar.holidays, np.array(holidays, "M8[D]"))
    return np.busdaycalendar(calendar.weekmask, closed)


@functools.lru_cache(maxsize=64)
def _exchange(code: str, first: int, last: int) -> np.busdaycalendar:
    try:
        import exchange_calendars as library
    except ImportError:
        raise InputError(
            f"calendar {code} needs exchange_calendars; install gpumc with the calendars extra"
        ) from None
    if code not in (known := library.get_calendar_names()):
        hint = suggestion(code, map(str.lower, known))
        raise InputError(f"calendar is unknown, got {shown(code)}; {hint}")
    span = f"{first}-12-01", f"{last}-01-31"
    try:
        sessions = library.get_calendar(code, *span).sessions.to_numpy().astype("M8[D]")
    except ValueError as error:
        raise InputError(f"calendar {code} does not cover these years ({error})") from None
    return np.busdaycalendar("1111111", np.setdiff1d(np.arange(*span, dtype="M8[D]"), sessions))


def worded(text: str, read: Callable[[str], Any] = as_date) -> list[Any] | Continuous | None:
    """A schedule in words, such as "3M from 2027-01-15 to 2029-01-15 on XETR, following" or
    "continuous from 3M to 9M". None for any other text. `read` makes a date of its text."""
    if len(text) > 200 or " " not in text:
        return None
    if match := _WINDOW.fullmatch(text := " ".join(text.split())):
        start, end = (part and (read(part) or _number(part)) for part in match.groups())
        return Continuous(start=start, end=end)
    if not (match := _PERIODIC.fullmatch(text)):
        return None
    frequency, start, end, calendar, rule = match.groups()
    rule = (rule or "modified_following").lower().replace(" ", "_")
    return schedule(read(start) or start, read(end) or end, frequency, rule=rule, calendar=calendar)


def _number(text: str) -> float | str:
    return float(text) if re.fullmatch(r"[-+]?\d*\.?\d+", text) else text
