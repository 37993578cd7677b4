"""Compound Poisson jumps in the log spot, and Merton's model."""

from typing import Annotated

from gpumc.graph.functions import exp, poisson_quantile, sqrt
from gpumc.graph.node import Node, as_node
from gpumc.models.curve import VOL
from gpumc.models.model import Model, Move, Step
from gpumc.terms.annotations import NonNegative

MOST_JUMPS = 30  # expected in a step; the search for the count starts from exp(-mean)


class Jumps(Model):
    """Jumps arrive at `jump_intensity` a year, and each adds a normal to the log spot."""

    jump_intensity: NonNegative
    jump_mean: float
    jump_vol: NonNegative

    _jumps = True

    def _longest_step(self) -> float:
        return MOST_JUMPS / max(self.jump_intensity, 1e-3)

    def _jump(self, step: Step) -> Node:
        """The step's jumps, less the drift that compensates them."""
        expected = self.jump_intensity * step.dt
        count = poisson_quantile(expected, step.normal())
        size = count * self.jump_mean + sqrt(count) * self.jump_vol * step.normal()
        return size - expected * (exp(self.jump_mean + 0.5 * self.jump_vol**2) - 1)


class Merton(Jumps):
    """Black-Scholes with lognormal jumps, stepped exactly.

    Jumps arrive at `jump_intensity` a year. The log of each has mean `jump_mean` and standard
    deviation `jump_vol`. The drift is compensated, so the forward is that of `BlackScholes`.
    """

    vol: Annotated[float, VOL]

    def _advance(self, state: list[Node], step: Step) -> Move:
        scale = self.vol * sqrt(step.dt)
        drift = self._carry(step.start, step.end) - 0.5 * scale * scale
        return Move(step.gaussian(state, [self._jump(step) + drift], [scale]), [scale * scale])

    def _vols(self) -> list[Node]:
        return [as_node(self.vol)]
