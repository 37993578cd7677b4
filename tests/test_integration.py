import math

import numpy as np
import pytest
from scipy import integrate, stats

import gpumc as gm
from examples.ball_volume import inside, on_a_grid
from tests.support import assert_near, black_scholes

ON_HOST = {"backend": "numpy"}


@pytest.mark.parametrize(
    ("dimensions", "volume", "side"), [(3, 4 * math.pi / 3, 64), (6, math.pi**3 / 6, 8)]
)
def test_the_volume_of_the_ball(dimensions, volume, side):
    plain, sobol = (
        gm.integrate(inside, bounds=[(-1, 1)] * dimensions, sampler=s, **ON_HOST)
        for s in ("philox", "sobol")
    )
    assert_near(plain, volume, within=0.04)
    assert_near(sobol, volume, within=0.8 * plain.stderr)
    assert plain.points == side**dimensions
    assert (abs(on_a_grid(dimensions, side) - volume) > plain.stderr) == (dimensions == 6)


def test_every_back_end_integrates_alike(compiled):
    found, expected = (
        gm.integrate(inside, [(-1, 1)] * 3, points=3000, backend=name)
        for name in (compiled, "numpy")
    )
    assert (found.value, found.stderr) == pytest.approx(
        (expected.value, expected.stderr), rel=1e-12
    )


def test_an_expectation_reaches_its_tolerance():
    found = gm.integrate(
        lambda x: x[:, 0] * np.cos(x[:, 1]),
        distribution=[stats.gamma(3), stats.norm()],
        tolerance=1e-3,
        **ON_HOST,
    )
    assert (found.sampler, found.tolerance_met) == ("sobol", True)
    assert_near(found, 3 * math.exp(-0.5), within=5e-4)


@pytest.mark.parametrize("normalise", [False, True])
def test_a_far_call_with_a_cauchy_sampler(normalise):
    def payoff(z):
        return np.maximum(100 * np.exp(0.2 * z - 0.02) - 165, 0)

    def moment(weight):
        return integrate.quad(lambda z: payoff(z) ** 2 * stats.norm.pdf(z) * weight(z), 2.6, 12)[0]

    cauchy, exact = stats.cauchy(3.1, 0.5), black_scholes(165, rate=0)
    found = gm.integrate(
        payoff, distribution=stats.norm(), sampler_density=cauchy, normalise=normalise, **ON_HOST
    )
    assert_near(found, exact, within=0.015 * exact)
    plain, weighted = moment(lambda z: 1), moment(lambda z: stats.norm.pdf(z) / cauchy.pdf(z))
    assert found.sampler_yield == pytest.approx(plain / weighted, rel=0.05)
    if not normalise:
        assert found.efficiency == pytest.approx(
            (plain - exact**2) / (weighted - exact**2), rel=0.05
        )


def test_a_sampler_density_reaches_infinite_bounds():
    found = gm.integrate(
        lambda x: np.exp(-x * x), [(0, math.inf)], sampler_density=stats.laplace(), **ON_HOST
    )
    assert_near(found, math.sqrt(math.pi) / 2, within=0.003)


@pytest.mark.parametrize(
    ("f", "bounds", "message"),
    [
        (inside, [(1, 0)], "low < high"),
        (inside, [(0, math.inf)], "finite volume"),
        (inside, None, "give one of bounds"),
        (lambda x: 1.0, [(0, 1)], "must map an array"),
        (lambda x: np.where(x < 0.5, np.nan, 1), [(0, 1)], "NaN or infinite"),
    ],
)
def test_bad_input_is_refused(f, bounds, message):
    with pytest.raises(gm.InputError, match=message):
        gm.integrate(f, bounds, **ON_HOST)
