"""The dates of a product's schedules, for all the trades of a stack."""

from __future__ import annotations

import inspect
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpumc.arrays import Floats, Ragged, owners_of, ranges, some
from gpumc.errors import InputError, RowsRefusedError
from gpumc.graph.mistakes import mistake
from gpumc.terms import columns
from gpumc.terms.columns import Column, Schedules, Windows
from gpumc.terms.kinds import SAME_DATE, TIMES, shown, suggestion
from gpumc.terms.record import per_class
from gpumc.terms.series import Dates
from gpumc.terms.stack import Faults, Stack, UnlikeRowsError, is_built_in, labels_of

# Dates, one time for each trade, "continuous", or None for a schedule that is left out.
When: TypeAlias = Schedules | Windows | Floats | str | None


class PeriodStarts(NamedTuple):
    """The schedule of a field, in which a count means the starts of that many equal periods."""

    field: str


class Window(NamedTuple):
    """As the constant `_window` of a class: the fields that cut one of its schedules short."""

    schedule: str
    start: str
    end: str


def schedule_of(product: Stack, name: str) -> When:
    """The schedule that a field, a property or a constant of the class holds under this name."""
    when, window = _whole(product, name), getattr(product.cls, "_window", None)
    if type(window) is not Window or window.schedule != name:
        return when
    start, end = (product.columns[f] if keeps_meaning(product.cls, f) else None for f in window[1:])
    if start is None and end is None:
        return when
    always = np.full(product.size, np.inf)
    start, end = -always if start is None else start, always if end is None else end
    if isinstance(when, Schedules):
        dates = when.spelt_out(product.columns["expiry"])
        owners, times = owners_of(dates.sizes), dates.flat()
        kept = (times >= start[owners] - SAME_DATE) & (times <= end[owners] + SAME_DATE)
        return Schedules.listed(
            Ragged.of(times[kept], np.bincount(owners[kept], None, product.size))
        )
    given = when if isinstance(when, Windows) else Windows(-always, always)
    return Windows(np.maximum(given.starts, start), np.minimum(given.ends, end))


def _whole(product: Stack, name: str) -> When:
    if name in product.columns:
        if (
            type(column := product.columns[name]) in (Schedules, Windows, np.ndarray)
            or column is None
        ):
            return column  # type: ignore[no-any-return]
    elif not hasattr(product.cls, name):
        title, known = product.cls.__name__, product.columns
        raise mistake(f"{title} has no schedule {name!r}", suggestion(name, known).capitalize())
    elif isinstance(column := getattr(product.cls, name), PeriodStarts):
        return _starts(product.columns[column.field], product.columns["expiry"])
    return column if isinstance(column, str) and column == "continuous" else _derived(product, name)


def _starts(periods: Schedules, expiry: Floats) -> Schedules:
    counts, listed = periods.counts, periods.times
    equal = ranges(0, counts) * expiry.repeat(counts) / counts.repeat(counts)
    both = Ragged.joined([listed, Ragged.of(equal, counts)])
    return Schedules.listed(both.take(np.arange(len(counts)) + len(counts) * (counts > 0)))


def _derived(product: Stack, name: str) -> When:
    """Only the user's own code can say what it holds, so it is asked for each trade."""
    found, refused = [], {}
    for row in range(product.size):
        try:
            found.append(_as_column(name, getattr(product.view(product.values(row)), name)))
            expiry = product.columns["expiry"][row : row + 1]
            for broken, message in schedule_faults(name, found[-1], expiry):
                if some(broken):
                    raise InputError(message if isinstance(message, str) else message(0))
        except InputError as error:
            refused[row] = str(error)
    if refused:
        raise RowsRefusedError(refused)
    if some(labels := labels_of(map(columns.structure_of, found))):
        raise UnlikeRowsError(labels)
    return columns.joined(found)  # type: ignore[no-any-return]


def _as_column(name: str, value: Any) -> Column:
    kind = TIMES if isinstance(value, float) else Dates()
    return None if value is None else kind.column(kind.check(name, value))


def schedule_faults(name: str, when: Column, expiry: Any) -> Faults:
    """The rule for the column of a field that is used as a schedule."""
    if isinstance(when, Schedules):
        last = when.times.last(-np.inf)
    elif isinstance(when, np.ndarray):
        last = when
    elif isinstance(when, Windows):
        last = np.where(np.isfinite(when.ends), when.ends, when.starts)
    else:
        return
    yield (
        last > expiry + SAME_DATE,
        lambda row: (
            f"{name} must not be after expiry ({shown(expiry[row])}), got {shown(last[row])}; "
            "drop that date or move expiry"
        ),
    )


@per_class
def keeps_meaning(cls: type[Any], name: str) -> bool:
    """Whether a field that came after the first release is still gpumc's. A user's class that has a
    term of that name deals with it itself."""
    own = (base for base in cls.__mro__[:-1] if not is_built_in(base))
    return not any(name in vars(base) or name in inspect.get_annotations(base) for base in own)
