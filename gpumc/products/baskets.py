"""Options on several assets: a weighted sum, or the best or the worst."""

from collections.abc import Sequence
from typing import Literal

from gpumc.errors import InputError
from gpumc.graph.functions import maximum, sort
from gpumc.graph.node import Node, Real
from gpumc.market.correlation import dot
from gpumc.payoff.path import Path
from gpumc.payoff.product import Product, vanilla
from gpumc.payoff.product import on as handles
from gpumc.terms.annotations import OptionType, Schedule

RANKED = 4  # the spots nearest to deciding a rainbow, on which its exercise rule is fitted


def one_for_each_asset(name: str, values: Sequence[Real], path: Path) -> None:
    if len(values) != (assets := len(path.initial_spots)):
        raise InputError(
            f"{name} must have one entry for each of the {assets} in spot, got {len(values)}"
        )


class Basket(Product):
    """An option on the sum of `weights` times the spots. Negative weights give a spread.

    It may also be exercised on the dates of `exercise`.

    Args:
        type: "call" or "put".
        strike: In the currency of the spot.
        weights: The units of each asset.
        exercise: A schedule of early exercise; by default there is none.
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> spread = gm.Basket(type="call", strike=5, expiry=1, weights=[1, -1])
    """

    type: OptionType
    strike: float
    weights: Sequence[float]
    exercise: Schedule | None = None

    def setup(self, path: Path) -> None:
        one_for_each_asset("weights", self.weights, path)

    @handles("exercise")
    def _offer(self, path: Path) -> None:
        level = dot(self.weights, path.spots)
        value = vanilla(self.type, level, self.strike)
        path.exercise(value, regressors=[level, *path.spots[: min(len(self.weights) - 1, 2)]])

    @handles("expiry")
    def _settle(self, path: Path) -> None:
        path.pay(vanilla(self.type, dot(self.weights, path.spots), self.strike))
        held = [maximum(w * s, 0) for w, s in zip(self.weights, path.initial_spots, strict=True)]
        level = maximum(dot(held, [1] * len(held)), 1e-30)
        if self.exercise is None:
            shares = [value / level for value in held]
            path.control(self.type, level=level, strike=self.strike, weights=shares)


class Rainbow(Product):
    """An option on the highest (`on="max"`) or the lowest (`on="min"`) of the spots.

    It may also be exercised on the dates of `exercise`.

    Args:
        type: "call" or "put".
        strike: In the currency of the spot.
        on: "max" or "min".
        exercise: A schedule of early exercise; by default there is none.
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> worst_of = gm.Rainbow(type="put", strike=90, expiry=1, on="min")
    """

    type: OptionType
    strike: float
    on: Literal["max", "min"]
    exercise: Schedule | None = None

    def _ranked(self, path: Path, count: int) -> list[Node]:
        return sort(path.spots, descending=self.on == "max")[:count]

    @handles("exercise")
    def _offer(self, path: Path) -> None:
        ranked = self._ranked(path, RANKED)
        path.exercise(vanilla(self.type, ranked[0], self.strike), regressors=ranked)

    @handles("expiry")
    def _settle(self, path: Path) -> None:
        path.pay(vanilla(self.type, self._ranked(path, 1)[0], self.strike))
