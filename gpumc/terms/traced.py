"""What traced code sees in place of a product's or a model's numbers.

The structure of a stack selects a kernel. Its numbers become leaves of the graph, each of which
names the place in the stack where its values lie.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from gpumc.arrays import some
from gpumc.graph.functions import clip, floor, piecewise, where
from gpumc.graph.mistakes import WATCH, mistake, suspect, users_line
from gpumc.graph.node import NAN, Node, Real, as_node, leaf, make
from gpumc.graph.traversal import leaves, rewrite, without_holds
from gpumc.terms.columns import Column, Knots, Schedules, Sides, Tables, Windows
from gpumc.terms.kinds import Side
from gpumc.terms.stack import Stack, UnlikeRowsError, is_built_in

GRIDS = leaf("grids")


class Place(NamedTuple):
    """The key of a term. `owner` is "model" or a product's number, and `path` leads from a field to
    a column. For a table, `fact` is its "offset" in the grids, its "size", its "lowest" value, its
    "largest" absolute value, or its "shift", which is zero until a Greek moves it. For a number,
    "fixed" is the same value, which no Greek moves."""

    owner: Hashable
    path: tuple[Any, ...]
    fact: str = ""

    def inside(self, part: Any) -> Place:
        return Place(self.owner, (*self.path, part))

    def term(self, fact: str = "") -> Node:
        return leaf("term", Place(self.owner, self.path, fact))


def entry_at(entries: Sequence[Any], index: Node, name: str) -> Node:
    """The entry at a traced index, or NaN if there is none."""
    _suspect_index(index, len(entries), name)
    found = NAN
    for i in range(len(entries)):
        found = where(index == i, entries[i], found)
    return found


def _suspect_index(index: Node, size: Real, name: str) -> None:
    suspect(
        (index < 0) | (index >= size),
        f"an index of {name} is out of range on some date",
        "Give it an entry for each date of the schedule. path.index counts from 0, so guard "
        "index - 1 and index + 1 with gm.where.",
    )


def _note_read(name: str, index: Any, size: Any) -> None:
    if watch := WATCH.get():
        line = users_line() if isinstance(index, Node) else ""
        watch.reads.setdefault(name, []).append((index, size, line))


class TracedList(tuple[Any, ...]):
    """A list of terms, which a traced index such as `path.index` can read."""

    name = "a list"

    @classmethod
    def named(cls, name: str, entries: Iterable[Any]) -> TracedList:
        made = cls(entries)
        made.name = name
        return made

    def __iter__(self) -> Iterator[Any]:
        _note_read(self.name, None, len(self))
        return super().__iter__()

    def __getitem__(self, index: Any) -> Any:
        _note_read(self.name, index, len(self))
        if isinstance(index, Node):
            return entry_at(super().__getitem__(slice(None)), index, self.name)
        found = super().__getitem__(index)
        return self.named(f"a part of {self.name}", found) if isinstance(index, slice) else found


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
        """NaN out of range. As in Python, a negative constant counts from the end."""
        name, place = f"self.{self.place.path[0]}", as_node(index)
        _note_read(name, index, self.size)
        place = floor(self.size + place if not place.varies and float(place) < 0 else place)
        _suspect_index(place, self.size, name)
        value = self.at(clip(place, 0, self.size - 1))
        return piecewise((place >= 0) & (place < self.size), value, NAN)

    def __iter__(self) -> NoReturn:
        raise mistake(
            f"the length of {self.place.path[0]} is data, so a loop cannot run over it",
            "Annotate the field as list[float], or read it by index.",
        )

    def at(self, index: Real) -> Node:
        """For a whole index inside the array."""
        return self.unshifted(index) + self.shift

    def unshifted(self, index: Real) -> Node:
        """The same value, which no Greek moves."""
        return make("gather", GRIDS, self.offset + index)

    def pair(self, start: Real, index: Node) -> tuple[Node, Node]:
        """The same at an index and at the next, counted from a start that no path moves."""
        place = GRIDS, self.offset + start, index
        return make("gather_left", *place), make("gather_right", *place)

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
        self.kept = TracedTable(place.inside("kept"))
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
            entries = (traced(part, place.inside(i)) for i, part in enumerate(column))
            return TracedList.named(f"self.{place.path[0]}", entries)
        if form is Sides:
            return TracedSide(place.inside("signs").term())
        if form is Tables:
            return TracedTable(place.inside("values"))
        if form is Knots:
            return TracedKnots(place, None if is_built_in(stack.cls) else one_count(column))
        if form is Windows:
            return "continuous"
        return TracedDates(place.path[0]) if form is Schedules else column

    return stack.view({n: traced(c, Place(owner, (n,))) for n, c in stack.columns.items()})


def one_count(knots: Knots) -> int:
    if some((counts := knots.times.sizes) != counts[0]):
        raise UnlikeRowsError(counts)
    return int(counts[0])


def fixed(value: Node) -> Node:
    """An expression of today's inputs, as a fact of the past that no Greek moves."""
    terms = (n for n in leaves([value], "term") if type(n.key) is Place and not n.key.fact)
    return rewrite(without_holds([value]), {term: term.key.term("fixed") for term in terms})[0]


def sign_of(side: Any) -> Node:
    """1 for a call and -1 for a put."""
    if isinstance(side, TracedSide):
        return side.sign
    return as_node(1.0 if Side(("call", "put")).check("type", side) == "call" else -1.0)


def table_read(gather: Node) -> Node:
    """The offset of the table that a gather reads, which is the first term of its index."""
    node = gather.args[1]
    while node.args:
        node = node.args[0]
    return node


def owned_by(node: Node, *owner: Hashable) -> Node:
    """The leaf for a twin's own copy of a column, or of a table, of a batch's data."""
    if type(key := node.key) is Place:
        return Place(key.owner, ((*key.path[0], *owner),)).term(key.fact)
    return leaf(node.op, (*key, *owner))
