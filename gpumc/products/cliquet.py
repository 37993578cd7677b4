"""A sum of capped and floored returns."""

from typing import Any

from gpumc.graph.functions import maximum, minimum, where
from gpumc.graph.node import Node
from gpumc.payoff.path import Path
from gpumc.payoff.product import Product, on
from gpumc.payoff.schedules import PeriodStarts
from gpumc.terms.annotations import DiscreteSchedule
from gpumc.terms.kinds import SAME_DATE
from gpumc.terms.stack import Faults, rule


class Cliquet(Product):
    """Pays `notional` times the sum of the periods' simple returns, at expiry.

    Each return is held between `local_floor` and `local_cap`, and the sum above `global_floor`.
    `resets` lists the start of each period, and the last ends at expiry. A count gives that many
    equal periods from today.
    """

    resets: DiscreteSchedule
    local_floor: float | None = None
    local_cap: float | None = None
    global_floor: float | None = None
    notional: float = 1.0

    @rule
    def _periods_and_bounds_are_in_order(self: Any) -> Faults:
        floor, cap, resets = self.local_floor, self.local_cap, self.resets
        yield (
            floor is not None and cap is not None and floor > cap,
            lambda row: (
                f"local_floor must not be above local_cap, got {floor[row]:g} and {cap[row]:g}"
            ),
        )
        late = (self.expiry > 0) & (self.expiry < resets.times.last(-1) + SAME_DATE)
        yield (
            late | (resets.sizes == 0),
            lambda row: (
                "resets must list the start of each period, before expiry, got "
                f"{resets.times.row(row).tolist()}"
            ),
        )

    _starts = PeriodStarts("resets")

    def setup(self, path: Path) -> None:
        path.total, path.struck_at = 0.0, path.spot

    def _return(self, path: Path) -> Node:
        change: Node = path.spot / path.struck_at - 1
        change = change if self.local_floor is None else maximum(change, self.local_floor)
        return change if self.local_cap is None else minimum(change, self.local_cap)

    @on("_starts")
    def _reset(self, path: Path) -> None:
        path.total += where(path.index > 0, self._return(path), 0)
        path.struck_at = path.spot

    @on("expiry")
    def _settle(self, path: Path) -> None:
        total = path.total + self._return(path)
        floored = total if self.global_floor is None else maximum(total, self.global_floor)
        path.pay(self.notional * floored)
