"""A trade for each product family and each model."""

import gpumc as gm
from tests.support import ASIAN, CALL, HESTON, MODEL, PAIR

MARKET = {"spot": 100, "rate": 0.05, "dividend_yield": 0.02}
VARIANCE = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.7}
JUMPS = {"jump_intensity": 3, "jump_mean": -0.1, "jump_vol": 0.15}
OPTION = {"type": "put", "strike": 100, "expiry": 1}

MODELS = {
    "curves": gm.BlackScholes(
        spot=100, vol=[[0.3, 0.3], [1, 0.2]], rate=[[0.5, 0.02], [1, 0.08]], dividend_yield=0.02
    ),
    "heston": gm.Heston(**MARKET, **VARIANCE),
    "hestons": gm.Heston(
        **MARKET | {"spot": [100, 100]}, **VARIANCE, correlation=[[1, 0.5], [0.5, 1]]
    ),
    "merton": gm.Merton(**MARKET, **JUMPS, vol=0.2),
    "bates": gm.Bates(**MARKET, **VARIANCE, **JUMPS),
    "variance_gamma": gm.VarianceGamma(**MARKET, sigma=0.2, nu=0.3, theta=-0.15),
    "cev": gm.CEV(**MARKET, sigma=5, beta=0.5),
    "sabr": gm.SABR(**MARKET, alpha=2, beta=0.5, nu=0.6, rho=-0.4),
    "local_vol": gm.LocalVol(
        **MARKET, times=[0, 1], spots=[70, 105, 140], vols=[[0.35, 0.2, 0.15], [0.3, 0.22, 0.2]]
    ),
    "dupire": gm.Dupire(
        **MARKET | {"spot": [100, 105]},
        expiries=[0.5, 1],
        strikes=[90, 100, 110],
        implied_vols=[[0.25, 0.21, None], [0.24, 0.21, 0.19]],
        correlation=[[1, 0.5], [0.5, 1]],
        dividends=[[[0.4, 2]], []],
        rate_vol=0.01,
    ),
    "sde": gm.SDE(
        spot=100,
        rate=0.05,
        drift=lambda t, x: 0.03 * x,
        diffusion=lambda t, x: 2 * gm.sqrt(x),
        scheme="milstein",
        boundary="absorb",
    ),
}
WORST = gm.Rainbow(**OPTION, on="min")
TRADES = {
    "european": (CALL, MODEL),
    "asian": (ASIAN, MODEL),
    "digital": (gm.Digital(**OPTION), gm.BlackScholes(spot=100, vol=0.2, dividends=[[0.5, 3]])),
    "barrier": (
        gm.Barrier(**OPTION, knock="out", lower_barrier=80, monitoring=12, rebate=1),
        MODEL,
    ),
    "touch": (
        gm.Touch(
            expiry=1,
            knock="in",
            lower_barrier=80,
            upper_barrier=125,
            monitoring="continuous",
            cash_paid="at_hit",
        ),
        MODEL,
    ),
    "lookback": (gm.Lookback(**OPTION | {"strike": "floating"}, monitoring="continuous"), MODEL),
    "basket": (gm.Basket(**OPTION, weights=[0.5, 0.5]), PAIR),
    "forward_start": (gm.ForwardStart(type="call", start=0.4, expiry=1), MODELS["curves"]),
    "cliquet": (
        gm.Cliquet(expiry=1, resets=4, local_floor=-0.05, local_cap=0.08, global_floor=0),
        HESTON,
    ),
    "autocallable": (
        gm.Autocallable(
            expiry=2,
            initial_levels=[100, 90],
            observations=8,
            coupon=0.02,
            coupon_barrier=0.8,
            knock_in_barrier=0.6,
        ),
        PAIR,
    ),
    "bermudan": (gm.Bermudan(**OPTION, exercise=5), MODEL),
    "swing": (gm.Swing(**OPTION, exercise=5, rights=2), MODEL),
    "tarf": (gm.TargetRedemptionForward(strike=98, target=20, fixings=12, expiry=1), MODEL),
    "callable_note": (
        gm.CallableNote(
            expiry=1,
            initial_levels=100,
            observations=4,
            call_dates=[0.5],
            coupon=0.03,
            coupon_barrier=0.8,
            knock_in_barrier=0.7,
        ),
        MODEL,
    ),
    "doss": (CALL, gm.MeanRevertingLognormal(spot=100, kappa=2, theta=110, vol=0.3)),
    **{name: (WORST, model) for name, model in MODELS.items() if name not in ("curves", "heston")},
}
