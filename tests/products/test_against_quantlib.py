"""Randomly drawn trades against QuantLib's analytic engines."""

import math
import warnings

import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st

import gpumc as gm

TODAY, COUNT = ql.Date(4, 1, 2027), ql.Actual365Fixed()
SIDES = {"call": ql.Option.Call, "put": ql.Option.Put}


def between(low, high):
    return st.integers(0, 1000).map(lambda k: low + (high - low) * k / 1000)


markets = st.fixed_dictionaries(
    {
        "vol": between(0.12, 0.5),
        "rate": between(-0.01, 0.08),
        "dividend_yield": between(0.002, 0.05),
    }
)
options = st.fixed_dictionaries(
    {
        "type": st.sampled_from(list(SIDES)),
        "strike": between(88, 112),
        "expiry": st.integers(3, 20).map(lambda k: 36 * k / 365),
    }
)
few = settings(max_examples=12)


def curves(market):
    ql.Settings.instance().evaluationDate = TODAY
    return [
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, market[name], COUNT))
        for name in ("dividend_yield", "rate")
    ]


def process(market):
    vols = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), market["vol"], COUNT)
    )
    return ql.BlackScholesMertonProcess(ql.makeQuoteHandle(100.0), *curves(market), vols)


def day(time):
    return TODAY + round(365 * time)


def terms(option):
    return ql.PlainVanillaPayoff(SIDES[option["type"]], option["strike"]), ql.EuropeanExercise(
        day(option["expiry"])
    )


def check(product, model, instrument, engine, bias=1e-6):
    instrument.setPricingEngine(engine)
    model = gm.BlackScholes(spot=100, **model) if isinstance(model, dict) else model
    with warnings.catch_warnings(action="ignore", category=gm.AccuracyWarning):
        result = gm.price(product, model, backend="cpu", paths=2**16)
    assert abs(result.price - instrument.NPV()) <= 4 * result.stderr + bias
    assert result.stderr < 0.02 + 0.01 * result.price


@few
@given(options, markets, st.sampled_from(["vanilla", "cash", "asset"]))
def test_europeans_and_digitals(option, market, pays):
    side, strike = SIDES[option["type"]], option["strike"]
    payoff = {
        "vanilla": terms(option)[0],
        "cash": ql.CashOrNothingPayoff(side, strike, 7),
        "asset": ql.AssetOrNothingPayoff(side, strike),
    }[pays]
    product = (
        gm.European(**option) if pays == "vanilla" else gm.Digital(**option, pays=pays, cash=7)
    )
    check(
        product,
        market,
        ql.VanillaOption(payoff, terms(option)[1]),
        ql.AnalyticEuropeanEngine(process(market)),
    )


@settings(max_examples=25)
@given(
    options,
    markets,
    st.sampled_from(["in", "out"]),
    between(70, 97) | between(103, 140),
    between(0, 3),
)
def test_barriers_with_rebates(option, market, knock, level, rebate):
    kind = getattr(ql.Barrier, ("Down" if level < 100 else "Up") + knock.title())
    barrier = {"lower_barrier" if level < 100 else "upper_barrier": level}
    product = gm.Barrier(**option, **barrier, knock=knock, monitoring="continuous", rebate=rebate)
    check(
        product,
        market,
        ql.BarrierOption(kind, level, rebate, *terms(option)),
        ql.AnalyticBarrierEngine(process(market)),
        1e-5,
    )


@few
@given(options, markets, between(60, 85), between(115, 160))
def test_double_barriers_and_no_touches(option, market, low, high):
    barriers = {
        "knock": "out",
        "lower_barrier": low,
        "upper_barrier": high,
        "monitoring": "continuous",
    }
    payoff, expiry = terms(option)
    instrument = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, low, high, 0, payoff, expiry)
    check(
        gm.Barrier(**option, **barriers),
        market,
        instrument,
        ql.AnalyticDoubleBarrierEngine(process(market)),
    )
    instrument = ql.DoubleBarrierOption(
        ql.DoubleBarrier.KnockOut,
        low,
        high,
        0,
        ql.CashOrNothingPayoff(ql.Option.Call, 0, 1),
        expiry,
    )
    check(
        gm.Touch(expiry=option["expiry"], **barriers),
        market,
        instrument,
        ql.AnalyticDoubleBarrierBinaryEngine(process(market)),
    )


@few
@given(options, markets, between(103, 140), st.booleans())
def test_one_touches(option, market, level, at_expiry):
    product = gm.Touch(
        expiry=option["expiry"],
        knock="in",
        upper_barrier=level,
        monitoring="continuous",
        cash_paid="at_expiry" if at_expiry else "at_hit",
    )
    instrument = ql.VanillaOption(
        ql.CashOrNothingPayoff(ql.Option.Call, level, 1),
        ql.AmericanExercise(TODAY, day(option["expiry"]), at_expiry),
    )
    check(product, market, instrument, ql.AnalyticDigitalAmericanEngine(process(market)))


@few
@given(options, markets, st.lists(between(80, 120), max_size=2))
def test_geometric_asians(option, market, past):
    times = [option["expiry"] * k / 4 for k in range(1, 5)]
    running = math.prod(past)
    instrument = ql.DiscreteAveragingAsianOption(
        ql.Average.Geometric, running, len(past), [day(t) for t in times], *terms(option)
    )
    product = gm.Asian(**option, average="geometric", fixings=times, past_fixings=past)
    check(
        product,
        market,
        instrument,
        ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(process(market)),
    )
    if not past:
        formula = gm.formulas.geometric_asian(**option, **market, spot=100, fixings=4)
        assert formula == pytest.approx(instrument.NPV(), rel=1e-9)
        continuous = ql.ContinuousAveragingAsianOption(ql.Average.Geometric, *terms(option))
        product = gm.Asian(**option, average="geometric", fixings="continuous")
        check(
            product,
            market,
            continuous,
            ql.AnalyticContinuousGeometricAveragePriceAsianEngine(process(market)),
        )


@few
@given(options, markets, between(0, 10), st.booleans())
def test_lookbacks(option, market, lead, floating):
    market = market | {"rate": market["rate"] + 1e-5}  # the formula divides by the carry
    payoff, expiry = terms(option)
    so_far = 100 + lead * (1 if (option["type"] == "call") != floating else -1)
    if floating:
        instrument = ql.ContinuousFloatingLookbackOption(
            so_far, ql.FloatingTypePayoff(SIDES[option["type"]]), expiry
        )
        engine, option = (
            ql.AnalyticContinuousFloatingLookbackEngine,
            option | {"strike": "floating"},
        )
    else:
        instrument, engine = (
            ql.ContinuousFixedLookbackOption(so_far, payoff, expiry),
            ql.AnalyticContinuousFixedLookbackEngine,
        )
    check(
        gm.Lookback(**option, monitoring="continuous", running_extremum=so_far),
        market,
        instrument,
        engine(process(market)),
    )


@few
@given(options, markets)
def test_forward_starts(option, market):
    start, moneyness = option["expiry"] / 3, option["strike"] / 100
    product = gm.ForwardStart(
        type=option["type"], expiry=option["expiry"], start=start, moneyness=moneyness
    )
    check(
        product,
        market,
        ql.ForwardVanillaOption(moneyness, day(start), *terms(option)),
        ql.ForwardEuropeanEngine(process(market)),
    )


@few
@given(options, markets, between(0.15, 0.4), between(-0.8, 0.8), st.sampled_from(["max", "min"]))
def test_rainbows_and_exchanges(option, market, vol, rho, on):
    model = gm.BlackScholes(
        spot=[100, 100], **market | {"vol": [market["vol"], vol]}, correlation=[[1, rho], [rho, 1]]
    )
    processes, (payoff, expiry) = (process(market), process(market | {"vol": vol})), terms(option)
    instrument = ql.BasketOption(
        (ql.MaxBasketPayoff if on == "max" else ql.MinBasketPayoff)(payoff), expiry
    )
    check(gm.Rainbow(**option, on=on), model, instrument, ql.StulzEngine(*processes, rho), 1e-4)
    exchange = gm.Basket(type="call", strike=0, expiry=option["expiry"], weights=[1, -1])
    check(
        exchange,
        model,
        ql.MargrabeOption(1, 1, expiry),
        ql.AnalyticEuropeanMargrabeEngine(*processes, rho),
    )


@few
@given(options, markets, between(0.01, 4), between(0.1, 1), between(-0.9, 0.3), between(0, 2))
def test_heston_and_bates(option, market, kappa, xi, rho, intensity):
    variance = {"v0": market["vol"] ** 2, "kappa": kappa, "theta": 0.05, "xi": xi, "rho": rho}
    ours = {
        "spot": 100,
        "rate": market["rate"],
        "dividend_yield": market["dividend_yield"],
        **variance,
    }
    theirs = *curves(market)[::-1], ql.makeQuoteHandle(100.0), *variance.values()
    if intensity < 1:
        model, engine = (
            gm.Heston(**ours),
            ql.AnalyticHestonEngine(ql.HestonModel(ql.HestonProcess(*theirs))),
        )
    else:
        model = gm.Bates(**ours, jump_intensity=intensity, jump_mean=-0.1, jump_vol=0.1)
        engine = ql.BatesEngine(ql.BatesModel(ql.BatesProcess(*theirs, intensity, -0.1, 0.1)))
    check(gm.European(**option), model, ql.VanillaOption(*terms(option)), engine, 0.01)


@few
@given(options, markets, between(0.1, 0.9), between(0.05, 0.2))
def test_cev_and_variance_gamma(option, market, beta, nu):
    sigma, yields, rates = market["vol"] * 100 ** (1 - beta), *curves(market)
    instrument, product = ql.VanillaOption(*terms(option)), gm.European(**option)
    model = gm.CEV(
        spot=100, sigma=sigma, beta=beta, rate=market["rate"], dividend_yield=market["rate"]
    )
    check(product, model, instrument, ql.AnalyticCEVEngine(100, sigma, beta, rates), 0.005)
    model = gm.VarianceGamma(
        spot=100,
        sigma=market["vol"],
        nu=nu,
        theta=-0.1,
        rate=market["rate"],
        dividend_yield=market["dividend_yield"],
    )
    engine = ql.VarianceGammaEngine(
        ql.VarianceGammaProcess(ql.makeQuoteHandle(100.0), yields, rates, market["vol"], nu, -0.1)
    )
    check(product, model, instrument, engine, 1e-3)
