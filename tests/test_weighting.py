import numpy as np
import pytest

import gpumc as gm
from bench.weights import heston_quotes
from tests.support import ASIAN, CALL, assert_near, black_scholes, host, price

MODEL = gm.BlackScholes(spot=100, vol=0.22, rate=0.05)
QUOTES = heston_quotes()
pytestmark = pytest.mark.filterwarnings("ignore:.*weights are negative")


def reweight(quotes, products=(ASIAN,), **options):
    return gm.reweight(MODEL, quotes, products, **{"backend": "numpy", "paths": 2**15} | options)


def european(strike, side="call"):
    return gm.European(type=side, strike=strike, expiry=1)


@pytest.mark.parametrize("entropy", ["kullback_leibler", "quadratic"])
def test_twenty_heston_vanillas_are_repriced_and_the_hedge_ratios_match_bumps(entropy):
    found = reweight(QUOTES, [ASIAN, QUOTES[3][0]], entropy=entropy, paths=2**14)
    assert found.repriced == pytest.approx([quote for _, quote in QUOTES], abs=1e-8)
    assert found.prices[1].value == pytest.approx(QUOTES[3][1], abs=1e-8)
    assert found.weights.sum() == pytest.approx(1)
    assert found.effective_sample_size == pytest.approx(1 / (found.weights**2).sum())
    assert found.negative_weights == (found.weights < 0).sum()
    for i, (instrument, quote) in enumerate(QUOTES):
        bumped = reweight(
            [*QUOTES[:i], (instrument, quote + 1e-6), *QUOTES[i + 1 :]],
            entropy=entropy,
            paths=2**14,
        )
        assert (bumped.prices[0].value - found.prices[0].value) / 1e-6 == pytest.approx(
            found.prices[0].hedge_ratios[i], abs=2e-3
        )


def test_quadratic_weights_equal_control_variates():
    quotes = [(european(k), black_scholes(k, vol=0.22)) for k in (90, 110)]
    (weighted,) = reweight(quotes, entropy="quadratic").prices
    controlled = price(ASIAN, MODEL, variance_reduction=[gm.Controls(use=quotes)])
    assert weighted.value == pytest.approx(controlled.price, rel=1e-11)
    assert weighted.stderr == pytest.approx(controlled.stderr, rel=0.02)


def test_negative_weights_are_reported():
    with pytest.warns(gm.AccuracyWarning, match="weights are negative"):
        assert reweight([(CALL, 4.0)], entropy="quadratic").negative_weights > 0


def test_the_hedge_projects_onto_spot_and_vol():
    (found,) = reweight(
        [(european(90), 17.0), (CALL, 11.0)], [CALL], greeks=["delta", "vega"]
    ).prices
    assert found.hedge_ratios == pytest.approx((0, 1), abs=1e-8)
    assert_near(
        found.greeks["delta"],
        (black_scholes(spot=100.01, vol=0.22) - black_scholes(spot=99.99, vol=0.22)) / 0.02,
        within=0.005,
    )
    assert_near(
        found.greeks["vega"],
        (black_scholes(vol=0.221) - black_scholes(vol=0.219)) / 0.002,
        within=0.3,
    )


def test_redundant_instruments_do_no_harm():
    parity = [
        (CALL, black_scholes()),
        (european(0), 100.0),
        (european(100, "put"), black_scholes(sign=-1)),
    ]
    assert reweight(parity + parity).prices[0].value == pytest.approx(
        reweight(parity[:2]).prices[0].value, abs=1e-8
    )


@pytest.mark.parametrize("entropy", ["kullback_leibler", "quadratic"])
@pytest.mark.parametrize(
    ("bad", "named"),
    [
        ([(european(900), 0.01)], [1]),
        ([(european(90), 17.0), (CALL, 12.0), (european(110), 6.0)], [1, 2, 3]),
        ([(CALL, 11.0), (CALL, 11.1)], [1, 2]),
    ],
    ids=["unreached", "butterfly", "two prices"],
)
def test_quotes_that_no_weights_match_are_named(bad, named, entropy):
    with pytest.raises(gm.InputError, match="no weights can match") as caught:
        reweight(
            [(gm.European(type="put", strike=90, expiry=0.5), 1.5), *bad],
            entropy=entropy,
            paths=2**13,
        )
    assert [i for i in range(4) if f"quotes[{i}]" in str(caught.value)] == named


def test_every_back_end_gives_the_same_weights(compiled):
    found, expected = (
        reweight([(CALL, 10.5)], backend=name, paths=2048) for name in (compiled, "numpy")
    )
    np.testing.assert_allclose(host(found.weights), expected.weights, rtol=1e-8)
    assert found.prices[0].value == pytest.approx(expected.prices[0].value, rel=1e-9)
