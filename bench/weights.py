"""Weighted Monte Carlo: a million Black-Scholes paths fitted to 20 Heston vanillas."""

import numpy as np
import QuantLib as ql

import gpumc as gm
from bench.timing import at_most, race, table
from gpumc.ensembles import Ensemble, PathOptions

PATHS = 1_000_000


def heston_quotes() -> list[tuple[gm.Product, float]]:
    today = ql.Settings.instance().evaluationDate = ql.Date(4, 1, 2027)
    rates, yields = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual360())) for r in (0.05, 0)
    )
    process = ql.HestonProcess(rates, yields, ql.makeQuoteHandle(100.0), 0.04, 1.5, 0.04, 0.4, -0.6)
    engine, quotes = ql.AnalyticHestonEngine(ql.HestonModel(process)), []
    for expiry in (0.25, 0.5, 0.75, 1):
        for strike in (85, 92, 100, 108, 115):
            option = ql.VanillaOption(
                ql.PlainVanillaPayoff(ql.Option.Call, strike),
                ql.EuropeanExercise(today + int(360 * expiry)),
            )
            option.setPricingEngine(engine)
            quotes.append((gm.European(type="call", strike=strike, expiry=expiry), option.NPV()))
    return quotes


def run() -> None:
    quotes, model = heston_quotes(), gm.BlackScholes(spot=100, vol=0.22, rate=0.05)
    instruments, prices = zip(*quotes, strict=True)
    timed = race(
        {
            "payoffs": lambda: (
                Ensemble.paying(instruments, model, PathOptions(backend="cpu"), PATHS)
                .outputs(PATHS)
                .shape
            ),
            "weights": lambda: gm.reweight(model, quotes, paths=PATHS, backend="cpu").repriced,
        }
    )
    ratio, miss = (
        timed["weights"].seconds / timed["payoffs"].seconds,
        abs(np.subtract(timed["weights"].answer, prices)).max(),
    )
    rows = [
        [
            "Reweighting 10^6 paths to 20 quotes, over simulating their payoffs",
            f"{ratio:.1f}",
            at_most(ratio, 10),
        ],
        ["Its largest repricing error", f"{miss:.0e}", at_most(miss, 1e-8)],
    ]
    table(["Measure", "Value", "Target"], rows)
