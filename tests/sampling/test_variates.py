"""Variates, processes and dependence. The arrays of cuda must equal those of NumPy."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import gpumc as gm
from examples.first_to_default import HAZARDS, RECOVERY, fair_spread
from gpumc import sampling
from tests.support import assert_mean, assert_near, host, price

ON_HOST = {"backend": "numpy"}
MATRIX = [[1, 0.6], [0.6, 1]]
ELLIPTICAL_TAU = 2 / math.pi * math.asin(0.6)


def frank_tau(theta):
    return 1 - 4 / theta * (1 - integrate.quad(lambda t: t / math.expm1(t), 0, theta)[0] / theta)


COPULAS = {
    "gaussian": (sampling.Gaussian(correlation=MATRIX), ELLIPTICAL_TAU),
    "student": (sampling.StudentT(correlation=MATRIX, freedom=3), ELLIPTICAL_TAU),
    "elliptical": (sampling.Elliptical(correlation=MATRIX, radius=stats.expon()), ELLIPTICAL_TAU),
    "clayton": (sampling.Clayton(theta=2), 0.5),
    "gumbel": (sampling.Gumbel(theta=2.5), 0.6),
    "frank": (sampling.Frank(theta=5), frank_tau(5)),
    "negative frank": (sampling.Frank(theta=-3), frank_tau(-3)),
}


class Parabola:
    def pdf(self, x):
        return 1 - x * x

    def support(self):
        return -1, 1


def test_inversion_matches_scipy():
    u = sampling.uniforms(5000, **ON_HOST)[:, 0]
    for law in (stats.gamma(0.5), stats.cauchy(), stats.poisson(4), stats.beta(2, 5)):
        assert sampling.by_inversion(law, 5000, **ON_HOST) == pytest.approx(
            law.ppf(u), rel=1e-5, abs=1e-7
        )
    assert sampling.by_inversion(Parabola(), 5000, **ON_HOST) == pytest.approx(
        stats.beta.ppf(u, 2, 2, -1, 2), abs=1e-5
    )


def test_rejection_gives_the_law_and_refuses_a_low_bound():
    bound = math.sqrt(2 * math.e / math.pi)
    values, acceptance = sampling.by_rejection(
        stats.norm.pdf, 50_000, proposal=stats.laplace(), bound=bound, **ON_HOST
    )
    assert len(values) == 50_000
    assert stats.kstest(values, "norm").pvalue > 1e-3
    assert acceptance == pytest.approx(0.760, abs=0.006)
    with pytest.raises(gm.InputError, match=r"bound must be at least 1\.315"):
        sampling.by_rejection(stats.norm.pdf, 100, proposal=stats.laplace(), bound=1, **ON_HOST)


@pytest.mark.parametrize("times", [[0.5, 2], [0.1, 0.5, 0.6, 1.9, 2]])
@pytest.mark.parametrize("method", ["waiting", "bridge"])
def test_poisson_counts_have_their_law_whatever_the_steps(method, times):
    counts = sampling.poisson_paths(3, times, 2**14, method=method, **ON_HOST)
    early, late = counts[:, times.index(0.5)], counts[:, -1] - counts[:, times.index(0.5)]
    for part, mean in ((early, 1.5), (late, 4.5)):
        assert_mean(
            part[:, None] == np.arange(7), stats.poisson.pmf(np.arange(7), mean), within=0.004
        )
    assert_mean((early - 1.5) * (late - 4.5), 0, within=0.03)


def test_arrival_times_and_gamma_increments_have_their_laws():
    arrivals = sampling.poisson_arrivals(3, 20, 4096, **ON_HOST)
    assert stats.kstest(arrivals[:, 2], stats.gamma(3, scale=1 / 3).cdf).pvalue > 1e-3
    assert arrivals[np.isfinite(arrivals)].max() <= 20
    increments = np.diff(sampling.gamma_paths(0.4, [0.3, 1, 1.5], 4096, **ON_HOST), prepend=0)
    for column, gap in zip(increments.T, (0.3, 0.7, 0.5), strict=True):
        assert stats.kstest(column, stats.gamma(gap / 0.4, scale=0.4).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(increments.T) - np.eye(3)).max() < 0.07


@given(st.integers(1, 6), st.integers(1, 6), st.integers(0, 99))
def test_both_roots_survive_rank_deficiency(size, rank, seed):
    factors = np.random.default_rng(seed).standard_normal((size, rank))
    for root in (
        sampling.cholesky_root(factors @ factors.T),
        sampling.spectral_root(factors @ factors.T),
    ):
        np.testing.assert_allclose(root @ root.T, factors @ factors.T, atol=1e-10)
    assert not np.triu(sampling.cholesky_root(factors @ factors.T), 1).any()


def test_the_nearest_correlation_is_highams():
    repaired = gm.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    assert repaired[0] == pytest.approx([1, 0.7607, 0.1573], abs=1e-4)
    assert gm.BlackScholes(spot=[1, 1, 1], vol=0.2, correlation=repaired).correlation[1][1] == 1


@pytest.mark.parametrize("name", COPULAS)
def test_a_copula_has_uniform_margins_and_its_tau(name):
    copula, tau = COPULAS[name]
    sample = copula.sample(2**15, **ON_HOST)
    assert min(stats.kstest(column, "uniform").pvalue for column in sample.T) > 1e-3
    assert sampling.correlation(sample, measure="kendall")[0, 1] == pytest.approx(tau, abs=0.012)


def test_the_measures_convert():
    sample = COPULAS["gaussian"][0].sample(
        2**16, marginals=[stats.norm(), stats.lognorm(1)], sampler="sobol", **ON_HOST
    )
    spearman = sampling.correlation(sample, measure="spearman")[0, 1]
    assert spearman == pytest.approx(6 / math.pi * math.asin(0.3), abs=1e-3)
    assert sampling.convert_correlation(spearman, given="spearman", to="kendall") == pytest.approx(
        ELLIPTICAL_TAU, abs=1e-3
    )


def test_opposed_exponentials_reach_their_least_correlation():
    opposed = sampling.Gaussian(correlation=[[1, -1], [-1, 1]]).sample(
        2**17, marginals=[stats.expon()] * 2, sampler="sobol", **ON_HOST
    )
    assert sampling.correlation(opposed)[0, 1] == pytest.approx(1 - math.pi**2 / 6, abs=2e-3)


def test_independent_names_have_the_spread_of_their_summed_hazards():
    spread, stderr = fair_spread(sampling.Gaussian(correlation=np.eye(5)), 2**16, **ON_HOST)
    assert abs(spread - (1 - RECOVERY) * sum(HAZARDS)) < 4 * stderr < 0.002


def test_a_copula_joins_the_assets_of_a_basket():
    worst, market = (
        gm.Rainbow(type="put", strike=90, expiry=1, on="min"),
        {"spot": [100, 100], "vol": 0.3},
    )
    apart, joined = (
        gm.BlackScholes(**market, correlation=matrix) for matrix in (np.eye(2), MATRIX)
    )
    assert price(worst, apart, copula=COPULAS["gaussian"][0]).price == pytest.approx(
        price(worst, joined).price, rel=1e-9
    )

    def either_below(strike):
        u = stats.norm.cdf((math.log(strike / 100) + 0.045) / 0.3)
        return 2 * u - (2 * u**-2 - 1) ** -0.5

    clayton = price(
        worst, apart, copula=COPULAS["clayton"][0], variance_reduction="auto", sampler="sobol"
    )
    assert_near(clayton, integrate.quad(either_below, 10, 90)[0], within=0.01)
    with pytest.raises(gm.InputError, match="must be the identity"):
        price(worst, joined, copula=COPULAS["clayton"][0])


ARRAY_WORK = {
    **{name: lambda c=copula, **o: c.sample(500, **o) for name, (copula, _) in COPULAS.items()},
    **{
        name: lambda n=name, **o: sampling.normals(500, 3, sampler=gm.Philox(normals=n), **o)
        for name in ("rejection", "inverse_cdf")
    },
    "sobol": lambda **o: sampling.uniforms(500, 3, sampler="sobol", **o),
    "inversion": lambda **o: sampling.by_inversion(stats.poisson(4), 500, sampler="lcg", **o),
    "by_rejection": lambda **o: (
        sampling.by_rejection(
            Parabola().pdf, 500, proposal=stats.uniform(-1, 2), bound=2, **o
        ).values
    ),
    "waiting": lambda **o: sampling.poisson_paths(3, [0.5, 1], 500, **o),
    "bridge": lambda **o: sampling.poisson_paths(3, [0.5, 1], 500, method="bridge", **o),
    "gamma": lambda **o: sampling.gamma_paths(0.4, [0.5, 1], 500, **o),
}
QUICK = "gaussian", "sobol", "waiting"


@pytest.mark.cuda
@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in ARRAY_WORK]
)
def test_array_work_runs_on_the_gpu(name):
    found = ARRAY_WORK[name](backend="cuda")
    assert type(found).__module__.startswith("cupy")
    np.testing.assert_allclose(host(found), ARRAY_WORK[name](**ON_HOST), rtol=1e-8, atol=1e-11)
