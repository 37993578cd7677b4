"""Trades, oracles and checks that many tests share. No oracle calls gpumc."""

import ctypes
import json
import math
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.special import ndtr

import gpumc as gm
from gpumc.cli.main import parser

ROOT = Path(__file__).parents[1]
SIMULATOR = ROOT / "tests" / "cudasim"
BOOK = {row["id"]: row for row in json.loads((ROOT / "tests/data/book.json").read_text())}
EXPECTED = json.loads((ROOT / "tests/data/expected.json").read_text())

MODEL = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
PAIR = gm.BlackScholes(spot=[100, 90], vol=[0.2, 0.3], rate=0.05, correlation=[[1, 0.4], [0.4, 1]])
HESTON = gm.Heston(spot=100, rate=0.05, v0=0.04, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7)
CALL = gm.European(type="call", strike=100, expiry=1)
ASIAN = gm.Asian(type="call", strike=100, expiry=1, fixings=12)


def _real_gpu():
    try:
        return ctypes.CDLL("libcuda.so.1").cuInit(0) == 0
    except OSError:
        return False


REAL_GPU = _real_gpu()


def price(product, model=MODEL, **options):
    """Plain Monte Carlo on NumPy, which compiles nothing, unless told otherwise."""
    defaults = {"backend": "numpy", "variance_reduction": "none", "paths": 2**15}
    return gm.price(product, model, **defaults | options)


def black_scholes(strike=100, expiry=1, spot=100, vol=0.2, rate=0.05, dividend_yield=0, sign=1):
    forward, spread = spot * np.exp((rate - dividend_yield) * expiry), vol * math.sqrt(expiry)
    d = np.log(forward / strike) / spread + spread / 2
    return (
        math.exp(-rate * expiry)
        * sign
        * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - spread)))
    )


def assert_near(found, expected, *, within, bias=0.0):
    """Within four standard errors, which must themselves be small enough to mean something."""
    value = found.price if hasattr(found, "price") else found.value
    assert np.all(np.asarray(found.stderr) <= within), found
    assert np.all(abs(np.subtract(value, expected)) <= 4 * np.asarray(found.stderr) + bias), (
        found,
        expected,
    )


def assert_mean(samples, expected, *, within, bias=0.0):
    samples = host(samples).astype(float)
    stderr = samples.std(axis=0) / math.sqrt(len(samples))
    assert_near(
        gm.Estimate(samples.mean(axis=0), stderr, (0, 0)), expected, within=within, bias=bias
    )


def host(array):
    return array.get() if hasattr(array, "get") else np.asarray(array)


def environment(*, simulated=False, **variables):
    paths = [SIMULATOR / "startup", SIMULATOR.parent] * simulated + [ROOT]
    return (
        os.environ
        | {"PYTHONPATH": os.pathsep.join(map(str, paths)), "MPLBACKEND": "agg"}
        | variables
    )


def python(*arguments, cwd=None, stdin=None, **variables):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, input=stdin, capture_output=True, text=True, cwd=cwd, env=environment(**variables)
    )


def check_reference_row(row, backend, paths=None):
    """A row of a file of independent values. With fewer paths, the largest error bar grows."""
    options = vars(parser().parse_args(["price", "book", *row["flags"]]))
    options = {name: value for name, value in options.items() if name not in ("command", "book")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gm.AccuracyWarning)
        book = gm.price_book(
            [row["row"]], **options | {"backend": backend} | ({"paths": paths} if paths else {})
        )
    (trade,), key = book.to_dict()["trades"], row["key"]
    assert trade["error"] is None
    found = gm.Estimate(trade[key], trade["stderr" if key == "price" else f"{key}_stderr"], (0, 0))
    within = row["largest_stderr"] * (2**18 / (paths or 2**18)) ** 0.5
    assert_near(found, row["value"], within=within, bias=row["tolerance"])
