import tracemalloc

import numpy as np
import pytest

import gpumc as gm
from gpumc import limits
from tests.catalogue import MODELS, OPTION
from tests.support import MODEL, assert_near, black_scholes, price

AUTO = {"variance_reduction": "auto", "steps_per_year": 16}


def tree(strike, sign, spot=100, rate=0.05, every=50, steps=800):
    """Cox, Ross and Rubinstein's, for one year at a vol of 20%."""
    up = np.exp(0.2 / steps**0.5)
    chance, values = (np.exp(rate / steps) - 1 / up) / (up - 1 / up), np.zeros(steps + 2)
    for n in range(steps, -1, -1):
        values = np.exp(-rate / steps) * (chance * values[1:] + (1 - chance) * values[:-1])
        if n % every == 0:
            values = np.maximum(values, sign * (spot * up ** np.arange(-n, n + 1, 2) - strike))
    return values[0]


@pytest.mark.parametrize(("side", "rate"), [("put", 0.05), ("call", -0.04)])
@pytest.mark.parametrize(("cls", "every"), [(gm.Bermudan, 50), (gm.American, 1)])
def test_a_price_matches_a_tree_with_the_same_rights(cls, every, side, rate):
    option = cls(type=side, strike=100, expiry=1, **{"exercise": 16} if every > 1 else {})
    result = price(option, gm.BlackScholes(spot=100, vol=0.2, rate=rate), **AUTO, paths=2**17)
    expected = tree(100, 1 if side == "call" else -1, rate=rate, every=every)
    assert_near(result, expected, within=0.02, bias=0.005)
    assert "lower bound" in result.notes[0]


def test_an_american_is_exercised_today_when_that_is_best():
    result = price(gm.American(type="put", strike=150, expiry=1), **AUTO, greeks="delta")
    assert (result.price, result.stderr) == (50, 0)
    assert result.greeks["delta"].value == pytest.approx(-1)


@pytest.mark.parametrize("strike", [60, 100, 220])
def test_a_call_with_no_dividend_is_its_european_twin(strike):
    assert_near(
        price(gm.American(type="call", strike=strike, expiry=1), **AUTO),
        black_scholes(strike),
        within=0.02 * black_scholes(strike),
    )


def test_a_call_is_exercised_before_a_large_dividend():
    model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05, dividends=[[0.5, 60]])
    assert_near(
        price(gm.American(type="call", strike=100, expiry=1), model, **AUTO),
        black_scholes(expiry=0.5),
        within=0.05,
    )


@pytest.mark.parametrize("name", MODELS)
def test_exercise_adds_value_under_every_model(name):
    terms, options = (
        OPTION | {"strike": 115, "on": "min"},
        {"steps_per_year": 8, "sampler": "sobol", "paths": 2**14},
    )
    early, late = (
        price(gm.Rainbow(**terms, exercise=dates), MODELS[name], **options) for dates in (4, [1])
    )
    assert late.price < early.price < 1.15 * late.price


def test_exercise_in_the_payoff_language_gives_up_later_coupons():
    class Puttable(gm.Product):
        dates: gm.Schedule

        @gm.on("dates")
        def offer(self, path):
            path.pay(1)
            path.exercise(gm.where(path.index == 1, 10, 0))

    assert price(Puttable(dates=4, expiry=1)).price == pytest.approx(
        np.exp(-0.0125) + 11 * np.exp(-0.025)
    )


def test_training_keeps_within_its_memory_and_gives_the_same_rule(monkeypatch):
    option = gm.Bermudan(**OPTION, exercise=100)
    roomy = price(option, paths=2048)
    monkeypatch.setattr(limits, "TRAINING_BYTES", 2**23)
    tracemalloc.start()
    tight = price(option, paths=2048)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert tight.price == roomy.price
    assert peak < 1.5 * 2**23  # all the dates at once would take four times the bound


def test_the_dual_bound_agrees_across_back_ends(compiled):
    option = gm.Bermudan(**OPTION, exercise=3)
    found, expected = (
        price(option, MODEL, backend=name, upper_bound=True, paths=2048)
        for name in (compiled, "numpy")
    )
    assert found.upper_bound.value == pytest.approx(expected.upper_bound.value, rel=1e-9)
    assert found.upper_bound.value >= found.price


@pytest.mark.parametrize(
    ("vol", "rate", "strike", "days", "expected"),
    [(0.6, 0.028, 91.41235511676985, 69, 8.906), (0.13, 0.026, 109.33541063076875, 142, 5.170)],
)
def test_the_rho_of_a_call_that_is_barely_worth_exercising(vol, rate, strike, days, expected):
    """The values are by finite differences. The Europeans have 10.07 and 5.35."""
    model = gm.BlackScholes(spot=100, vol=vol, rate=rate, dividend_yield=0.0253)
    call = gm.American(type="call", strike=strike, expiry=days / 365)
    rho = gm.price(call, model, greeks="rho", backend="cpu").greeks["rho"]
    assert_near(rho, expected, within=0.1 * expected)
