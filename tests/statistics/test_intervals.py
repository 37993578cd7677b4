"""Error bars, tolerances, and what a result says about itself."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpumc as gm
from bench import coverage
from gpumc.statistics.intervals import student
from tests.support import ASIAN, CALL, MODEL, assert_near, black_scholes, price


@given(st.floats(0.01, 0.9999), st.integers(1, 10**9) | st.integers(1, 100))
def test_the_quantile_is_students(confidence, freedom):
    assert student(confidence, freedom) == pytest.approx(
        stats.t.ppf((1 + confidence) / 2, freedom), rel=1e-6
    )


@pytest.mark.parametrize("method", coverage.METHODS)
def test_intervals_cover(method):
    """Four standard errors of a binomial count, over the three trades."""
    shares = [coverage.covered(trade, method, range(100)) for trade in coverage.TRADES]
    assert 0.9 <= np.mean(shares) < 1


def test_book_totals_cover():
    assert all(0.88 <= coverage.total_covered(book, range(150)) < 1 for book in coverage.BOOKS)


def test_a_huge_mean_does_not_cancel_the_variance():
    class Offset(gm.Product):
        @gm.on("expiry")
        def settle(self, path):
            path.pay(1e12 + gm.maximum(path.spot - 100, 0))

    assert price(Offset(expiry=1)).stderr == pytest.approx(price(CALL).stderr, rel=1e-4)


@pytest.mark.parametrize(
    ("sampler", "low", "high"), [("philox", -0.53, -0.47), ("sobol", -1.2, -0.75)]
)
def test_the_error_falls_at_the_samplers_rate(sampler, low, high):
    result = price(CALL, sampler=sampler, paths=2**19)
    paths, prices, stderrs = np.array(result.convergence).T
    assert paths.tolist() == [2**k for k in range(10, 20)]
    assert prices[2] == pytest.approx(price(CALL, sampler=sampler, paths=2**12).price, rel=1e-13)
    assert low < np.polyfit(np.log(paths), np.log(stderrs), 1)[0] < high


@pytest.mark.parametrize(
    "options", [{"sampler": "philox"}, {}, {"variance_reduction": ["moment_matching"]}], ids=str
)
def test_a_tolerance_is_met_without_much_excess(options):
    result = price(CALL, **{"tolerance": 0.05 if options else 1e-3, "paths": None} | options)
    tolerance = 0.05 if options else 1e-3
    assert result.tolerance_met
    assert tolerance / 4 < result.ci[1] - result.price <= tolerance
    assert result.sampler == ("philox" if options else "sobol")
    assert_near(result, black_scholes(), within=tolerance)


def test_a_relative_tolerance_on_the_reference_workload():
    option = gm.Asian(type="call", strike=100, expiry=1, fixings=252)
    assert_near(
        gm.price(option, MODEL, relative_tolerance=2e-5, backend="cpu"),
        5.78184,
        within=6e-5,
        bias=1e-5,
    )


def test_an_unmet_tolerance_is_reported_with_the_error_reached():
    with pytest.warns(
        gm.AccuracyWarning, match=r"1e-06 was not met: the error is 0\.\d+ at the cap of 20,000"
    ):
        result = price(ASIAN, tolerance=1e-6, paths=20_000, sampler="philox")
    assert result.tolerance_met is False


def test_a_rare_payoff_does_not_stop_on_zero_variance():
    digital = gm.Digital(type="call", strike=260, expiry=1, cash=1e6)
    result = price(digital, tolerance=1, paths=None, sampler="philox", backend="cpu")
    assert result.paths > 10**6
    assert_near(
        result, 1e6 * math.exp(-0.05) * stats.norm.sf((math.log(2.6) - 0.03) / 0.2), within=0.51
    )


@pytest.mark.parametrize(
    ("side", "strike", "message"),
    [
        ("call", 300, "only 0 of"),
        ("call", 205, r"only \d of"),
        ("put", 300, "every path paid the same"),
    ],
)
def test_too_few_telling_paths_draw_a_warning(side, strike, message):
    with pytest.warns(gm.AccuracyWarning, match=message):
        assert price(gm.Digital(type=side, strike=strike, expiry=1), paths=2**14).stderr > 0


def test_a_result_prints_for_a_terminal_and_a_notebook():
    result = price(CALL, variance_reduction="auto", greeks="delta")
    assert f"{result.price:.3f} ± {result.stderr:.3f}" in str(result)
    assert "philox, antithetic, control; variance cut" in str(result)
    assert "<th>delta</th>" in result._repr_html_()
