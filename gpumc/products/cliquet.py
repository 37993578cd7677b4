"""A sum of capped and floored returns."""

from gpumc.errors import InputError
from gpumc.graph.functions import maximum, minimum, where
from gpumc.graph.node import Node
from gpumc.products.path import Path
from gpumc.products.product import Product, on
from gpumc.terms.annotations import DiscreteSchedule
from gpumc.terms.kinds import SAME_DATE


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

    def check(self) -> None:
        floor, cap, starts = self.local_floor, self.local_cap, self._starts
        if floor is not None and cap is not None and floor > cap:
            raise InputError(f"local_floor must not be above local_cap, got {floor:g} and {cap:g}")
        if not starts or 0 < self.expiry < starts[-1] + SAME_DATE:
            raise InputError(
                f"resets must list the start of each period, before expiry, got {list(starts)}"
            )

    @property
    def _starts(self) -> tuple[float, ...]:
        if isinstance(self.resets, int):
            return tuple(dict.fromkeys(i * self.expiry / self.resets for i in range(self.resets)))
        return tuple(self.resets)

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
