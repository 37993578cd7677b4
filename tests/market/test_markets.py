"""Dividends, quantos, stochastic rates and several assets, under every equity model."""

import dataclasses
import json

import numpy as np
import pytest

import gpumc as gm
from gpumc.ensembles import PathOptions
from gpumc.greeks.methods import GreekRequest
from gpumc.valuation.kernel import Features, kernel_for
from tests.catalogue import MODELS
from tests.market.quotes import SMOOTH, VARIANCE, forward_and_discount
from tests.support import CALL, MODEL, ROOT, assert_near, black_scholes, check_reference_row, price

ROWS = json.loads((ROOT / "tests/data/market.json").read_text())
FIRSTS = list({row["id"].split("-")[0]: row for row in reversed(ROWS)}.values())
EQUITIES = {n: m for n, m in MODELS.items() if n not in ("sde", "hestons", "curves", "dupire")}
EQUITIES |= {"dupire": gm.Dupire(**SMOOTH), "slv": gm.StochasticLocalVol(**SMOOTH, **VARIANCE)}
FORWARD = gm.Digital(type="call", strike=1e-9, expiry=1, pays="asset")


def name(row):
    return row["id"]


@pytest.mark.parametrize("paths", [2**15, pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.parametrize("row", ROWS, ids=name)
def test_independent_prices(row, paths):
    check_reference_row(row, "cpu", paths)


@pytest.mark.parametrize(
    "other", ["numpy", pytest.param("cuda", marks=[pytest.mark.cuda, pytest.mark.slow])]
)
@pytest.mark.parametrize("row", FIRSTS, ids=name)
def test_one_of_each_group_on_the_other_back_ends(row, other):
    check_reference_row(row, other, 2**12)


@pytest.mark.parametrize(
    "model", [m for n, m in EQUITIES.items() if n != "slv"], ids=lambda m: type(m).__name__
)
def test_every_model_keeps_the_forward_under_dividends_and_stochastic_rates(model):
    market = {
        "spot": 100,
        "rate": 0.03,
        "dividend_yield": 0,
        "proportional_dividends": [[0.7, 0.02]],
    }
    rates = {"rate_vol": 0.02, "rate_reversion": 0.1, "rate_correlation": 0.4}
    for more in ({"dividends": [[0.4, 3]]}, rates):
        found = price(
            FORWARD, dataclasses.replace(model, **market, **more), paths=2**13, steps_per_year=16
        )
        assert_near(found, np.prod(forward_and_discount(market | more, 1)), within=0.7, bias=0.1)


def test_a_model_of_ones_own_gets_the_whole_market():
    class Lognormal(gm.EquityModel):
        size: gm.PerAsset

        def advance(self, step):
            return step.lognormal(self.size * gm.sqrt(step.dt))

    quanto = {"foreign_rate": [None, 0.01], "fx_vol": [None, 0.1], "fx_correlation": [None, 0.5]}
    model = Lognormal(spot=[50, 100], size=[0.4, 0.2], rate=0.05, correlation=np.eye(2), **quanto)
    found = price(gm.Basket(type="call", strike=100, expiry=1, weights=[0, 1]), model)
    assert_near(found, black_scholes(dividend_yield=0.05 - 0.01 + 0.5 * 0.2 * 0.1), within=0.1)


def test_shifted_sabr_is_sabr_on_the_shifted_spot():
    sabr = {"alpha": 2, "beta": 0.5, "nu": 0.5, "rho": -0.3}
    shifted = price(
        gm.European(type="put", strike=5, expiry=1), gm.SABR(spot=10, shift=30, **sabr), paths=2**12
    )
    plain = price(
        gm.European(type="put", strike=35, expiry=1), gm.SABR(spot=40, **sabr), paths=2**12
    )
    assert shifted.price == pytest.approx(plain.price, rel=1e-9)


def test_the_length_of_a_curve_or_of_the_dividends_selects_no_kernel():
    def source(count):
        times = np.linspace(0.05, 0.95, count)
        tables = {"rate": [[t, 0.05 * t] for t in times], "dividends": [[t, 0.1] for t in times]}
        batch = PathOptions().batch([CALL], dataclasses.replace(MODEL, **tables))
        kernel = kernel_for(batch.script, batch.timelines.patterns, Features(), GreekRequest())
        return kernel.lowered.program.digest

    assert source(2) == source(40)
