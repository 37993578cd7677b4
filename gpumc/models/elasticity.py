"""Models whose diffusion is a power of the spot: CEV and SABR."""

from typing import Annotated

from gpumc.graph.functions import exp, log, maximum, sqrt
from gpumc.graph.node import ONE, Node, Real, as_node
from gpumc.models.model import Model, Move, Resolution, Step
from gpumc.models.quadratic_exponential import TINY, absorbed_step
from gpumc.terms.annotations import NonNegative
from gpumc.terms.kinds import Number


class Elastic(Model):
    """The state is spot / today's spot. Each step matches its mean and variance, so the forward is
    exact and the spot can reach zero but not pass it."""

    beta: Annotated[float, Number(0, 1)]

    _logarithmic = False

    def _resolution(self) -> Resolution:
        return Resolution(256, 128)

    def _start(self) -> list[Node]:
        return [ONE]

    def _spots(self, state: list[Node]) -> list[Node]:
        return [self.spot * state[0]]

    def _lognormal_vol(self, sigma: Real) -> Node:
        return sigma * exp((self.beta - 1) * log(self.spot))

    def _diffuse(self, level: Node, integrated: Node, score: Node, step: Step) -> Move:
        """`integrated` is the integral of the squared vol over the step."""
        carry = self._carry(step.start, step.end)
        scale = self._lognormal_vol(1.0) ** 2 * exp((self.beta - 1) * carry)
        variance = scale * integrated * exp(2 * self.beta * log(maximum(level, TINY)))
        moved = absorbed_step(level, variance, score) * exp(carry)
        return Move([moved], [variance * self.spot**2])


class CEV(Elastic):
    """dS = (rate - dividend_yield) S dt + sigma S^beta dW, absorbed at zero; beta is in [0, 1]."""

    sigma: NonNegative

    def _advance(self, state: list[Node], step: Step) -> Move:
        return self._diffuse(state[0], self.sigma**2 * step.dt, step.normal(), step)

    def _vols(self) -> list[Node]:
        return [self._lognormal_vol(self.sigma)]

    def _vega(self) -> tuple[str, int]:
        return "sigma", 1


class SABR(Elastic):
    """dS = (rate - dividend_yield) S dt + a S^beta dW and da = nu a dB, with a = alpha today.

    W and B have correlation `rho`. The spot is absorbed at zero.
    """

    alpha: NonNegative
    nu: NonNegative
    rho: Annotated[float, Number(-1, 1)]

    def _resolution(self) -> Resolution:
        return Resolution(256 * max(1.0, self.nu**2), 256)

    def _start(self) -> list[Node]:
        return [ONE, as_node(self.alpha)]

    def _advance(self, state: list[Node], step: Step) -> Move:
        (level, vol), score, spread = state, step.normal(), self.nu * sqrt(step.dt)
        shock = self.rho * score + sqrt(1 - self.rho**2) * step.normal()
        move = self._diffuse(level, vol * vol * (step.dt * exp(0.5 * spread**2)), score, step)
        return Move([*move.state, vol * exp(spread * shock - 0.5 * spread**2)], move.variances)

    def _factors(self, state: list[Node]) -> list[Node]:
        return [state[1]]

    def _vols(self) -> list[Node]:
        return [self._lognormal_vol(self.alpha)]

    def _vega(self) -> tuple[str, int]:
        return "alpha", 1
