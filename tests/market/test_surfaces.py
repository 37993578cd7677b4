"""Quotes in, the same quotes out: the fitted models, the calibrations and their Greeks."""

import dataclasses
import functools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.stats import norm

import gpumc as gm
from tests.market.quotes import DAX, DAX_FILE, SMOOTH, VARIANCE, forward_and_discount
from tests.support import assert_near, black_scholes

price = functools.partial(gm.price, backend="cpu")


def black(market, expiry, strike, vol):
    """The option that is out of the money."""
    forward, discount = forward_and_discount(market, expiry)
    sign = 1 if strike > market["spot"] else -1
    return discount * black_scholes(strike, expiry, forward, vol, 0, 0, sign)


def simulated_misses(model, market, paths, **more):
    """In vol points, at the default steps."""
    grid = [(t, k) for t in market["expiries"] for k in market["strikes"]]
    rows = [
        {"product": "european", "model": model, "expiry": t, "strike": k, **market, **more}
        | {"type": "call" if k > market["spot"] else "put"}
        for t, k in grid
    ]
    trades = gm.price_book(rows, paths=paths, sampler="sobol", backend="cpu").trades
    vols = [
        brentq(lambda v, at=at, p=trade.result.price: black(market, *at, v) - p, 0.01, 2)
        for at, trade in zip(grid, trades, strict=True)
    ]
    return 100 * (np.reshape(vols, np.shape(market["implied_vols"])) - market["implied_vols"])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.filterwarnings("ignore::gpumc.AccuracyWarning")
class TestSimulationReturnsTheQuotes:
    def test_of_the_dax(self):
        assert rms(simulated_misses("dupire", DAX, 2**17)[1:]) <= 0.15

    @pytest.mark.parametrize(
        "market",
        [
            {},
            {
                "dividends": [[0.2, 2], [0.5, 1.5], [1.3, 3]],
                "proportional_dividends": [[0.7, 0.02]],
            },
        ],
    )
    def test_of_a_smooth_surface(self, market):
        misses = simulated_misses("dupire", SMOOTH | market, 2**17)
        assert rms(misses) <= 0.05
        assert abs(misses).max() <= 0.2

    def test_under_stochastic_local_vol(self):
        assert rms(simulated_misses("stochastic_local_vol", SMOOTH, 2**15, **VARIANCE)) <= 0.2


def test_a_hole_is_filled_from_its_neighbours():
    vols = np.array(SMOOTH["implied_vols"])
    left_out, vols[3, 4], vols[0, :2] = vols[3, 4], np.nan, np.nan
    holed = SMOOTH | {"implied_vols": [[None if v != v else v for v in row] for row in vols]}
    put = gm.European(type="put", strike=100, expiry=1)
    found = price(put, gm.Dupire(**holed), sampler="sobol", paths=2**16)
    assert_near(found, black(SMOOTH, 1, 100, left_out), within=0.01, bias=0.02)
    assert np.array_equal(np.isnan(gm.calibrate(gm.Dupire, **holed).errors), np.isnan(vols))


@pytest.mark.parametrize("place", [(3, 5), (4, 6), (5, 9)])
def test_a_barrier_follows_one_quote_smoothly(place):
    terms = {"type": "call", "strike": 4400, "expiry": 1, "knock": "out", "upper_barrier": 5400}

    def shifted(shift):
        vols = np.array(DAX["implied_vols"])
        vols[place] += shift
        model = gm.Dupire(**DAX | {"implied_vols": vols})
        barrier = gm.Barrier(**terms, monitoring="continuous")
        return price(barrier, model, sampler="sobol", paths=2**15).price

    down, middle, up = map(shifted, (-0.001, 0, 0.001))
    assert abs(up - down) < 0.03 * middle
    assert abs(up + down - 2 * middle) < 0.25 * abs(up - down) + 5e-4 * middle


def test_greeks_hold_the_quotes_fixed_by_strike():
    vol, names = SMOOTH["implied_vols"][3][4], ["delta", "vega", "rho"]
    call, d = gm.European(type="call", strike=100, expiry=1), (0.03 + vol**2 / 2) / vol
    greeks = price(call, gm.Dupire(**SMOOTH), greeks=names, sampler="sobol", paths=2**16).greeks
    expected = norm.cdf(d), 100 * norm.pdf(d), 100 * np.exp(-0.03) * norm.cdf(d - vol)
    for name, value in zip(names, expected, strict=True):
        assert_near(greeks[name], value, within=0.01 * value, bias=0.006 * value)


def test_arbitrage_is_reported_where_it_is():
    vols = np.array(SMOOTH["implied_vols"])
    assert gm.calibrate(gm.Dupire, **SMOOTH).arbitrage == ()
    vols[3, 4] += 0.02
    fit = gm.calibrate(gm.Dupire, **SMOOTH | {"implied_vols": vols})
    assert ("butterfly", 1, 100) in fit.arbitrage
    assert np.unravel_index(abs(fit.errors).argmax(), vols.shape) == (3, 4)
    assert any(
        "arbitrage" in n
        for n in price(gm.European(type="put", strike=90, expiry=1), fit.model, paths=2**10).notes
    )


def test_heston_fits_the_dax_as_published():
    fit, known = gm.calibrate(gm.Heston, **DAX), json.loads(DAX_FILE.read_text())["heston"]
    assert 1e4 * np.sum(fit.errors**2) <= 181.6
    for name, value in known["parameters"].items():
        assert getattr(fit.model, name) == pytest.approx(value, rel=0.01)


@pytest.mark.parametrize(
    ("cls", "given"),
    [
        (gm.Heston, {}),
        (gm.Bates, {}),
        (gm.Merton, {}),
        (gm.VarianceGamma, {}),
        (gm.SABR, {"beta": 0.7}),
    ],
)
def test_a_calibrated_model_simulates_to_the_vol_that_its_fit_reports(cls, given):
    """SABR has no term structure, and Hagan's expansion needs a small nu^2 * expiry."""
    rows = slice(1, 2) if cls is gm.SABR else slice(2, 4)
    quotes = SMOOTH | {name: SMOOTH[name][rows] for name in ("expiries", "implied_vols")}
    if cls is gm.SABR:
        quotes["implied_vols"] = 0.2 + 0.4 * (np.array(quotes["implied_vols"]) - 0.2)
    expiry = quotes["expiries"][-1]
    fit = gm.calibrate(cls, **quotes, **given)
    assert fit.rms < 0.01
    vol = (fit.implied_vols + fit.errors)[-1, 2]
    found = price(gm.European(type="put", strike=90, expiry=expiry), fit.model, paths=2**18)
    assert_near(found, black(quotes, expiry, 90, vol), within=0.03, bias=0.015)


@given(st.floats(0.03, 2), st.floats(-3, 3), st.floats(0.01, 20), st.sampled_from([1, -1]))
def test_implied_vol_inverts_black_and_scholes(vol, deviations, expiry, sign):
    strike = 100 * np.exp(0.03 * expiry + min(vol * expiry**0.5, 1) * deviations)
    price = black_scholes(strike, expiry, 100, vol, 0.05, 0.02, sign)
    market = {"strike": strike, "expiry": expiry, "spot": 100, "rate": 0.05, "dividend_yield": 0.02}
    assert gm.implied_vol(price, type="call" if sign > 0 else "put", **market) == pytest.approx(
        vol, rel=1e-6
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"implied_vols": 100 * np.array(SMOOTH["implied_vols"])}, "implied_vols must be decimals"),
        ({"strikes": np.linspace(0.8, 1.2, 9)}, "multiply moneyness by the spot"),
        ({"expiries": [0.5, 1]}, "implied_vols must have 2 rows"),
        ({"dividends": [[0.5, 120]]}, "dividends must be worth less"),
    ],
)
def test_bad_quotes_are_refused(change, message):
    call = gm.European(type="call", strike=100, expiry=1)
    with pytest.raises(gm.InputError, match=message):
        price(call, dataclasses.replace(gm.Dupire(**SMOOTH), **change))
