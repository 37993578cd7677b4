"""Trades that have begun."""

import dataclasses
import datetime
import runpy

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpumc as gm
from gpumc.products.catalogue import PRODUCTS
from tests.support import MODEL, ROOT, assert_near, black_scholes, price

START, GAP, RATE = datetime.date(2026, 1, 5), 30, 0.04
DATES = [START + datetime.timedelta(GAP * k) for k in range(13)]
ALL, SOME, END = DATES[1:], DATES[3::3], {"expiry": DATES[-1]}
PUT = {"type": "put", "strike": 100, **END}
NOTE = {"initial_levels": [100, 100], "observations": SOME, "coupon": 0.02, "coupon_barrier": 0.9}
NOTE |= {"knock_in_barrier": 0.8, "knock_in_monitoring": ALL, **END}
KNOCK = {"lower_barrier": 80, "upper_barrier": 125, "monitoring": ALL}


def example(file, name, **terms):
    return runpy.run_path(str(ROOT / "examples" / file))[name](**terms, **END)


class Slow(gm.Product):
    """Pays a quarter's return, a hundred days late, if it is the best so far."""

    fixings: gm.Schedule

    @gm.on("fixings")
    def fix(self, path):
        gain = (path.spot - path.previous(path.spot, 3)) / path.initial_spots[0]
        best = path.spot >= path.maximum(path.spot, over="fixings")
        share = path.index / path.count("fixings") + path.dt
        path.pay(gm.where(best, gain * share, 0), at=path.time + 100 / 365)


TRADES = [
    gm.European(**PUT),
    gm.Digital(**PUT),
    gm.ForwardStart(type="call", start=DATES[4], **END),
    gm.Asian(**PUT, fixings=SOME, past_fixings=[90]),
    gm.Asian(**PUT | {"strike": "floating"}, fixings=ALL, average="geometric"),
    gm.Asian(**PUT, fixings="continuous"),
    gm.Asian(**PUT, fixings=gm.Continuous(start=DATES[3], end=DATES[8])),
    gm.Lookback(**PUT | {"strike": "floating"}, monitoring=SOME),
    gm.Barrier(**PUT, knock="out", **KNOCK, rebate=3),
    gm.Barrier(**PUT, knock="in", **KNOCK, rebate=3, window_start=DATES[4], window_end=DATES[9]),
    gm.Touch(knock="in", **KNOCK, cash_paid="at_hit", **END),
    gm.Basket(**PUT, weights=[0.5, 0.5]),
    gm.Rainbow(**PUT, on="min"),
    gm.Cliquet(resets=DATES[:-1:2], local_cap=0.08, global_floor=-0.2, global_cap=0.1, **END),
    gm.Autocallable(**NOTE, autocall_barrier=[1.1, 1, 0.9, 0.8], missed_coupons=1),
    gm.CallableNote(**NOTE, call_dates=[]),
    gm.TargetRedemptionForward(strike=97, target=30, leverage=2, fixings=ALL, **END),
    gm.Accumulator(strike=95, knock_out_barrier=115, leverage=2, fixings=ALL, **END),
    gm.VarianceSwap(strike_vol=0.3, fixings=ALL, **END),
    gm.VarianceSwap(strike_vol=0.3, fixings=SOME, fixings_per_year=4, vol_cap=0.5, **END),
    Slow(fixings=ALL, **END),
    example("target_redemption.py", "TargetRedemption", strike=100, target=0.3, coupons=ALL),
    example("variance_swap.py", "VarianceSwap", strike_vol=0.2, fixings=ALL),
    example("parisian.py", "Parisian", strike=90, barrier=95, window=3, monitoring=ALL),
    example(
        "range_accrual.py",
        "RangeAccrual",
        low=85,
        high=115,
        coupon=1,
        observations=ALL,
        payments=SOME,
    ),
    example("average_barrier.py", "AverageBarrier", strike=90, barrier=85, fixings=ALL),
]


def walked(trade, spots, today, draws, **history):
    """One path on steps of GAP days."""
    market = (
        {"spot": list(spots), "correlation": np.eye(2)} if len(spots) > 1 else {"spot": spots[0]}
    )
    model = gm.LocalVol(**market, rate=RATE, times=[0], spots=[100], vols=[[0.35]])
    given = np.tile(draws.ravel(), (2, 1))
    options = {"sampler": given, "backend": "numpy", "steps_per_year": 365 / GAP}
    return gm.replay(trade, model, valuation_date=today, **options, **history)


@pytest.mark.parametrize("trade", TRADES, ids=lambda trade: type(trade).__name__)
@settings(max_examples=12)
@given(seed=st.integers(0, 2**32), cut=st.integers(1, 11), lag=st.sampled_from([None, 45 / 365]))
def test_the_past_and_the_rest_of_a_path_pay_what_the_whole_path_does(trade, seed, cut, lag):
    trade = dataclasses.replace(trade, payment_lag=lag)
    assets = (
        2 if hasattr(trade, "initial_levels") or isinstance(trade, gm.Basket | gm.Rainbow) else 1
    )
    draws = np.random.default_rng(seed).standard_normal((12, assets))
    whole = walked(trade, [100.0] * assets, START, draws)
    spots, now = whole.spots.reshape(13, assets), whole.times[cut]
    delay = (lag or 0) + 100 / 365 * isinstance(trade, Slow)
    paid = whole.cash[whole.times + delay < now - 1e-9].sum()
    history = dict(zip(DATES[:cut], spots.tolist(), strict=False))
    model = [spots[cut], DATES[cut], draws[cut:]]
    rest = walked(trade, *model, history=history)
    assert paid + rest.value * np.exp(-RATE * now) == pytest.approx(whole.value, abs=1e-9)


def test_every_built_in_is_cut_here_or_has_a_right():
    assert set(PRODUCTS) - set(map(type, TRADES)) == {gm.American, gm.Bermudan, gm.Swing}


@pytest.mark.parametrize("cls", [gm.American, gm.Bermudan, gm.Swing])
def test_past_exercise_dates_and_dividends_are_passed_over(cls):
    def terms(dates):
        own = {
            gm.American: {},
            gm.Bermudan: {"exercise": dates},
            gm.Swing: {"exercise": dates, "rights": 2},
        }
        return cls(type="put", strike=100, expiry=1, **own[cls])

    paying = [dataclasses.replace(MODEL, dividends=d) for d in ([[-0.2, 5], [0.4, 1]], [[0.4, 1]])]
    options = {"paths": 2**11, "steps_per_year": 8}
    begun = price(terms([-0.5, 0.5, 1]), paying[0], history={-0.7: 50}, **options)
    assert begun.price == price(terms([0.5, 1]), paying[1], **options).price


def test_a_seasoned_asian_is_one_with_past_fixings_and_keeps_its_control():
    terms, names = {"type": "call", "strike": 100, "expiry": 0.5}, ["delta", "vega", "theta"]
    options = {"greeks": names, "variance_reduction": "control"}
    begun = price(
        gm.Asian(**terms, fixings=[-0.5, -0.25, 0.25, 0.5]),
        history={-0.5: 90, -0.25: 104},
        **options,
    )
    stated = price(gm.Asian(**terms, fixings=2, past_fixings=[90, 104]), **options)
    assert (begun.price, begun.stderr) == pytest.approx((stated.price, stated.stderr), rel=1e-6)
    assert [begun.greeks[n].value for n in names] == pytest.approx(
        [stated.greeks[n].value for n in names]
    )


def test_a_started_forward_start_is_a_call_with_its_delta():
    found = price(
        gm.ForwardStart(type="call", start=-0.3, expiry=1), history={-0.3: 95}, greeks="delta"
    )
    assert_near(found, black_scholes(95), within=0.1)
    assert_near(
        found.greeks["delta"],
        (black_scholes(95, spot=100.01) - black_scholes(95, spot=99.99)) / 0.02,
        within=0.01,
    )


def test_continuous_monitoring_sees_the_past_fixings():
    terms = {
        "type": "call",
        "strike": 100,
        "expiry": 1,
        "upper_barrier": 130,
        "monitoring": "continuous",
    }
    hit, safe = ({-0.5: 100, -0.25: top, -0.1: 101} for top in (130, 129))
    out = price(
        gm.Barrier(**terms, knock="out"), history=hit, greeks="delta", variance_reduction="auto"
    )
    assert (out.price, out.stderr, out.greeks["delta"].value) == (0, 0, 0)
    assert "the trade has ended" in out.notes
    assert_near(price(gm.Barrier(**terms, knock="in"), history=hit), black_scholes(), within=0.1)
    assert (
        price(gm.Barrier(**terms, knock="out"), history=safe).price
        == price(gm.Barrier(**terms, knock="out")).price
    )
    back = {"type": "put", "strike": "floating", "expiry": 1, "monitoring": "continuous"}
    assert price(gm.Lookback(**back), history=safe).price == pytest.approx(
        price(gm.Lookback(**back, running_extremum=129)).price
    )


def test_a_payment_that_is_fixed_but_unpaid_is_kept_and_has_a_rho():
    call = gm.European(type="call", strike=100, expiry=-0.1, payment_lag=0.35)
    found = price(call, history={-0.1: 110}, greeks=["delta", "rho", "theta"])
    value = 10 * np.exp(-0.05 * 0.25)
    assert [found.price, *(g.value for g in found.greeks.values())] == pytest.approx(
        [value, 0, -0.25 * value, 0.05 * value]
    )
    assert "still to be made" in found.notes[0]


def test_a_trade_that_has_ended_needs_no_later_fixings():
    expired = price(gm.Asian(**PUT, fixings=ALL), valuation_date="2028-01-01")
    note = gm.Autocallable(**NOTE | {"initial_levels": 100, "knock_in_monitoring": None})
    called = price(
        note, valuation_date=DATES[10], history=pd.Series([120], pd.to_datetime([SOME[0]]))
    )
    for found in (expired, called):
        assert (found.price, found.notes) == (0, ("the trade has ended",))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"history": {DATES[1]: [100, 90], DATES[2]: [95, None]}},
            "asset 1 on 2026-03-06 is missing",
        ),
        (
            {"history": pd.DataFrame({"ACME": [1.0], "BOLT": [2.0]}, [DATES[2]])},
            "ACME on 2026-02-04 is missing",
        ),
        ({"history": {DATES[1]: [100, 0], DATES[2]: [95, 95]}}, "must be positive"),
        ({}, "asset 0 on 2026-02-04 is missing"),
        ({"history": {DATES[1]: 100}}, "must have 2 spots"),
        ({"history": [100, 90]}, "history must be a dict"),
        ({"history": {0.1: [1, 1]}}, "past times are negative"),
        ({"valuation_date": None}, "give valuation_date"),
    ],
)
def test_a_bad_history_is_refused(options, message):
    model = gm.BlackScholes(spot=[100, 100], vol=0.2, correlation=np.eye(2))
    with pytest.raises(gm.InputError, match=message):
        price(gm.Autocallable(**NOTE), model, **{"valuation_date": DATES[3]} | options)


def test_a_book_is_seasoned_as_its_trades_are_alone(backend):
    paths = {
        name: 100 * np.exp(np.random.default_rng(i).normal(0, 0.06, 6).cumsum())
        for i, name in enumerate("AB")
    }
    fixings = [
        {"underlying": n, "date": str(d), "fixing": x}
        for n, p in paths.items()
        for d, x in zip(DATES, p, strict=False)
    ]
    market = {"model": "black_scholes", "spot": 100, "vol": 0.2, "rate": 0.05}
    terms = [
        {"strike": 97, "target": target, "fixings": DATES[first:], "payment_lag": 0.2, **END}
        for target, first in ((50, 1), (1, 2), (40, 8), (60, 3))
    ]
    rows = [
        {"product": "tarf", "underlying": name, **market, **own} for name in "ABC" for own in terms
    ]
    options = {
        "valuation_date": DATES[6],
        "paths": 1024,
        "backend": backend,
        "variance_reduction": "none",
    }
    book = gm.price_book(rows, fixings=fixings, **options)
    for row, trade in zip(rows[:8], book.trades, strict=False):
        history = dict(zip(DATES, paths[row["underlying"]], strict=False))
        alone = gm.TargetRedemptionForward(**{name: row[name] for name in terms[0]})
        assert trade.result.price == gm.price(alone, MODEL, history=history, **options).price
    assert book.trades[8].error.startswith(
        "row 9, fixings: the fixing of C on 2026-02-04 is missing"
    )
    assert book.trades[10].error is None


def test_a_book_warns_when_it_must_guess_the_start_of_a_trade():
    row = {
        "product": "touch",
        "knock": "in",
        "upper_barrier": 120,
        "monitoring": "continuous",
        "expiry": 1,
    }
    row |= {"model": "black_scholes", "spot": 100, "vol": 0.2, "underlying": "A"}
    fixings = [{"underlying": "A", "time": t, "fixing": x} for t, x in ((-2, 125), (-1, 100))]
    with pytest.warns(gm.AccuracyWarning, match="row 1: .* give its history_start"):
        book = gm.price_book(
            [row, row | {"history_start": -1}, row | {"history_start": 0}],
            fixings=fixings,
            backend="numpy",
            paths=4096,
        )
    guessed, since, new = (trade.result for trade in book.trades)
    assert (guessed.price, len(book.warnings)) == (1, 1)
    assert since.price == pytest.approx(new.price)
    assert new.price < 0.5
