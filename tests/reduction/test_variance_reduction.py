import math

import numpy as np
import pytest
from scipy import stats

import gpumc as gm
from gpumc.backends.launch import Stream
from gpumc.backends.selection import get_backend
from gpumc.reduction.matching import Matched, measure
from gpumc.samplers.generators import PHILOX
from gpumc.samplers.source import Layout
from tests.support import ASIAN, CALL, HESTON, assert_near, black_scholes, price

DRIFTLESS = gm.BlackScholes(spot=100, vol=0.2)


class Straddle(gm.Product):
    width: float

    @gm.on("expiry")
    def settle(self, path):
        path.pay(gm.maximum(abs(gm.log(path.spot / 100) - 0.03) - self.width, 0))


def straddle(width):
    a = width / 0.2
    return math.exp(-0.05) * 0.4 * (stats.norm.pdf(a) - a * stats.norm.sf(a))


def test_antithetic_pairs_help_a_call_and_auto_drops_them_where_they_harm():
    paired, plain = price(CALL, variance_reduction=["antithetic"]), price(CALL)
    assert_near(paired, black_scholes(), within=0.8 * plain.stderr)
    assert paired.variance_ratio == pytest.approx((plain.stderr / paired.stderr) ** 2, rel=0.05)
    uncontrolled = gm.SDE(
        spot=100, rate=0.05, drift=lambda t, x: 0.05 * x, diffusion=lambda t, x: 0.2 * x
    )
    even = price(
        Straddle(expiry=1, width=0), uncontrolled, variance_reduction="auto", steps_per_year=32
    )
    assert "antithetic" not in even.variance_reduction
    assert_near(even, straddle(0), within=0.001)


@pytest.mark.parametrize("method", ["antithetic", "moment_matching"])
def test_what_would_unbalance_sobol_is_refused(method):
    with pytest.raises(gm.InputError, match="destroy its balance"):
        price(CALL, sampler="sobol", variance_reduction=[method])


@pytest.mark.parametrize(
    ("strike", "square"),
    [(40, 0.989), (45, 0.937), (50, 0.801), (55, 0.590), (60, 0.365), (65, 0.188), (70, 0.082)],
)
def test_the_underlying_explains_the_known_share_of_a_call(strike, square):
    option, model = (
        gm.European(type="call", strike=strike, expiry=0.25),
        gm.BlackScholes(spot=50, vol=0.3, rate=0.05),
    )
    result = price(option, model, variance_reduction=["control"], paths=2**19)
    assert 1 - 1 / result.variance_ratio == pytest.approx(square, abs=0.004)


@pytest.mark.parametrize(
    ("controls", "gain"),
    [
        (gm.Controls(), 1000),
        (gm.Controls(use=["geometric"], fit="pilot"), 1000),
        (gm.Controls(use=["underlying"]), 2),
        (gm.Controls(use=[(CALL, black_scholes())]), 2.5),
        (
            gm.Controls(
                use=[(CALL, black_scholes())] * 2
                + [(gm.Digital(type="call", strike=0, expiry=1), math.exp(-0.05))]
            ),
            2.5,
        ),
    ],
    ids=["all", "pilot", "underlying", "own", "collinear and constant"],
)
def test_each_control_keeps_the_price_and_cuts_the_variance(controls, gain):
    option = gm.Asian(type="call", strike=100, expiry=1, fixings=252)
    result = price(option, variance_reduction=[controls], paths=2**13)
    assert_near(result, 5.78184, within=0.09 / gain**0.5)
    assert result.variance_reduction == ("control",)


def test_a_delta_hedge_removes_nearly_all_of_a_calls_variance():
    result = price(CALL, variance_reduction=[gm.Controls(use=["delta_hedge"])])
    assert_near(result, black_scholes(), within=0.008)


def test_a_control_is_used_only_where_its_mean_is_exact():
    with pytest.raises(gm.InputError, match="not offered with an exact mean"):
        price(ASIAN, HESTON, variance_reduction=[gm.Controls(use=["geometric"])])


def test_a_control_that_leaves_only_rare_paths_does_not_hide_them():
    deep = gm.European(type="call", strike=45, expiry=1)
    for seed in range(20):
        assert_near(
            price(deep, variance_reduction="auto", seed=seed), black_scholes(45), within=0.12
        )


@pytest.mark.parametrize(("full", "rows", "each"), [(False, 5, 64), (True, 5, 64), (True, 12, 4)])
def test_matched_draws_have_exact_moments_even_from_a_singular_sample(full, rows, each):
    backend, layout = get_backend("numpy"), Layout(Stream(0, 0), rows, 1, "float64")
    source = Matched(PHILOX, {rows: measure(backend, PHILOX, layout, full, False, 32 * each)})
    z = source.normals(backend, layout, 0, 32 * each)[:, :rows, 7]
    covariance = z.T @ z / each
    assert abs(z.mean(axis=0)).max() < 1e-12
    sizes = np.linalg.eigvalsh(covariance)[::-1] if full else covariance.diagonal()
    assert sizes == pytest.approx((np.arange(rows) < each - 1).astype(float), abs=1e-10)


@pytest.mark.parametrize("draws", ["variance", "covariance"])
def test_matching_draws_keeps_the_price(draws):
    result = price(ASIAN, variance_reduction=[gm.MomentMatching(draws=draws)])
    assert_near(result, price(ASIAN, sampler="sobol").price, within=0.03)


@pytest.mark.parametrize("others", [[], ["antithetic"]])
def test_matching_the_forward_gives_parity_to_rounding(others):
    methods = [gm.MomentMatching(draws=None, forward=True), *others]
    call, put = (
        price(
            gm.Asian(type=side, strike=90, expiry=1, fixings=4),
            HESTON,
            variance_reduction=methods,
            paths=4000,
        )
        for side in ("call", "put")
    )
    forward = 100 * np.exp(0.05 * np.arange(1, 5) / 4).mean()
    assert call.price - put.price == pytest.approx(math.exp(-0.05) * (forward - 90), rel=1e-12)


def test_one_dominant_path_draws_a_warning():
    with pytest.warns(gm.AccuracyWarning, match="one path dominates"):
        price(
            gm.European(type="call", strike=100, expiry=16),
            gm.BlackScholes(spot=100, vol=1.2),
            paths=4096,
        )


def test_the_best_drift_gives_the_known_gain():
    option = gm.European(type="call", strike=100 * math.exp(0.5), expiry=1)
    result = price(option, DRIFTLESS, variance_reduction=[gm.Importance(drift=3.1)], paths=2**18)
    assert result.variance_ratio == pytest.approx(352, rel=0.05)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("out", [2.5, 6])
def test_the_defaults_price_far_from_the_money(out, sign):
    strike = 100 * math.exp(sign * out * 0.2)
    result = gm.price(
        gm.European(type="call" if sign > 0 else "put", strike=strike, expiry=1),
        DRIFTLESS,
        backend="numpy",
    )
    exact = black_scholes(strike, rate=0, sign=sign)
    z = np.linspace(-12, 12, 48_001)
    plain = (
        np.trapezoid(
            np.maximum(sign * (100 * np.exp(0.2 * z - 0.02) - strike), 0) ** 2 * stats.norm.pdf(z),
            z,
        )
        - exact**2
    )
    assert_near(result, exact, within=0.005 * exact)
    assert result.price == pytest.approx(exact, rel=0.01)
    assert plain / (result.stderr**2 * result.paths) > (200 if sign > 0 else 100)


def test_the_search_follows_a_payoff_beyond_its_first_reach():
    result = price(
        gm.European(type="call", strike=100, expiry=25),
        gm.BlackScholes(spot=100, vol=3),
        variance_reduction="auto",
    )
    assert_near(result, 100, within=0.5, bias=1e-6)


def test_a_payoff_with_two_tails_gets_no_drift_toward_one():
    result = price(Straddle(expiry=1, width=0.5), variance_reduction="auto")
    assert "importance" not in result.variance_reduction
    assert_near(result, straddle(0.5), within=0.1 * straddle(0.5))


def test_auto_repeats_for_a_seed():
    first, again, other = (
        price(ASIAN, variance_reduction="auto", seed=seed).price for seed in (1, 1, 2)
    )
    assert first == again != other
