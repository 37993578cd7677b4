"""Models whose diffusion is a power of the spot: CEV and SABR."""

from typing import Annotated

from gpumc.graph.functions import exp, exprel, log, maximum, sqrt
from gpumc.graph.node import ONE, Node, Real, as_node
from gpumc.models.model import Model
from gpumc.models.process import Move, Process, Resolution, Step, process_of
from gpumc.models.schemes.quadratic_exponential import TINY, absorbed_step
from gpumc.terms.annotations import NonNegative
from gpumc.terms.kinds import Number


class Elastic(Model):
    """The base of the models that have an elasticity."""

    beta: Annotated[float, Number(0, 1)]


class ElasticProcess(Process):
    """The state is spot / today's spot. Each step matches its mean and variance, so the forward is
    exact and the spot can reach zero but not pass it."""

    logarithmic = False

    def resolution(self) -> Resolution:
        return Resolution(256, 128)

    def start(self) -> list[Node]:
        return [ONE]

    def spots(self, state: list[Node]) -> list[Node]:
        return [self.model.spot * state[0]]

    def lognormal_vol(self, sigma: Real) -> Node:
        return sigma * exp((self.model.beta - 1) * log(self.model.spot))

    def diffuse(self, level: Node, integrated: Node, score: Node, step: Step) -> Move:
        """`integrated` is the integral of the squared vol over the step."""
        carry = self.carry(step.start, step.end)
        scale = self.lognormal_vol(1.0) ** 2 * exp((self.model.beta - 1) * carry)
        variance = scale * integrated * exp(2 * self.model.beta * log(maximum(level, TINY)))
        moved = absorbed_step(level, variance, score)
        growth = carry * exprel(carry)  # a factor near one would round the same way on every step
        return Move([moved + moved * growth], [variance * self.model.spot**2])


class CEV(Elastic):
    """dS = (rate - dividend_yield) S dt + sigma S^beta dW, absorbed at zero; beta is in [0, 1]."""

    sigma: NonNegative


@process_of.register(CEV)
class CEVProcess(ElasticProcess):
    vega = "sigma", 1

    def advance(self, state: list[Node], step: Step) -> Move:
        return self.diffuse(state[0], self.model.sigma**2 * step.dt, step.normal(), step)

    def vols(self) -> list[Node]:
        return [self.lognormal_vol(self.model.sigma)]


class SABR(Elastic):
    """dS = (rate - dividend_yield) S dt + a S^beta dW and da = nu a dB, with a = alpha today.

    W and B have correlation `rho`. The spot is absorbed at zero.
    """

    alpha: NonNegative
    nu: NonNegative
    rho: Annotated[float, Number(-1, 1)]


@process_of.register(SABR)
class SABRProcess(ElasticProcess):
    vega = "alpha", 1

    def resolution(self) -> Resolution:
        return Resolution(256 * maximum(1, self.model.nu**2), 256)

    def start(self) -> list[Node]:
        return [ONE, as_node(self.model.alpha)]

    def advance(self, state: list[Node], step: Step) -> Move:
        (level, vol), score, spread = state, step.normal(), self.model.nu * sqrt(step.dt)
        shock = self.model.rho * score + sqrt(1 - self.model.rho**2) * step.normal()
        move = self.diffuse(level, vol * vol * (step.dt * exp(0.5 * spread**2)), score, step)
        return Move([*move.state, vol * exp(spread * shock - 0.5 * spread**2)], move.variances)

    def factors(self, state: list[Node]) -> list[Node]:
        return [state[1]]

    def vols(self) -> list[Node]:
        return [self.lognormal_vol(self.model.alpha)]
