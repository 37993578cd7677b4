"""The base of the equity models, and what one of them sees of a step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np

from gpumc.errors import InputError
from gpumc.graph.functions import log
from gpumc.graph.node import ZERO, Node, Real, as_node
from gpumc.market.correlation import Correlation
from gpumc.market.curve import RATE, VOL, Structure
from gpumc.models.model import Model, Numbers, correlation_faults, count_assets, per_asset
from gpumc.models.process import Resolution, Step, Stops
from gpumc.terms.assets import EachAsset
from gpumc.terms.columns import Knots
from gpumc.terms.kinds import SAME_DATE, Number
from gpumc.terms.series import Pairs
from gpumc.terms.stack import Faults, rule

_QUANTO = "foreign_rate", "fx_vol", "fx_correlation"


class Move(NamedTuple):
    """What a step does to one asset, before any drift of the market's.

    Args:
        change: Of the log spot, such that the spot's mean stays as it is. For a model that is
            `absorbed`, it is the new `level` instead.
        variance: Of the diffusion over the step, in the log spot or in the level.
        factors: The model's other states after the step.
        jumps: Whether the path can jump within the step.

    >>> def advance(self, step):
    ...     variance = self.vol**2 * step.dt
    ...     return gm.Move(gm.sqrt(variance) * step.driver - variance / 2, variance)
    """

    change: Real
    variance: Real
    factors: Sequence[Real] = ()
    jumps: bool = False


class AssetStep:
    """One time step of one asset, as `EquityModel.advance` sees it. All its values are traced.

    Attributes:
        start, end, dt: In years.
        spot, log_spot, factors: At the start.
        level: The spot over today's, at the start.
        growth: The market's drift of the log spot over the step, which is added afterwards.
        driver: A standard normal, correlated with the other assets' drivers.
        asset, assets: Which asset this is, and how many there are.

    >>> class Lognormal(gm.EquityModel):
    ...     vol: gm.PerAsset
    ...     def advance(self, step):
    ...         return step.lognormal(self.vol * gm.sqrt(step.dt))
    """

    def __init__(
        self, step: Step, place: tuple[int, int], values: Sequence[Node], factors: Sequence[Node]
    ) -> None:
        self._step, (self.asset, self.assets), self.factors = step, place, list(factors)
        self.start, self.end, self.dt = step.start, step.end, step.dt
        self.spot, self.level, self.driver, self.growth = values
        self.log_spot = log(self.spot)

    def normal(self) -> Node:
        """One more independent standard normal."""
        return self._step.normal()

    def lognormal(self, scale: Real, jump: Real = ZERO) -> Move:
        """The move of a log spot by `scale` times the driver, plus a compensated `jump`.

        A step made so has a known density, which gives the quietest Greeks of digitals.
        """
        scale = as_node(scale)
        drift = jump - 0.5 * scale * scale
        move = Move(drift + scale * self.driver, scale * scale, (), jump is not ZERO)
        self._step.normal_parts[as_node(move.change)] = drift, scale
        return move

    def refine(self, per_year: Real, at_least: int = 0) -> None:
        """Says that the step is not exact, and how many it needs a year and altogether."""
        self._step.resolutions.append(Resolution(per_year, at_least))

    def shorten(self, years: Real) -> None:
        """Sets a longest step, which not even `steps_per_year` can pass."""
        self._step.longest.append(as_node(years))

    def stop_at(self, times: Any) -> None:
        """Puts the times of an array field on the timeline."""
        self._step.stops.append(Stops(times))


class EquityModel(Model):
    """The base of the models of stocks, indices and currencies.

    A subclass lists its parameters as annotated fields, and writes `advance` for one asset with no
    drift. It then works for several assets, and with all the fields below. For several assets, each
    field but `rate`, `correlation` and those that start with `rate_` may be a list with an entry
    for each. Annotate a parameter of your own as `gpumc.PerAsset` to allow that too.

    Args:
        spot: Today's price.
        rate, dividend_yield: Continuously compounded; numbers or curves.
        correlation: The matrix of the assets' drivers.
        dividends, proportional_dividends: [time, cash] and [time, fraction] pairs. The spot drops
            just before that time is observed, and stays at zero if it gets there.
        foreign_rate, fx_vol, fx_correlation: For a quanto. The FX rate is the payment currency for
            one unit of the asset's, and `rate` only discounts.
        rate_vol, rate_reversion, rate_correlation: Hull-White rates that fit `rate`. The
            correlation is with each asset's driver.

    >>> class Lognormal(gm.EquityModel):
    ...     vol: gm.PerAsset
    ...     def advance(self, step):
    ...         return step.lognormal(self.vol * gm.sqrt(step.dt))
    """

    spot: Annotated[Numbers, per_asset(Number(0, strict=True))]  # type: ignore[assignment]
    correlation: Correlation | None = None
    dividends: Annotated[Sequence[Any], EachAsset(Pairs(Number(0), True), 2, True, ())] = ()
    proportional_dividends: Annotated[
        Sequence[Any], EachAsset(Pairs(Number(0, 0.999), True), 2, True, ())
    ] = ()
    foreign_rate: Annotated[Any, EachAsset(Structure(RATE), 2, True)] = None
    fx_vol: Annotated[Any, EachAsset(VOL, 0, True)] = None
    fx_correlation: Annotated[Any, EachAsset(Number(-1, 1), 0, True)] = None
    rate_vol: Annotated[float, Number(0, unusual=0.2)] | None = None
    rate_reversion: Annotated[float, Number(0)] | None = None
    rate_correlation: Annotated[float, Number(-1, 1)] | None = None

    absorbed: ClassVar[bool] = False  # whether the state is the level, which may reach zero
    vega_field: ClassVar[str] = "vol"  # the parameter that vega moves

    def advance(self, step: AssetStep) -> Move:
        """Takes one asset through a step. Each field holds that asset's own traced value."""
        raise InputError(
            f"{type(self).__name__} has no dynamics; give it a method advance(self, step)"
        )

    def initial_factors(self) -> Sequence[Real]:
        """Today's values of one asset's other states, such as its variance. By default, none."""
        return ()

    def typical_vol(self) -> Real:
        """A rough lognormal vol of one asset, by which bumps and hedges are sized."""
        vol: Real = getattr(self, "vol", 0.2)
        return vol if isinstance(vol, Node) else 0.2

    @rule
    def _market_fits(self: Any) -> Faults:
        assets = count_assets(self.spot)
        yield from correlation_faults(self.correlation, assets)
        for name in ("dividends", "proportional_dividends"):
            if type(paid := getattr(self, name)) is Knots:
                message = (
                    f"{name} need a single asset, or else a list for each, such as [[[0.5, 2]], []]"
                )
                yield assets > 1, message
            for each in filter(None, paid if type(paid) is tuple else [paid]):
                today = each.times.values[each.times.starts] <= 4 * SAME_DATE
                yield today, f"{name} must be paid after today; take today's out of spot"
        if self.fx_vol is not None or self.fx_correlation is not None:
            yield from _quanto_faults(self, assets)
        if self.rate_vol is None:
            stray = self.rate_reversion is not None or self.rate_correlation is not None
            yield stray, "rate_vol is missing; rate_reversion and rate_correlation need it"
        elif self.rate_correlation is not None and assets > 1:
            matrix = np.array(self.correlation).transpose(2, 0, 1)
            smallest = np.linalg.eigvalsh(matrix - self.rate_correlation[:, None, None] ** 2)[:, 0]
            yield (
                smallest < -1e-10,
                lambda row: (
                    f"rate_correlation cannot be {self.rate_correlation[row]:g} with every "
                    "asset, given their own correlation; move it towards 0"
                ),
            )


def _quanto_faults(model: Any, assets: int) -> Faults:
    columns = (getattr(model, name) for name in _QUANTO)
    for own in zip(*(c if type(c) is tuple else [c] * assets for c in columns), strict=False):
        for name, column in zip(_QUANTO, own, strict=True):
            given = own[1] is not None or own[2] is not None
            yield (
                given and column is None,
                f"{name} is missing; a quanto needs {', '.join(_QUANTO)}",
            )
