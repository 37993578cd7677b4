"""Brownian motion on a gamma clock."""

from typing import Annotated

from gpumc.errors import InputError
from gpumc.graph.functions import gamma_variate, log, maximum, sqrt
from gpumc.graph.node import ZERO, Node
from gpumc.models.curve import VOL
from gpumc.models.model import Model, Move, Step
from gpumc.terms.annotations import Positive


class VarianceGamma(Model):
    """The log spot moves by theta G + sigma W(G), where G has mean t and variance nu t.

    The drift is compensated, and each step is exact.
    """

    sigma: Annotated[float, VOL]
    nu: Positive
    theta: float

    _jumps = True

    def check(self) -> None:
        super().check()
        if (tilt := self.nu * (self.theta + self.sigma**2 / 2)) >= 1:
            raise InputError(
                f"nu (theta + sigma^2 / 2) must be below 1 for the forward to exist, got {tilt:g}; "
                "lower nu, theta or sigma"
            )

    def _advance(self, state: list[Node], step: Step) -> Move:
        score, shape = step.normal(), maximum(step.dt / self.nu, 1e-12)
        clock = self.nu * gamma_variate(shape, step.normal(), step.normal())
        compensator = log(1 - self.nu * (self.theta + 0.5 * self.sigma**2)) / self.nu
        drift = self._carry(step.start, step.end) + compensator * step.dt
        shock = self.theta * clock + self.sigma * sqrt(clock) * score
        return Move([state[0] + (drift + shock)], [ZERO])

    def _vols(self) -> list[Node]:
        return [sqrt(self.sigma**2 + self.nu * self.theta**2)]

    def _vega(self) -> tuple[str, int]:
        return "sigma", 1
