"""Heston's stochastic variance, with and without jumps."""

from collections.abc import Sequence
from typing import Any, ClassVar

from gpumc.graph.functions import exp, exprel, maximum, sqrt
from gpumc.graph.node import ONE, Real
from gpumc.models.dynamics.jumps import Jumps, jump
from gpumc.models.equity import AssetStep, EquityModel, Move
from gpumc.models.model import Cosine, Size
from gpumc.models.schemes.quadratic_exponential import quadratic_exponential


class Variance(EquityModel):
    """The base of the models that have Heston's variance."""

    v0: Size
    kappa: Size
    theta: Size
    xi: Size
    rho: Cosine

    def initial_factors(self: Any) -> Sequence[Real]:
        return [self.v0]


def heston_step(model: Any, step: AssetStep, leverage: Real = ONE) -> Move:
    """Andersen's quadratic-exponential scheme, for a spot whose vol is `leverage` times root v."""
    kappa, theta, xi, rho, dt, (v,) = (
        model.kappa,
        model.theta,
        model.xi,
        model.rho,
        step.dt,
        step.factors,
    )
    step.refine(maximum(32, 8 * kappa, 16 * xi) * (2 if step.assets > 1 else 1), 32)
    # Two independent scores, turned so that the spot's own driver is the correlated one.
    other, rest = step.normal(), sqrt(1 - rho * rho)
    along, across = rho * step.driver + rest * other, rest * step.driver - rho * other
    decay, span = exp(-kappa * dt), dt * exprel(-kappa * dt)
    mean = v * decay + theta * kappa * span
    spread = v * (decay * span) + 0.5 * theta * kappa * span * span
    tilt = leverage * (rho * (1 + 0.5 * kappa * dt) - leverage * (0.25 * rho * rho * xi * dt))
    new = quadratic_exponential(mean, spread, xi, along, tilt)
    # The integral of v: its exact mean, and half a step of its surprise.
    integral = maximum(v * span + theta * (dt - span) + 0.5 * dt * (new.value - mean), 0)
    integral *= leverage * leverage
    own = (1 - rho * rho) * integral
    change = tilt * new.noise - new.log_mean_of_exp + sqrt(own) * across - 0.5 * own
    return Move(change, integral, [new.value])


class Heston(Variance):
    """dS = (rate - dividend_yield) S dt + sqrt(v) S dW; dv = kappa (theta - v) dt + xi sqrt(v) dB.

    It also takes the fields of `EquityModel`, whose `correlation` joins the W of each asset. The
    scheme is Andersen's quadratic-exponential one, with the martingale correction.

    Args:
        v0, theta: The variance today and in the long run, as a vol squared.
        kappa: The speed of reversion, a year.
        xi: The vol of the variance.
        rho: The correlation of W and B.

    >>> model = gm.Heston(spot=100, v0=0.04, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7)
    """

    vega_field: ClassVar[str] = "v0"

    def advance(self, step: AssetStep) -> Move:
        return heston_step(self, step)

    def typical_vol(self: Any) -> Real:
        return sqrt(0.5 * (self.v0 + self.theta))


class Bates(Jumps, Heston):
    """`Heston` with the jumps of `Merton`, and the parameters of both. Each asset jumps on its own.

    It also takes the fields of `EquityModel`.

    Args:
        v0, theta, kappa, xi, rho: As in `Heston`.
        jump_intensity, jump_mean, jump_vol: As in `Merton`.

    >>> variance = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.7}
    >>> model = gm.Bates(spot=100, **variance, jump_intensity=1, jump_mean=-0.1, jump_vol=0.15)
    """

    def advance(self, step: AssetStep) -> Move:
        move = heston_step(self, step)
        return move._replace(change=move.change + jump(self, step), jumps=True)
