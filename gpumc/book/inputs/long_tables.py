"""Long tables: quotes, curves and dividends, which become more columns of the market; and
fixings."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpumc.arrays import Floats, Indices, split_by
from gpumc.book.files.cells import distinct, name_in, objects
from gpumc.book.inputs.account import Account
from gpumc.book.inputs.fields import read_numbers
from gpumc.book.inputs.sources import Source
from gpumc.errors import InputError
from gpumc.market.curve import Curve
from gpumc.market.history import History, history_of
from gpumc.terms.kinds import Number

EVERY = ""  # the underlying of a row that names none
TIME = Number(-200, 200, dated=True)
_CURVES = "rate", "dividend_yield", "foreign_rate"
# For each table: the column that it must have, its others, and the usual names for them.
_WHEN = {"date": "time", "expiry": "time", "pillar": "time", "term": "time", "years": "time"}
LAYOUTS: dict[str, tuple[str, set[str], Mapping[str, str]]] = {
    "surfaces": (
        "implied_vol",
        {"expiry", "strike"},
        {"vol": "implied_vol", "date": "", "time": "expiry"},
    ),
    "fixings": (
        "time",
        {"fixing"},
        _WHEN
        | {"fixingdate": "time"}
        | dict.fromkeys(
            ["fixings", "close", "price", "spot", "level", "value", "pxlast", "closeprice"],
            "fixing",
        ),
    ),
    "curves": (
        "time",
        {*_CURVES, "discount_factor"},
        _WHEN | {"df": "discount_factor", "discount": "discount_factor"},
    ),
    "dividends": (
        "time",
        {"dividend", "proportional"},
        _WHEN
        | dict.fromkeys(["exdate", "exdividenddate", "exdivdate"], "time")
        | dict.fromkeys(["amount", "cash", "dividends", "div", "cashdividend"], "dividend")
        | dict.fromkeys(
            ["fraction", "proportionaldividend", "proportionaldividends"], "proportional"
        ),
    ),
}
LongMarket = dict[str, dict[str, Any]]  # by underlying, and then by field


def numbers(source: Source, name: str, kind: Number, *, needed: bool = True) -> Floats:
    """A column, with NaN for a blank. The first bad cell refuses the table."""
    cells = source.cells(name)
    found, errors = read_numbers(name, cells, kind, source.notation(name), np.nan)
    errors |= dict.fromkeys(
        np.flatnonzero(~cells.filled & needed)[:1].tolist(), f"{name} is missing"
    )
    for row, error in sorted((errors | source.problems).items())[:1]:
        raise InputError(f"{source.role} row {row + 1}: {error}")
    return found


def by_underlying(source: Source, *keys: Floats) -> Iterator[tuple[str, Indices]]:
    """The rows of each, in the order of the keys, of which no two rows may share all."""
    cells = source.cells("underlying").or_none()
    chosen, which = distinct(cells)
    names = [EVERY if cell is None else name_in(cell) for cell in cells[chosen]]
    spelt = objects(map(dict[str, str]().setdefault, map(str.casefold, names), names))
    for rows in split_by(distinct(spelt)[1][which]):
        rows = rows[np.lexsort([key[rows] for key in keys[::-1]])]
        same = np.logical_and.reduce([np.diff(key[rows]) == 0 for key in keys])
        for place in np.flatnonzero(same)[:1].tolist():
            first, second = sorted(rows[place : place + 2] + 1)
            raise InputError(
                f"{source.role} rows {first} and {second} are for the same point; remove one"
            )
        yield spelt[which[rows[0]]], rows


def market_of(source: Source, account: Account) -> LongMarket:
    """What one of the tables says of each underlying."""
    found: LongMarket = {}
    read = {"surfaces": _surfaces, "curves": _curves, "dividends": _dividends}[source.role]
    for underlying, field, value in read(source, account):
        found.setdefault(underlying, {})[field] = value
    if not found:
        wanted = " or ".join(sorted(LAYOUTS[source.role][1]))
        raise InputError(f"{source.role}: it gives nothing after today in a column {wanted}")
    return found


def fixings_of(source: Source) -> tuple[dict[str, int], History]:
    """The history, and its row for each underlying."""
    if "fixing" not in source.columns:
        raise InputError(
            "fixings: it has no column fixing; name yours with --column 'THEIRS=fixing'"
        )
    times, spots = numbers(source, "time", TIME), numbers(source, "fixing", Number(), needed=False)
    each = dict(by_underlying(source, times))
    history = history_of([(times[rows], spots[rows]) for rows in each.values()], source.today)
    return {name.casefold(): row for row, name in enumerate(each)}, history


Entries = Iterator[tuple[str, str, Any]]


def _surfaces(source: Source, account: Account) -> Entries:
    times, strikes = (
        numbers(source, "expiry", TIME),
        numbers(source, "strike", Number(0, strict=True)),
    )
    vols = numbers(source, "implied_vol", Number(0, strict=True), needed=False)
    if source.cells("strike").percentages().any() or source.notation("strike").per_one == 100:
        raise InputError(
            "surfaces: strike must be a price, got a percentage; multiply it by the spot"
        )
    if past := np.count_nonzero(times <= 0):
        account.remarks.append(f"surfaces: left out {past:,} quotes that have expired")
    for name, rows in by_underlying(source, times, strikes):
        if len(rows := rows[(times[rows] > 0) & np.isfinite(vols[rows])]):
            (expiries, down), (levels, across) = (
                np.unique(a[rows], return_inverse=True) for a in (times, strikes)
            )
            surface = np.full((len(expiries), len(levels)), np.nan)
            surface[down, across] = vols[rows]
            yield name, "expiries", expiries
            yield name, "strikes", levels
            yield name, "implied_vols", surface


def _curves(source: Source, account: Account) -> Entries:
    times = numbers(source, "time", TIME)
    zeros = {name: numbers(source, name, Number(), needed=False) for name in _CURVES}
    factors = numbers(source, "discount_factor", Number(0, strict=True), needed=False)
    implied = -np.log(factors) / np.where(times > 0, times, 1)
    zeros["rate"] = np.where(np.isnan(factors), zeros["rate"], implied)
    for name, rows in by_underlying(source, times):
        for field, rates in zeros.items():
            if len(own := rows[np.isfinite(rates[rows]) & (times[rows] > 0)]):
                yield name, field, Curve.from_zero_rates(np.column_stack([times[own], rates[own]]))


def _dividends(source: Source, account: Account) -> Entries:
    times = numbers(source, "time", TIME)
    cash, shares = (
        numbers(source, n, Number(0), needed=False) for n in ("dividend", "proportional")
    )
    percent = source.cells("dividend").percentages() | (source.notation("dividend").per_one == 100)
    cash, shares = np.where(percent, np.nan, cash), np.where(percent, cash, shares)
    for name, rows in by_underlying(source, times):
        for field, amounts in (("dividends", cash), ("proportional_dividends", shares)):
            if np.isfinite(amounts[rows]).any():
                own = rows[np.isfinite(amounts[rows]) & (times[rows] > 0)]
                yield name, field, np.column_stack([times[own], amounts[own]]).tolist()
