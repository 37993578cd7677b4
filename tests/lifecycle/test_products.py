"""Rights, lags, windows and strips, against values that come from elsewhere."""

import dataclasses
import json

import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import gpumc as gm
from tests.catalogue import MODELS, TRADES
from tests.support import (
    CALL,
    MODEL,
    PAIR,
    ROOT,
    assert_near,
    black_scholes,
    check_reference_row,
    price,
)

ROWS = json.loads((ROOT / "tests/data/lifecycle.json").read_text())
NOTE = {
    "expiry": 2,
    "initial_levels": 100,
    "observations": 4,
    "coupon": 0.04,
    "coupon_barrier": 0.7,
    "knock_in_barrier": 0.6,
}


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["id"])
def test_independent_prices(row):
    check_reference_row(row, "cpu")


@pytest.mark.parametrize("name", ["asian", "touch", "autocallable", "bermudan", "swing"])
def test_a_lag_discounts_every_payment(name):
    product, model = TRADES[name]
    prompt, late = (
        price(dataclasses.replace(product, payment_lag=lag), model, paths=2048)
        for lag in (None, 0.3)
    )
    assert late.price == pytest.approx(prompt.price * np.exp(-0.05 * 0.3), rel=1e-9)


def test_a_users_own_names_keep_their_meaning():
    class Late(gm.Product):
        payment_lag: float
        history_start: float = -3.0

        def setup(self, path):
            path.forward, path.discount = 2.0, 0.5

        @gm.on("expiry")
        def settle(self, path):
            path.forward *= path.discount
            path.pay(path.forward, at=path.time + self.payment_lag)

    class VarianceSwap(Late):
        pass

    row = {
        "product": "variance_swap",
        "expiry": 1,
        "payment_lag": 1,
        "model": "black_scholes",
        "spot": 1,
        "vol": 0.1,
        "rate": 0.05,
    }
    book = gm.price_book([row], classes=[VarianceSwap], backend="numpy", paths=64)
    assert book.total.price == pytest.approx(np.exp(-0.1))


@pytest.mark.parametrize("late", [False, True])
def test_a_window_is_exact_under_the_bridge(late):
    today = ql.Settings.instance().evaluationDate

    def flat(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed()))

    vol = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, ql.Actual365Fixed())
    )
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)), flat(0), flat(0.05), vol
    )
    side = ql.PartialBarrier.EndB2 if late else ql.PartialBarrier.Start
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 90), ql.EuropeanExercise(today + 365)
    option = ql.PartialTimeBarrierOption(
        ql.Barrier.DownOut, side, 95, 0, today + 146, payoff, exercise
    )
    option.setPricingEngine(ql.AnalyticPartialTimeBarrierOptionEngine(process))
    terms = {"type": "call", "strike": 90, "expiry": 1, "knock": "out", "lower_barrier": 95}
    window = {"window_start" if late else "window_end": 0.4}
    found = price(gm.Barrier(**terms, monitoring="continuous", **window), paths=2**18)
    assert found.steps == 2
    assert_near(found, option.NPV(), within=0.04)
    same = gm.Continuous(**{"start" if late else "end": 0.4})
    assert price(gm.Barrier(**terms, monitoring=same), paths=2**18).price == found.price


def test_an_average_over_a_window():
    """The mean of the spot from a to b."""
    trade = gm.Asian(type="call", strike=0, expiry=1, fixings=gm.Continuous(start=0.3, end=0.7))
    mean = 100 * (np.exp(0.05 * 0.7) - np.exp(0.05 * 0.3)) / (0.05 * 0.4)
    assert_near(price(trade, paths=2**13, steps_per_year=20), np.exp(-0.05) * mean, within=0.2)


def test_the_issuers_bounds_bracket_the_price():
    (row,) = (row for row in ROWS if row["id"] == "callable-2y-quarterly")
    book = gm.price_book([row["row"]], upper_bound=True, backend="cpu", confidence=0.999)
    found = book.trades[0].result
    assert (found.is_upper_bound, found.is_lower_bound) == (True, False)
    assert found.lower_bound.ci[0] <= row["value"] <= found.ci[1]
    assert 0 <= found.price - book.to_dict()["trades"][0]["lower_bound"] < 0.002 * found.price
    assert "upper bound" in found.notes[0]


def test_a_note_that_is_never_called_is_an_autocallable_that_never_is():
    never = gm.Autocallable(**NOTE, autocall_barrier=1e6, memory=False)
    assert price(gm.CallableNote(**NOTE, call_dates=[])).price == pytest.approx(price(never).price)


@pytest.mark.parametrize("rights", [4, 9])
def test_a_swing_with_a_right_for_every_date_is_a_strip(rights):
    swing = gm.Swing(
        type="call", strike=100, expiry=1, exercise=[0.25, 0.5, 0.75, 1], rights=rights
    )
    found = price(swing, greeks="delta", variance_reduction="auto", backend="cpu")
    times = np.arange(1, 5) / 4
    assert_near(found, sum(black_scholes(expiry=t) for t in times), within=0.15)
    assert_near(found.greeks["delta"], norm.cdf(0.35 * np.sqrt(times)).sum(), within=0.02)


def test_the_strips_match_their_closed_forms():
    times, terms = np.arange(1, 5) / 4, {"strike": 98, "leverage": 2, "fixings": 4, "expiry": 1}
    endless = sum(black_scholes(98, t) - 2 * black_scholes(98, t, sign=-1) for t in times)
    assert_near(price(gm.TargetRedemptionForward(**terms, target=1e6)), endless, within=0.5)
    assert_near(price(gm.Accumulator(**terms, knock_out_barrier=1e6)), endless, within=0.5)
    once = gm.TargetRedemptionForward(strike=98, fixings=1, expiry=1, target=10, leverage=0)
    assert_near(price(once), black_scholes(98) - black_scholes(108), within=0.05)
    variance = 0.04 + 0.03**2 / 12
    assert_near(
        price(gm.VarianceSwap(strike_vol=0.1, fixings=12, expiry=1)),
        np.exp(-0.05) * (variance - 0.01),
        within=2e-4,
    )


@pytest.mark.parametrize(("final", "last"), [("capped", 2), ("full", 5), ("none", 0)])
def test_the_last_payment_of_a_target_redemption_forward(final, last):
    still = gm.BlackScholes(spot=100, vol=0)
    tarf = gm.TargetRedemptionForward(
        type="put", strike=105, target=12, fixings=5, expiry=1, final_payment=final
    )
    assert price(tarf, still, paths=64).price == pytest.approx(10 + last)


def test_a_cliquets_global_cap():
    capped = gm.Cliquet(expiry=1, resets=1, global_floor=0, global_cap=0.1, notional=100)
    assert_near(price(capped), black_scholes() - black_scholes(110), within=0.04)


class Delivery(gm.Product):
    """A forward that is settled early, at its value."""

    settled: gm.Time

    @gm.on("settled")
    def settle(self, path):
        path.pay(path.discount(self.expiry) * (path.forward(self.expiry) - 90))


@pytest.mark.parametrize(
    "rates", [{}, {"rate_vol": 0.03, "rate_reversion": 0.1, "rate_correlation": 0.5}]
)
def test_the_forward_and_the_discount_factor_are_values_in_a_payoff(rates):
    paid = {"dividends": [[0.5, 3], [2, 4], [4, 9]], "proportional_dividends": [[2.5, 0.05]]}
    model = dataclasses.replace(MODELS["heston"], dividend_yield=0, **paid, **rates)
    expected = 0.95 * (100 - 3 * np.exp(-0.025) - 4 * np.exp(-0.1)) - 90 * np.exp(-0.15)
    assert_near(
        price(Delivery(settled=1, expiry=3), model, steps_per_year=4), expected, within=0.15
    )
    with pytest.raises(gm.InputError, match="unknown on a past date"):
        price(Delivery(settled=-0.1, expiry=3, payment_lag=1), model, history={-0.1: 100})


def test_ranks():
    class Ranked(gm.Product):
        @gm.on("expiry")
        def settle(self, path):
            places = gm.rank([*path.spots, path.spots[0]], descending=True)
            path.pay(
                sum(
                    gm.where(p == 0, s, 0)
                    for p, s in zip(places, [*path.spots, path.spots[0]], strict=True)
                )
            )

    best = gm.Rainbow(type="call", strike=0, on="max", expiry=1)
    assert price(Ranked(expiry=1), PAIR).price == pytest.approx(price(best, PAIR).price)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gm.Autocallable(**NOTE, autocall_barrier=[1, 0.9]), "one for each of the 4"),
        (lambda: gm.Autocallable(**NOTE, missed_coupons=0.04), "missed_coupons must be a whole"),
        (lambda: dataclasses.replace(CALL, payment_lag=-1), "payment_lag must not be negative"),
        (lambda: dataclasses.replace(TRADES["touch"][0], window_start=0.6, window_end=0.5), "swap"),
        (lambda: price(dataclasses.replace(CALL, expiry=-1), MODEL), "expiry must not be negative"),
    ],
)
def test_bad_terms_are_refused(make, message):
    with pytest.raises(gm.InputError, match=message):
        make()
