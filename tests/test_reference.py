"""The reference book. The quick run uses fewer paths; `slow` uses the defaults."""

import warnings

import numpy as np
import pytest

import gpumc as gm
from tests.support import BOOK, EXPECTED

PRICED = [name for name in BOOK if "value" in EXPECTED[name]]
WITH_GREEKS = [name for name in BOOK if "greeks" in EXPECTED[name]]
BRACKETED = [name for name in BOOK if name.startswith(("berm-ls", "max-ab-d2"))]
slow = pytest.mark.slow


def priced(name, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*one path dominates")
        (trade,) = gm.price_book([BOOK[name]], **{"backend": "cpu"} | options).trades
    assert trade.error is None
    return trade.result


def assert_right(name, result):
    expected = EXPECTED[name]
    assert abs(result.price - expected["value"]) <= 4 * result.stderr + expected["tolerance"]
    assert result.stderr <= 0.02 * abs(expected["value"]) * (2**18 / result.paths) ** 0.5


def _is_simple(row):
    plain = row["model"] == "black_scholes" and not {"exercise", "dividends"} & row.keys()
    discrete = "continuous" not in row.values() and row.get("strike") != "floating"
    return plain and discrete and row["product"] in ("european", "asian", "barrier", "basket")


@pytest.mark.parametrize("paths", [2**14, pytest.param(None, marks=slow)])
@pytest.mark.parametrize("sampler", ["auto", "sobol"])
@pytest.mark.parametrize("name", PRICED)
def test_price_is_right(name, sampler, paths):
    assert_right(name, priced(name, sampler=sampler, paths=paths))


@pytest.mark.parametrize("other", ["numpy", pytest.param("cuda", marks=[pytest.mark.cuda, slow])])
@pytest.mark.parametrize("name", [name for name in PRICED if _is_simple(BOOK[name])])
def test_discrete_trades_are_right_on_the_other_back_ends(name, other):
    assert_right(name, priced(name, backend=other, paths=2**15))


@slow
@pytest.mark.filterwarnings("ignore::gpumc.AccuracyWarning")
def test_the_whole_book_is_right_in_one_run(compiled):
    book = gm.price_book(
        BOOK.values(), backend=compiled, paths=None if compiled == "cpu" else 2**14
    )
    for trade in book.trades:
        if trade.id in PRICED:
            assert_right(trade.id, trade.result)
        else:
            assert EXPECTED[trade.id]["error"] in trade.error


@pytest.mark.parametrize("name", [name for name in BOOK if "error" in EXPECTED[name]])
def test_bad_row_is_refused_by_name(name):
    (trade,) = gm.price_book([BOOK[name]], backend="numpy").trades
    assert trade.result is None
    assert EXPECTED[name]["error"] in trade.error


def assert_greeks_right(name, paths, **options):
    expected = EXPECTED[name]["greeks"]
    greeks = priced(name, paths=paths, greeks=list(expected), **options).greeks
    for greek, value in expected.items():
        found, size = greeks[greek], np.abs(value)
        assert np.all(
            np.abs(np.subtract(found.value, value)) <= 4 * np.array(found.stderr) + 1e-4 * size
        ), (greek, found)
        assert np.all(found.stderr <= np.maximum(0.05 * size, 0.001) * (2**20 / paths) ** 0.5), (
            greek,
            found,
        )


@pytest.mark.parametrize("paths", [2**16, pytest.param(2**20, marks=slow)])
@pytest.mark.parametrize("name", WITH_GREEKS)
def test_greeks_are_right_by_default(name, paths):
    assert_greeks_right(name, paths)


@pytest.mark.parametrize("name", ["classic-up-out-a", "classic-up-out-b"])
def test_up_and_out_greeks_are_right_by_likelihood_ratio(name):
    assert_greeks_right(name, 2**20, greek_method="likelihood_ratio")


@pytest.mark.parametrize(
    "name",
    [
        n if n in ("berm-ls-s40-v20-t1", "max-ab-d2-s100") else pytest.param(n, marks=slow)
        for n in BRACKETED
    ],
)
def test_bounds_bracket_the_price_within_one_percent(name):
    result, value = (
        priced(name, upper_bound=True, paths=2**20, confidence=0.999),
        EXPECTED[name]["value"],
    )
    assert result.is_lower_bound
    assert result.ci[0] <= value <= result.upper_bound.ci[1]
    assert 0 <= result.upper_bound.value - result.price < 0.01 * value
