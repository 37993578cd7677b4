"""What traced code sees in place of a product's or a model's numbers.

The structure of a stack selects a kernel. Its numbers become leaves of the graph, each of which
names the place in the stack where its values lie.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from gpumc.arrays import some
from gpumc.graph.functions import clip, floor, piecewise, where
from gpumc.graph.mistakes import mistake
from gpumc.graph.node import NAN, Node, Real, as_node, leaf, make
from gpumc.terms.columns import Column, Knots, Schedules, Sides, Tables
from gpumc.terms.kinds import Side
from gpumc.terms.stack import Stack, UnlikeRowsError, is_built_in

GRIDS = leaf("grids")


class Place(NamedTuple):
    """The key of a term. `owner` is "model" or a product's number, and `path` leads from a field to
    a column. For a table, `fact` is its "offset" in the grids, its "size", its "lowest" value, its
    "largest" absolute value, or its "shift", which is zero until a Greek moves it."""

    owner: Hashable
    path: tuple[Any, ...]
    fact: str = ""

    def inside(self, part: Any) -> Place:
        return Place(self.owner, (*self.path, part))

    def term(self, fact: str = "") -> Node:
        return leaf("term", Place(self.owner, self.path, fact))


class TracedList(tuple[Any, ...]):
    """A list of terms, which a traced index such as `path.index` can read."""

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, Node):
            return super().__getitem__(index)
        found = NAN
        for i, item in enumerate(self):
            found = where(index == i, item, found)
        return found


class TracedSide:
    """Compares with "call" or "put" to give a traced condition."""

    def __init__(self, sign: Node) -> None:
        self.sign = sign

    def __eq__(self, other: object) -> Any:
        if other not in ("call", "put"):
            raise mistake(f"a type is never {other!r}", "Compare it with 'call' or 'put'.")
        return self.sign > 0 if other == "call" else self.sign < 0

    def __ne__(self, other: object) -> Any:
        return ~(self == other)


class TracedDates:
    """Stands for a schedule's dates, which code reaches through the path."""

    def __init__(self, name: str) -> None:
        self.name = name

    def _refuse(self, *_: Any) -> NoReturn:
        raise mistake(
            f"the dates of {self.name} are data, and cannot be read while tracing",
            f"Use path.count({self.name!r}), or path.time and path.index in its handler.",
        )

    __len__ = __getitem__ = __iter__ = __rtruediv__ = __mul__ = __rmul__ = __sub__ = _refuse


class TracedTable:
    """An array in the trade's grids, read by its flat index."""

    def __init__(self, place: Place) -> None:
        self.place = place
        self.offset, self.size, self.shift = map(place.term, ("offset", "size", "shift"))

    def __getitem__(self, index: Real) -> Node:
        inside = clip(floor(index), 0, self.size - 1)
        return self.at(inside)

    def at(self, index: Real) -> Node:
        """For a whole index inside the array."""
        return self.unshifted(index) + self.shift

    def unshifted(self, index: Real) -> Node:
        """The same value, which no Greek moves."""
        return make("gather", GRIDS, self.offset + index)

    def locate(self, x: Real) -> Node:
        """For increasing knots: the index of the last at or below x, or else of the first."""
        return make("locate", GRIDS, x, self.offset, self.size)

    def bracket(self, x: Real) -> tuple[Node, Node, Node]:
        """For increasing knots: those on each side of x, and the weight of the second."""
        low = self.locate(x)
        high = make("min", low + 1, self.size - 1)
        left, right = self.at(low), self.at(high)
        return low, high, piecewise(right > left, clip((x - left) / (right - left), 0, 1), 0)


class TracedKnots:
    """[time, value] pairs as tables. A user's class may also read them as a list of `count`."""

    def __init__(self, place: Place, count: int | None) -> None:
        names = "times", "values", "edges", "integrals", "square_integrals"
        self.times, self.values, self.edges, self.integrals, self.square_integrals = (
            TracedTable(place.inside(name)) for name in names
        )
        self._indices = range(count or 0)

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return tuple(self[i] for i in self._indices[index])
        return self.times.unshifted(self._indices[index]), self.values.at(self._indices[index])


def trace_inputs(stack: Stack, owner: Hashable) -> Any:
    """An object of the stack's class whose numbers are leaves of the graph."""

    def traced(column: Column, place: Place) -> Any:
        if (form := type(column)) is np.ndarray:
            return place.term()
        if form is tuple:
            return TracedList(traced(part, place.inside(i)) for i, part in enumerate(column))
        if form is Sides:
            return TracedSide(place.inside("signs").term())
        if form is Tables:
            return TracedTable(place.inside("values"))
        if form is Knots:
            return TracedKnots(place, None if is_built_in(stack.cls) else _one_count(column))
        return TracedDates(place.path[0]) if form is Schedules else column

    return stack.view({n: traced(c, Place(owner, (n,))) for n, c in stack.columns.items()})


def _one_count(knots: Knots) -> int:
    if some((counts := knots.times.sizes) != counts[0]):
        raise UnlikeRowsError(counts)
    return int(counts[0])


def sign_of(side: Any) -> Node:
    """1 for a call and -1 for a put."""
    if isinstance(side, TracedSide):
        return side.sign
    return as_node(1.0 if Side(("call", "put")).check("type", side) == "call" else -1.0)
