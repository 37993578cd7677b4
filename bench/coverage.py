"""How often a 95% interval holds the true value, over many seeds."""

import functools
import math
import multiprocessing
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.special import ndtr

import gpumc as gm
from bench.timing import table
from gpumc.engine.runners import usable_cores

SEEDS, PATHS = range(2000), 2**14
MARKET = {"spot": 100, "vol": 0.2, "rate": 0.05}


def _call(
    strike: float = 100, spot: float = 100, vol: float = 0.2, rate: float = 0.05, expiry: float = 1
) -> float:
    d = (math.log(spot / strike) + (rate + vol * vol / 2) * expiry) / (vol * expiry**0.5)
    return float(spot * ndtr(d) - strike * math.exp(-rate * expiry) * ndtr(d - vol * expiry**0.5))


def _asian(fixings: int) -> float:
    """Backward quadrature on the logarithm of (the later fixings' sum) / (this one)."""
    dt, x = 1 / fixings, np.linspace(-2, 4, 6001)

    def step(gaps: Any) -> Any:
        return (
            np.exp(-0.5 * (gaps - 0.03 * dt) ** 2 / (0.04 * dt))
            / math.sqrt(0.08 * math.pi * dt)
            * (x[1] - x[0])
        )

    mass = step(x)
    for _ in range(fixings - 1):
        live = mass > 1e-18
        mass = step(x[:, None] - np.log1p(np.exp(x[live]))) @ mass[live]
    return float(math.exp(-0.05) * mass @ np.maximum(100 * np.exp(x) / fixings - 100, 0))


# Each with its true price. The barrier is a case of the reference book.
TRADES: dict[str, tuple[gm.Product, gm.Model, Callable[[], float]]] = {
    "Vanilla": (gm.European(type="call", strike=100, expiry=1), gm.BlackScholes(**MARKET), _call),
    "Asian": (
        gm.Asian(type="call", strike=100, expiry=1, fixings=12),
        gm.BlackScholes(**MARKET),
        functools.cache(lambda: _asian(12)),
    ),
    "Barrier": (
        gm.Barrier(
            type="call", strike=100, expiry=1, knock="out", upper_barrier=150, monitoring=12
        ),
        gm.BlackScholes(**MARKET | {"vol": 0.3}),
        lambda: 6.425764,
    ),
}
METHODS: dict[str, dict[str, Any]] = {
    "none": {},
    "antithetic": {"variance_reduction": ["antithetic"]},
    "control": {"variance_reduction": ["control"]},
    "control, fitted on a pilot": {"variance_reduction": [gm.Controls(fit="pilot")]},
    "importance": {"variance_reduction": ["importance"]},
    "moment matching": {"variance_reduction": ["moment_matching"]},
    "forward matching": {"variance_reduction": [gm.MomentMatching(draws=None, forward=True)]},
    "Sobol": {"sampler": "sobol"},
    "auto": {"variance_reduction": "auto"},
    "tolerance, Philox": {"sampler": "philox", "paths": None},
    "tolerance, auto": {"variance_reduction": "auto", "paths": None},
}
TOLERANCES = {"tolerance, Philox": (0.1, 0.1, 0.1), "tolerance, auto": (1e-3, 3e-4, 0.02)}
BOOKS = {"Like trades": {90: 1, 100: 2, 110: 1}, "Hedged": {98: 1, 100: -2, 102: 1.1}}


def _digital(**market: float) -> float:
    return (_call(99.99, **market) - _call(100.01, **market)) / 0.02


def _slope(value: Callable[..., float], name: str) -> float:
    if name == "gamma":
        return (value(spot=100.1) - 2 * value() + value(spot=99.9)) / 0.01
    field, at, sign = {
        "delta": ("spot", 100, 1),
        "vega": ("vol", 0.2, 1),
        "theta": ("expiry", 1, -1),
        "rho": ("rate", 0.05, 1),
    }[name]
    return sign * (value(**{field: at + 1e-4}) - value(**{field: at - 1e-4})) / 2e-4


GREEKS = "delta", "gamma", "vega", "theta", "rho"
_DIGITAL = gm.Digital(type="call", strike=100, expiry=1)
GREEK_CASES: dict[str, tuple[gm.Product, Callable[..., float], dict[str, Any]]] = {
    "Call, defaults": (TRADES["Vanilla"][0], _call, {}),
    "Call, central differences": (
        TRADES["Vanilla"][0],
        _call,
        {"greek_method": "central_difference"},
    ),
    "Call, Sobol": (TRADES["Vanilla"][0], _call, {"sampler": "sobol"}),
    "Digital, defaults": (_DIGITAL, _digital, {}),
    "Digital, central differences": (_DIGITAL, _digital, {"greek_method": "central_difference"}),
}


def _share(
    price: Callable[..., Any], holds: Callable[[Any], Any], seeds: Iterable[int], **options: Any
) -> Any:
    options = {"paths": PATHS, "backend": "cpu", "threads": 1} | options
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = [holds(price(seed=seed, **options)) for seed in seeds]
    if len(caught) >= 0.01 * len(found):
        print(f"{len(caught)} warnings in {len(found)} runs, over 1%: {caught[0].message}")
    return np.mean(found, axis=0)


def _holds(found: Any, value: float) -> bool:
    return bool(found.ci[0] <= value <= found.ci[1])


def covered(trade: str, method: str, seeds: Iterable[int] = SEEDS) -> float:
    product, model, true = TRADES[trade]
    tolerance = TOLERANCES[method][list(TRADES).index(trade)] if method in TOLERANCES else None
    options = {"variance_reduction": "none", "tolerance": tolerance} | METHODS[method]
    return float(
        _share(
            functools.partial(gm.price, product, model),
            lambda r: _holds(r, true()),
            seeds,
            **options,
        )
    )


def greeks_covered(case: str) -> Any:
    product, value, options = GREEK_CASES[case]
    true, price = (
        {name: _slope(value, name) for name in GREEKS},
        functools.partial(gm.price, product, gm.BlackScholes(**MARKET)),
    )
    return _share(
        price,
        lambda r: [_holds(r.greeks[n], true[n]) for n in GREEKS],
        SEEDS,
        greeks=GREEKS,
        **options,
    )


def total_covered(book: str, seeds: Iterable[int] = SEEDS) -> float:
    fixed = {"product": "european", "model": "black_scholes", "type": "call", "expiry": 1, **MARKET}
    rows = [fixed | {"strike": strike, "quantity": size} for strike, size in BOOKS[book].items()]
    true = sum(size * _call(strike) for strike, size in BOOKS[book].items())
    return float(
        _share(functools.partial(gm.price_book, rows), lambda r: _holds(r.total, true), seeds)
    )


def _cell(share: float) -> str:
    return f"{share:.1%}" + " (outside 93% to 97%)" * (not 0.93 <= share <= 0.97)


def run() -> None:
    with multiprocessing.get_context("spawn").Pool(usable_cores()) as pool:
        shares = pool.starmap(
            covered, [(trade, method) for method in METHODS for trade in TRADES], 1
        )
        rows = zip(METHODS, np.reshape(shares, (len(METHODS), -1)), strict=True)
        table(["Price", *TRADES], ([name, *map(_cell, row)] for name, row in rows))
        rows = zip(GREEK_CASES, pool.map(greeks_covered, GREEK_CASES, 1), strict=True)
        table(["Greeks", *GREEKS], ([name, *map(_cell, row)] for name, row in rows))
        table(
            ["Book total", "Coverage"],
            zip(BOOKS, map(_cell, pool.map(total_covered, BOOKS, 1)), strict=True),
        )
