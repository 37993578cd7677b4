"""The three back ends compute the same thing, however the work is split."""

import numpy as np
import pytest

import gpumc as gm
from gpumc.backends.selection import BACKENDS, get_backend
from gpumc.cli.doctor import KNOWN_ANSWERS
from tests.catalogue import TRADES
from tests.support import ASIAN, CALL, MODEL, PAIR, assert_near, black_scholes, host, price


def test_philox_gives_the_published_answers(backend):
    for counter, key, words in KNOWN_ANSWERS:
        assert get_backend(backend).encrypt(counter, key) == words


@pytest.mark.parametrize("name", TRADES)
def test_every_family_agrees_with_numpy(name, compiled):
    options = {"paths": 2500, "seed": 2**63 + 5, "steps_per_year": 9}
    found, expected = (
        price(*TRADES[name], backend=compiled, **options),
        price(*TRADES[name], **options),
    )
    assert found.backend == compiled
    assert (found.price, found.stderr) == pytest.approx(
        (expected.price, expected.stderr), rel=1e-10
    )


METHODS = {
    "auto": {"variance_reduction": "auto", "paths": 2**13},
    "tolerance": {"variance_reduction": "auto", "tolerance": 1e-3},
    "bridge": {"sampler": gm.Sobol(construction="bridge")},
    "importance": {"variance_reduction": ["importance", "control", "antithetic"]},
    "matching": {"variance_reduction": [gm.MomentMatching(draws="covariance", forward=True)]},
    "twister": {"sampler": gm.MersenneTwister(normals="marsaglia_bray")},
    "greeks": {"greeks": ["delta", "gamma", "vega", "theta", "rho"]},
}


@pytest.mark.parametrize("name", METHODS)
def test_every_method_agrees_with_numpy(name, compiled):
    def numbers(backend):
        result = price(
            ASIAN,
            backend=backend,
            **{"paths": 2**12 if name != "tolerance" else None} | METHODS[name],
        )
        return [
            result.paths,
            result.price,
            result.stderr,
            *(g.value for g in result.greeks.values()),
        ]

    assert numbers(compiled) == pytest.approx(numbers("numpy"), rel=1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"sampler": "sobol", "paths": 2**14}, {"variance_reduction": "auto"}], ids=str
)
def test_threads_and_chunks_change_no_bit(backend, options, monkeypatch):
    def numbers(threads):
        result = price(ASIAN, backend=backend, threads=threads, **{"paths": 23_456} | options)
        return result.price, result.stderr, result.convergence

    whole = numbers(1)
    for threads, work, size in [(3, 3e6, 2**22), (2, 1e9, 2**18), (1, 1, 1)]:
        monkeypatch.setattr(BACKENDS[backend], "unit_work", work)
        monkeypatch.setattr(BACKENDS[backend], "unit_bytes", size)
        assert numbers(threads) == whole


@pytest.mark.parametrize("paths", [2, 33, 1025, 1_000_003])
def test_any_count_gives_the_moments_of_its_paths(backend, paths):
    forward = gm.European(type="call", strike=1, expiry=1)
    values = gm.payoffs(forward, MODEL, paths, backend="numpy")
    result = price(forward, backend=backend, paths=paths)
    assert result.paths == paths
    assert result.price == pytest.approx(values.mean(), rel=1e-12)
    assert result.stderr == pytest.approx(values.std(ddof=1) / paths**0.5, rel=1e-9)


def test_path_indices_pass_2_to_the_32(backend):
    def values(first, count):
        return host(
            gm.payoffs(CALL, MODEL, count, backend=backend, sampler=gm.Philox(first_path=first))
        )

    across = values(2**32 - 45, 200)
    assert across[45:] == pytest.approx(values(2**32, 155), abs=1e-12)
    assert not np.allclose(across[45:], values(0, 155))
    high = {"sampler": gm.Philox(first_path=2**32 - 1000)}
    result = price(CALL, backend=backend, **high)
    assert result.price == pytest.approx(price(CALL, **high).price, rel=1e-10)
    assert_near(result, black_scholes(), within=0.1)


@pytest.mark.parametrize(("fixings", "paths"), [(12, 2**14), (10_000, 512)])
def test_float32_is_near_float64_on_the_same_paths(backend, fixings, paths):
    option = gm.Asian(type="call", strike=100, expiry=1, fixings=fixings)
    single, double = (
        price(option, backend=backend, paths=paths, precision=p) for p in ("float32", "float64")
    )
    assert 0 < abs(single.price / double.price - 1) < 2e-5


def test_simulated_paths_stay_with_the_back_end(backend):
    spots = gm.simulate(PAIR, times=[0, 0.5, 1], paths=3000, backend=backend)
    assert type(spots).__module__.split(".")[0] == ("cupy" if backend == "cuda" else "numpy")
    assert spots.shape == (3000, 3, 2)
    assert host(spots) == pytest.approx(
        gm.simulate(PAIR, [0, 0.5, 1], 3000, backend="numpy"), rel=1e-12
    )
    assert (host(spots)[:, 0] == [100, 90]).all()


def test_a_payoff_cannot_hide_a_broken_path(backend):
    class Hidden(gm.Product):
        @gm.on("expiry")
        def settle(self, path):
            path.pay(gm.maximum(gm.log(path.spot - 70), 0))

    with pytest.raises(gm.InputError, match=r"NaN or infinite on path \d+"):
        price(Hidden(expiry=1), backend=backend, paths=2048)


@pytest.mark.parametrize(("vol", "expiry"), [(0, 1), (0.2, 0)])
def test_zero_vol_and_zero_time_are_exact(backend, vol, expiry):
    model = gm.BlackScholes(spot=100, vol=vol, rate=0.05)
    result = price(
        gm.European(type="call", strike=90, expiry=expiry), model, backend=backend, paths=100
    )
    assert result.price == pytest.approx(100 - 90 * np.exp(-0.05 * expiry), rel=1e-14)
    assert result.stderr == 0
