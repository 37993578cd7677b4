"""Trades for the buckets' tests, and their derivatives by other means."""

import copy

import numpy as np
from scipy.stats import norm

import gpumc as gm
from tests.market.quotes import ssvi

CURVES = {"spot": 100, "dividend_yield": 0.01, "vol": [[0.5, 0.2], [1, 0.25]]}
CURVES |= {"rate": [[0.3, 0.02], [0.7, 0.04], [2, 0.05]]}
SURFACE = {"spot": 100, "rate": 0.03, **ssvi([0.5, 1, 1.5], range(80, 121, 10))}
_QUOTES = [ssvi([0.5, 1], [65, 80, 100, 120], vol=vol) for vol in (0.25, 0.3, 0.2)]
THREE_STOCKS = gm.Dupire(
    spot=[100, 100, 100],
    rate=0.03,
    correlation=[[1, 0.6, 0.45], [0.6, 1, 0.4], [0.45, 0.4, 1]],
    dividends=[[[0.4, 3]], [], []],
    **{name: [each[name] for each in _QUOTES] for name in _QUOTES[0]},
)
NOTE = gm.Autocallable(
    expiry=1,
    initial_levels=[100] * 3,
    observations=4,
    coupon=0.03,
    coupon_barrier=0.8,
    knock_in_barrier=0.65,
    knock_in_monitoring=52,
)


def _black(spot, dividend_yield, vol, rate):
    """For a strike of 100 in one year: the discount, the forward, and d2 and d1."""
    discount = np.exp(-np.dot([0.3, 0.4, 0.3], np.array(rate)[:, 1]))
    forward, spread = (
        spot * np.exp(-dividend_yield) / discount,
        np.sqrt(np.mean(np.array(vol)[:, 1] ** 2)),
    )
    d2 = np.log(forward / 100) / spread - spread / 2
    return discount, forward, d2, d2 + spread


def call_on_curves(**fields):
    discount, forward, d2, d1 = _black(**fields)
    return discount * (forward * norm.cdf(d1) - 100 * norm.cdf(d2))


def digital_on_curves(**fields):
    discount, _, d2, _ = _black(**fields)
    return discount * norm.cdf(d2)


def _lists(value):
    return [_lists(item) for item in value] if np.iterable(value) else value


def moved(fields, name, at, step):
    """With one number changed. Of a [time, value] pair, that is the value."""
    holder = {name: copy.deepcopy(_lists(fields[name]))}
    paths = [at, at[::-1]] if name == "correlation" else [np.atleast_1d(at)]
    for path in paths:
        inner, last = holder, name
        for index in path:
            inner, last = inner[last], index
        inner, last = (inner[last], 1) if isinstance(inner[last], list) else (inner, last)
        inner[last] += step
    return {**fields, **holder}


def slopes(function, fields, name):
    """Of a smooth function, in each number of a field."""
    shape = np.shape(fields[name])
    shape = shape[:1] if name in ("rate", "vol") else shape
    sides = [
        [function(**moved(fields, name, at, h)) for at in np.ndindex(shape)] for h in (1e-5, -1e-5)
    ]
    return np.reshape(np.subtract(*sides) / 2e-5, shape)


def differences(product, model, moves, paths):
    """Central differences of plain payoffs on the same draws. Each moved model is fitted anew."""
    for (name, at), step in moves.items():
        up, down = (
            gm.payoffs(
                product,
                type(model)(**moved(vars(model), name, at, h)),
                paths,
                backend="cpu",
                seed=1,
            )
            for h in (step, -step)
        )
        each = (up - down) / (2 * step)
        yield gm.Estimate(each.mean(), each.std() / np.sqrt(paths), (0, 0))
