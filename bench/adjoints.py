"""What buckets cost beside the price alone, and beside JAX's `grad`.

Each run makes its price as well as its buckets. The fits are cached, as they are in a book.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

import gpumc as gm
from bench import workloads as w
from bench.markets import DAX
from bench.peers import with_jax
from bench.timing import at_least, at_most, race, table

price = functools.partial(gm.price, backend="cpu")
RISK = ["implied_vols", "spot", "rate"]
DAX_ASIAN = gm.Asian(type="call", strike=4500, expiry=1.9, fixings=23)


def _count(result: gm.Result) -> int:
    sizes = {name: np.size(each.value) for name, each in result.buckets.items()}
    return sum(n if name != "correlation" else (n - w.WIDE) // 2 for name, n in sizes.items())


def _cost(title: str, product: Any, model: Any, buckets: list[str], target: float) -> list[str]:
    alone = functools.partial(price, product, model)
    timed = race({"price": alone, "buckets": lambda: alone(buckets=buckets)}, 3)
    ratio = timed["buckets"].seconds / timed["price"].seconds
    cells = (f"{each.seconds:.3f}" for each in timed.values())
    return [
        title,
        str(_count(timed["buckets"].answer)),
        *cells,
        f"{ratio:.1f}",
        at_most(ratio, target),
    ]


def _more_buckets() -> list[str]:
    """Both surfaces have the same first and last expiry, and so nearly the same steps."""

    def surface(expiries: int, strikes: int) -> Any:
        quotes = w.smile(100, 0.25, np.linspace(0.5, 2, expiries), np.linspace(0.6, 1.4, strikes))
        asian = dataclasses.replace(DAX_ASIAN, strike=100)
        return functools.partial(
            price, asian, gm.Dupire(spot=100, rate=0.03, **quotes), buckets=RISK
        )

    timed = race({"few": surface(4, 6), "many": surface(12, 20)}, 3)
    ratio = timed["many"].seconds / timed["few"].seconds
    return ["240 vega buckets over 24", f"{ratio:.2f}", at_most(ratio, 1.3)]


def _over_jax() -> list[list[str]]:
    """On the same number of plain paths, with the same sensitivities."""
    plain, rows = {"variance_reduction": "none", "paths": 2**18}, []
    spots, times = np.geomspace(30, 300, 13), np.linspace(0, 1, 8)
    vols = np.tile(0.2 * (spots / 100) ** -0.3, (8, 1))
    grid = gm.LocalVol(spot=100, rate=w.RATE, times=times, spots=spots, vols=vols)
    cases = {
        "Basket of 64": (
            w.WIDE_BASKET,
            w.WIDE_MARKET,
            ["spot", "vol", "correlation"],
            with_jax.basket_risk,
        ),
        "Call under a local vol of 104 cells": (
            w.CALL,
            grid,
            ["vols", "spot", "rate"],
            with_jax.grid_risk,
        ),
    }
    for title, (product, model, names, peer) in cases.items():
        ours = functools.partial(price, product, model, buckets=names, **plain)
        timed = race({"gpumc": ours, "JAX": functools.partial(peer, model, plain["paths"])}, 3)
        for name in names:
            total = timed["gpumc"].answer.buckets[name].total
            assert abs(timed["JAX"].answer[name] - total.value) < 7 * total.stderr, (title, name)
        ratio = timed["JAX"].seconds / timed["gpumc"].seconds
        rows.append([f"{title}: JAX's time over ours", f"{ratio:.1f}", at_least(ratio, 5)])
    return rows


def _noise() -> list[str]:
    vega = price(w.AUTOCALLABLE, w.THREE_STOCKS, buckets="implied_vols").buckets["implied_vols"]
    largest = np.argsort(-abs(vega.value), axis=None)[:5]
    shares = 100 * vega.stderr.flat[largest] / abs(vega.value.flat[largest])
    title = "Standard errors of the autocallable's five largest vega buckets, %"
    return [title, ", ".join(f"{share:.1f}" for share in shares), at_most(shares.max(), 10)]


def run() -> None:
    table(
        ["Trade", "Buckets", "Price, s", "With buckets, s", "Ratio", "Target"],
        [
            _cost("Asian on the DAX", DAX_ASIAN, gm.Dupire(**DAX), RISK, 4),
            _cost("Three-stock autocallable", w.AUTOCALLABLE, w.THREE_STOCKS, RISK, 5),
            _cost("Basket of 64", w.WIDE_BASKET, w.WIDE_MARKET, ["spot", "vol", "correlation"], 5),
        ],
    )
    table(["Measure", "Value", "Target"], [_more_buckets(), *_over_jax(), _noise()])
