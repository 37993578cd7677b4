"""Compound Poisson jumps in the log spot, and Merton's model."""

from typing import Any

from gpumc.graph.functions import exp, maximum, poisson_quantile, sqrt
from gpumc.graph.node import Node
from gpumc.models.equity import AssetStep, EquityModel, Move
from gpumc.models.model import PerAsset, Size, Vol

MOST_JUMPS = 30  # expected in a step; the search for the count starts from exp(-mean)


class Jumps(EquityModel):
    """Jumps arrive at `jump_intensity` a year, and each adds a normal to the log spot."""

    jump_intensity: Size
    jump_mean: PerAsset
    jump_vol: Size


def jump(model: Any, step: AssetStep) -> Node:
    """The step's jumps, less the drift that compensates them."""
    step.shorten(MOST_JUMPS / maximum(model.jump_intensity, 1e-3))
    expected: Node = model.jump_intensity * step.dt
    count = poisson_quantile(expected, step.normal())
    size: Node = count * model.jump_mean + sqrt(count) * model.jump_vol * step.normal()
    return size - expected * (exp(model.jump_mean + 0.5 * model.jump_vol**2) - 1)


class Merton(Jumps):
    """Black-Scholes with lognormal jumps, stepped exactly. Each asset jumps on its own.

    The drift is compensated, so the forward is that of `BlackScholes`. It also takes the fields of
    `EquityModel`.

    Args:
        vol: Of the diffusion.
        jump_intensity: The mean number of jumps a year.
        jump_mean, jump_vol: The mean and the standard deviation of a jump in the log spot.

    >>> model = gm.Merton(spot=100, vol=0.2, jump_intensity=1, jump_mean=-0.1, jump_vol=0.15)
    """

    vol: Vol

    def advance(self: Any, step: AssetStep) -> Move:
        return step.lognormal(self.vol * sqrt(step.dt), jump(self, step))
