"""Random hard trades under each model set equal to Black-Scholes, against QuantLib."""

import collections
import math
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import gpumc as gm
from bench import oracles
from bench.oracles import Row
from bench.timing import table

TRADES = int(os.environ.get("SWEEP", 140))
GREEKS = "delta", "gamma", "vega", "theta", "rho"
PRODUCTS = "barrier", "lookback", "digital", "american"
_NO_JUMPS = {"jump_intensity": 0, "jump_mean": -0.1, "jump_vol": 0.1}
MODELS: dict[str, Callable[[float], Row]] = {
    "black_scholes": lambda vol: {"vol": vol},
    "cev": lambda vol: {"sigma": vol, "beta": 1},
    "heston": lambda vol: {"v0": vol**2, "kappa": 0, "theta": 0, "xi": 0, "rho": -0.5},
    "local_vol": lambda vol: {"times": [1], "spots": [50, 150], "vols": [[vol, vol]]},
    "merton": lambda vol: {"vol": vol, **_NO_JUMPS},
    "sabr": lambda vol: {"alpha": vol, "beta": 1, "nu": 0, "rho": 0.3},
    "bates": lambda vol: MODELS["heston"](vol) | _NO_JUMPS,
}


class Check(NamedTuple):
    trade: int
    product: str
    measure: str
    found: float
    stderr: float
    expected: float
    warned: bool

    @property
    def wrong(self) -> bool:
        """Beyond four standard errors and 0.1% of a price, or 1% of a Greek, with no warning."""
        room = (1e-3 if self.measure == "price" else 1e-2) * abs(self.expected) + 1e-6
        return not self.warned and abs(self.found - self.expected) > 4 * self.stderr + room


def trade(number: int) -> tuple[Row, str]:
    """A Black-Scholes row, with its level anywhere from a hundredth of a deviation away to two."""
    random, product = np.random.default_rng(number), PRODUCTS[number % len(PRODUCTS)]
    days, vol = int(np.exp(random.uniform(1, 6.8))), round(random.uniform(0.1, 0.6), 2)
    spread, up = vol * math.sqrt(days / 365), bool(random.integers(2))
    level = 100 * math.exp((1 if up else -1) * spread * np.exp(random.uniform(-4.6, 0.7)))
    row = {"product": product, "expiry": days / 365, "spot": 100, "vol": vol}
    row |= {"rate": round(random.uniform(0.01, 0.1), 3), "type": random.choice(["call", "put"])}
    row |= {"dividend_yield": 0.0253 * random.integers(3)}
    row["strike"] = 100 * math.exp(spread * random.uniform(-1.3, 1.3))
    if product == "barrier":
        row |= {"upper_barrier" if up else "lower_barrier": level, "monitoring": "continuous"}
        row["knock"] = random.choice(["in", "out"])
    if product == "lookback":
        row |= {"type": "put" if up else "call", "strike": "floating", "monitoring": "continuous"}
        row["running_extremum"] = level
    return row, list(MODELS)[number // len(PRODUCTS) % len(MODELS)]


def under(model: str, row: Row) -> Row:
    """The same trade in another model's words."""
    return (
        {k: v for k, v in row.items() if k != "vol"} | {"model": model} | MODELS[model](row["vol"])
    )


def checks(number: int, **options: Any) -> Iterator[Check]:
    row, model = trade(number)
    with warnings.catch_warnings(action="ignore", category=gm.AccuracyWarning):
        (priced,) = gm.price_book([under(model, row)], greeks=GREEKS, seed=number, **options).trades
    assert priced.result, priced.error
    found: dict[str, Any] = {"price": priced.result, **priced.result.greeks}
    for name, expected in oracles.measures(row).items():
        value = found[name].price if name == "price" else found[name].value
        own = [w for w in priced.result.warnings if w.startswith(name) or not w.startswith(GREEKS)]
        yield Check(number, row["product"], name, value, found[name].stderr, expected, bool(own))


def run() -> None:
    found = collections.defaultdict(list)
    for number in range(TRADES):
        for check in checks(number, paths=2**15):
            found[check.product].append(check)
            if check.wrong:
                print(check, *trade(number), flush=True)
    rows = []
    for product, own in found.items():
        sound = [c for c in own if not c.warned]
        inside = np.mean([abs(c.found - c.expected) <= 1.96 * c.stderr + 1e-6 for c in sound])
        rows.append(
            [product, len(own), len(own) - len(sound), sum(c.wrong for c in own), f"{inside:.1%}"]
        )
    table(["Sweep", "Numbers", "Warned", "Wrong", "Inside the 95% interval"], rows)
