"""How often the 95% interval of a bucket holds the true value, over 500 seeds.

The true values are differences of closed forms, or of quadratures on a grid. Under `Dupire` the
steps have a bias of their own, so there they are the buckets of one far longer run, whose jumps
are smoothed much less.
"""

import functools
import multiprocessing
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.signal import fftconvolve

import gpumc as gm
from bench.timing import table
from gpumc.engine.runners import usable_cores
from tests.adjoint import known

SEEDS, PATHS, LONG_RUN = range(500), 2**14, 2**23
TERMS, CURVES = {"type": "call", "strike": 100, "expiry": 1}, gm.BlackScholes(**known.CURVES)
_LOGS = np.log(100) + (np.arange(-8000, 8000) + 0.5) * (_CELL := np.log(1.25) / 1000)


def _backward(dates: int, last: Any, each: Callable[[Any], Any]) -> Callable[..., float]:
    """A price by quadrature. The levels 80, 100 and 125 lie midway between two points."""

    def price(spot: float, dividend_yield: float, vol: Any, rate: Any) -> float:
        def over(curve: Any, start: float, power: int = 1) -> float:
            times, levels = np.array(curve).T
            spans = np.diff(np.clip(np.append(0, times), start, start + 1 / dates))
            return float(spans @ levels**power)

        values = last
        for date in reversed(range(dates)):
            interest, variance = over(rate, date / dates), over(vol, date / dates, 2)
            gaps = (_LOGS - np.log(spot)) if not date else np.arange(4000, -4001, -1) * _CELL
            gaps = gaps - interest + dividend_yield / dates + variance / 2
            weights = (
                np.exp(-interest - gaps**2 / (2 * variance)) * _CELL / np.sqrt(2 * np.pi * variance)
            )
            values = fftconvolve(each(values), weights, "same") if date else each(values) @ weights
        return float(values)

    return price


_SPOTS = np.exp(_LOGS)


def _put(strike: float, dates: int, market: dict[str, Any]) -> tuple[Any, ...]:
    paid = np.maximum(strike - _SPOTS, 0)
    return (
        gm.Bermudan(type="put", strike=strike, expiry=1, exercise=dates),
        gm.BlackScholes(**market),
        ["vol", "rate", "spot"],
        _backward(dates, paid, lambda v: np.maximum(v, paid)),
        {},
    )


_VOLATILE = {"spot": 100, "dividend_yield": 0, "vol": [[0.5, 0.3], [1, 0.4]]}
# Each with the fields that are tested, and its price as a function of the model's fields.
CASES: dict[str, tuple[Any, Any, list[str], Any, dict[str, Any]]] = {
    "Call": (gm.European(**TERMS), CURVES, ["vol", "rate", "spot"], known.call_on_curves, {}),
    "Digital": (gm.Digital(**TERMS), CURVES, ["vol", "rate", "spot"], known.digital_on_curves, {}),
    "Digital, Sobol": (
        gm.Digital(**TERMS),
        CURVES,
        ["vol", "rate", "spot"],
        known.digital_on_curves,
        {"sampler": "sobol"},
    ),
    "Barrier, 50 dates": (
        gm.Barrier(**TERMS, knock="out", upper_barrier=125, monitoring=50),
        CURVES,
        ["vol", "rate", "spot"],
        _backward(50, np.maximum(_SPOTS - 100, 0), lambda v: v * (_SPOTS < 125)),
        {},
    ),
    "Autocallable, 4 dates": (
        gm.Autocallable(
            expiry=1,
            initial_levels=100,
            observations=4,
            coupon=0.03,
            coupon_barrier=0.8,
            knock_in_barrier=0.8,
            memory=False,
        ),
        CURVES,
        ["vol", "rate", "spot"],
        _backward(
            4,
            np.where(_SPOTS > 80, 1, _SPOTS / 100),
            lambda v: np.where(_SPOTS > 100, 1, v) + 0.03 * (_SPOTS > 80),
        ),
        {},
    ),
    "Bermudan put, 12 dates": _put(100, 12, known.CURVES),
    # The allowances for an exercise rule were not tuned on these two.
    "Bermudan put in the money, 6 dates": _put(
        110, 6, _VOLATILE | {"rate": [[0.5, 0.06], [1, 0.08]]}
    ),
    "Bermudan put at low rates, 50 dates": _put(
        100, 50, _VOLATILE | {"rate": [[0.5, 0.01], [1, 0.015]]}
    ),
    "Digital under Dupire": (
        gm.Digital(**TERMS),
        gm.Dupire(**known.SURFACE),
        ["implied_vols"],
        None,
        {"steps_per_year": 64},
    ),
    "Three-stock autocallable under Dupire": (
        known.NOTE,
        known.THREE_STOCKS,
        ["implied_vols", "correlation", "spot"],
        None,
        {"steps_per_year": 52},
    ),
}


def _numbers(name: str, **options: Any) -> Any:
    """[value and low and high, bucket], with each field's total after its buckets."""
    product, model, fields, _, own = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gm.AccuracyWarning)
        found = gm.price(product, model, buckets=fields, backend="cpu", **own, **options).buckets
    parts = (each for buckets in found.values() for each in (buckets, buckets.total))
    return np.hstack([np.reshape([each.value, *each.ci], (3, -1)) for each in parts])


def _seeded(name: str, paths: int, seed: int) -> Any:
    return _numbers(name, seed=seed, paths=paths, threads=1)


def _row(name: str, paths: int, pool: Any) -> list[str]:
    model, fields, formula = CASES[name][1:4]
    if formula:
        market = {field: getattr(model, field) for field in known.CURVES}
        each = [known.slopes(formula, market, field) for field in fields]
        truth = np.concatenate([np.append(slopes, slopes.sum()) for slopes in each])
    else:
        truth = _numbers(name, seed=2**40, paths=LONG_RUN)[0]
    _, low, high = np.stack(pool.map(functools.partial(_seeded, name, paths), SEEDS), axis=1)
    held = 100 * ((low <= truth) & (truth <= high))[:, abs(truth) > 0].mean(axis=0)
    cells = f"{held.mean():.1f}%", f"{held.min():.1f}% to {held.max():.1f}%"
    return [
        name,
        f"{paths:,}",
        str(len(held)),
        *cells,
        "met" if 93 <= held.mean() <= 97 else "missed",
    ]


def run() -> None:
    runs = [(name, PATHS) for name in CASES] + [(n, 2**18) for n, case in CASES.items() if case[3]]
    with multiprocessing.get_context("spawn").Pool(usable_cores()) as pool:
        table(
            ["Trade", "Paths", "Buckets and totals", "Coverage", "Of single ones", "93% to 97%"],
            (_row(*pair, pool) for pair in runs),
        )
