"""The dates of a product's schedules, for all the trades of a stack."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpumc.arrays import Floats, Ragged, ranges, some
from gpumc.errors import InputError, RowsRefusedError
from gpumc.graph.mistakes import mistake
from gpumc.terms import columns
from gpumc.terms.columns import Column, Schedules
from gpumc.terms.kinds import SAME_DATE, YEARS, shown, suggestion
from gpumc.terms.series import Dates
from gpumc.terms.stack import Faults, Stack, UnlikeRowsError, labels_of

# Dates, one time for each trade, "continuous", or None for a schedule that is left out.
When: TypeAlias = Schedules | Floats | str | None


class PeriodStarts(NamedTuple):
    """The schedule of a field, in which a count means the starts of that many equal periods."""

    field: str


def schedule_of(product: Stack, name: str) -> When:
    """The schedule that a field, a property or a constant of the class holds under this name."""
    if name in product.columns:
        if type(column := product.columns[name]) in (Schedules, np.ndarray) or column is None:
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
    kind = YEARS if isinstance(value, float) else Dates()
    return None if value is None else kind.column(kind.check(name, value))


def schedule_faults(name: str, when: Column, expiry: Any) -> Faults:
    """The rule for the column of a field that is used as a schedule."""
    if isinstance(when, Schedules):
        last = when.times.last(0)
    elif isinstance(when, np.ndarray):
        last = when
        yield last < 0, lambda row: f"{name} must not be negative (years), got {shown(last[row])}"
    else:
        return
    yield (
        last > expiry + SAME_DATE,
        lambda row: (
            f"{name} must not be after expiry ({shown(expiry[row])}), got {shown(last[row])}; "
            "drop that date or move expiry"
        ),
    )
