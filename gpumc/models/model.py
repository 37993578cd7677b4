"""What every model has, and the step that it is traced on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, TypeAlias

from gpumc import limits
from gpumc.errors import InputError
from gpumc.graph.functions import exp, freeze, log
from gpumc.graph.node import ONE, Node, Real, as_node, leaf
from gpumc.models.correlation import dot
from gpumc.models.curve import Curve, Rate, Yields, integral, knots
from gpumc.terms.kinds import Listed, Number, shown
from gpumc.terms.record import Record

# Times are counted from the valuation date. Theta moves the first of them, TODAY, forward.
TIME, BEFORE = leaf("column", "time"), leaf("column", "before")
TODAY = leaf("term", "today")

PerAsset: TypeAlias = float | Sequence[float]


def per_asset(kind: Number) -> Listed:
    return Listed(kind, limits.ASSETS, or_one=True)


class Gaussian(NamedTuple):
    """values[i] = means[i] + scales[i] * dot(root[i], draws), which has a known density."""

    values: list[Node]
    means: list[Node]
    scales: list[Node]
    root: list[list[Node]]
    draws: list[Node]


class Step:
    """One step of the timeline, from `start` to `end`. It hands out the draws."""

    def __init__(self) -> None:
        self.start, self.end, self.dt = BEFORE, TIME, TIME - BEFORE
        self.draws: list[Node] = []
        self.transition: Gaussian | None = None

    def normal(self) -> Node:
        self.draws.append(leaf("draw", len(self.draws)))
        return self.draws[-1]

    def gaussian(
        self,
        starts: Sequence[Node],
        drifts: Sequence[Node],
        scales: Sequence[Node],
        root: list[list[Node]] | None = None,
    ) -> list[Node]:
        """Normal values. The state must depend on the parameters only through their law.

        The drift joins the shock first: added alone, it would round the same way at every step.
        """
        root, draws = root or [[ONE]], [self.normal() for _ in starts]
        parts = list(zip(starts, drifts, scales, root, strict=True))
        values = [start + (drift + scale * dot(row, draws)) for start, drift, scale, row in parts]
        means = [start + drift for start, drift, _, _ in parts]
        self.transition = Gaussian(values, means, list(scales), root, draws)
        return values


class Move(NamedTuple):
    """The state after a step, and the variance of each asset's diffusion over it."""

    state: list[Node]
    variances: list[Node]


class Resolution(NamedTuple):
    """How finely a timeline must be cut."""

    per_year: float = 0
    at_least: int = 0


class Model(Record):
    """The base of all models. For dynamics of your own, use or subclass `gpumc.SDE`."""

    spot: Annotated[float, Number(0, strict=True)]
    rate: Rate = 0.0
    dividend_yield: Yields = 0.0

    _jumps: ClassVar[bool] = False
    _logarithmic: ClassVar[bool] = True  # whether a Move's variances are those of log(spot)

    # These are called on the model as it was given.

    def check(self) -> None:
        """Raises `InputError` if the fields do not fit together."""
        for name in ("dividend_yield", *self._per_asset()):
            value = getattr(self, name)
            if _is_list(value) and len(value) != self._assets:
                raise InputError(
                    f"{name} must have one entry for each of the {self._assets} in spot, got "
                    f"{len(value)}: {shown(value)}"
                )
        if not self._assets:
            raise InputError("spot must have at least one entry, got []")

    def _per_asset(self) -> Sequence[str]:
        return ()

    @property
    def _assets(self) -> int:
        spot: Any = self.spot
        return len(spot) if _is_list(spot) else 1

    def _resolution(self) -> Resolution | None:
        """None for a model whose steps are exact."""
        return None

    def _longest_step(self) -> float:
        """A limit of the scheme itself, which `steps_per_year` does not lift."""
        return limits.YEARS

    def _dates(self, continuous: bool) -> Sequence[float]:
        """Times that must be on the timeline. A bridge needs constant coefficients."""
        return knots(self.rate, *self._each(self.dividend_yield)) if continuous else ()

    # These are traced. By default the state starts with log(spot / today's spot) of each asset.

    @property
    def _lognormal(self) -> bool:
        """Whether the log spots are the step's Gaussian values, with means that no draw moves."""
        return False

    def _each(self, value: Any) -> list[Any]:
        return list(value) if _is_list(value) else [value] * self._assets

    def _start(self) -> list[Node]:
        return [log(spot / freeze(spot)) for spot in self._each(self.spot)]

    def _advance(self, state: list[Node], step: Step) -> Move:
        raise InputError(f"{type(self).__name__} has no dynamics; subclass gpumc.SDE")

    def _spots(self, state: list[Node]) -> list[Node]:
        return [freeze(s) * exp(x) for s, x in zip(self._each(self.spot), state, strict=False)]

    def _factors(self, state: list[Node]) -> list[Node]:
        """What an exercise rule should see besides the spots."""
        return []

    def _vols(self) -> list[Node]:
        """Each asset's rough lognormal vol, which sizes bumps and hedges."""
        return [as_node(0.2)] * self._assets

    def _vega(self) -> tuple[str, int]:
        """The field that vega moves, and the power of a vol that it holds."""
        return "vol", 1

    def _carry(self, start: Real, end: Real, asset: int = 0) -> Node:
        paid_out = integral(self._each(self.dividend_yield)[asset], start, end)
        return integral(self.rate, start, end) - paid_out

    def _discount(self, time: Real) -> Node:
        return exp(-integral(self.rate, TODAY, time))

    def _deflator(self, state: list[Node]) -> Node:
        """The part of the discount factor that depends on the path."""
        return ONE

    def _running_payment(self, state: list[Node]) -> Node | None:
        """The present value of what the model itself has paid so far."""
        return None

    def _forwards(self, time: Real) -> list[Node] | None:
        """The mean of each spot, or None unless the scheme keeps it exactly."""
        spots = enumerate(self._each(self.spot))
        return [spot * exp(self._carry(TODAY, time, asset)) for asset, spot in spots]


def _is_list(value: Any) -> bool:
    return isinstance(value, tuple) and not isinstance(value, Curve)


def check_correlation(correlation: Any, size: int, of: str = "spot") -> None:
    if correlation is None and size > 1:
        raise InputError(f"correlation is missing; {size} assets need a {size} by {size} matrix")
    if correlation is not None and len(correlation) != size:
        raise InputError(
            f"correlation must be {size} by {size}, to match {of}, got {len(correlation)} rows"
        )
