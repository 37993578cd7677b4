import math

import numpy as np
import pytest

import gpumc as gm
from tests.catalogue import MODELS, OPTION
from tests.support import CALL, MODEL, PAIR, assert_near, black_scholes, price

DISCOUNT = math.exp(-0.05)


@pytest.mark.parametrize("monitoring", [6, "continuous"])
@pytest.mark.parametrize(
    "model",
    [MODEL, MODELS["heston"], MODELS["merton"], MODELS["cev"]],
    ids=lambda m: type(m).__name__,
)
def test_in_plus_out_is_the_vanilla(model, monitoring):
    options = {"paths": 2048, "steps_per_year": 12}
    knocks = [
        gm.Barrier(**OPTION, knock=k, lower_barrier=72, upper_barrier=150, monitoring=monitoring)
        for k in ("in", "out")
    ]
    never = gm.Barrier(**OPTION, knock="out", upper_barrier=1e9, monitoring=monitoring)
    parts = [price(product, model, **options).price for product in knocks]
    assert min(parts) > 0.1
    assert sum(parts) == pytest.approx(price(never, model, **options).price, rel=1e-9)


def test_a_breached_barrier_is_a_valid_trade():
    terms = {
        "type": "call",
        "strike": 100,
        "expiry": 1,
        "lower_barrier": 100,
        "monitoring": "continuous",
        "rebate": 2,
    }
    dead = price(gm.Barrier(**terms, knock="out"))
    assert (dead.price, dead.stderr) == (pytest.approx(2), 0)
    assert price(gm.Barrier(**terms, knock="out", rebate_paid="at_expiry")).price == pytest.approx(
        2 * DISCOUNT
    )
    assert_near(price(gm.Barrier(**terms, knock="in")), black_scholes(), within=0.1)


def test_touching_is_hitting_and_today_counts_only_if_listed():
    def touch(monitoring):
        return price(gm.Touch(expiry=1, knock="in", upper_barrier=100, monitoring=monitoring)).price

    assert touch([0, 1]) == pytest.approx(DISCOUNT)
    assert touch([1]) < 0.6


def test_an_asian_whose_fixings_are_past_is_exact():
    result = price(gm.Asian(type="call", strike=100, expiry=1, fixings=[], past_fixings=[104, 110]))
    assert (result.price, result.stderr) == (pytest.approx(7 * DISCOUNT), 0)


def autocallable(spots, times):
    cash, missed, live = np.zeros(len(spots)), np.zeros(len(spots)), np.ones(len(spots), bool)
    for time, worst in zip(times, (spots / [100, 90]).min(axis=2).T, strict=True):
        missed += 0.02
        cash += live * math.exp(-0.05 * time) * (missed * (worst >= 0.8) + (worst >= 1))
        missed *= worst < 0.8
        live &= worst < 1
    knocked = (spots / [100, 90]).min(axis=(1, 2)) <= 0.7
    return cash + live * DISCOUNT * np.where(knocked, np.minimum(worst, 1), 1)


def cliquet(spots, times):
    returns = spots / np.hstack([np.full((len(spots), 1), 100), spots[:, :-1]]) - 1
    return 3 * DISCOUNT * np.maximum(returns.clip(-0.05, 0.08).sum(axis=1), 0.01)


TERM_SHEETS = [
    (
        gm.Autocallable(
            expiry=1,
            initial_levels=[100, 90],
            observations=4,
            coupon=0.02,
            coupon_barrier=0.8,
            knock_in_barrier=0.7,
            knock_in_monitoring=4,
        ),
        PAIR,
        autocallable,
    ),
    (
        gm.Cliquet(
            expiry=1,
            resets=[0, 0.25, 0.5, 0.75],
            local_floor=-0.05,
            local_cap=0.08,
            global_floor=0.01,
            notional=3,
        ),
        MODEL,
        cliquet,
    ),
    (
        gm.Asian(
            type="put", strike="floating", expiry=1, fixings=[0.25, 0.5, 0.75], past_fixings=[90]
        ),
        MODEL,
        lambda s, t: DISCOUNT * np.maximum((90 + s[:, :3].sum(1)) / 4 - s[:, 3], 0),
    ),
    (
        gm.Lookback(type="put", strike=105, expiry=1, monitoring=4),
        MODEL,
        lambda s, t: DISCOUNT * (105 - np.minimum(s.min(1), 100)),
    ),
]


@pytest.mark.parametrize(
    ("product", "model", "payoff"), TERM_SHEETS, ids=lambda x: type(x).__name__
)
def test_each_path_pays_what_the_term_sheet_says(product, model, payoff):
    times = [0.25, 0.5, 0.75, 1]
    expected = payoff(gm.simulate(model, times, 2000, backend="numpy"), times)
    assert gm.payoffs(product, model, 2000, backend="numpy") == pytest.approx(expected, abs=1e-10)


def test_the_geometric_basket_formula_matches_its_paths():
    spots = gm.simulate(PAIR, [1], 2**16, backend="numpy", sampler="sobol")[:, 0]
    market = {name: getattr(PAIR, name) for name in ("spot", "vol", "rate", "correlation")}
    formula = gm.formulas.geometric_basket(**OPTION, weights=[0.3, 0.7], **market)
    assert formula == pytest.approx(
        DISCOUNT * np.maximum(100 - (spots ** [0.3, 0.7]).prod(axis=1), 0).mean(), abs=0.003
    )
    assert gm.formulas.european(**OPTION, spot=100, vol=0.2, rate=0.05) == pytest.approx(
        black_scholes(sign=-1)
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: gm.Asian(**OPTION, fixings=[0.5, 1.5]),
            r"fixings must not be after expiry \(1\), got 1.5",
        ),
        (lambda: gm.Asian(**OPTION, fixings=10**9), "fixings must be at most 200,000"),
        (
            lambda: gm.European(type="cal", strike=1, expiry=1),
            "type must be 'call' or 'put', got 'cal'",
        ),
        (lambda: gm.European("call", 100, 1), "takes keywords only"),
        (
            lambda: gm.Barrier(
                **OPTION, knock="out", lower_barrier=120, upper_barrier=80, monitoring=1
            ),
            "swap them",
        ),
        (lambda: price(CALL, PAIR), "European needs one asset, but spot has 2"),
        (
            lambda: price(gm.Basket(**OPTION, weights=[1, 1, 1]), PAIR),
            "weights must have one entry for each of the 2",
        ),
        (lambda: price(MODEL, CALL), "product must be one such as"),
        (lambda: price(CALL, paths=0), "paths must be at least 2, got 0"),
        (lambda: price(CALL, path=5), "path is unknown to pricing; did you mean 'paths'"),
        (lambda: price(CALL, seed=2**64), "seed must be at most"),
        (lambda: price(CALL, confidence=95), "confidence must lie between 0 and 1"),
        (lambda: price(CALL, sampler="sobl"), "did you mean 'sobol'"),
        (lambda: price(CALL, variance_reduction=["controls"]), "did you mean 'control'"),
        (lambda: price(CALL, greeks=["detla"]), "did you mean 'delta'"),
    ],
)
def test_bad_input_is_refused_by_name(build, message):
    with pytest.raises(gm.InputError, match=message):
        build()
