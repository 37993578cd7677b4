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

    Each return is held between `local_floor` and `local_cap`, and the sum between `global_floor`
    and `global_cap`. `resets` lists the start of each period, and the last ends at expiry. A count
    gives that many equal periods from today.

    Args:
        resets: The start of each period in years, or their count.
        local_floor, local_cap: The bounds of one period's return; 0.05 is 5%.
        global_floor, global_cap: The bounds of the sum.
        notional: What the sum is multiplied by.
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> cliquet = gm.Cliquet(expiry=1, resets=4, local_floor=0, local_cap=0.05, global_floor=0)
    """

    resets: DiscreteSchedule
    local_floor: float | None = None
    local_cap: float | None = None
    global_floor: float | None = None
    global_cap: float | None = None
    notional: float = 1.0

    @rule
    def _periods_and_bounds_are_in_order(self: Any) -> Faults:
        yield from _bound_faults("local", self.local_floor, self.local_cap)
        yield from _bound_faults("global", self.global_floor, self.global_cap)
        resets = self.resets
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
        return _bounded(path.spot / path.struck_at - 1, self.local_floor, self.local_cap)

    @on("_starts")
    def _reset(self, path: Path) -> None:
        path.total += where(path.index > 0, self._return(path), 0)
        path.struck_at = path.spot

    @on("expiry")
    def _settle(self, path: Path) -> None:
        total = path.total + self._return(path)
        path.pay(self.notional * _bounded(total, self.global_floor, self.global_cap))


def _bounded(value: Node, floor: float | None, cap: float | None) -> Node:
    value = value if floor is None else maximum(value, floor)
    return value if cap is None else minimum(value, cap)


def _bound_faults(scope: str, floor: Any, cap: Any) -> Faults:
    yield (
        floor is not None and cap is not None and floor > cap,
        lambda row: (
            f"{scope}_floor must not be above {scope}_cap, got {floor[row]:g} and {cap[row]:g}"
        ),
    )
