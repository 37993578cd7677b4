"""Geometric Brownian motion."""

from typing import Any

from gpumc.graph.functions import maximum, sqrt
from gpumc.graph.node import Real
from gpumc.market.curve import Vols, integral, level
from gpumc.models.equity import AssetStep, EquityModel, Move
from gpumc.models.process import TODAY
from gpumc.terms.traced import TracedKnots


class BlackScholes(EquityModel):
    """dS = (rate - dividend_yield) S dt + vol S dW, stepped exactly.

    It also takes the fields of `EquityModel`.

    Args:
        vol: A year's standard deviation of the log spot, as a number or a curve.

    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    """

    vol: Vols

    def advance(self: Any, step: AssetStep) -> Move:
        if isinstance(self.vol, TracedKnots):
            return step.lognormal(sqrt(maximum(integral(self.vol, step.start, step.end, 2), 0)))
        return step.lognormal(self.vol * sqrt(step.dt))

    def typical_vol(self) -> Real:
        return level(self.vol, TODAY)
