"""The cost of a Heston Asian to a tolerance, against one level with the same whole error."""

import functools
import math

import gpumc as gm
from bench.timing import once, table

ASIAN = gm.Asian(type="call", strike=100, expiry=1, fixings=12)
HESTON = gm.Heston(spot=100, rate=0.05, v0=0.04, kappa=1.5, theta=0.04, xi=1.0, rho=-0.7)
TOLERANCES = 0.016, 0.004, 0.001


def run() -> None:
    price = functools.partial(gm.price, ASIAN, HESTON, backend="cpu")
    coarse = price(steps_per_year=12, paths=2**21, bias=True)
    assert coarse.bias
    for tolerance in (0.1, 0.004):  # compiles
        price(tolerance=tolerance)
    rows = []
    for tolerance in TOLERANCES:
        ours = once(functools.partial(price, tolerance=tolerance))
        # A third of the error for the bias gives the least work, and it is known here for free.
        per_year = 12 * math.ceil(abs(coarse.bias.value) / (tolerance / 3))
        pilot = price(steps_per_year=per_year, paths=2**16)
        paths = 2 * math.ceil(2**15 * (1.96 * pilot.stderr / (2 * tolerance / 3)) ** 2)
        single = once(functools.partial(price, steps_per_year=per_year, paths=paths))
        rows.append(
            [
                tolerance,
                *(
                    f"{run.answer.price:.4f}, {run.answer.steps} steps, {run.seconds:.2g} s"
                    for run in (ours, single)
                ),
                f"{single.seconds / ours.seconds:.1f}",
            ]
        )
    table(["Tolerance", "To the tolerance", "One level", "Ratio"], rows)
