"""Buckets of trades whose exercise rule is nearly indifferent over a wide region."""

import numpy as np
import pytest
import QuantLib as ql

import gpumc as gm

TODAY, DAYS = ql.Date(1, 1, 2020), ql.Actual360()


def by_finite_differences(kind, strike, rate, dividend_yield, dividends):
    ql.Settings.instance().evaluationDate = TODAY
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, DAYS)) for x in (dividend_yield, rate)
    )
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.25, DAYS))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), *curves, vol)
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, kind.title()), strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + 360))
    dates = [TODAY + round(360 * time) for time, _ in dividends]
    paid = ql.DividendVector(dates, [float(amount) for _, amount in dividends])
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, paid, 720, 400))
    return option.NPV()


@pytest.mark.parametrize(
    ("kind", "strike", "rate", "dividend_yield", "dividends"),
    [
        ("call", 90, 0.03, 0, [[0.3, 2], [0.8, 3]]),
        ("call", 90, 0.04, 0.04, []),
        ("put", 105, 0.005, 0, []),
    ],
)
def test_the_error_bar_of_rho_holds_the_misfit_of_the_rule(
    kind, strike, rate, dividend_yield, dividends
):
    up, down = (
        by_finite_differences(kind, strike, rate + move, dividend_yield, dividends)
        for move in (0.001, -0.001)
    )
    market = {"rate": rate, "dividend_yield": dividend_yield, "dividends": dividends}
    model = gm.BlackScholes(spot=100, vol=0.25, **market)
    option = gm.American(type=kind, strike=strike, expiry=1)
    rho = gm.price(option, model, paths=2**16, buckets="rate", backend="cpu").buckets["rate"].total
    assert abs(rho.value - (up - down) / 0.002) < 4 * rho.stderr
    assert rho.stderr < 0.05 * np.abs(rho.value)
