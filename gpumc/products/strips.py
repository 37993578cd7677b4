"""Strips of fixings: the target redemption forward, the accumulator and the variance swap."""

from typing import Annotated, Literal, TypeAlias

from gpumc.graph.functions import log, maximum, minimum, piecewise, where
from gpumc.graph.node import Node
from gpumc.payoff.path import Path
from gpumc.payoff.product import Product, on
from gpumc.terms.annotations import DiscreteSchedule, NonNegative, OptionType, Positive
from gpumc.terms.kinds import Number
from gpumc.terms.traced import sign_of

Volatility: TypeAlias = Annotated[float, Number(0, unusual=5)]


class Strip(Product):
    """On each fixing, a call buys `notional` units at the strike and a put sells them. A loss is
    multiplied by `leverage`."""

    type: OptionType = "call"
    strike: NonNegative
    fixings: DiscreteSchedule
    leverage: NonNegative = 1.0
    notional: float = 1.0

    def _gain_and_loss(self, path: Path) -> tuple[Node, Node]:
        change = sign_of(self.type) * (path.spot - self.strike)
        return maximum(change, 0), self.leverage * maximum(-change, 0)


class TargetRedemptionForward(Strip):
    """A strip of forwards that ends when the sum of its gains, per unit, reaches `target`.

    On each of `fixings`, a "call" receives the spot less `strike`, and a "put" the reverse, times
    `notional`. A loss is multiplied by `leverage`. The gain that reaches the target is paid up to
    the target, in full, or not at all, as `final_payment` is "capped", "full" or "none".

    Args:
        type: "call" or "put".
        strike: In the currency of the spot.
        fixings: The dates of the payments, as a count or a list of times in years.
        leverage: What a loss is multiplied by.
        notional: The units of the asset that each fixing trades.
        target: The sum of gains, per unit, at which it ends.
        final_payment: "capped", "full" or "none".
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> tarf = gm.TargetRedemptionForward(strike=98, target=20, leverage=2, fixings=12, expiry=1)
    """

    target: Positive
    final_payment: Literal["capped", "full", "none"] = "capped"

    def setup(self, path: Path) -> None:
        path.earned, path.alive = 0.0, 1.0

    @on("fixings")
    def _fix(self, path: Path) -> None:
        (gain, loss), room = self._gain_and_loss(path), self.target - path.earned
        paid = {"capped": minimum(gain, room), "full": gain, "none": where(gain < room, gain, 0)}
        path.pay(self.notional * path.alive * (paid[self.final_payment] - loss))
        path.earned += gain
        path.alive = where(gain < room, path.alive, 0)


class Accumulator(Strip):
    """Buys `notional` units at `strike` on each of `fixings`, until a fixing reaches
    `knock_out_barrier`. Below the strike it buys `leverage` times as many.

    With `type="put"` it sells, and the barrier lies below. Each fixing is settled in cash, and the
    one that reaches the barrier pays nothing.

    Args:
        type: "call" or "put".
        strike: In the currency of the spot.
        fixings: The dates of the payments, as a count or a list of times in years.
        leverage: What a loss is multiplied by.
        notional: The units of the asset that each fixing trades.
        knock_out_barrier: The level of the spot at which it ends.
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> trade = gm.Accumulator(strike=92, knock_out_barrier=105, leverage=2, fixings=52, expiry=1)
    """

    knock_out_barrier: NonNegative

    def setup(self, path: Path) -> None:
        path.alive = 1.0

    @on("fixings")
    def _fix(self, path: Path) -> None:
        inside = sign_of(self.type) * (path.spot - self.knock_out_barrier) < 0
        (gain, loss), path.alive = self._gain_and_loss(path), where(inside, path.alive, 0)
        path.pay(self.notional * path.alive * (gain - loss))


class VarianceSwap(Product):
    """Pays `notional` times the realised variance less the square of `strike_vol`, at expiry.

    The variance is the sum of the squared log returns between `fixings`, from the trade's start,
    over the years that they span. With `fixings_per_year`, such as 252, it is their mean times that
    number. `vol_cap` caps its root. Vols are decimals, so the notional is per 1.00 of variance.

    Args:
        strike_vol, vol_cap: Vols a year; 0.2 is 20%.
        fixings: The dates of the returns, as a count or a list of times in years.
        fixings_per_year: What turns the mean squared return into a variance a year.
        notional: What 1.00 of variance pays.
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> swap = gm.VarianceSwap(strike_vol=0.2, fixings=252, expiry=1, notional=10_000)
    """

    strike_vol: Volatility
    fixings: DiscreteSchedule
    fixings_per_year: Positive | None = None
    vol_cap: Volatility | None = None
    notional: float = 1.0

    def setup(self, path: Path) -> None:
        path.squares, path.years = 0.0, 0.0

    @on("fixings")
    def _fix(self, path: Path) -> None:
        path.squares += (log(path.spot) - path.previous(log(path.spot))) ** 2
        counted = self.fixings_per_year
        path.years += path.dt if counted is None else piecewise(path.dt > 1e-7, 1 / counted, 0)

    @on("expiry")
    def _settle(self, path: Path) -> None:
        variance = path.squares / maximum(path.years, 1e-12)
        capped = variance if self.vol_cap is None else minimum(variance, self.vol_cap**2)
        path.pay(self.notional * (capped - self.strike_vol**2))
