"""How often an interval misses the true value of a hard trade with no warning, over many seeds."""

import functools
import math
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.special import ndtr

import gpumc as gm
from bench import oracles
from bench.oracles import Row
from bench.sweep import MODELS, under
from bench.timing import at_most, table
from gpumc.engine.runners import usable_cores

SEEDS = range(int(os.environ.get("SEEDS", 500)))
RUN = {"backend": "cpu", "threads": 1}
MARKET = {"spot": 100, "vol": 0.2, "rate": 0.05}
CALL = {"product": "european", "type": "call", "strike": 100, "expiry": 1, **MARKET}
DIGITAL, PUT = CALL | {"product": "digital"}, CALL | {"product": "american", "type": "put"}
BARRIER = CALL | {"product": "barrier", "knock": "out", "lower_barrier": 90, "spot": 90.5}
BARRIER |= {"monitoring": "continuous", "expiry": 73 / 365, "strike": 92}
LOOKBACK = CALL | {"product": "lookback", "type": "put", "strike": "floating"}
LOOKBACK |= {"monitoring": "continuous", "running_extremum": 100.5}
# Their values are from Crank-Nicolson, from Heston's and Madan's formulas, and Kemna and Vorst's.
STEEP = {"model": "local_vol", "times": [1], "spots": [60, 80, 90, 100, 110, 140], "strike": 110}
STEEP |= {"vols": [[0.6, 0.45, 0.32, 0.2, 0.12, 0.1]], "rate": 0}
HESTON = {"model": "heston", "v0": 0.06, "kappa": 0.5, "theta": 0.06, "xi": 1, "rho": 0.9}
GAMMA = {"model": "variance_gamma", "sigma": 0.2, "nu": 0.3, "theta": -0.15, "rate": 0}
ASIAN = {"product": "asian", "fixings": "continuous", "average": "geometric", "vol": 0.5}

Case = Callable[[int], tuple[Any, float]]  # from a seed to an estimate and its true value


def _trade(row: Row, measure: str = "price", true: float | None = None, **options: Any) -> Case:
    """A row in Black-Scholes's words has its value from QuantLib."""
    model = options.pop("model", "black_scholes")
    given = row | {"vol": None} if "model" in row else under(model, row)
    options = {"paths": 2**13, "greeks": [measure] * (measure != "price"), **RUN} | options
    expected = functools.cache(lambda: oracles.measures(row)[measure] if true is None else true)

    def case(seed: int) -> tuple[Any, float]:
        result = gm.price_book([given], seed=seed, **options).trades[0].result
        assert result
        return (result if measure == "price" else result.greeks[measure]), expected()

    return case


def _scenario(seed: int) -> tuple[Any, float]:
    shift = [{"scenario": "up", "spot_relative": 1e-4}]
    book = gm.price_book(
        [under("black_scholes", DIGITAL)], scenarios=shift, paths=2**13, seed=seed, **RUN
    )
    return book.scenarios["up"].pnl, oracles.value(DIGITAL | {"spot": 100.01}) - oracles.value(
        DIGITAL
    )


def _total(seed: int) -> tuple[Any, float]:
    rows = [CALL | {"strike": strike} for strike in (90, 110)]
    given = [under("black_scholes", row) for row in rows]
    book = gm.price_book(given, sampler="sobol", paths=2**13, seed=seed, **RUN)
    return book.total, sum(map(oracles.value, rows))


def _exchange(seed: int) -> tuple[Any, float]:
    model = gm.BlackScholes(spot=[100, 100], vol=1.5, correlation=np.eye(2))
    best = gm.Rainbow(type="call", on="max", strike=0, expiry=10)
    return gm.price(best, model, paths=2**14, seed=seed, **RUN), 200 * ndtr(1.5 * math.sqrt(5))


def _integral(power: float) -> Case:
    def case(seed: int) -> tuple[Any, float]:
        found = gm.integrate(lambda x: x[:, 0] ** -power, [(0, 1)], points=2**14, seed=seed)
        return found, 1 / (1 - power)

    return case


def _reweighted(seed: int) -> tuple[Any, float]:
    calls = [gm.European(type="call", strike=strike, expiry=1) for strike in (90, 110, 100)]
    prices = [oracles.value(CALL | {"strike": call.strike}) for call in calls]
    quotes, model = list(zip(calls[:2], prices, strict=False)), gm.BlackScholes(**MARKET)
    return gm.reweight(model, quotes, calls[2:], paths=2**13, seed=seed).prices[0], prices[2]


def _bracket(seed: int) -> tuple[Any, float]:
    """The put is exercised half way or at the end, so its value is one integral."""
    put = gm.Bermudan(type="put", strike=110, expiry=1, exercise=2)
    found = gm.price(
        put, gm.BlackScholes(**MARKET), paths=2**13, upper_bound=True, seed=seed, **RUN
    )
    z = np.linspace(-8, 8, 16001)
    spots, spread = 100 * np.exp(0.015 + 0.2 * math.sqrt(0.5) * z), 0.2 * math.sqrt(0.5)
    d = (np.log(spots / 110) + 0.025) / spread + spread / 2
    held = 110 * math.exp(-0.025) * ndtr(spread - d) - spots * ndtr(-d)
    true = math.exp(-0.025) * np.average(np.maximum(held, 110 - spots), weights=np.exp(-z * z / 2))
    assert found.upper_bound
    return gm.Estimate(found.price, 0, (found.ci[0], found.upper_bound.ci[1])), true


CASES: dict[str, Case] = {
    **{
        f"Gamma near a barrier, {m}": _trade(BARRIER, "gamma", model=m, paths=2**12) for m in MODELS
    },
    "Gamma near the running maximum": _trade(LOOKBACK, "gamma"),
    "Delta of a digital a day from expiry, CEV": _trade(
        DIGITAL | {"expiry": 1 / 365, "spot": 99}, "delta", model="cev"
    ),
    "Gamma at the cusp of variance gamma": _trade(
        CALL | GAMMA | {"spot": 98.7, "expiry": 0.1}, "gamma", 0.515072, paths=2**16
    ),
    "Call at 150% vol for ten years": _trade(CALL | {"vol": 1.5, "expiry": 10}, paths=2**14),
    "Call at 60% vol for ten years": _trade(CALL | {"vol": 0.6, "expiry": 10}, paths=2**12),
    "Lookback at 150% vol for ten years": _trade(LOOKBACK | {"vol": 1.5, "expiry": 10}),
    "Exchange at 150% vol for ten years": _exchange,
    "Ten-year Heston call": _trade(CALL | HESTON | {"expiry": 10, "rate": 0.02}, true=29.88518),
    "American put": _trade(PUT),
    "American put at a 12% rate": _trade(PUT | {"vol": 0.1, "rate": 0.12}),
    "American put near its boundary": _trade(PUT | {"spot": 81.5}),
    "Vega of an American put near its boundary": _trade(PUT | {"spot": 84}, "vega"),
    "Lower and dual bounds of a Bermudan": _bracket,
    "Steep local vol to 0.02": _trade(CALL | STEEP, true=2.972794, tolerance=0.02, paths=None),
    "Continuous Asian to 0.0005": _trade(
        CALL | ASIAN | {"expiry": 0.1}, true=3.643933, tolerance=5e-4, paths=None
    ),
    "Digital to 0.0001": _trade(DIGITAL, tolerance=1e-4, paths=None),
    "Profit of a digital on one basis point": _scenario,
    "Total under Sobol": _total,
    "Integral with an infinite variance": _integral(0.75),
    "Integral with a barely finite variance": _integral(0.45),
    "Reweighted call": _reweighted,
}


def outcomes(name: str, seeds: Iterable[int] = SEEDS) -> tuple[float, float]:
    """The shares of the runs that miss with no warning, and that warn."""
    counts = []
    for seed in seeds:
        with warnings.catch_warnings(record=True, action="always") as caught:
            found, true = CASES[name](seed)
        warned = any(warning.category is gm.AccuracyWarning for warning in caught)
        counts.append((not (warned or found.ci[0] <= true <= found.ci[1]), warned))
    missed, warnings_ = np.mean(counts, axis=0)
    return float(missed), float(warnings_)


def run() -> None:
    with multiprocessing.get_context("spawn").Pool(usable_cores()) as pool:
        found = zip(CASES, pool.imap(outcomes, CASES), strict=True)
        table(
            ["Hard trade", "Missed with no warning", "Warned", "Target, %"],
            ([n, f"{m:.1%}", f"{w:.1%}", at_most(100 * m, 7)] for n, (m, w) in found),
        )
