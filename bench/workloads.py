"""The trades that are timed. All but the autocallable are at the money for one year."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

import gpumc as gm

SPOT, STRIKE, RATE, VOL = 100.0, 100.0, 0.05, 0.2
BARRIER, ASSETS, CORRELATION = 130.0, 10, 0.3
V0, KAPPA, THETA, XI, RHO = 0.04, 1.5, 0.04, 0.5, -0.7
DISCOUNT = float(np.exp(-RATE))
MATRIX = CORRELATION + (1 - CORRELATION) * np.eye(ASSETS)
BOOK_TRADES = 256

BLACK_SCHOLES = gm.BlackScholes(spot=SPOT, vol=VOL, rate=RATE)
CALL = gm.European(type="call", strike=STRIKE, expiry=1)
ASIAN = gm.Asian(type="call", strike=STRIKE, expiry=1, fixings=252)
ASIAN_PRICE = 5.78184


EXPIRIES, SHARES = np.array([0.25, 0.5, 1, 1.5, 2, 3]), np.linspace(0.5, 1.3, 9)


def smile(spot: float, vol: float, times: Any = EXPIRIES, shares: Any = SHARES) -> dict[str, Any]:
    """Quotes on Gatheral and Jacquier's surface, at strikes that are `shares` of the spot."""
    total = vol**2 * times[:, None]
    x = (np.log(shares) - 0.03 * times[:, None]) / np.sqrt(total * (1 + total))
    vols = vol * np.sqrt((1 - 0.6 * x + np.sqrt((x - 0.6) ** 2 + 0.64)) / 2)
    return {"expiries": times.tolist(), "strikes": (spot * shares).tolist(), "implied_vols": vols}


STOCKS = {100.0: 0.25, 50.0: 0.3, 2000.0: 0.2}  # spots and vols
THREE_STOCKS = gm.Dupire(
    spot=list(STOCKS),
    rate=[[0.5, 0.024], [1, 0.028], [3, 0.031]],
    correlation=[[1, 0.6, 0.45], [0.6, 1, 0.4], [0.45, 0.4, 1]],
    **{name: [smile(*stock)[name] for stock in STOCKS.items()] for name in smile(1, 1)},
)
AUTOCALLABLE = gm.Autocallable(
    expiry=2,
    initial_levels=list(STOCKS),
    observations=8,
    coupon=0.025,
    coupon_barrier=0.75,
    knock_in_barrier=0.6,
)


WIDE = 64
WIDE_BASKET = gm.Basket(type="call", strike=100, expiry=1, weights=[1 / WIDE] * WIDE)
WIDE_MARKET = gm.BlackScholes(
    spot=[100.0] * WIDE,
    vol=np.linspace(0.15, 0.35, WIDE),
    rate=RATE,
    correlation=0.3 + 0.7 * np.eye(WIDE),
)
HESTON = {"rate": RATE, "v0": V0, "kappa": KAPPA, "theta": THETA, "xi": XI, "rho": RHO}
# Shaped like STAC-A2's, and not that audited benchmark: five Heston assets and early exercise.
BEST_OF_FIVE = gm.Rainbow(type="call", strike=STRIKE, expiry=1, on="max", exercise=12)
FIVE_HESTONS = gm.Heston(
    spot=[SPOT] * 5,
    dividend_yield=0.1,
    correlation=MATRIX[:5, :5],
    **{name: x if name == "rate" else [x] * 5 for name, x in HESTON.items()},
)


class Workload(NamedTuple):
    """Peers have a function of its key, which takes (paths, steps, precision)."""

    title: str
    product: gm.Product
    model: gm.Model
    steps: int
    paths: int
    options: Mapping[str, Any] = MappingProxyType({})


WORKLOADS = {
    "european": Workload("European", CALL, BLACK_SCHOLES, 1, 2**25),
    "asian": Workload("Asian, 252 dates", ASIAN, BLACK_SCHOLES, 252, 2**19),
    "barrier": Workload(
        "Barrier, 252 dates",
        gm.Barrier(
            type="call", strike=STRIKE, expiry=1, knock="out", upper_barrier=BARRIER, monitoring=252
        ),
        BLACK_SCHOLES,
        252,
        2**19,
    ),
    "heston": Workload(
        "Heston, 64 steps",
        CALL,
        gm.Heston(spot=SPOT, **HESTON),
        64,
        2**19,
        {"steps_per_year": 64},
    ),
    "basket": Workload(
        "Basket, 10 assets",
        gm.Basket(type="call", strike=STRIKE, expiry=1, weights=[1 / ASSETS] * ASSETS),
        gm.BlackScholes(spot=[SPOT] * ASSETS, vol=VOL, rate=RATE, correlation=MATRIX),
        1,
        2**23,
    ),
    "bermudan": Workload(
        "Bermudan put, 50 dates",
        gm.Bermudan(type="put", strike=STRIKE, expiry=1, exercise=50),
        BLACK_SCHOLES,
        50,
        2**20,
    ),
    "autocallable": Workload(
        "Three-stock autocallable, Dupire", AUTOCALLABLE, THREE_STOCKS, 512, 2**17
    ),
    "greeks": Workload(
        "Asian with delta, vega, rho",
        ASIAN,
        BLACK_SCHOLES,
        252,
        2**19,
        {"greeks": ["delta", "vega", "rho"]},
    ),
}


def asian_book(trades: int) -> list[dict[str, Any]]:
    """No two share a market or a schedule."""
    random = np.random.default_rng(0)
    spots = random.uniform(50, 150, trades)
    columns = {
        "spot": spots,
        "strike": spots * random.uniform(0.9, 1.1, trades),
        "vol": random.uniform(0.15, 0.45, trades),
        "rate": random.uniform(0, 0.06, trades),
        "expiry": random.uniform(0.5, 2, trades),
    }
    fixed = {"product": "asian", "model": "black_scholes", "type": "call", "fixings": 252}
    return [
        fixed | {name: float(values[i]) for name, values in columns.items()} for i in range(trades)
    ]


def unlike_book(product: str, trades: int) -> dict[str, Any]:
    """Columns in which no two trades share a market, a strike or an expiry. Schedules have from 4
    to 52 dates."""
    random = np.random.default_rng(0).random((7, trades))
    spots, dates = 50 + 100 * random[0], (4 + 49 * random[6]).astype(int)
    own = {
        "european": {},
        "asian": {"fixings": dates},
        "barrier": {"knock": "out", "lower_barrier": 0.7 * spots, "monitoring": dates},
        "bermudan": {"type": "put", "exercise": dates},
    }
    return {
        "id": [f"trade {row}" for row in range(trades)],
        "product": product,
        "model": "black_scholes",
        "type": np.where(random[1] < 0.5, "call", "put"),
        "strike": spots * (0.9 + 0.2 * random[2]),
        "expiry": 0.5 + 1.5 * random[3],
        "spot": spots,
        "vol": 0.15 + 0.3 * random[4],
        "rate": 0.06 * random[5],
        **own[product],
    }
