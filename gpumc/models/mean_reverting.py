"""The mean-reverting lognormal process, by Doss's transformation."""

from typing import Annotated, Literal

from gpumc.errors import InputError
from gpumc.graph.functions import exp, exprel, sqrt
from gpumc.graph.node import Node, Real, as_node
from gpumc.models.curve import VOL
from gpumc.models.model import Model, Move, Resolution, Step
from gpumc.terms.annotations import NonNegative


class MeanRevertingLognormal(Model):
    """dX = kappa (theta - X) dt + vol X dW, which stays positive at any step. `rate` discounts.

    X exp(-vol W) follows an ordinary differential equation. "doss" solves it exactly with W linear
    over the step. "doss_implicit" takes an implicit Euler step, and "doss_mixed" takes one with W
    at the middle of the step.
    """

    kappa: NonNegative
    theta: NonNegative
    vol: Annotated[float, VOL]
    scheme: Literal["doss", "doss_implicit", "doss_mixed"] = "doss"

    def check(self) -> None:
        if self.dividend_yield != 0:
            raise InputError("dividend_yield has no effect on this process; leave it out")

    def _resolution(self) -> Resolution:
        return Resolution(max(32, 16 * self.kappa) * (1 if self.scheme == "doss" else 16), 32)

    def _start(self) -> list[Node]:
        return [as_node(self.spot)]

    def _advance(self, state: list[Node], step: Step) -> Move:
        shock = self.vol * sqrt(step.dt) * step.normal()
        decay, inflow = (
            (self.kappa + 0.5 * self.vol**2) * step.dt,
            self.kappa * self.theta * step.dt,
        )
        if self.scheme == "doss":
            new = state[0] * exp(shock - decay) + inflow * exprel(shock - decay)
        else:
            arrived = inflow * exp(0.5 * shock) if self.scheme == "doss_mixed" else inflow
            new = (state[0] * exp(shock) + arrived) / (1 + decay)
        return Move([new], [self.vol**2 * step.dt])

    def _spots(self, state: list[Node]) -> list[Node]:
        return state

    def _vols(self) -> list[Node]:
        return [as_node(self.vol)]

    def _forwards(self, time: Real) -> list[Node] | None:
        return None
