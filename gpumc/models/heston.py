"""Heston's stochastic variance, with and without jumps."""

from collections.abc import Sequence
from typing import Annotated, TypeAlias

from gpumc.graph.functions import exp, exprel, maximum, sqrt
from gpumc.graph.node import Node, as_node
from gpumc.models.correlation import Correlation, dot, traced_root
from gpumc.models.jumps import Jumps
from gpumc.models.model import Model, Move, PerAsset, Resolution, Step, check_correlation, per_asset
from gpumc.models.quadratic_exponential import quadratic_exponential
from gpumc.terms.kinds import Number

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

    def check(self) -> None:
        super().check()
        check_correlation(self.correlation, self._assets)

    def _per_asset(self) -> Sequence[str]:
        return "v0", "kappa", "theta", "xi", "rho"

    def _resolution(self) -> Resolution:
        speed = max(8 * max(self._each(self.kappa)), 16 * max(self._each(self.xi)))
        return Resolution(max(32, speed) * (2 if self._assets > 1 else 1), 32)

    def _start(self) -> list[Node]:
        return [*super()._start(), *map(as_node, self._each(self.v0))]

    def _advance(self, state: list[Node], step: Step) -> Move:
        n, dt = self._assets, step.dt
        first = [step.normal() for _ in range(n)]
        root = traced_root(self.correlation, n)
        parameters = zip(*(self._each(getattr(self, f)) for f in self._per_asset()), strict=True)
        logs, variances, integrals = [], [], []
        for asset, (_, kappa, theta, xi, rho) in enumerate(parameters):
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
            logs.append(state[asset] + (self._carry(step.start, step.end, asset) + shock))
            variances.append(new.value)
            integrals.append(integral)
        return Move(logs + variances, integrals)

    def _factors(self, state: list[Node]) -> list[Node]:
        return [sqrt(v) for v in state[self._assets :]]

    def _vols(self) -> list[Node]:
        levels = zip(self._each(self.v0), self._each(self.theta), strict=True)
        return [sqrt(0.5 * (v0 + theta)) for v0, theta in levels]

    def _vega(self) -> tuple[str, int]:
        return "v0", 2


class Bates(Jumps, Heston):
    """`Heston` with the jumps of `Merton`. Each asset jumps on its own."""

    def _advance(self, state: list[Node], step: Step) -> Move:
        move = super()._advance(state, step)
        for asset in range(self._assets):
            move.state[asset] += self._jump(step)
        return move
