"""The worst-of autocallable note."""

from collections.abc import Sequence
from typing import Annotated, Any, TypeAlias

import numpy as np

from gpumc import limits
from gpumc.graph.functions import minimum, where
from gpumc.graph.node import Node
from gpumc.payoff.path import Path
from gpumc.payoff.product import Product, on
from gpumc.products.baskets import one_for_each_asset
from gpumc.terms.annotations import DiscreteSchedule, NonNegative, Schedule
from gpumc.terms.kinds import Listed, Number
from gpumc.terms.stack import Faults, rule

Level: TypeAlias = Annotated[float, Number(0, unusual=10)]  # a fraction of the initial level


class Autocallable(Product):
    """A note on the worst performance, spot over `initial_levels`, among its assets.

    On each of `observations`, it pays `coupon` if the performance is at least `coupon_barrier`,
    with the coupons that were missed if it has `memory`. It then ends, repaying the notional, if
    the performance is at least `autocall_barrier`. Otherwise it repays at expiry, less a put struck
    at `put_strike` if the performance was at or below `knock_in_barrier`: on a date of
    `knock_in_monitoring`, or by default at expiry. Coupons and levels are fractions of one.
    """

    initial_levels: Annotated[
        float | Sequence[float], Listed(Number(0, strict=True), limits.ASSETS, or_one=True)
    ]
    observations: DiscreteSchedule
    coupon: Annotated[float, Number(unusual=1)]
    coupon_barrier: Level
    autocall_barrier: NonNegative = 1.0
    knock_in_barrier: Level
    knock_in_monitoring: Schedule | None = None
    put_strike: Annotated[float, Number(0, strict=True, unusual=10)] = 1.0
    memory: bool = True
    notional: float = 1.0

    @rule
    def _levels_are_fractions(self: Any) -> Faults:
        """One huge level is a way to switch it off, but two like 70 and 100 are percentages."""
        names = "coupon_barrier", "autocall_barrier", "knock_in_barrier", "put_strike"
        levels = np.array([getattr(self, name) for name in names])
        percent = (levels > 10) & (levels <= 200)

        def message(row: int) -> str:
            level = levels[place := percent[:, row].argmax(), row]
            return (
                f"{names[place]} must be a fraction of the initial level, got {level:g}; for "
                f"{level:g}%, write {level / 100:g}, and likewise for the other levels"
            )

        yield percent.sum(axis=0) > 1, message

    def setup(self, path: Path) -> None:
        one_for_each_asset("initial_levels", self._levels(), path)
        path.outstanding, path.missed, path.protected = 1.0, 0.0, 1.0

    def _levels(self) -> Sequence[float]:
        levels = self.initial_levels
        return levels if isinstance(levels, Sequence) else [levels]

    def _worst(self, path: Path) -> Node:
        return minimum(spot / level for spot, level in zip(path.spots, self._levels(), strict=True))

    @on("knock_in_monitoring")
    def _watch(self, path: Path) -> None:
        for asset, level in enumerate(self._levels()):
            path.protected *= path.survival(lower=self.knock_in_barrier * level, asset=asset)

    @on("observations")
    def _observe(self, path: Path) -> None:
        worst, due = self._worst(path), self.coupon + path.missed
        earned, called = worst >= self.coupon_barrier, worst >= self.autocall_barrier
        path.pay(self.notional * path.outstanding * (where(earned, due, 0) + where(called, 1, 0)))
        path.outstanding = where(called, 0, path.outstanding)
        if self.memory:
            path.missed = where(earned, 0, due)

    @on("expiry")
    def _settle(self, path: Path) -> None:
        worst, protected = self._worst(path), path.protected
        if self.knock_in_monitoring is None:
            protected = where(worst > self.knock_in_barrier, 1, 0)
        loss = (1 - protected) * (1 - minimum(worst / self.put_strike, 1))
        path.pay(self.notional * path.outstanding * (1 - loss))
