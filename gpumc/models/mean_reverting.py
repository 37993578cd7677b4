"""The mean-reverting lognormal process, by Doss's transformation."""

from typing import Annotated, Literal

from gpumc.graph.functions import exp, exprel, maximum, sqrt
from gpumc.graph.node import Node, Real, as_node
from gpumc.market.curve import VOL
from gpumc.models.model import Model
from gpumc.models.process import Move, Process, Resolution, Step, process_of
from gpumc.terms.annotations import NonNegative
from gpumc.terms.stack import Faults, rule


class MeanRevertingLognormal(Model):
    """dX = kappa (theta - X) dt + vol X dW, which stays positive at any step. `rate` discounts.

    X exp(-vol W) follows an ordinary differential equation. "doss" solves it exactly with W linear
    over the step. "doss_implicit" takes an implicit Euler step, and "doss_mixed" takes one with W
    at the middle of the step.

    Args:
        spot: Today's value.
        rate: Continuously compounded, a year.
        dividend_yield: It has no effect on this model.
        kappa: The speed of reversion, a year.
        theta: The level that X reverts to.
        vol: A year's standard deviation of log X.
        scheme: "doss", "doss_implicit" or "doss_mixed".

    >>> model = gm.MeanRevertingLognormal(spot=50, kappa=2, theta=60, vol=0.4)
    """

    kappa: NonNegative
    theta: NonNegative
    vol: Annotated[float, VOL]
    scheme: Literal["doss", "doss_implicit", "doss_mixed"] = "doss"

    @rule
    def _has_no_yield(self) -> Faults:
        message = "dividend_yield has no effect on this process; leave it out"
        yield self.dividend_yield != 0, message


@process_of.register(MeanRevertingLognormal)
class MeanRevertingLognormalProcess(Process):
    def resolution(self) -> Resolution:
        return Resolution(
            maximum(32, 16 * self.model.kappa) * (1 if self.model.scheme == "doss" else 16), 32
        )

    def start(self) -> list[Node]:
        return [as_node(self.model.spot)]

    def advance(self, state: list[Node], step: Step) -> Move:
        shock = self.model.vol * sqrt(step.dt) * step.normal()
        decay, inflow = (
            (self.model.kappa + 0.5 * self.model.vol**2) * step.dt,
            self.model.kappa * self.model.theta * step.dt,
        )
        if self.model.scheme == "doss":
            new = state[0] * exp(shock - decay) + inflow * exprel(shock - decay)
        else:
            arrived = inflow * exp(0.5 * shock) if self.model.scheme == "doss_mixed" else inflow
            new = (state[0] * exp(shock) + arrived) / (1 + decay)
        return Move([new], [self.model.vol**2 * step.dt])

    def spots(self, state: list[Node]) -> list[Node]:
        return state

    def vols(self) -> list[Node]:
        return [as_node(self.model.vol)]

    def forwards(self, time: Real) -> list[Node] | None:
        return None
