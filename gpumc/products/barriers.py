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
