"""A kernel leaves a path that has ended, and no number changes."""

import numpy as np
import pytest
from scipy.stats import norm

import gpumc as gm
from gpumc.valuation import setting
from tests.support import MODEL, assert_near, host

PUT = {"type": "put", "strike": 100, "expiry": 1}
NOTE = {"coupon": 0.02, "coupon_barrier": 0.8, "knock_in_barrier": 0.7, "initial_levels": 100}


class Flagged(gm.Product):
    """It ends when a flag becomes one."""

    dates: gm.Schedule

    def setup(self, path):
        path.done = 0.0

    @gm.on("dates")
    def look(self, path):
        path.pay((1 - path.done) * gm.sqrt(path.spot))
        path.done = gm.where(path.spot > 103, 1, path.done)


ENDING = {
    "knock-out": gm.Barrier(**PUT, knock="out", upper_barrier=104, monitoring=70, rebate=1),
    "bridged": gm.Touch(expiry=1, knock="in", lower_barrier=97, monitoring="continuous"),
    "autocallable": gm.Autocallable(expiry=2, observations=40, **NOTE),
    "flag": Flagged(expiry=1, dates=50),
    "swing": gm.Swing(**PUT, exercise=20, rights=2),
    "bermudan": gm.Bermudan(**PUT, exercise=40),
}
GOING_ON = {
    "knock-in": gm.Barrier(**PUT, knock="in", upper_barrier=104, monitoring=70),
    "asian": gm.Asian(**PUT, fixings=12),
}


@pytest.fixture
def programs(monkeypatch):
    seen, build = [], setting.kernel_for

    def noting(*arguments):
        seen.append((kernel := build(*arguments)).lowered.program)
        return kernel

    monkeypatch.setattr(setting, "kernel_for", noting)
    return seen


@pytest.mark.parametrize("name", [*ENDING, *GOING_ON])
def test_the_end_is_found_from_the_graph(name, programs):
    gm.price(
        (ENDING | GOING_ON)[name],
        MODEL,
        paths=64,
        backend="numpy",
        variance_reduction=["antithetic"],
    )
    assert bool(programs[0].gates) == (name in ENDING)


@pytest.mark.parametrize("name", ["knock-out", "autocallable", "flag"])
def test_the_price_is_the_mean_of_the_paths_walked_whole(name, compiled):
    options = {"paths": 3001, "backend": compiled}
    whole = host(gm.payoffs(ENDING[name], MODEL, **options))
    found = gm.price(ENDING[name], MODEL, variance_reduction="none", **options)
    assert found.price == pytest.approx(whole.mean(), rel=1e-13)
    assert found.stderr == pytest.approx(whole.std(ddof=1) / np.sqrt(3001), rel=1e-11)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("autocallable", {}),
        ("autocallable", {"sampler": "sobol"}),
        ("autocallable", {"variance_reduction": [gm.Importance(drift=0.5)]}),
        ("autocallable", {"precision": "float32"}),
        ("knock-out", {"variance_reduction": ["antithetic"], "greeks": ["delta"]}),
        ("bermudan", {"variance_reduction": ["antithetic", "control"]}),
    ],
)
def test_every_method_agrees_with_numpy_which_walks_on(name, options):
    ours, plain = (
        gm.price(ENDING[name], MODEL, paths=2**13, backend=b, **options) for b in ("cpu", "numpy")
    )
    assert ours.price == pytest.approx(plain.price, rel=1e-4 if "precision" in options else 1e-9)


def test_a_control_that_stops_with_the_trade_keeps_its_mean():
    """Reflection gives the chance of a touch."""
    found = gm.price(
        ENDING["bridged"], MODEL, backend="cpu", variance_reduction=["control"], steps_per_year=50
    )
    level, drift = np.log(0.97), 0.03
    chance = norm.cdf((level - drift) / 0.2) + 0.97 ** (2 * drift / 0.04) * norm.cdf(
        (level + drift) / 0.2
    )
    assert found.variance_ratio > 1.5
    assert_near(found, np.exp(-0.05) * chance, within=4e-4)
