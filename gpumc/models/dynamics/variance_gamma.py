"""Brownian motion on a gamma clock."""

from typing import Annotated, Any, ClassVar

from gpumc.graph.functions import gamma_variate, log, maximum, sqrt
from gpumc.graph.node import ZERO, Real
from gpumc.models.equity import AssetStep, EquityModel, Move
from gpumc.models.model import Numbers, PerAsset, Vol, count_assets, per_asset
from gpumc.terms.kinds import Number
from gpumc.terms.stack import Faults, rule


class VarianceGamma(EquityModel):
    """The log spot moves by theta G + sigma W(G), where the clock G has mean t and variance nu t.

    The drift is compensated, and each step is exact. It also takes the fields of `EquityModel`.
    Each asset has a clock of its own.

    >>> model = gm.VarianceGamma(spot=100, sigma=0.2, nu=0.3, theta=-0.15)
    """

    sigma: Vol
    nu: Annotated[Numbers, per_asset(Number(0, strict=True))]
    theta: PerAsset
    vega_field: ClassVar[str] = "sigma"

    @rule
    def _forward_exists(self: Any) -> Faults:
        columns, assets = (self.sigma, self.nu, self.theta), count_assets(self.spot)
        each = (column if type(column) is tuple else [column] * assets for column in columns)
        for sigma, nu, theta in zip(*each, strict=False):
            tilt = nu * (theta + sigma**2 / 2)
            yield (
                tilt >= 1,
                lambda row, tilt=tilt: (  # type: ignore[misc]
                    "nu (theta + sigma^2 / 2) must be below 1 for the forward to exist, got "
                    f"{tilt[row]:g}; lower nu, theta or sigma"
                ),
            )

    def advance(self: Any, step: AssetStep) -> Move:
        if step.assets > 1 or self.rate_correlation is not None:
            step.refine(32, 16)  # the drivers' joint law on separate clocks depends on the step
        shape = maximum(step.dt / self.nu, 1e-12)
        clock = self.nu * gamma_variate(shape, step.normal(), step.normal())
        compensator = log(1 - self.nu * (self.theta + 0.5 * self.sigma**2)) / self.nu
        shock = self.theta * clock + self.sigma * sqrt(clock) * step.driver
        return Move(compensator * step.dt + shock, ZERO, (), True)

    def typical_vol(self: Any) -> Real:
        return sqrt(self.sigma**2 + self.nu * self.theta**2)
