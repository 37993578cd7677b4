"""The search for the parameters that meet the quotes best."""

from __future__ import annotations

import functools

import numpy as np

from gpumc.arrays import Floats
from gpumc.calibration.forms import Form, Parameters
from gpumc.market.surfaces.quotes import Quotes, Values, growth, without_rates

SCOUTING = 6  # steps from each first guess, before the best one is followed to the end


class Optimum:
    """The least sum of squared errors in vol. Parameters that are in `values` are held there."""

    def __init__(self, form: Form, values: Values, quotes: Quotes) -> None:
        from scipy.optimize import least_squares

        self._values, self._quotes, self._scales = values, quotes, _dividend_scales(values, quotes)
        self.names = [name for name in form.bounds if values.get(name) is None]
        self._held = {name: values[name] for name in form.bounds if name not in self.names}
        self._targets = without_rates(values, quotes.times, quotes.vols) / self._scales
        self._vols = form.vols(values, quotes._replace(vols=self._targets))
        self._bounds = np.array([form.bounds[name] for name in self.names]).reshape(-1, 2).T
        free, self._x = [name in self.names for name in form.bounds], np.zeros(0)
        solve = functools.partial(least_squares, self._errors, bounds=self._bounds, x_scale="jac")
        if self.names:
            starts = (
                np.clip(np.array(s)[free], *self._bounds)
                for s in form.starts(*self._at_the_money())
            )
            scouts = [
                solve(start, max_nfev=SCOUTING * (1 + len(self.names) // 6)) for start in starts
            ]
            best = min(scouts, key=lambda scout: scout.cost)
            self._x = solve(best.x, ftol=1e-11, xtol=1e-10, gtol=1e-13, max_nfev=300).x
        self.parameters, self.errors = self._named(self._x), self._errors(self._x)

    def _at_the_money(self) -> tuple[float, float]:
        quotes = self._quotes
        ends = (quotes.times == time for time in quotes.times[[0, -1]])
        first, last = (
            float(np.interp(1, quotes.moneyness[own], self._targets[own])) for own in ends
        )
        return first, last

    def _named(self, x: Floats) -> Parameters:
        found = {**self._held, **dict(zip(self.names, x.tolist(), strict=True))}
        if "alpha" in self.names:
            found["alpha"] *= (self._values["spot"] + (self._values["shift"] or 0)) ** (
                1 - found["beta"]
            )
        return found

    def _errors(self, x: Floats) -> Floats:
        return (self._vols(self._named(x)) - self._targets) * self._scales


def _dividend_scales(values: Values, quotes: Quotes) -> Floats:
    """Until a cash dividend is paid it moves with the spot, which raises the forward's vol by about
    these factors."""
    times = quotes.times[:, None] * np.linspace(0.0025, 0.9975, 200)
    owed = np.zeros(times.shape)
    for time, cash in values["dividends"]:
        grown = cash * growth(values, quotes.times) / growth(values, np.array(time))
        owed += (times < time) * (grown * (time <= quotes.times))[:, None]
    found: Floats = np.sqrt(
        ((1 + owed / np.sqrt(quotes.forwards * quotes.strikes)[:, None]) ** 2).mean(axis=1)
    )
    return found
