"""Brownian motion on a gamma clock."""

from typing import Annotated, Any

from gpumc.graph.functions import gamma_variate, log, maximum, sqrt
from gpumc.graph.node import ZERO, Node
from gpumc.market.curve import VOL
from gpumc.models.model import Model
from gpumc.models.process import Move, Process, Step, process_of
from gpumc.terms.annotations import Positive
from gpumc.terms.stack import Faults, rule


class VarianceGamma(Model):
    """The log spot moves by theta G + sigma W(G), where G has mean t and variance nu t.

    The drift is compensated, and each step is exact.
    """

    sigma: Annotated[float, VOL]
    nu: Positive
    theta: float

    @rule
    def _forward_exists(self: Any) -> Faults:
        tilt = self.nu * (self.theta + self.sigma**2 / 2)
        yield (
            tilt >= 1,
            lambda row: (
                "nu (theta + sigma^2 / 2) must be below 1 for the forward to exist, got "
                f"{tilt[row]:g}; lower nu, theta or sigma"
            ),
        )


@process_of.register(VarianceGamma)
class VarianceGammaProcess(Process):
    jumps = True
    vega = "sigma", 1

    def advance(self, state: list[Node], step: Step) -> Move:
        score, shape = step.normal(), maximum(step.dt / self.model.nu, 1e-12)
        clock = self.model.nu * gamma_variate(shape, step.normal(), step.normal())
        compensator = (
            log(1 - self.model.nu * (self.model.theta + 0.5 * self.model.sigma**2)) / self.model.nu
        )
        drift = self.carry(step.start, step.end) + compensator * step.dt
        shock = self.model.theta * clock + self.model.sigma * sqrt(clock) * score
        return Move([state[0] + (drift + shock)], [ZERO])

    def vols(self) -> list[Node]:
        return [sqrt(self.model.sigma**2 + self.model.nu * self.model.theta**2)]
