"""What a call, a compile, a user's payoff and Greeks cost, and whether memory grows."""

import functools
import statistics
import tempfile
import timeit
from collections.abc import Iterator

import gpumc as gm
from bench import workloads as w
from bench.commands import peak_megabytes, python
from bench.throughput import ours
from bench.timing import at_most, race, table

SETUP = """
import time, gpumc as gm
model, terms = gm.BlackScholes(spot=100, vol=0.2), dict(type="call", strike=100, expiry=1)
"""
FIRST_CALL = f"""{SETUP}
start = time.perf_counter()
gm.price(gm.Asian(**terms, fixings=252), model, paths=1024, backend="cpu")
print(time.perf_counter() - start)
"""
MANY_PATHS = SETUP + "gm.price(gm.European(**terms), model, paths={}, backend='cpu')"


class OwnAsian(gm.Product):
    strike: float
    fixings: gm.Schedule

    def setup(self, path: gm.Path) -> None:
        path.total = 0.0

    @gm.on("fixings")
    def fix(self, path: gm.Path) -> None:
        path.total += path.spot

    @gm.on("expiry")
    def settle(self, path: gm.Path) -> None:
        path.pay(gm.maximum(path.total / path.count("fixings") - self.strike, 0))


def _first_call() -> float:
    with tempfile.TemporaryDirectory() as cache:
        return float(python("-c", FIRST_CALL, GPUMC_CACHE=cache))


def _measures() -> Iterator[tuple[str, float, float]]:
    asian = w.WORKLOADS["asian"]
    own = asian._replace(product=OwnAsian(strike=w.STRIKE, fixings=252, expiry=1))
    cases = {"built in": asian, "own": own, "greeks": w.WORKLOADS["greeks"]}
    timed = race(
        {name: functools.partial(ours, case, paths=2**16) for name, case in cases.items()}, 100
    )
    yield (
        "A user's Asian, over the built-in one",
        timed["own"].seconds / timed["built in"].seconds,
        1.05,
    )
    yield (
        "Price with delta, vega and rho, over the price",
        timed["greeks"].seconds / timed["built in"].seconds,
        2.5,
    )
    calls = timeit.repeat(
        lambda: gm.price(w.CALL, w.BLACK_SCHOLES, paths=1024, backend="cpu"), number=1, repeat=3000
    )
    yield "A repeated European of 1,024 paths, median ms", 1e3 * statistics.median(calls), 1
    yield (
        "`gpumc --help`, seconds",
        race({"": lambda: python("-m", "gpumc", "--help")})[""].seconds,
        0.3,
    )
    yield "A first call with an empty cache, seconds", min(_first_call() for _ in range(3)), 3
    python("-c", MANY_PATHS.format(2**13))  # so that no compiler runs in the next
    few, many = (peak_megabytes("-c", MANY_PATHS.format(paths)) for paths in (10**6, 10**9))
    yield "Peak memory for 10^9 European paths, MB", many, 300
    yield "The same, over 10^6 paths", many / few, 1.1


def run() -> None:
    table(
        ["Measure", "Value", "Target"],
        ([name, f"{x:.3g}", at_most(x, most)] for name, x, most in _measures()),
    )
