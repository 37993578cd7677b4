"""The search for the parameters that meet the quotes best, and how they move with each quote."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpumc.arrays import Floats
from gpumc.calibration.forms import Form, Parameters
from gpumc.market.surfaces.quotes import Quotes, Values, growth, without_rates

SCOUTING = 6  # steps from each first guess, before the best one is followed to the end


class Optimum:
    """The least sum of squared errors in vol. Parameters that are in `values` are held there.

    Given the `point` that an earlier search found, it does not search again.
    """

    def __init__(self, form: Form, values: Values, quotes: Quotes, point: Any = None) -> None:
        from scipy.optimize import least_squares

        self._values, self._quotes, self._scales = values, quotes, _dividend_scales(values, quotes)
        self.names = [name for name in form.bounds if values.get(name) is None]
        self._held = {name: values[name] for name in form.bounds if name not in self.names}
        self._targets = without_rates(values, quotes.times, quotes.vols) / self._scales
        self._vols = form.vols(values, quotes._replace(vols=self._targets))
        self._bounds = np.array([form.bounds[name] for name in self.names]).reshape(-1, 2).T
        free, self.point = [name in self.names for name in form.bounds], np.zeros(0)
        solve = functools.partial(least_squares, self._errors, bounds=self._bounds, x_scale="jac")
        if point is not None:
            self.point = np.array(point, float)
        elif self.names:
            starts = (
                np.clip(np.array(s)[free], *self._bounds)
                for s in form.starts(*self._at_the_money())
            )
            scouts = [
                solve(start, max_nfev=SCOUTING * (1 + len(self.names) // 6)) for start in starts
            ]
            best = min(scouts, key=lambda scout: scout.cost)
            self.point = solve(best.x, ftol=1e-11, xtol=1e-10, gtol=1e-13, max_nfev=300).x
        self.parameters, self.errors = self._named(self.point), self._errors(self.point)

    def slopes(self) -> Floats:
        """[parameter, quote], by the implicit function theorem. One on its bound stays there."""
        x, (lows, highs) = self.point, self._bounds
        steps = 1e-3 * np.maximum(abs(x), 1e-2)
        if not len(moves := np.diag(steps)[(x - 2 * steps > lows) & (x + 2 * steps < highs)]):
            return np.zeros((len(x), len(self.errors)))

        def changes(function: Callable[[Floats], Any], at: Floats) -> Floats:
            return np.array([0.5 * np.subtract(function(at + m), function(at - m)) for m in moves])

        jacobian = changes(self._errors, x)
        bends = changes(lambda at: changes(self._errors, at) @ self.errors, x)
        up, down = (
            without_rates(self._values, self._quotes.times, self._quotes.vols + step)
            for step in (1e-6, -1e-6)
        )
        hessian = jacobian @ jacobian.T + 0.5 * (bends + bends.T)
        shifts = np.linalg.lstsq(hessian, jacobian * (up - down) / 2e-6, rcond=1e-12)[0]
        found: Floats = changes(lambda at: list(map(self._named(at).get, self.names)), x).T @ shifts
        return found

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
