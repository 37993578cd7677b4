"""QuantLib's Monte Carlo engines. They use one core, so a process runs on each."""

import atexit
import functools
import multiprocessing
from typing import Any

import QuantLib as ql

from bench import workloads as w
from gpumc.engine.runners import usable_cores

NAME = "QuantLib"
DAYS = 252  # of a year, so that fixings fall on whole days


def _option(name: str, paths: int, steps: int, seed: int) -> Any:
    today = ql.Settings.instance().evaluationDate = ql.Date(4, 1, 2027)
    count, end = ql.Actual365Fixed(), today + DAYS
    scale = 365 / DAYS  # rates and variances per calendar year
    rates, yields = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r * scale, count)) for r in (w.RATE, 0)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(w.SPOT))
    vols = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), w.VOL * scale**0.5, count)
    )
    process, expiry = (
        ql.BlackScholesMertonProcess(spot, yields, rates, vols),
        ql.EuropeanExercise(end),
    )
    call, run = (
        ql.PlainVanillaPayoff(ql.Option.Call, w.STRIKE),
        {"requiredSamples": paths, "seed": seed},
    )
    option = ql.VanillaOption(call, expiry)
    if name == "european":
        engine = ql.MCEuropeanEngine(process, "pr", timeSteps=1, **run)
    elif name == "heston":
        dynamics = (
            x * scale for x in (w.V0, w.KAPPA, w.THETA, w.XI)
        )  # by default, Andersen's scheme
        engine = ql.MCEuropeanHestonEngine(
            ql.HestonProcess(rates, yields, spot, *dynamics, w.RHO), "pr", timeSteps=steps, **run
        )
    elif name == "barrier":
        option = ql.BarrierOption(ql.Barrier.UpOut, w.BARRIER, 0, call, expiry)
        engine = ql.MCBarrierEngine(process, "pr", timeSteps=steps, isBiased=True, **run)
    elif name == "bermudan":
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Put, w.STRIKE), ql.AmericanExercise(today, end)
        )
        training = min(max(paths // 8, 2**12), 2**14)
        engine = ql.MCAmericanEngine(
            process, "pr", timeSteps=steps, polynomOrder=3, nCalibrationSamples=training, **run
        )
    else:
        fixings = [today + day for day in range(1, DAYS + 1)]
        option = ql.DiscreteAveragingAsianOption(
            ql.Average.Arithmetic, 0.0, 0, fixings, call, expiry
        )
        run = run if paths else {"requiredTolerance": steps, "seed": seed, "controlVariate": True}
        engine = ql.MCDiscreteArithmeticAPEngine(process, "pr", brownianBridge=False, **run)
    option.setPricingEngine(engine)
    return option


def _trade(name: str, paths: int, steps: int, seed: int) -> Any:
    return _option(name, paths, steps, seed).NPV()


def small_call(paths: int) -> Any:
    """A function that prices one European again, with its objects already made."""
    option = _option("european", paths, 1, 1)
    return lambda: (option.recalculate(), option.NPV())


@functools.cache
def _pool() -> Any:
    pool = multiprocessing.get_context("spawn").Pool(usable_cores())
    atexit.register(pool.terminate)
    return pool


def _spread(name: str, paths: int, steps: float, precision: str) -> float:
    cores = usable_cores()
    return (
        sum(_pool().starmap(_trade, [(name, paths // cores, steps, 1 + i) for i in range(cores)]))
        / cores
    )


european, asian, barrier, heston, bermudan = (
    functools.partial(_spread, name)
    for name in ("european", "asian", "barrier", "heston", "bermudan")
)


def asian_to(tolerance: float) -> float:
    """With its geometric control. Its own tolerance is on the standard error of one process."""
    return _spread("asian", 0, tolerance / 1.96 * usable_cores() ** 0.5, "float64")


def heston_fit(dax: dict[str, Any]) -> float:
    """The sum of squared errors in vol points, with the settings of QuantLib's own DAX test."""
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    dates = [today + days for days in (0, *dax["days"])]
    rates = ql.YieldTermStructureHandle(
        ql.ZeroCurve(dates, [dax["zero_rates"][0], *dax["zero_rates"]], count)
    )
    none = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, count))
    spot = ql.QuoteHandle(ql.SimpleQuote(dax["spot"]))
    model = ql.HestonModel(ql.HestonProcess(rates, none, spot, 0.1, 1.0, 0.1, 0.5, -0.5))
    engine, helpers = ql.AnalyticHestonEngine(model, 64), []
    for days, row in zip(dax["days"], dax["vols"], strict=True):
        for strike, vol in zip(dax["strikes"], row, strict=True):
            terms = ql.Period(days, ql.Days), ql.NullCalendar(), dax["spot"], strike
            quote, error = (
                ql.QuoteHandle(ql.SimpleQuote(vol)),
                ql.BlackCalibrationHelper.ImpliedVolError,
            )
            helpers.append(ql.HestonModelHelper(*terms, quote, rates, none, error))
            helpers[-1].setPricingEngine(engine)
    model.calibrate(
        helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8)
    )
    return sum((100 * helper.calibrationError()) ** 2 for helper in helpers)
