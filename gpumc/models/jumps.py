"""Compound Poisson jumps in the log spot, and Merton's model."""

from typing import Annotated

from gpumc.graph.functions import exp, maximum, poisson_quantile, sqrt
from gpumc.graph.node import Node, as_node
from gpumc.market.curve import VOL
from gpumc.models.model import Model
from gpumc.models.process import Move, Process, Step, process_of
from gpumc.terms.annotations import NonNegative

MOST_JUMPS = 30  # expected in a step; the search for the count starts from exp(-mean)


class Jumps(Model):
    """Jumps arrive at `jump_intensity` a year, and each adds a normal to the log spot."""

    jump_intensity: NonNegative
    jump_mean: float
    jump_vol: NonNegative


class JumpProcess(Process):
    jumps = True

    def longest_step(self) -> Node:
        return MOST_JUMPS / maximum(self.model.jump_intensity, 1e-3)

    def jump(self, step: Step) -> Node:
        """The step's jumps, less the drift that compensates them."""
        expected: Node = self.model.jump_intensity * step.dt
        count = poisson_quantile(expected, step.normal())
        size: Node = (
            count * self.model.jump_mean + sqrt(count) * self.model.jump_vol * step.normal()
        )
        return size - expected * (exp(self.model.jump_mean + 0.5 * self.model.jump_vol**2) - 1)


class Merton(Jumps):
    """Black-Scholes with lognormal jumps, stepped exactly.

    Jumps arrive at `jump_intensity` a year. The log of each has mean `jump_mean` and standard
    deviation `jump_vol`. The drift is compensated, so the forward is that of `BlackScholes`.
    """

    vol: Annotated[float, VOL]


@process_of.register(Merton)
class MertonProcess(JumpProcess):
    def advance(self, state: list[Node], step: Step) -> Move:
        scale = self.model.vol * sqrt(step.dt)
        drift = self.carry(step.start, step.end) - 0.5 * scale * scale
        return Move(step.gaussian(state, [self.jump(step) + drift], [scale]), [scale * scale])

    def vols(self) -> list[Node]:
        return [as_node(self.model.vol)]
