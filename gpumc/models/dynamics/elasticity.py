"""Models whose diffusion is a power of the spot: CEV and SABR."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

from gpumc.graph.functions import exp, log, maximum, sqrt
from gpumc.graph.node import Node, Real
from gpumc.models.equity import AssetStep, EquityModel, Move
from gpumc.models.model import Cosine, Numbers, Size, count_assets, per_asset
from gpumc.models.schemes.quadratic_exponential import TINY, absorbed_step
from gpumc.terms.assets import EachAsset
from gpumc.terms.kinds import Number, shown
from gpumc.terms.stack import Faults, rule


class Elastic(EquityModel):
    """The base of the models that have an elasticity. Each step matches the mean and the variance,
    so the forward is exact and the spot can reach its floor but not pass it."""

    beta: Annotated[Numbers, per_asset(Number(0, 1))]
    absorbed: ClassVar[bool] = True


def _lognormal_vol(model: Any, sigma: Real) -> Node:
    shift = getattr(model, "shift", None)
    return sigma * exp((model.beta - 1) * log(model.spot if shift is None else model.spot + shift))


def _diffused(model: Any, step: AssetStep, integrated: Node) -> Move:
    """`integrated` is the integral of the squared vol over the step."""
    scale = _lognormal_vol(model, 1.0) ** 2 * exp((model.beta - 1) * step.growth)
    variance = scale * integrated * exp(2 * model.beta * log(maximum(step.level, TINY)))
    return Move(absorbed_step(step.level, variance, step.driver), variance)


class CEV(Elastic):
    """dS = (rate - dividend_yield) S dt + sigma S^beta dW, absorbed at zero.

    It also takes the fields of `EquityModel`.

    Args:
        sigma: The scale of the diffusion. The lognormal vol today is sigma spot^(beta - 1).
        beta: The elasticity, from 0 to 1.

    >>> model = gm.CEV(spot=100, sigma=2, beta=0.5)
    """

    sigma: Size
    vega_field: ClassVar[str] = "sigma"

    def advance(self: Any, step: AssetStep) -> Move:
        step.refine(256, 128)
        return _diffused(self, step, self.sigma**2 * step.dt)

    def typical_vol(self: Any) -> Real:
        return _lognormal_vol(self, self.sigma)


class SABR(Elastic):
    """dS = (rate - dividend_yield) S dt + a (S + shift)^beta dW and da = nu a dB.

    It also takes the fields of `EquityModel`.

    Args:
        alpha: The value of a today.
        beta: The elasticity, from 0 to 1.
        nu: The vol of a.
        rho: The correlation of W and B.
        shift: The spot may fall to -shift, where it is absorbed. By default that is at zero.

    >>> model = gm.SABR(spot=0.01, alpha=0.05, beta=0.5, nu=0.4, rho=-0.3, shift=0.02)
    """

    spot: Annotated[Numbers, per_asset(Number())]
    alpha: Size
    nu: Size
    rho: Cosine
    shift: Annotated[Any, EachAsset(Number(0), 0, True)] = None
    vega_field: ClassVar[str] = "alpha"

    @rule
    def _starts_above_its_floor(self: Any) -> Faults:
        each = (
            c if type(c) is tuple else [c] * count_assets(self.spot)
            for c in (self.spot, self.shift)
        )
        for spot, shift in zip(*each, strict=False):
            bound = "positive" if shift is None else "above -shift"
            yield (
                spot + (0 if shift is None else shift) <= 0,
                lambda row, spot=spot, bound=bound: f"spot must be {bound}, got {shown(spot[row])}",  # type: ignore[misc]
            )

    def initial_factors(self: Any) -> Sequence[Real]:
        return [self.alpha]

    def advance(self: Any, step: AssetStep) -> Move:
        step.refine(256 * maximum(1, self.nu**2), 256)
        (vol,), spread = step.factors, self.nu * sqrt(step.dt)
        shock = self.rho * step.driver + sqrt(1 - self.rho**2) * step.normal()
        move = _diffused(self, step, vol * vol * (step.dt * exp(0.5 * spread**2)))
        return move._replace(factors=[vol * exp(spread * shock - 0.5 * spread**2)])

    def typical_vol(self: Any) -> Real:
        return _lognormal_vol(self, self.alpha)
