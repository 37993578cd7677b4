"""Products that depend on whether the spot reaches a barrier."""

from typing import Any, Literal

from gpumc.graph.node import Node, Real
from gpumc.payoff.path import Path
from gpumc.payoff.product import Product, on, vanilla
from gpumc.payoff.schedules import Window, schedule_faults
from gpumc.terms.annotations import NonNegative, OptionType, Positive, Schedule, Time
from gpumc.terms.stack import Faults, rule

Paid = Literal["at_hit", "at_expiry"]


class Knocking(Product):
    """`path.alive` is the probability that no barrier has been hit. Touching is hitting.

    With `window_start` or `window_end`, only the part of `monitoring` between them counts.
    """

    knock: Literal["in", "out"]
    lower_barrier: NonNegative | None = None
    upper_barrier: Positive | None = None
    monitoring: Schedule
    window_start: Time | None = None
    window_end: Time | None = None

    _window = Window("monitoring", "window_start", "window_end")

    @rule
    def _window_is_in_order(self: Any) -> Faults:
        start, end = self.window_start, self.window_end
        yield from schedule_faults("window_start", start, self.expiry)
        yield from schedule_faults("window_end", end, self.expiry)
        yield (
            start is not None and end is not None and start > end,
            lambda row: (
                f"window_start must not be after window_end, got {start[row]:g} and "
                f"{end[row]:g}; swap them"
            ),
        )

    @rule
    def _barriers_are_in_order(self: Any) -> Faults:
        lower, upper = self.lower_barrier, self.upper_barrier
        message = "lower_barrier and upper_barrier are both missing; give one or both"
        yield lower is None and upper is None, message
        yield (
            lower is not None and upper is not None and lower >= upper,
            lambda row: (
                f"lower_barrier must be below upper_barrier, got {lower[row]:g} and "
                f"{upper[row]:g}; swap them"
            ),
        )

    def setup(self, path: Path) -> None:
        path.alive = 1.0

    def _paid_at_hit(self) -> Real | None:
        return None

    @on("monitoring")
    def _watch(self, path: Path) -> None:
        lower, upper = self.lower_barrier, self.upper_barrier
        alive: Node = path.alive * path.survival(lower=lower, upper=upper)
        if (amount := self._paid_at_hit()) is not None:
            path.pay(amount * (path.alive - alive), at=path.hit_time(lower=lower, upper=upper))
        path.alive = alive


class Barrier(Knocking):
    """A European that a barrier knocks in or out.

    A knock-out pays its `rebate` at the hit (the default) or at expiry. A knock-in pays it at
    expiry, if it was never hit.

    Args:
        type: "call" or "put".
        strike: In the currency of the spot.
        knock: "in" or "out".
        lower_barrier, upper_barrier: Levels of the spot; give one or both. To touch one is to hit
            it.
        monitoring: When the barriers are watched. A schedule: a count of equal steps, a list of
            times in years, or "continuous".
        window_start, window_end: Times in years. Only the monitoring between them counts.
        rebate: The cash that is paid in place of the option.
        rebate_paid: "at_hit" or "at_expiry", for a knock-out.
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> terms = {"knock": "out", "upper_barrier": 130, "monitoring": "continuous"}
    >>> option = gm.Barrier(type="call", strike=100, expiry=1, **terms)
    """

    type: OptionType
    strike: NonNegative
    rebate: float | None = None
    rebate_paid: Paid = "at_hit"

    def _paid_at_hit(self) -> Real | None:
        return self.rebate if self.knock == "out" and self.rebate_paid == "at_hit" else None

    @on("expiry")
    def _settle(self, path: Path) -> None:
        live = path.alive if self.knock == "out" else 1 - path.alive
        path.pay(live * vanilla(self.type, path.spot, self.strike))
        if self.rebate is not None and self._paid_at_hit() is None:
            path.pay((1 - live) * self.rebate)
        path.control(self.type, level=path.initial_spots[0], strike=self.strike)


class Touch(Knocking):
    """Pays `cash` if a barrier is hit (knock "in"), or if none ever is (knock "out").

    `cash_paid` is "at_expiry" (the default) or, for knock "in", "at_hit".

    Args:
        knock: "in" pays if a barrier is hit, and "out" if none is.
        lower_barrier, upper_barrier: Levels of the spot; give one or both. To touch one is to hit
            it.
        monitoring: When the barriers are watched. A schedule: a count of equal steps, a list of
            times in years, or "continuous".
        window_start, window_end: Times in years. Only the monitoring between them counts.
        cash: The amount that is paid.
        cash_paid: "at_expiry" or "at_hit".
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> touch = gm.Touch(knock="in", upper_barrier=120, monitoring="continuous", expiry=1)
    """

    cash: float = 1.0
    cash_paid: Paid = "at_expiry"

    @rule
    def _can_pay_at_the_hit(self) -> Faults:
        yield (
            self.knock == "out" and self.cash_paid == "at_hit",
            "cash_paid must be 'at_expiry' for knock 'out', which pays if there is no hit; "
            "got 'at_hit'",
        )

    def _paid_at_hit(self) -> Real | None:
        return self.cash if self.cash_paid == "at_hit" else None

    @on("expiry")
    def _settle(self, path: Path) -> None:
        if self.cash_paid == "at_expiry":
            path.pay(self.cash * (path.alive if self.knock == "out" else 1 - path.alive))
