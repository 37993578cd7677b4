"""The schemes, on the Brownian paths of the tests' own draws."""

import math

import numpy as np
import pytest
from scipy import integrate

import gpumc as gm
from tests.support import CALL, assert_mean, assert_near, black_scholes, price

SCHEMES = "euler", "implicit_euler", "milstein", "predictor_corrector"
DOSS = "doss", "doss_implicit", "doss_mixed"


def geometric(scheme, drift=0.5, vol=0.6):
    return gm.SDE(
        spot=1, drift=lambda t, x: drift * x, diffusion=lambda t, x: vol * x, scheme=scheme
    )


def finals(model, steps, **options):
    return gm.simulate(model, [1], backend="numpy", steps_per_year=steps, **options)[:, 0]


def order(steps, errors):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.parametrize(("scheme", "expected"), list(zip(SCHEMES, (0.5, 0.5, 1, 1), strict=True)))
def test_strong_order(scheme, expected):
    steps, errors = [32, 64, 128, 256], []
    for n in steps:
        z = np.random.default_rng(n).standard_normal((4000, n))
        exact = np.exp(0.5 - 0.18 + 0.6 * z.sum(axis=1) / n**0.5)
        errors.append(abs(finals(geometric(scheme), n, paths=4000, sampler=z) - exact).mean())
    assert order(steps, errors) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_weak_order_is_one(scheme):
    steps = [8, 16, 32]
    squares = [
        (finals(geometric(scheme, 0.5, 0.3), n, paths=2**16, sampler="sobol") ** 2).mean()
        for n in steps
    ]
    assert order(steps, abs(np.array(squares) - math.exp(1.09))) == pytest.approx(1, abs=0.2)


def test_eulers_bias_is_estimated_and_halves_with_the_step():
    forward = gm.European(type="call", strike=0, expiry=1)
    coarse, fine = (
        price(forward, geometric("euler", 0.5, 0.1), steps_per_year=n, bias=True).bias
        for n in (16, 32)
    )
    assert_near(coarse, 2 * ((1 + 0.5 / 16) ** 16 - (1 + 0.5 / 32) ** 32), within=1e-4)
    assert coarse.value / fine.value == pytest.approx(2, abs=0.1)
    assert coarse.steps_per_year > 16
    assert coarse.steps_per_year * coarse.paths == pytest.approx(16 * 2**15, rel=1e-3)
    assert price(CALL, bias=True).bias.value == 0


@pytest.mark.parametrize("scheme", DOSS)
def test_doss_stays_positive_and_has_the_exact_mean(scheme):
    wild = gm.MeanRevertingLognormal(spot=0.01, kappa=9, theta=0.02, vol=3, scheme=scheme)
    assert finals(wild, 1).min() > 0
    model = gm.MeanRevertingLognormal(spot=2, kappa=1.5, theta=1, vol=0.4, scheme=scheme)
    assert_mean(finals(model, None, paths=2**14), 1 + math.exp(-1.5), within=0.003)


def test_a_stiff_equation_reaches_its_stationary_radius():
    def drift(t, x):
        radius = gm.sqrt(sum(y * y for y in x))
        return [-350 * y / radius * (radius - 1) for y in x]

    model = gm.SDE(
        spot=[1, 0, 0], drift=drift, diffusion=lambda t, x: [1, 1, 1], scheme="predictor_corrector"
    )
    radii = np.linalg.norm(
        gm.simulate(model, [0.02], 2**13, backend="numpy", steps_per_year=20_000)[:, 0], axis=1
    )
    moments = [
        integrate.quad(
            lambda s, k=k: (s - 1) ** k * s * s * math.exp(-350 * (s - 1) ** 2), 0.5, 1.5
        )[0]
        for k in range(3)
    ]
    assert_mean(radii - 1, moments[1] / moments[0], within=5e-4)
    assert_mean((radii - 1) ** 2, moments[2] / moments[0], within=3e-5)
    implicit = gm.SDE(
        spot=[1, 0, 0], drift=drift, diffusion=lambda t, x: [1, 1, 1], scheme="implicit_euler"
    )
    long_steps = gm.simulate(implicit, [0.1], 512, backend="numpy", steps_per_year=100)
    assert abs(np.linalg.norm(long_steps, axis=2) - 1).max() < 0.15


class Bond(gm.Product):
    @gm.on("expiry")
    def redeem(self, path):
        path.pay(1)


def test_feynman_kac_gives_the_vasicek_bond_and_its_annuity():
    def bond(t, kappa=0.8, theta=0.06, vol=0.05):
        b = (1 - math.exp(-kappa * t)) / kappa
        return math.exp(
            (theta - vol**2 / (2 * kappa**2)) * (b - t) - vol**2 * b * b / (4 * kappa) - 0.03 * b
        )

    vasicek = {
        "spot": 0.03,
        "drift": lambda t, r: 0.8 * (0.06 - r),
        "diffusion": lambda t, r: 0.05,
        "short_rate": lambda t, r: r,
    }
    options = {"sampler": "sobol", "paths": 2**15, "steps_per_year": 50}
    model = gm.SDE(**vasicek, scheme="predictor_corrector")
    assert_near(price(Bond(expiry=3), model, **options), bond(3), within=2e-5, bias=2e-6)
    paying = gm.SDE(**vasicek, scheme="predictor_corrector", running_payment=lambda t, r: 0.1)
    assert_near(
        price(Bond(expiry=3), paying, **options),
        bond(3) + 0.1 * integrate.quad(bond, 0, 3)[0],
        within=2e-5,
        bias=2e-6,
    )


@pytest.mark.parametrize(
    ("boundary", "mean"), [("reflect", 0.8956), ("absorb", 0.5), ("truncate", 0.6978)]
)
def test_boundaries_give_the_means_of_brownian_motion(boundary, mean):
    model = gm.SDE(spot=0.5, drift=lambda t, x: 0, diffusion=lambda t, x: 1, boundary=boundary)
    ends = finals(model, 400, paths=2**14)
    assert ends.min() >= 0
    assert_mean(ends, mean, within=0.007, bias=0.02 * (boundary == "absorb"))


def test_a_subclass_has_greeks_in_its_own_fields():
    class Lognormal(gm.SDE):
        vol: float

        def drift(self, t, x):
            return self.rate * x

        def diffusion(self, t, x):
            return self.vol * x

    result = price(
        CALL, Lognormal(spot=100, rate=0.05, vol=0.2), greeks=["vega"], sampler="sobol", paths=2**12
    )
    assert_near(
        result.greeks["vega"],
        (black_scholes(vol=0.201) - black_scholes(vol=0.199)) / 0.002,
        within=0.2,
    )


def test_milstein_refuses_noise_that_does_not_commute():
    model = gm.SDE(
        spot=[1, 1],
        drift=lambda t, x: [0, 0],
        diffusion=lambda t, x: [x[0] * x[1], x[1]],
        scheme="milstein",
        assets=1,
    )
    with pytest.raises(gm.InputError, match="needs noise that commutes"):
        price(CALL, model)


def test_an_exploding_path_is_an_error():
    model = gm.SDE(spot=5, drift=lambda t, x: x**3, diffusion=lambda t, x: 1)
    with pytest.raises(gm.InputError, match="NaN or infinite"):
        price(gm.Digital(type="put", strike=1, expiry=1), model, paths=64)
