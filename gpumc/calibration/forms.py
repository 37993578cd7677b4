"""The implied vols of each model that can be calibrated, and where to look for its parameters."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import Floats
from gpumc.market.surfaces import black
from gpumc.market.surfaces.quotes import Quotes, Values, growth
from gpumc.models.dynamics.elasticity import SABR
from gpumc.models.dynamics.heston import Bates, Heston
from gpumc.models.dynamics.jumps import Merton
from gpumc.models.dynamics.variance_gamma import VarianceGamma

Parameters = Mapping[str, float]
Vols = Callable[[Parameters], Floats]
# Each exponent is the log of E[(spot / forward)^s], for complex s and the times t.
Exponent = Callable[[Parameters, Any, Floats], Any]


def _heston(p: Parameters, s: Any, t: Floats) -> Any:
    """In the form that keeps to one branch of the logarithm."""
    pull, square = p["kappa"] - p["rho"] * p["xi"] * s, p["xi"] ** 2
    root = np.sqrt(pull * pull - square * s * (s - 1))
    low, decay = s * (s - 1) / (pull + root), np.exp(-root * t)
    ratio = square * low / (pull + root)
    level = low * t - 2 / square * np.log((1 - ratio * decay) / (1 - ratio))
    return p["kappa"] * p["theta"] * level + p["v0"] * low * (1 - decay) / (1 - ratio * decay)


def _jumps(p: Parameters, s: Any, t: Floats) -> Any:
    mean, half = p["jump_mean"], 0.5 * p["jump_vol"] ** 2
    return p["jump_intensity"] * t * (np.expm1(s * mean + half * s * s) - s * np.expm1(mean + half))


def _merton(p: Parameters, s: Any, t: Floats) -> Any:
    return 0.5 * p["vol"] ** 2 * t * s * (s - 1) + _jumps(p, s, t)


def _variance_gamma(p: Parameters, s: Any, t: Floats) -> Any:
    nu, theta, half = p["nu"], p["theta"], 0.5 * p["sigma"] ** 2
    room = max(1 - nu * (theta + half), 1e-9)  # past this the forward does not exist
    return t / nu * (s * np.log(room) - np.log(1 - nu * s * (theta + half * s)))


def _fourier(exponent: Exponent, reach: float, values: Values, quotes: Quotes) -> Vols:
    """Lewis's integral, less that of Black's model at each expiry's own vol, out to `reach` over
    that vol's spread."""
    times, first, which = np.unique(quotes.times, True, True)
    logs, roots = np.log(quotes.moneyness), np.sqrt(quotes.times)
    spreads = np.sqrt(np.add.reduceat(quotes.vols**2, first) / np.bincount(which) * times)[:, None]
    points, weights = np.polynomial.legendre.leggauss(16)
    edges = np.append([0, 0.25, 0.75, 2], np.arange(4, reach + 1, 3.5))
    halves = np.diff(edges)[:, None] / 2
    u = (edges[:-1, None] + halves * (points + 1)).ravel() / spreads
    s, weights = 0.5 + 1j * u, (halves * weights).ravel() / spreads / (u * u + 0.25) / np.pi
    waves = np.exp(0.5 * logs[:, None] - 1j * u[which] * logs[:, None]) * weights[which]
    plain = np.exp(0.5 * spreads**2 * s * (s - 1))
    known, x = black.time_value(quotes.moneyness, spreads[which, 0]), quotes.moneyness
    quoted = quotes.vols * roots
    faint = 1e-3 * black.time_value(x, quoted) + 1e-12  # a value below this is read as nearly this

    def vols(p: Parameters) -> Floats:
        gaps = plain - np.exp(exponent(p, s, times[:, None]))
        value = known + np.einsum("qn,qn->q", waves, gaps[which]).real
        value = np.minimum(np.maximum(np.nan_to_num(value), faint), 0.999 * np.minimum(x, 1))
        found: Floats = black.implied_spread(x, value, quoted) / roots
        return found

    return vols


def _hagan(values: Values, quotes: Quotes) -> Vols:
    """Hagan's expansion, with the mean effect of the drift on the vol of the forward."""
    shift, t = values.get("shift") or 0.0, quotes.times
    forward, strike = quotes.forwards + shift, quotes.strikes + shift
    logs, carry = np.log(forward / strike), np.log(growth(values, t))

    def vols(p: Parameters) -> Floats:
        nu, rho, rest = p["nu"], p["rho"], 1 - p["beta"]
        drift = np.where(abs(rest * carry) > 1e-9, 2 * rest * carry, 1e-9)
        local = p["alpha"] * np.sqrt(np.expm1(drift) / drift) / (forward * strike) ** (rest / 2)
        z = nu / local * logs
        z = np.where(abs(z) < 1e-7, 1e-7, z)
        smile = z / np.log((np.sqrt(1 - 2 * rho * z + z * z) + z - rho) / (1 - rho))
        rise = (
            (rest * local) ** 2 / 24
            + rho * p["beta"] * nu * local / 4
            + (2 - 3 * rho**2) * nu**2 / 24
        )
        found: Floats = (
            local
            * smile
            * (1 + rise * t)
            / (1 + (rest * logs) ** 2 / 24 + (rest * logs) ** 4 / 1920)
        )
        if shift:  # that is the vol of the shifted forward
            value = black.time_value(strike / forward, np.maximum(found, 1e-6) * np.sqrt(t))
            value = np.clip(
                value * forward / quotes.forwards, 1e-300, 0.999 * np.minimum(quotes.moneyness, 1)
            )
            found = black.implied_spread(quotes.moneyness, value) / np.sqrt(t)
        return found

    return vols


class Form(NamedTuple):
    """`starts` gives first guesses from the vols at the money of the first and the last expiry."""

    vols: Callable[[Values, Quotes], Vols]
    bounds: Mapping[str, tuple[float, float]]
    starts: Callable[[float, float], list[tuple[float, ...]]]


_VARIANCE = {"v0": (1e-6, 9.0), "kappa": (1e-3, 100.0), "theta": (1e-6, 9.0), "xi": (1e-3, 20.0)}
_VARIANCE |= {"rho": (-0.999, 0.999)}
_JUMPS = {"jump_intensity": (1e-6, 50), "jump_mean": (-2, 2), "jump_vol": (1e-3, 2)}


def _variances(first: float, last: float) -> list[tuple[float, ...]]:
    return [
        (first**2, k, last**2, xi * last, rho)
        for k, xi, rho in ((1, 2, -0.6), (6, 6, -0.6), (2, 3, 0.3))
    ]


FORMS: dict[type[Any], Form] = {
    Heston: Form(functools.partial(_fourier, _heston, 70), _VARIANCE, _variances),
    Bates: Form(
        functools.partial(_fourier, lambda *a: _heston(*a) + _jumps(*a), 70),
        {**_VARIANCE, **_JUMPS},
        lambda first, last: [
            (*start, *jumps)
            for start in _variances(0.9 * first, 0.9 * last)
            for jumps in ((0.2, -0.2, 0.15), (1.5, -0.05, 0.05))
        ],
    ),
    Merton: Form(
        functools.partial(_fourier, _merton, 70),
        {"vol": (5e-3, 5), **_JUMPS},
        lambda first, last: [
            (0.8 * last, n, m, v)
            for n, m, v in ((0.3, -0.3, 0.2), (2, -0.08, 0.08), (0.5, 0.1, 0.2))
        ],
    ),
    VarianceGamma: Form(
        functools.partial(_fourier, _variance_gamma, 250),
        {"sigma": (5e-3, 5), "nu": (1e-3, 5), "theta": (-5, 3)},
        lambda first, last: [(last, 0.1, -0.3), (last, 0.5, -0.1), (last, 0.2, 0.1)],
    ),
    # Here alpha is a lognormal vol. The fit scales it by the spot to the power of 1 - beta.
    SABR: Form(
        _hagan,
        {"alpha": (1e-4, 5), "beta": (0, 1), "nu": (1e-4, 10), "rho": (-0.999, 0.999)},
        lambda first, last: [(first, 0.7, 0.5, -0.4), (last, 0.3, 1.2, 0.1)],
    ),
}
