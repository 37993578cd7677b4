"""Black-Scholes prices and Greeks from QuantLib. Nothing here calls gpumc."""

from collections.abc import Callable
from typing import Any

import QuantLib as ql

TODAY = ql.Date(15, 1, 2026)
Row = dict[str, Any]


def _process(spot: float, vol: float, rate: float, dividend_yield: float) -> Any:
    ql.Settings.instance().evaluationDate = TODAY
    basis = ql.Actual365Fixed()
    yields, rates = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, basis)) for x in (dividend_yield, rate)
    )
    vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, basis))
    return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), yields, rates, vols)


def value(row: Row) -> float:
    """Of a book's row, whose expiry is a whole number of days. Monitoring is continuous."""
    process = _process(row["spot"], row["vol"], row.get("rate", 0), row.get("dividend_yield", 0))
    side = ql.Option.Call if row["type"] == "call" else ql.Option.Put
    expiry = TODAY + round(365 * row["expiry"])
    end, product, strike = ql.EuropeanExercise(expiry), row["product"], row["strike"]
    if product == "lookback":
        payoff = ql.FloatingTypePayoff(side)
        option = ql.ContinuousFloatingLookbackOption(row["running_extremum"], payoff, end)
        engine = ql.AnalyticContinuousFloatingLookbackEngine(process)
    elif product == "barrier":
        way = "Down" if "lower_barrier" in row else "Up"
        kind = getattr(ql.Barrier, way + row["knock"].title())
        level = row.get("lower_barrier") or row["upper_barrier"]
        option = ql.BarrierOption(kind, level, 0, ql.PlainVanillaPayoff(side, strike), end)
        engine = ql.AnalyticBarrierEngine(process)
    elif product == "american":
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(side, strike), ql.AmericanExercise(TODAY, expiry)
        )
        engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
    else:
        cash = ql.CashOrNothingPayoff(side, strike, 1)
        option = ql.VanillaOption(
            cash if product == "digital" else ql.PlainVanillaPayoff(side, strike), end
        )
        engine = ql.AnalyticEuropeanEngine(process)
    option.setPricingEngine(engine)
    return float(option.NPV())


def measures(row: Row, price: Callable[[Row], float] = value) -> dict[str, float]:
    """The price and five Greeks. Theta comes from the pricing equation, which needs no dates."""

    def moved(field: str, by: float) -> float:
        return price(row | {field: row.get(field, 0) + by})

    centre, h = price(row), 1e-3 * row["spot"] * row["vol"] * row["expiry"] ** 0.5
    up, down, rate = moved("spot", h), moved("spot", -h), row.get("rate", 0)
    delta, gamma = (up - down) / (2 * h), (up - 2 * centre + down) / h**2
    drift = (rate - row.get("dividend_yield", 0)) * row["spot"] * delta
    theta = rate * centre - drift - 0.5 * (row["vol"] * row["spot"]) ** 2 * gamma
    exercised = (
        row["product"] == "american" and abs(centre - abs(row["spot"] - row["strike"])) < 1e-7
    )
    return {
        "price": centre,
        "delta": delta,
        "gamma": gamma,
        "vega": (moved("vol", 1e-4) - moved("vol", -1e-4)) / 2e-4,
        "theta": 0.0 if exercised else theta,
        "rho": (moved("rate", 1e-4) - moved("rate", -1e-4)) / 2e-4,
    }
