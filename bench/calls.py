"""How many Python calls one more row of a book costs, with the calls of C functions."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd

import gpumc as gm
from bench.timing import at_most, table
from bench.workloads import unlike_book

SCENARIOS = [
    {"scenario": "crash", "spot_relative": -0.2, "vol": 0.1},
    {"scenario": "rates", "rate": 0.01},
]
SETTINGS: dict[str, dict[str, Any]] = {
    "plain": {"paths": 1024},
    "with a pilot": {"paths": 2**13},
    "with Greeks": {"paths": 1024, "greeks": ["delta", "gamma", "vega"]},
    "with scenarios": {"paths": 1024, "scenarios": SCENARIOS},
    "to a tolerance": {"tolerance": 0.05},
}
MOST = {"european": 50, "asian": 50, "barrier": 50, "bermudan": 200}


def count_calls(run: Callable[[], Any]) -> int:
    calls = 0

    def count(frame: Any, event: str, argument: Any) -> None:
        nonlocal calls
        calls += event in ("call", "c_call")

    sys.setprofile(count)
    try:
        run()
    finally:
        sys.setprofile(None)
    return calls


def calls_a_row(book: Callable[[int], Any], rows: int, **options: Any) -> float:
    """From a book of so many rows to one of three times as many. One thread does all the work, so
    that every call is seen."""
    small, large = book(rows), book(3 * rows)

    def run(frame: Any) -> None:
        assert not gm.price_book(frame, backend="cpu", threads=1, **options).total.refused

    with warnings.catch_warnings(action="ignore", category=gm.AccuracyWarning):
        run(large)  # which traces and compiles
        return (count_calls(lambda: run(large)) - count_calls(lambda: run(small))) / (2 * rows)


def frames(product: str) -> Callable[[int], Any]:
    return lambda rows: pd.DataFrame(unlike_book(product, rows))


def run() -> None:
    rows = []
    for product, most in MOST.items():
        counts = [calls_a_row(frames(product), 200, **options) for options in SETTINGS.values()]
        rows.append([product.title(), *(f"{n:.1f}" for n in counts), at_most(max(counts), most)])
    table(["Calls for one more row", *SETTINGS, "Target"], rows)
