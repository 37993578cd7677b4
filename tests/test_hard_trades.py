"""Trades on which a price or a Greek was once wrong with a small error bar."""

import json
import warnings

import numpy as np
import pytest

import gpumc as gm
from bench import hard, oracles, sweep
from gpumc.cli.main import parser
from gpumc.codegen import render
from tests.support import CALL, HESTON, MODEL, ROOT, assert_near, price

ROWS = {row["id"]: row for row in json.loads((ROOT / "tests/data/faults/numbers.json").read_text())}
SLOW = "am-81.5-theta", "am-81.5-rho", "am-81.5-delta", "am-itm83-vega", "cev1-doc-90.5-delta"
CAUSES = "heavy tail", "size of its bump"
STEEP = gm.LocalVol(spot=100, **{name: hard.STEEP[name] for name in ("times", "spots", "vols")})
FAR_CALL = gm.European(type="call", strike=110, expiry=1)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in ROWS]
)
def test_a_reported_fault_is_mended(name):
    case = ROWS[name]
    options = vars(parser().parse_args(["price", "-", *case["flags"]]))
    del options["command"], options["book"]
    with warnings.catch_warnings(action="ignore", category=gm.AccuracyWarning):
        result = gm.price_book([case["row"]], backend="cpu", **options).trades[0].result
    if case["may_warn"] and any(cause in text for cause in CAUSES for text in result.warnings):
        return
    assert result.warnings == ()
    assert result.tolerance_met is not False
    found = result if case["key"] == "price" else result.greeks[case["key"]]
    assert_near(found, case["value"], within=case["largest_stderr"], bias=case["tolerance"])


@pytest.mark.parametrize("name", ["heston-long-call-rho-0.9", "exchange-1.5-10"])
def test_the_forward_puts_back_a_missed_tail(name):
    with pytest.warns(gm.AccuracyWarning, match="heavy tail"):
        result = gm.price_book([ROWS[name]["row"]], backend="cpu").trades[0].result
    assert result.price == pytest.approx(ROWS[name]["value"], rel=3e-3)


@pytest.mark.parametrize(
    "number", [0, 1, 2, 3, 6, 9, *(pytest.param(n, marks=pytest.mark.slow) for n in range(10, 28))]
)
def test_the_sweep_finds_nothing(number):
    found = list(sweep.checks(number, backend="cpu", paths=2**14))
    assert [check for check in found if check.wrong] == []
    assert not all(check.warned for check in found)


@pytest.mark.parametrize(
    "name",
    [
        "Profit of a digital on one basis point",
        "Digital to 0.0001",
        "Integral with an infinite variance",
        "Call at 60% vol for ten years",
    ],
)
def test_a_hard_interval_seldom_misses_in_silence(name):
    missed, _ = hard.outcomes(name, range(200))
    assert missed <= 0.08


def test_a_new_lookback_has_the_gamma_of_one_at_its_extreme():
    option = gm.Lookback(type="put", strike="floating", expiry=1, monitoring="continuous")
    gamma = price(option, greeks=["gamma"], paths=2**17).greeks["gamma"]
    assert_near(gamma, ROWS["lookback-atmax-gamma"]["value"], within=0.002)


def test_a_barrier_that_is_touched_today_has_no_greeks():
    terms = {"type": "call", "strike": 90, "expiry": 1, "monitoring": "continuous"}
    option = gm.Barrier(**terms, knock="out", lower_barrier=100)
    greeks = price(option, greeks=["delta", "gamma"], greek_method="central_difference").greeks
    assert [greek.value for greek in greeks.values()] == [0, 0]


def test_a_daily_barriers_gamma_and_theta_stand_out_of_their_noise():
    """A daily barrier is a continuous one moved by 0.5826 deviations of a day (Broadie et al.)."""
    terms = {"type": "call", "strike": 100, "expiry": 1, "knock": "out"}
    option = gm.Barrier(**terms, upper_barrier=120, monitoring=252)
    greeks = gm.price(option, MODEL, greeks=["gamma", "theta"], backend="cpu").greeks
    moved = {"product": "barrier", "upper_barrier": 120 * np.exp(0.5826 * 0.2 / 252**0.5)}
    expected = oracles.measures(hard.MARKET | terms | moved)
    for name, greek in greeks.items():
        assert_near(greek, expected[name], within=0.2 * abs(expected[name]))


def test_an_american_inside_its_boundary_has_the_greeks_of_its_payoff():
    put, model = (
        gm.American(type="put", strike=100, expiry=1),
        gm.BlackScholes(**hard.MARKET | {"spot": 79}),
    )
    result = gm.price(put, model, greeks=["delta", "gamma", "vega"], backend="cpu", paths=2**13)
    found = [result.price, *(greek.value for greek in result.greeks.values())]
    assert found == pytest.approx([21, -1, 0, 0], abs=1e-8)


def test_a_tolerance_reports_the_bias_that_it_measured():
    result = gm.price(FAR_CALL, STEEP, tolerance=0.01, backend="cpu")
    assert result.tolerance_met
    assert abs(result.price - 2.972794) < 0.01
    assert abs(result.bias.value) < (result.ci[1] - result.ci[0]) / 2 <= 0.01


def test_steps_that_the_caller_fixed_can_miss_a_tolerance():
    with pytest.warns(gm.AccuracyWarning, match="not met: the time steps leave a bias"):
        result = gm.price(FAR_CALL, STEEP, tolerance=0.01, steps_per_year=16, backend="cpu")
    assert (result.tolerance_met, result.steps) == (False, 16)
    assert result.bias.value == pytest.approx(result.price - 2.972794, rel=0.4)


def test_a_book_refines_only_the_trades_that_need_it():
    row = {**hard.CALL, **hard.STEEP, "vol": None}
    rows = [row | {"vols": [[0.2] * 6]}, row]
    shift = [{"scenario": "up", "spot": 1}]
    book = gm.price_book(rows, tolerance=0.01, backend="cpu", scenarios=shift)
    alone = [gm.price_book([r], tolerance=0.01, backend="cpu").trades[0].result for r in rows]
    assert [t.result.price for t in book.trades] == [result.price for result in alone]
    assert alone[0].steps < alone[1].steps
    assert all(0.1 < trade.pnl["up"].value < 0.8 for trade in book.trades)


def test_a_tolerance_below_the_exercise_rules_loss_is_not_met():
    put = gm.Bermudan(type="put", strike=110, expiry=1, exercise=4)
    with pytest.warns(gm.AccuracyWarning, match="the exercise rule alone"):
        assert not gm.price(put, MODEL, tolerance=1e-3, backend="cpu").tolerance_met


def basket(assets):
    correlation = 0.3 + 0.7 * np.eye(assets)
    model = gm.BlackScholes(spot=[100] * assets, vol=[0.2] * assets, correlation=correlation)
    return gm.Basket(type="call", strike=100, expiry=1, weights=[1 / assets] * assets), model


def test_too_many_greeks_are_counted_before_any_is_built(monkeypatch):
    monkeypatch.delattr("gpumc.greeks.methods._Builder")
    with pytest.raises(gm.InputError, match="at most 160 prices and Greeks, got 193"):
        gm.price(*basket(64), greeks=["delta", "vega", "gamma"], greek_method="forward_difference")


def test_a_large_baskets_greeks_obey_the_pricing_equations_identities():
    """With no rate, sum of spot * delta + strike * its Greek is the price, path by path."""
    greeks = ["delta", "vega", "gamma", "strike"]
    found, plain = (
        price(*basket(32), greeks=greeks, backend=b, paths=2**11) for b in ("cpu", "numpy")
    )
    total = 100 * (sum(found.greeks["delta"].value) + found.greeks["strike"].value)
    assert total == pytest.approx(found.price, rel=0.02)
    for name in greeks:
        assert found.greeks[name].value == pytest.approx(plain.greeks[name].value, rel=1e-7)


def test_a_program_run_from_a_table_agrees_with_numpy(monkeypatch):
    monkeypatch.setattr(render, "LONGEST_COMPILED", 0)
    option = gm.Barrier(
        type="put", strike=101, expiry=0.5, knock="in", lower_barrier=80, upper_barrier=130,
        monitoring="continuous", rebate=1,
    )  # fmt: skip
    for product, model in ((option, HESTON), (CALL, STEEP)):
        cpu, plain = (
            price(product, model, backend=b, greeks=["strike"], paths=2**10)
            for b in ("cpu", "numpy")
        )
        assert cpu.price == pytest.approx(plain.price, rel=1e-9)


def test_an_integral_with_an_infinite_variance_warns_and_a_tame_one_does_not():
    with pytest.warns(gm.AccuracyWarning, match=r"heavy tail, of power about 1.[34]"):
        gm.integrate(lambda x: x[:, 0] ** -0.75, [(0, 1)])
    assert_near(gm.integrate(lambda x: x[:, 0] ** -0.2, [(0, 1)]), 1.25, within=0.001)
