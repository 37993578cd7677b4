"""One asset's market and its quoted implied vols, as plain numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import Floats, Indices
from gpumc.graph.node import leaf
from gpumc.graph.traversal import evaluate, ordered
from gpumc.market.rates import bond_moments
from gpumc.market.surfaces import black
from gpumc.terms.kinds import SAME_DATE

Values = Mapping[str, Any]  # a model's fields, for one asset
# The fields on which the meaning of the quotes depends.
MARKET = "spot", "rate", "dividend_yield", "foreign_rate", "dividends", "proportional_dividends"
RATES = "rate_vol", "rate_reversion", "rate_correlation"
QUOTES = "expiries", "strikes", "implied_vols"


def integrated(curve: Any, times: Floats) -> Floats:
    """A number or a curve, from today to each time."""
    if not isinstance(curve, tuple):
        return float(curve) * times
    knots, levels = np.array(curve).T
    edges = np.concatenate([[0], knots[:-1]])
    spans = np.clip(times[..., None] - edges, 0, np.append(np.diff(edges), np.inf))
    found: Floats = (spans * levels).sum(axis=-1)
    return found


def growth(values: Values, times: Floats) -> Floats:
    """Of one unit of the asset in its own currency, after all that is not a cash dividend."""
    rate = values["rate"] if values.get("foreign_rate") is None else values["foreign_rate"]
    found = np.exp(integrated(rate, times) - integrated(values["dividend_yield"], times))
    for time, fraction in values.get("proportional_dividends") or ():
        found = found * (1 - fraction * (times >= time - SAME_DATE))
    return found


def forwards(values: Values, times: Floats) -> Floats:
    """Just after any dividend of each time."""
    paid = np.zeros(np.shape(times))
    for time, cash in values.get("dividends") or ():
        paid = paid + cash / growth(values, np.array(time)) * (times >= time - SAME_DATE)
    found: Floats = (values["spot"] - paid) * growth(values, times)
    return found


class Quotes(NamedTuple):
    """The quotes that are not holes. `rows` and `columns` are their places in the surface."""

    rows: Indices
    columns: Indices
    times: Floats
    strikes: Floats
    forwards: Floats
    vols: Floats

    @classmethod
    def of(cls, values: Values) -> Quotes:
        rows, columns = np.nonzero(np.isfinite(surface := values["implied_vols"]))
        times = values["expiries"][rows]
        own = times, values["strikes"][columns], forwards(values, times), surface[rows, columns]
        return cls(rows, columns, *own)

    @property
    def moneyness(self) -> Floats:
        return self.strikes / self.forwards

    def shaped(self, each: Floats, like: Floats) -> Floats:
        """A number for each quote, as a surface with NaN in its holes."""
        surface = np.full(like.shape, np.nan)
        surface[self.rows, self.columns] = each
        return surface


def without_rates(values: Values, times: Floats, vols: Floats) -> Floats:
    """The vols that the asset needs of its own, when random rates add to its forward's variance.

    This is exact for a flat smile.
    """
    if values.get("rate_vol") is None or values.get("foreign_rate") is not None:
        return vols
    moments = bond_moments(values["rate_reversion"] or 0.0, leaf("term", "time"))[1:]
    known = evaluate(ordered(moments), lambda _: times)
    mean, square = (values["rate_vol"] ** n * known[m] / times for n, m in enumerate(moments, 1))
    cross = (values["rate_correlation"] or 0.0) * mean
    found: Floats = np.sqrt(np.maximum(vols * vols - square + cross * cross, 0)) - cross
    return found.clip(0.1 * vols)


class Arbitrage(NamedTuple):
    """A "spread", a "butterfly" or a "calendar" spread of the quotes that costs less than
    nothing."""

    kind: str
    expiry: float
    strike: float


def arbitrages(quotes: Quotes, cash_dividends: bool) -> tuple[Arbitrage, ...]:
    """Cash dividends reshape the smile, so with them a calendar spread is not tested."""
    x, found, earlier = quotes.moneyness, [], None
    calls = black.time_value(x, quotes.vols * np.sqrt(quotes.times)) + np.maximum(1 - x, 0)
    for row in np.unique(quotes.rows):
        own = quotes.rows == row
        points, prices = np.append(0, x[own]), np.append(1, calls[own])
        slopes = np.diff(prices) / np.diff(points)
        tests = {"spread": slopes > 1e-9, "butterfly": np.diff(slopes, append=np.inf) < -1e-9}
        if earlier is not None and not cash_dividends:
            floor = black.time_value(x[own], np.interp(x[own], *earlier, 1e-9, 1e-9))
            tests["calendar"] = calls[own] - np.maximum(1 - x[own], 0) < floor - 1e-9
        found += [
            Arbitrage(kind, float(quotes.times[own][0]), float(strike))
            for kind, broken in tests.items()
            for strike in quotes.strikes[own][broken]
        ]
        earlier = x[own], (quotes.vols * np.sqrt(quotes.times))[own]
    return tuple(found)
