"""Heston's stochastic variance, with and without jumps."""

from typing import Annotated, TypeAlias

from gpumc.graph.functions import exp, exprel, maximum, sqrt
from gpumc.graph.node import Node, as_node
from gpumc.market.correlation import Correlation, dot, traced_root
from gpumc.models.jumps import JumpProcess, Jumps
from gpumc.models.model import Model, PerAsset, correlation_faults, count_assets, per_asset
from gpumc.models.process import Move, Process, Resolution, Step, process_of
from gpumc.models.schemes.quadratic_exponential import quadratic_exponential
from gpumc.terms.kinds import Number
from gpumc.terms.stack import Faults, rule

Size: TypeAlias = Annotated[PerAsset, per_asset(Number(0))]


class Heston(Model):
    """dS = (rate - dividend_yield) S dt + sqrt(v) S dW; dv = kappa (theta - v) dt + xi sqrt(v) dB.

    W and B have correlation `rho`. For several assets the parameters may be lists, and
    `correlation` joins the W of each. The scheme is Andersen's quadratic-exponential one, with the
    martingale correction.
    """

    spot: Annotated[PerAsset, per_asset(Number(0, strict=True))]  # type: ignore[assignment]
    v0: Size
    kappa: Size
    theta: Size
    xi: Size
    rho: Annotated[PerAsset, per_asset(Number(-1, 1))]
    correlation: Correlation | None = None

    @rule
    def _correlation_fits(self) -> Faults:
        return correlation_faults(self.correlation, count_assets(self.spot))


@process_of.register(Heston)
class HestonProcess(Process):
    vega = "v0", 2

    def resolution(self) -> Resolution:
        speed = maximum(
            8 * maximum(self.each(self.model.kappa)), 16 * maximum(self.each(self.model.xi))
        )
        return Resolution(maximum(32, speed) * (2 if self.assets > 1 else 1), 32)

    def start(self) -> list[Node]:
        return [*super().start(), *map(as_node, self.each(self.model.v0))]

    def advance(self, state: list[Node], step: Step) -> Move:
        n, dt = self.assets, step.dt
        first = [step.normal() for _ in range(n)]
        root = traced_root(self.model.correlation, n)
        parameters = zip(
            *map(self.each, (self.model.kappa, self.model.theta, self.model.xi, self.model.rho)),
            strict=True,
        )
        logs, variances, integrals = [], [], []
        for asset, (kappa, theta, xi, rho) in enumerate(parameters):
            # Two independent scores, turned so that the spot's own driver is the correlated one.
            driver, other, rest = dot(root[asset], first), step.normal(), sqrt(1 - rho * rho)
            along, across = rho * driver + rest * other, rest * driver - rho * other

            v, decay, span = state[n + asset], exp(-kappa * dt), dt * exprel(-kappa * dt)
            mean = v * decay + theta * kappa * span
            spread = v * (decay * span) + 0.5 * theta * kappa * span * span
            tilt = rho * (1 + 0.5 * kappa * dt) - 0.25 * rho * rho * xi * dt
            new = quadratic_exponential(mean, spread, xi, along, tilt)

            # The integral of v: its exact mean, and half a step of its surprise.
            expected = v * span + theta * (dt - span)
            integral = maximum(expected + 0.5 * dt * (new.value - mean), 0)
            own = (1 - rho * rho) * integral
            shock = tilt * new.noise - new.log_mean_of_exp + sqrt(own) * across - 0.5 * own
            logs.append(state[asset] + (self.carry(step.start, step.end, asset) + shock))
            variances.append(new.value)
            integrals.append(integral)
        return Move(logs + variances, integrals)

    def factors(self, state: list[Node]) -> list[Node]:
        return [sqrt(v) for v in state[self.assets :]]

    def vols(self) -> list[Node]:
        levels = zip(self.each(self.model.v0), self.each(self.model.theta), strict=True)
        return [sqrt(0.5 * (v0 + theta)) for v0, theta in levels]


class Bates(Jumps, Heston):
    """`Heston` with the jumps of `Merton`. Each asset jumps on its own."""


@process_of.register(Bates)
class BatesProcess(JumpProcess, HestonProcess):
    def advance(self, state: list[Node], step: Step) -> Move:
        move = super().advance(state, step)
        for asset in range(self.assets):
            move.state[asset] += self.jump(step)
        return move
