"""Closed-form prices under Black-Scholes.

Each takes plain numbers and returns a float. Inside a payoff, `black` also takes traced values.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumc.errors import InputError
from gpumc.graph.functions import log, maximum, normal_cdf, piecewise, sqrt
from gpumc.graph.node import Node, Real, as_node
from gpumc.terms.kinds import YEARS, Number
from gpumc.terms.series import Dates
from gpumc.terms.traced import sign_of

__all__ = ["black", "european", "geometric_asian", "geometric_basket"]


def vanilla(type: Any, underlying: Real, strike: Real) -> Node:
    """What a call or a put on `underlying` pays.

    Args:
        type: "call" or "put".
        underlying, strike: Traced values or numbers, in one currency.

    >>> float(gm.vanilla("put", 90, 100))
    10.0
    """
    return maximum(sign_of(type) * (underlying - strike), 0)


def black(*, type: Any, forward: Real, strike: Real, variance: Real) -> Any:
    """The undiscounted value of an option on a lognormal variable whose log has this variance.

    Args:
        type: "call" or "put".
        forward: The mean of the variable.
        strike: In the currency of the spot.
        variance: Of its logarithm.

    >>> value = gm.formulas.black(type="call", forward=100, strike=100, variance=0.04)
    >>> round(float(value), 2)
    7.97
    """
    sign, mean, level, spread = sign_of(type), as_node(forward), as_node(strike), sqrt(variance)
    d = log(mean / level) / spread + 0.5 * spread
    smooth = sign * (mean * normal_cdf(sign * d) - level * normal_cdf(sign * (d - spread)))
    value = piecewise((spread > 0) & (mean * level > 0), smooth, vanilla(type, mean, level))
    return value if value.varies else float(value)


def european(
    *,
    type: str,
    strike: float,
    expiry: float,
    spot: float,
    vol: float,
    rate: float = 0,
    dividend_yield: float = 0,
) -> float:
    """The price of a European call or put.

    Args:
        type: "call" or "put".
        strike: In the currency of the spot.
        expiry: In years.
        spot: Today's price.
        vol: A year's standard deviation of the log spot; 0.2 is 20%.
        rate, dividend_yield: Continuously compounded, a year.

    >>> terms = {"type": "call", "strike": 100, "expiry": 1}
    >>> round(gm.formulas.european(**terms, spot=100, vol=0.2, rate=0.05), 2)
    10.45
    """
    market = {"spot": spot, "vol": vol, "rate": rate, "dividend_yield": dividend_yield}
    return geometric_asian(type=type, strike=strike, expiry=expiry, fixings=1, **market)


def geometric_asian(
    *,
    type: str,
    strike: float,
    expiry: float,
    fixings: int | Sequence[float],
    spot: float,
    vol: float,
    rate: float = 0,
    dividend_yield: float = 0,
) -> float:
    """The price of an option on the geometric average of discrete fixings.

    Args:
        type: "call" or "put".
        strike: In the currency of the spot.
        fixings: A count of equal steps, or a list of times in years.
        expiry: In years.
        spot: Today's price.
        vol: A year's standard deviation of the log spot; 0.2 is 20%.
        rate, dividend_yield: Continuously compounded, a year.

    >>> terms = {"type": "call", "strike": 100, "expiry": 1, "fixings": 12}
    >>> known = gm.formulas.geometric_asian(**terms, spot=100, vol=0.2)
    """
    dates = Dates(False, YEARS).check("fixings", fixings)
    expiry, vol = YEARS.check("expiry", expiry), Number(0).check("vol", vol)
    times = np.linspace(0, expiry, dates + 1)[1:] if isinstance(dates, int) else np.array(dates)
    if not len(times) or times[-1] > expiry + 1e-9:
        raise InputError(f"fixings must hold times from 0 to expiry ({expiry:g}), got {fixings}")
    still_to_fix = np.arange(len(times), 0, -1) / len(times)
    variance = vol**2 * float(np.diff(times, prepend=0) @ still_to_fix**2)
    drift = (rate - dividend_yield - vol**2 / 2) * times.mean()
    forward = Number(0, strict=True).check("spot", spot) * np.exp(drift + variance / 2)
    value = black(type=type, forward=forward, strike=strike, variance=variance)
    return float(np.exp(-rate * expiry) * value)


def geometric_basket(
    *,
    type: str,
    strike: float,
    expiry: float,
    weights: Sequence[float],
    spot: Sequence[float],
    vol: Sequence[float],
    correlation: Sequence[Sequence[float]],
    rate: float = 0,
    dividend_yield: float | Sequence[float] = 0,
) -> float:
    """The price of an option on the product of each spot to the power of its weight.

    Args:
        type: "call" or "put".
        strike: In the currency of the spot.
        weights: The power of each spot.
        expiry: In years.
        spot: Today's price.
        vol: A year's standard deviation of the log spot; 0.2 is 20%.
        rate, dividend_yield: Continuously compounded, a year.
        correlation: The matrix, with a row for each variable.

    >>> terms = {"type": "call", "strike": 100, "expiry": 1, "weights": [0.5, 0.5]}
    >>> market = {"spot": [100, 100], "vol": [0.2, 0.3], "correlation": np.eye(2)}
    >>> known = gm.formulas.geometric_basket(**terms, **market)
    """
    powers, vols = np.asarray(weights, float), np.asarray(vol, float)
    if not powers.shape == vols.shape == np.shape(spot) == np.shape(correlation)[1:]:
        raise InputError("weights, spot, vol and correlation must have one entry for each asset")
    expiry = YEARS.check("expiry", expiry)
    variance = max(expiry * float((powers * vols) @ np.asarray(correlation) @ (powers * vols)), 0)
    mean = powers @ (np.log(spot) + (rate - np.asarray(dividend_yield) - vols**2 / 2) * expiry)
    value = black(type=type, forward=np.exp(mean + variance / 2), strike=strike, variance=variance)
    return float(np.exp(-rate * expiry) * value)
