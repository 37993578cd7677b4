"""Term structures of rates, yields and volatilities."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

from gpumc import limits
from gpumc.arrays import Floats
from gpumc.errors import InputError
from gpumc.graph.functions import maximum
from gpumc.graph.node import Node, Real, as_node
from gpumc.terms.columns import Column
from gpumc.terms.kinds import Accepted, Kind, Listed, Number, is_list, items, shown
from gpumc.terms.resolving import Today, in_years
from gpumc.terms.series import Pairs
from gpumc.terms.traced import TracedKnots, TracedTable


class Curve(tuple[tuple[float, float], ...]):
    """An instantaneous rate, yield or vol, as [time, value] pairs.

    Each value holds from the time before it up to its own time, and the last holds for ever.
    A plain list of pairs means the same.

    >>> rates = gm.Curve.from_zero_rates([[1, 0.03], [2, 0.04]])
    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=rates)
    """

    @classmethod
    def from_zero_rates(
        cls, pairs: Iterable[Sequence[Any]], *, valuation_date: Any = None
    ) -> Curve:
        """The curve whose continuously compounded zero rate at each time is the one given. Times
        that are dates need the `valuation_date`."""
        return cls(_forwards(_checked("zero rates", pairs, Number(), valuation_date)))

    @classmethod
    def from_implied_vols(
        cls, pairs: Iterable[Sequence[Any]], *, valuation_date: Any = None
    ) -> Curve:
        """The curve whose Black-Scholes implied vol at each time is the one given."""
        quotes = _checked("implied vols", pairs, Number(0), valuation_date)
        variances = _forwards([(time, vol * vol) for time, vol in quotes])
        for time, variance in variances:
            if variance < -1e-14:
                raise InputError(
                    f"implied vols must give a total variance that never falls, but it does up to "
                    f"time {time:g}; raise that vol"
                )
        return cls((time, math.sqrt(max(variance, 0))) for time, variance in variances)


def _checked(
    name: str, pairs: Iterable[Any], item: Number, date: Any
) -> Sequence[tuple[float, float]]:
    kind = Pairs(item)
    return kind.check(
        name, in_years(name, list(pairs), kind, Today().check("valuation_date", date))
    )


def _forwards(averages: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    spans = zip([(0.0, 0.0), *averages], averages, strict=False)
    return [(t, (t * b - s * a) / (t - s) if t > s else b) for (s, a), (t, b) in spans]


@dataclass(frozen=True)
class Structure(Kind):
    """A number or a curve; or, with `per_asset`, a list of those."""

    item: Number
    per_asset: bool = False
    dated = True

    def __post_init__(self) -> None:
        self._inherit(self.item, "low", "unusual")

    def check(self, name: str, value: Any) -> Any:
        if not is_list(value):
            return self.item.check(name, value)
        entries = items(name, value, limits.KNOTS)
        if not entries:
            raise InputError(f"{name} must be a number or [time, value] pairs, got {shown(value)}")
        pairs = all(is_list(e) and len(e) and not is_list(next(iter(e))) for e in entries)
        if pairs or not self.per_asset:
            return Curve(Pairs(self.item).check(name, entries))
        one = Structure(self.item)
        return tuple(one.check(f"{name}[{i}]", entry) for i, entry in enumerate(entries))

    def column(self, value: Any) -> Column:
        if isinstance(value, Curve):
            return Pairs(self.item).column(value)
        return super().column(value)

    def accepted(self, cells: Floats) -> Accepted | None:
        if cells.ndim == 2 and self.per_asset:
            return Listed(self.item, limits.KNOTS).accepted(cells)
        return (self.item if cells.ndim == 1 else Pairs(self.item)).accepted(cells)


RATE, VOL = Number(unusual=0.5), Number(0, unusual=5)
Rate: TypeAlias = Annotated[float | Sequence[Sequence[float]], Structure(RATE)]
Yields: TypeAlias = Annotated[float | Sequence[Any], Structure(RATE, per_asset=True)]
Vols: TypeAlias = Annotated[float | Sequence[Any], Structure(VOL, per_asset=True)]


def integral(curve: Any, start: Real, end: Real, power: int = 1) -> Node:
    """The integral of a traced number or curve, or with `power` 2, of its square."""
    if not isinstance(curve, TracedKnots):
        return as_node(curve) ** power * (end - start)
    return _from_zero(curve, end, power) - _from_zero(curve, start, power)


def _from_zero(curve: TracedKnots, time: Real, power: int) -> Node:
    """At a knot, its derivative in time is that of the piece which starts there."""
    piece, shift = curve.edges.locate(maximum(time, 0)), curve.values.shift
    value, into = curve.values.unshifted(piece), time - curve.edges.unshifted(piece)
    plain = curve.integrals.unshifted(piece) + value * into
    if power == 1:
        return plain + shift * time
    squared = curve.square_integrals.unshifted(piece) + value * value * into
    return squared + shift * (2 * plain + shift * time)


def level(curve: Any, time: Real) -> Node:
    """The value of a traced number or curve that holds just after a time."""
    if not isinstance(curve, TracedKnots):
        return as_node(curve)
    return curve.values.at(curve.edges.locate(maximum(time, 0)))


def knots(*curves: Any) -> list[TracedTable]:
    """The times at which some traced numbers or curves change."""
    return [curve.edges for curve in curves if isinstance(curve, TracedKnots)]
