"""Notes on the worst of some assets, which end early by themselves or when the issuer calls."""

from collections.abc import Sequence
from typing import Annotated, Any, TypeAlias

import numpy as np

from gpumc import limits
from gpumc.graph.functions import minimum, sort, where
from gpumc.graph.node import Node
from gpumc.payoff.path import Path
from gpumc.payoff.product import Product, on
from gpumc.products.baskets import one_for_each_asset
from gpumc.terms.annotations import DiscreteSchedule, Schedule
from gpumc.terms.kinds import Listed, Number
from gpumc.terms.stack import Faults, rule

Level: TypeAlias = Annotated[float, Number(0, unusual=10)]  # a fraction of the initial level


_LEVELS = "coupon_barrier", "autocall_barrier", "knock_in_barrier", "put_strike"


class Note(Product):
    """A note on the worst performance, spot over `initial_levels`, among its assets."""

    initial_levels: Annotated[
        float | Sequence[float], Listed(Number(0, strict=True), limits.ASSETS, or_one=True)
    ]
    observations: DiscreteSchedule
    coupon: Annotated[float, Number(unusual=1)]
    coupon_barrier: Level
    knock_in_barrier: Level
    knock_in_monitoring: Schedule | None = None
    put_strike: Annotated[float, Number(0, strict=True, unusual=10)] = 1.0
    notional: float = 1.0
    knocked_in: bool = False

    @rule
    def _levels_are_fractions(self: Any) -> Faults:
        """One huge level is a way to switch it off, but two like 70 and 100 are percentages."""
        names = [name for name in _LEVELS if name in vars(self)]
        columns = (getattr(self, name) for name in names)
        levels = np.array(
            [np.min(c or [0 * self.coupon], axis=0) if type(c) is tuple else c for c in columns]
        )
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
        path.outstanding, path.protected = 1.0, 0.0 if self.knocked_in else 1.0

    def _levels(self) -> Sequence[float]:
        levels = self.initial_levels
        return levels if isinstance(levels, Sequence) else [levels]

    def _performances(self, path: Path) -> list[Node]:
        return [spot / level for spot, level in zip(path.spots, self._levels(), strict=True)]

    def _worst(self, path: Path) -> Node:
        return minimum(self._performances(path))

    @on("knock_in_monitoring")
    def _watch(self, path: Path) -> None:
        for asset, level in enumerate(self._levels()):
            path.protected *= path.survival(lower=self.knock_in_barrier * level, asset=asset)

    @on("expiry")
    def _settle(self, path: Path) -> None:
        worst, protected = self._worst(path), path.protected
        if self.knock_in_monitoring is None:
            protected = where(worst > self.knock_in_barrier, protected, 0)
        loss = (1 - protected) * (1 - minimum(worst / self.put_strike, 1))
        path.pay(self.notional * path.outstanding * (1 - loss))


class Autocallable(Note):
    """A note on the worst performance, spot over `initial_levels`, among its assets.

    On each of `observations`, it pays `coupon` if the performance is at least `coupon_barrier`,
    with the coupons that were missed if it has `memory`. It then ends, repaying the notional, if
    the performance is at least `autocall_barrier`, which may be a list with a level for each
    observation. Otherwise it repays at expiry, less a put struck at `put_strike` if the performance
    was at or below `knock_in_barrier`: on a date of `knock_in_monitoring`, or by default at expiry.
    Coupons and levels are fractions of one.

    `missed_coupons` and `knocked_in` say what happened before the first date that is listed.

    Args:
        initial_levels: The spot of each asset when the note was struck.
        observations: The dates of the coupons, as a count or a list of times in years.
        coupon: What one observation pays, as a fraction of the notional.
        coupon_barrier, knock_in_barrier, put_strike: Levels of the worst performance, where 1 is
            the initial level.
        knock_in_monitoring: When the knock-in barrier is watched; by default only at expiry.
        notional: The amount that is repaid.
        knocked_in: Whether the put became live before the first date that is listed.
        autocall_barrier: The performance at which the note ends, or one for each observation.
        memory: Whether missed coupons are paid with the next one that is earned.
        missed_coupons: How many were missed before the first date that is listed.
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> terms = {"coupon": 0.04, "coupon_barrier": 0.7, "knock_in_barrier": 0.6}
    >>> note = gm.Autocallable(
    ...     expiry=2, initial_levels=100, observations=2, autocall_barrier=[1, 0.9], **terms
    ... )
    """

    autocall_barrier: Annotated[float | Sequence[float], Listed(Number(0), 1000, or_one=True)] = 1.0
    memory: bool = True
    missed_coupons: Annotated[float, Number(0, limits.STEPS, whole=True)] = 0.0

    @rule
    def _has_a_level_for_each_date(self: Any) -> Faults:
        if type(levels := self.autocall_barrier) is tuple:
            yield (
                (self.observations.sizes != len(levels)) | (not levels),
                lambda row: (
                    f"autocall_barrier must be one level, or one for each of the "
                    f"{self.observations.sizes[row]} observations, got {len(levels)}"
                ),
            )

    def setup(self, path: Path) -> None:
        super().setup(path)
        path.missed = self.missed_coupons * self.coupon if self.memory else 0.0

    @on("observations")
    def _observe(self, path: Path) -> None:
        levels: Any = self.autocall_barrier
        worst, due = self._worst(path), self.coupon + path.missed
        earned = worst >= self.coupon_barrier
        called = worst >= (levels if isinstance(levels, Node) else levels[path.index])
        path.pay(self.notional * path.outstanding * (where(earned, due, 0) + where(called, 1, 0)))
        path.outstanding = where(called, 0, path.outstanding)
        if self.memory:
            path.missed = where(earned, 0, due)


class CallableNote(Note):
    """A note with the coupon and the redemption of `Autocallable`, and no memory, that its issuer
    may call.

    On each of `call_dates`, the issuer may repay the notional after that date's coupon. It does so
    when that makes the note worth least, so the price is an upper bound.

    Args:
        initial_levels: The spot of each asset when the note was struck.
        observations: The dates of the coupons, as a count or a list of times in years.
        coupon: What one observation pays, as a fraction of the notional.
        coupon_barrier, knock_in_barrier, put_strike: Levels of the worst performance, where 1 is
            the initial level.
        knock_in_monitoring: When the knock-in barrier is watched; by default only at expiry.
        notional: The amount that is repaid.
        knocked_in: Whether the put became live before the first date that is listed.
        call_dates: When the issuer may repay, as a count or a list of times in years.
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> terms = {"coupon": 0.04, "coupon_barrier": 0.7, "knock_in_barrier": 0.6}
    >>> dates = {"expiry": 2, "observations": 4, "call_dates": [1]}
    >>> note = gm.CallableNote(initial_levels=100, **dates, **terms)
    """

    call_dates: DiscreteSchedule

    @on("observations")
    def _observe(self, path: Path) -> None:
        path.pay(self.notional * where(self._worst(path) >= self.coupon_barrier, self.coupon, 0))

    @on("call_dates")
    def _offer(self, path: Path) -> None:
        # Far above the strike the note is a bond, so the regressors level off there.
        ranked = sort(self._performances(path))[:3]
        regressors = [1 / (1 + (x / self.put_strike) ** 4) for x in ranked]
        regressors += [path.protected] * (self.knock_in_monitoring is not None)
        path.exercise(self.notional, regressors=regressors, by="issuer")
