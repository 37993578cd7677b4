import math

import numpy as np
import pytest
from scipy import stats

import gpumc as gm
from tests.catalogue import MODELS, VARIANCE
from tests.support import CALL, assert_mean, assert_near, black_scholes, price


def simulate(model, times, paths=2**15, **options):
    return gm.simulate(model, times, paths, backend="numpy", **options)


@pytest.mark.parametrize("name", MODELS)
def test_the_discounted_spot_is_a_martingale(name):
    forward = 100 * math.exp(0.03)
    if name == "dupire":  # two stocks, of which the first pays 2 after 0.4 years
        forward = [forward - 2 * math.exp(0.03 * 0.6), 1.05 * forward]
    assert_mean(simulate(MODELS[name], [1], steps_per_year=32), forward, within=0.4)


def test_curves_give_the_price_of_their_averages():
    vol = math.sqrt(0.3 * 0.09 + 0.7 * 0.04)
    result = price(CALL, MODELS["curves"], sampler="sobol")
    assert result.steps == 1
    assert_near(result, black_scholes(vol=vol, dividend_yield=0.02), within=0.003)


def test_curves_can_be_built_from_quotes():
    vols, rates = (
        gm.Curve.from_implied_vols([[0.5, 0.3], [1, 0.25], [2, 0.2]]),
        gm.Curve.from_zero_rates([[0.4, 0.01], [1, 0.04]]),
    )
    result = price(CALL, gm.BlackScholes(spot=100, vol=vols, rate=rates), sampler="sobol")
    assert_near(result, black_scholes(vol=0.25, rate=0.04), within=0.003)


def test_a_cash_dividend_drops_the_spot_and_zero_is_absorbing():
    z = np.linspace(-8, 8, 4001)
    after = 100 * np.exp(0.03 * 0.5 + 0.2 * 0.5**0.5 * z) - 5
    expected = math.exp(-0.025) * np.trapezoid(
        black_scholes(spot=after, expiry=0.5) * stats.norm.pdf(z), z
    )
    model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05, dividends=[[0.5, 5]])
    assert_near(price(CALL, model, sampler="sobol"), expected, within=0.005)
    assert simulate(gm.BlackScholes(spot=1, vol=0.2, dividends=[[0.5, 9]]), [0.5, 1]).max() < 1e-20


@pytest.mark.parametrize("rho", [1, -1, 0.6])
def test_log_returns_have_the_correlation_even_if_singular(rho):
    matrix = [[1, rho, rho], [rho, 1, 1], [rho, 1, 1]]
    spots = simulate(gm.BlackScholes(spot=[1, 2, 3], vol=0.2, correlation=matrix), [1])
    assert np.corrcoef(np.log(spots[:, 0].T)) == pytest.approx(np.array(matrix), abs=0.015)


def test_heston_assets_have_the_correlation():
    returns = np.log(simulate(MODELS["hestons"], [0.02])[:, 0].T)
    assert np.corrcoef(returns)[0, 1] == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("kappa", "variance"), [(0, 0.09), (2, 0.04 + 0.05 * (1 - math.exp(-2)) / 2)]
)
def test_heston_with_no_vol_of_vol_is_black_scholes(kappa, variance):
    model = gm.Heston(spot=100, rate=0.05, v0=0.09, kappa=kappa, theta=0.04, xi=0, rho=-0.7)
    assert_near(
        price(CALL, model, sampler="sobol"),
        black_scholes(vol=variance**0.5),
        within=0.02,
        bias=0.005,
    )


@pytest.mark.parametrize("intensity", [0.3, 6, 200])
def test_one_step_holds_a_poisson_count_of_jumps(intensity):
    model = gm.Merton(spot=1, vol=0, jump_intensity=intensity, jump_mean=0.01, jump_vol=0)
    counts = (np.log(simulate(model, [1])[:, 0]) + intensity * math.expm1(0.01)) / 0.01
    levels = stats.poisson.ppf([0.1, 0.5, 0.9, 0.99], intensity)
    assert_mean(counts[:, None] < levels + 0.5, stats.poisson.cdf(levels, intensity), within=0.003)


@pytest.mark.parametrize("time", [0.02, 1, 20])
def test_the_gamma_clock_has_its_law(time):
    model = gm.VarianceGamma(spot=1, sigma=0, nu=0.3, theta=-1)
    clock = -np.log(simulate(model, [time])[:, 0]) + math.log(1.3) / 0.3 * time
    levels = np.array([0.3, 0.6, 0.9, 0.99])
    assert_mean(
        clock[:, None] < stats.gamma.ppf(levels, time / 0.3, scale=0.3), levels, within=0.003
    )


def test_local_vol_reproduces_a_normal_model():
    spots = np.linspace(20, 250, 231)
    model = gm.LocalVol(spot=100, times=[0], spots=spots, vols=[20 / spots])
    assert_near(
        price(CALL, model, sampler="sobol", backend="cpu"), 20 / math.sqrt(2 * math.pi), within=0.01
    )


def test_jumps_refine_continuous_monitoring_and_say_so():
    touch = gm.Touch(expiry=0.25, knock="in", lower_barrier=99, monitoring="continuous")
    model = gm.Merton(spot=100, vol=0, jump_intensity=2, jump_mean=-0.3, jump_vol=0)
    result = price(touch, model, paths=2**13)
    assert_near(result, 1 - math.exp(-0.5), within=0.006)
    assert "refined" in result.notes[0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gm.BlackScholes(spot=100, vol=-0.2), "vol must not be negative, got -0.2"),
        (lambda: gm.BlackScholes(spot=math.nan, vol=0.2), "spot must be a finite number, got nan"),
        (
            lambda: gm.BlackScholes(spot=100, volatility=0.2),
            "volatility is unknown to BlackScholes",
        ),
        (
            lambda: gm.BlackScholes(spot=[1, 2], vol=[0.2] * 3, correlation=np.eye(2)),
            "vol must have one entry for each of the 2",
        ),
        (lambda: gm.BlackScholes(spot=[1, 2], vol=0.2), "correlation is missing"),
        (
            lambda: gm.BlackScholes(spot=[1] * 3, vol=0.2, correlation=2 * np.eye(3) - 1),
            r"eigenvalue -1\); nearest_correlation",
        ),
        (lambda: gm.BlackScholes(spot=[1] * 65, vol=0.2), "spot must have at most 64"),
        (
            lambda: gm.Heston(spot=1, **VARIANCE | {"rho": -1.5}),
            r"rho must lie in \[-1, 1\], got -1.5",
        ),
        (
            lambda: gm.LocalVol(spot=1, times=[0], spots=[1, 2], vols=[[0.2, -0.1]]),
            r"vols\[0\]\[1\] must not be negative",
        ),
        (lambda: gm.VarianceGamma(spot=1, sigma=0.2, nu=2, theta=0.5), "forward to exist"),
        (lambda: simulate(MODELS["heston"], [1], 10**12), "paths must be at most"),
        (lambda: simulate(MODELS["heston"], [1], steps_per_year=1e9), "at most 200,000 steps"),
    ],
)
def test_bad_input_is_refused_by_name(build, message):
    with pytest.raises(gm.InputError, match=message):
        build()
