"""A workload shaped like STAC-A2's: five Heston assets, early exercise and all the Greeks.

It is not that benchmark, whose specification is STAC's, and it has not been audited.
"""

import functools

import numpy as np

import gpumc as gm
from bench import workloads as w
from bench.timing import race, table

PATHS, STEPS = 25_000, 252
FIRST_ORDER = ["delta", "vega", "rho", "correlation", "kappa", "model.theta", "xi", "model.rho"]


def run() -> None:
    price = functools.partial(
        gm.price, w.BEST_OF_FIVE, w.FIVE_HESTONS, paths=PATHS, steps_per_year=STEPS, backend="cpu"
    )
    first = {"greeks": FIRST_ORDER, "buckets": "correlation"}
    cases = {
        "Price": price,
        "With every first-order Greek and correlation, by the adjoint": lambda: price(**first),
        "With theta and the gammas and cross-gammas too, by differences": lambda: price(
            **first | {"greeks": [*FIRST_ORDER, "theta", "cross_gamma"]}
        ),
    }
    rows = []
    for title, (seconds, result) in race(cases, 1).items():
        greeks = sum(np.size(greek.value) for greek in result.greeks.values())
        rows.append([title, greeks, f"{result.price:.3f}", f"{seconds:.2f}"])
    title = f"Best of five Heston assets, 12 dates, {PATHS:,} paths of {STEPS} steps"
    table([title, "Greeks", "Price", "Seconds"], rows)
