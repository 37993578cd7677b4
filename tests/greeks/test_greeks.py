import dataclasses
import math

import numpy as np
import pytest
from scipy import stats

import gpumc as gm
from tests.catalogue import MODELS, TRADES
from tests.support import CALL, HESTON, MODEL, PAIR, assert_near, black_scholes, price

DIGITAL = gm.Digital(type="call", strike=100, expiry=1)
FIELDS = {
    "delta": ("spot", 100),
    "vega": ("vol", 0.2),
    "rho": ("rate", 0.05),
    "expiry": ("expiry", 1),
    "strike": ("strike", 100),
    "dividend_yield": ("dividend_yield", 0),
}


def digital(strike=100, **market):
    return (black_scholes(strike - 0.01, **market) - black_scholes(strike + 0.01, **market)) / 0.02


def exact(formula, name):
    if name == "gamma":
        return (formula(spot=100.1) - 2 * formula() + formula(spot=99.9)) / 0.01
    field, value = FIELDS["expiry" if name == "theta" else name]
    slope = (formula(**{field: value + 1e-4}) - formula(**{field: value - 1e-4})) / 2e-4
    return -slope if name == "theta" else slope


@pytest.mark.parametrize(
    ("product", "formula", "method"),
    [
        *(
            (CALL, black_scholes, method)
            for method in ("auto", "central_difference", "forward_difference")
        ),
        *((DIGITAL, digital, method) for method in ("auto", "central_difference")),
    ],
)
def test_every_greek_matches_black_scholes(product, formula, method):
    greeks = price(
        product,
        greeks=[*FIELDS, "gamma", "theta"],
        greek_method=method,
        sampler="sobol",
        paths=2**17,
    ).greeks
    for name, greek in greeks.items():
        expected = exact(formula, name)
        assert_near(
            greek,
            expected,
            within=0.06 * abs(expected) + 1e-4 * (name in ("theta", "expiry")),
            bias=2e-3 * abs(expected),
        )


def test_the_default_names_a_method_that_sees_the_jump():
    def methods(product, model=MODEL):
        return [
            g.method
            for g in price(
                product, model, greeks=["delta", "gamma", "vega"], paths=2048
            ).greeks.values()
        ]

    assert methods(CALL) == ["pathwise", "mixed", "pathwise"]
    assert methods(DIGITAL) == ["likelihood_ratio"] * 3
    assert methods(CALL, HESTON) == ["pathwise", "central_difference", "central_difference"]


@pytest.mark.parametrize(
    ("product", "model", "greek", "method"),
    [
        (DIGITAL, MODEL, "delta", "pathwise"),
        (CALL, MODEL, "gamma", "pathwise"),
        (CALL, MODELS["merton"], "jump_intensity", "pathwise"),
        (DIGITAL, MODEL, "strike", "likelihood_ratio"),
        (CALL, HESTON, "delta", "likelihood_ratio"),
    ],
)
def test_a_method_that_would_be_wrong_is_refused(product, model, greek, method):
    with pytest.raises(gm.InputError, match=f"would give a wrong {greek}"):
        price(product, model, greeks=[greek], greek_method=method)


def test_a_continuous_barrier_jumps_under_a_model_with_no_diffusion():
    touch = gm.Touch(expiry=1, knock="in", lower_barrier=90, monitoring="continuous")
    delta = price(touch, MODELS["variance_gamma"], greeks="delta", steps_per_year=8).greeks["delta"]
    assert delta.method == "central_difference"
    assert delta.ci[1] < -0.01


def test_a_payoffs_level_adds_no_noise_to_a_likelihood_ratio():
    class Raised(gm.Product):
        @gm.on("expiry")
        def settle(self, path):
            path.pay(gm.where(path.spot > 100, 1001, 1000))

    raised, plain = (price(p, greeks="vega").greeks["vega"] for p in (Raised(expiry=1), DIGITAL))
    assert (raised.value, raised.stderr) == pytest.approx((plain.value, plain.stderr), rel=1e-5)


@pytest.mark.parametrize("product", [CALL, DIGITAL])
def test_asking_for_greeks_leaves_the_price_alone(product):
    alone, both = (
        price(product, variance_reduction="auto", greeks=g) for g in ([], ["gamma", "vega"])
    )
    assert (both.price, both.stderr) == pytest.approx((alone.price, alone.stderr), rel=1e-10)


def test_call_delta_less_put_delta_is_the_yields_discount():
    model, methods = (
        dataclasses.replace(MODEL, dividend_yield=0.03),
        [gm.MomentMatching(forward=True)],
    )
    call, put = (
        price(
            dataclasses.replace(CALL, type=side), model, greeks="delta", variance_reduction=methods
        )
        .greeks["delta"]
        .value
        for side in ("call", "put")
    )
    assert call - put == pytest.approx(math.exp(-0.03), rel=1e-12)


def test_recycled_draws_are_far_quieter_than_fresh_ones():
    result = price(
        gm.European(type="call", strike=100, expiry=10),
        greeks="vega",
        greek_method="central_difference",
    )
    fresh = 2**0.5 * result.stderr / 0.02  # for a bump of a whole point each way
    assert_near(
        result.greeks["vega"],
        exact(lambda **m: black_scholes(expiry=10, **m), "vega"),
        within=fresh / 8,
    )


@pytest.mark.parametrize("methods", [["antithetic"], ["control"], ["importance"], "auto"], ids=str)
def test_greeks_work_with_variance_reduction(methods):
    greeks = price(
        dataclasses.replace(CALL, strike=140),
        greeks=["delta", "gamma", "vega"],
        variance_reduction=methods,
    ).greeks
    for name, greek in greeks.items():
        expected = exact(lambda **m: black_scholes(140, **m), name)
        assert_near(greek, expected, within=0.03 * expected)


@pytest.mark.parametrize("method", ["auto", "likelihood_ratio", "central_difference"])
def test_an_exchange_has_margrabes_cross_gammas(method):
    spread = math.sqrt(0.04 + 0.09 - 2 * 0.4 * 0.06)
    density = stats.norm.pdf(math.log(100 / 90) / spread + spread / 2)
    names = ["cross_gamma", "vega", "correlation"]
    greeks = price(
        gm.Basket(type="call", strike=0, expiry=1, weights=[1, -1]),
        PAIR,
        greeks=names,
        greek_method=method,
        sampler="sobol",
        paths=2**17,
    ).greeks
    cross = density / spread * np.array([[1 / 100, -1 / 90], [-1 / 90, 100 / 90**2]])
    assert_near(greeks["cross_gamma"], cross, within=5e-4)
    assert_near(
        greeks["vega"], 100 * density / spread * np.array([0.2 - 0.12, 0.3 - 0.08]), within=0.5
    )
    assert_near(greeks["correlation"], -100 * density / spread * 0.06, within=0.2)


def test_a_greek_in_time_at_a_curves_knot_takes_the_later_piece():
    model = gm.BlackScholes(spot=100, vol=[[1, 0.2], [2, 0.3]])
    later = black_scholes(vol=(0.04 + 0.09e-6) ** 0.5, rate=0)
    found = price(CALL, model, greeks="expiry", sampler="sobol").greeks["expiry"]
    assert_near(found, (later - black_scholes(rate=0)) / 1e-6, within=0.01)


def test_theta_keeps_the_contracts_dates_fixed():
    def value(today):
        fixings = [t - today for t in (0.25, 0.5, 0.75, 1)]
        return gm.formulas.geometric_asian(
            type="call", strike=100, expiry=1 - today, fixings=fixings, spot=100, vol=0.2, rate=0.05
        )

    option = gm.Asian(type="call", strike=100, expiry=1, fixings=4, average="geometric")
    assert_near(
        price(option, greeks="theta", sampler="sobol").greeks["theta"],
        (value(1e-4) - value(-1e-4)) / 2e-4,
        within=0.03,
    )


@pytest.mark.parametrize(
    ("name", "field", "bump"),
    [
        *(
            (name, "spot", 1.0)
            for name in (
                "digital",
                "barrier",
                "touch",
                "lookback",
                "bermudan",
                "cev",
                "sabr",
                "local_vol",
                "sde",
                "doss",
            )
        ),
        ("cliquet", "model.theta", 0.002),
        ("cliquet", "local_cap", 0.002),
        ("forward_start", "start", 0.01),
        ("merton", "jump_intensity", 0.2),
        ("variance_gamma", "nu", 0.02),
        ("barrier", "lower_barrier", 0.5),
    ],
)
def test_a_greek_by_name_matches_repricing(name, field, bump):
    product, model = TRADES[name]
    short, options = field.removeprefix("model."), {"paths": 2**16, "steps_per_year": 8}

    def values(change):
        pair = [
            dataclasses.replace(r, **{short: getattr(r, short) + change})
            if hasattr(r, short)
            else r
            for r in (product, model)
        ]
        return gm.payoffs(*pair, backend="numpy", **options)

    slopes = (values(bump) - values(-bump)) / (2 * bump)
    greek = price(product, model, greeks=[field], **options).greeks[field]
    noise = math.hypot(greek.stderr, slopes.std() / 2**8)
    assert abs(greek.value - slopes.mean()) < 4 * noise < abs(slopes.mean())
