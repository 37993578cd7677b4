import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc

import gpumc as gm
from gpumc import sampling
from gpumc.backends.selection import get_backend
from gpumc.samplers.normal_methods import METHODS
from tests.support import ASIAN, CALL, MODEL, assert_mean, assert_near, black_scholes, price

CONSTRUCTIONS = "incremental", "bridge", "spectral"
MINSTD = gm.LCG(multiplier=16807, increment=0, modulus=2**31 - 1)


def test_the_minimal_standard_generator_gives_its_published_answer():
    assert MINSTD.sequence(1, 10_000)[-1] == 1043618065
    assert MINSTD.full_period
    state, default = 5, gm.LCG()
    for found in default.sequence(5, 9):
        assert found == (state := (default.multiplier * state + default.increment) % 2**64)


@given(st.integers(2, 72), st.data())
def test_the_full_period_conditions_match_a_count(modulus, data):
    for increment in {0, data.draw(st.integers(1, modulus - 1))}:
        for multiplier in range(1, modulus):
            generator = gm.LCG(multiplier=multiplier, increment=increment, modulus=modulus)
            visited = set(generator.sequence(1, modulus).tolist())
            assert generator.full_period == (visited == set(range(not increment, modulus)))


def test_the_twister_is_numpys_which_gives_the_published_answer():
    reference = np.random.RandomState(5489)
    assert reference.randint(2**32, size=10_000, dtype=np.uint32)[-1] == 4123659995
    words = np.random.MT19937(np.random.SeedSequence(7, spawn_key=(0, 0))).random_raw(1024)
    assert (
        sampling.uniforms(1024, seed=7, sampler="mersenne_twister", backend="numpy")[:, 0]
        == (words + 0.5) / 2**32
    ).all()


@pytest.mark.parametrize(
    "sampler",
    ["mersenne_twister", "lcg", MINSTD, *(gm.Philox(normals=name) for name in METHODS)],
    ids=str,
)
def test_an_unrelated_generator_confirms_a_price(sampler):
    assert_near(
        price(CALL, sampler=sampler, variance_reduction="auto"), black_scholes(), within=0.03
    )


def test_a_run_longer_than_the_period_is_refused():
    with pytest.raises(gm.InputError, match="period is 65,536"):
        price(ASIAN, sampler=gm.LCG(multiplier=5, increment=1, modulus=2**16))


@pytest.mark.parametrize("method", METHODS)
def test_normals_have_their_law_and_their_tails(method):
    z = sampling.normals(2**16, 16, sampler=gm.Philox(normals=method), backend="numpy")
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert_mean(abs(z.ravel()) > 3.5, 2 * stats.norm.sf(3.5), within=3e-5)
    assert abs(np.corrcoef(z.T) - np.eye(16)).max() < 4.5 / 2**8


@pytest.mark.parametrize(
    ("method", "rate"), [("marsaglia_bray", np.pi / 4), ("rejection", 0.760 / 2)]
)
def test_acceptance_rates(method, rate):
    uniforms = sampling.uniforms(2**18, 2, backend="numpy").T
    assert len(
        METHODS[method].transform(get_backend("numpy"), uniforms)
    ) / uniforms.size == pytest.approx(rate, abs=0.003)


def test_the_neave_effect_shows_with_a_small_lcg_and_not_with_philox():
    def beyond(sampler):
        return (sampling.normals(2**20, 2, sampler=sampler, backend="numpy")[:, 1] < -3.6).sum()

    expected = 2**20 * stats.norm.cdf(-3.6)
    assert abs(beyond("philox") - expected) < 4 * expected**0.5
    assert beyond(gm.LCG(multiplier=133, increment=1, modulus=2**35)) < 0.2 * expected


def test_sobols_points_are_scipys_and_more_even_than_random_ones():
    assert (gm.Sobol().points(512, 300) == qmc.Sobol(300, scramble=False).random(512)).all()
    replicate = sampling.uniforms(32 * 256, 4, sampler="sobol", backend="numpy")[5::32]
    assert (np.sort(np.floor(256 * replicate), axis=0) == np.arange(256)[:, None]).all()
    assert sampling.discrepancy(replicate) < 0.5 * sampling.discrepancy(
        sampling.uniforms(256, 4, backend="numpy")
    )


def test_a_net_of_the_users_matrices():
    pascal = [[(i & j) == i for j in range(10)] for i in range(10)]
    net = gm.DigitalNet(matrices=np.array([np.eye(10), pascal]))
    assert (net.points(1024, 2) == qmc.Sobol(2, scramble=False).random(1024)).all()
    found, plain = price(ASIAN, sampler=net), price(ASIAN, sampler="sobol")
    assert_near(found, plain.price, within=0.01)
    with pytest.raises(gm.InputError, match="paths must be at most 32,768"):
        price(ASIAN, sampler=net, paths=2**16)


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@given(st.lists(st.floats(0.001, 2), min_size=1, max_size=90))
def test_every_construction_has_the_brownian_covariance(construction, gaps):
    times = np.cumsum(gaps) / 2
    matrix = sampling.path_matrix(times, construction=construction)
    np.testing.assert_allclose(matrix @ matrix.T, np.minimum.outer(times, times), atol=1e-9)


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
def test_simulated_paths_have_it_on_uneven_dates_and_two_factors(construction):
    times = np.array([0.1, 0.15, 0.7, 0.71, 2])
    model = gm.BlackScholes(spot=[1, 1], vol=1, rate=0.5, correlation=np.eye(2))
    logs = np.log(
        gm.simulate(
            model, times, 2**14, sampler=gm.Sobol(construction=construction), backend="numpy"
        )
    )
    expected = np.kron(np.minimum.outer(times, times), np.eye(2))
    np.testing.assert_allclose(np.cov(logs.reshape(-1, 10).T), expected, atol=0.02)


def test_the_constructions_rank_by_variability_and_by_error():
    times, option = (
        np.arange(1, 253) / 252,
        gm.Asian(type="call", strike=100, expiry=1, fixings=252),
    )
    incremental, bridge, spectral = (
        sampling.variability_explained(times, construction=c) for c in CONSTRUCTIONS
    )
    components = np.linalg.eigvalsh(np.minimum.outer(times, times))[::-1]
    assert spectral[:8] == pytest.approx(components.cumsum()[:8] / components.sum(), abs=5e-4)
    assert incremental[0] < 0.01
    assert bridge[0] == pytest.approx(2 / 3, abs=0.01)
    results = [
        price(option, backend="cpu", sampler=gm.Sobol(construction=c), paths=2**16)
        for c in CONSTRUCTIONS
    ]
    assert results[0].stderr > 2 * results[1].stderr > 4 * results[2].stderr
    assert_near(results[2], 5.78184, within=5e-4)


def test_dimensions_past_the_table_come_from_philox():
    result = price(
        gm.Asian(type="call", strike=100, expiry=1, fixings=22_000),
        backend="cpu",
        sampler="sobol",
        paths=1000,
    )
    assert result.paths == 1024
    assert "rounded up from 1,000" in result.notes[0]
    assert_near(result, 5.76309, within=0.05)


def test_the_users_own_draws_are_used_as_given():
    z = np.random.default_rng(0).standard_normal(1500)
    result = gm.price(CALL, MODEL, sampler=z, variance_reduction="none", backend="numpy")
    assert result.price == pytest.approx(
        np.exp(-0.05) * np.maximum(100 * np.exp(0.03 + 0.2 * z) - 100, 0).mean()
    )
    with pytest.raises(gm.InputError, match="1,500 rows of 12 draws"):
        gm.price(ASIAN, MODEL, sampler=z, backend="numpy")
