"""Splits a product or a model into its structure and its numbers.

The structure selects a kernel. Code is traced on a shadow: a copy whose numbers are graph leaves.
`flatten` and `shadow` walk the fields in the same order.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np

from gpumc.graph.functions import clip, floor, patch, where
from gpumc.graph.mistakes import mistake
from gpumc.graph.node import NAN, Node, Real, as_node, leaf, make
from gpumc.terms.annotations import core
from gpumc.terms.kinds import Dates, Kind, Side
from gpumc.terms.record import Record, fields, is_table, per_class

R = TypeVar("R", bound=Record)
GRIDS = leaf("grids")


class Flat(NamedTuple):
    structure: Hashable
    numbers: list[float]
    tables: list[Any]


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

    def __init__(self, offset: Node, size: Node, shift: Node) -> None:
        self.offset, self.size, self.shift = offset, size, shift

    def __getitem__(self, index: Real) -> Node:
        inside = clip(floor(index), 0, self.size - 1)
        return self.at(inside)

    def at(self, index: Real) -> Node:
        """For a whole index inside the array. The shift is zero; Greeks move it."""
        return make("gather", GRIDS, self.offset + index) + self.shift

    def bracket(self, x: Real) -> tuple[Node, Node, Node]:
        """For increasing knots: those on each side of x, and the weight of the second."""
        low = make("locate", GRIDS, x, self.offset, self.size)
        high = make("min", low + 1, self.size - 1)
        left, right = self.at(low), self.at(high)
        return low, high, patch(right > left, clip((x - left) / (right - left), 0, 1), 0)


@per_class
def _roles(cls: type[Record]) -> list[tuple[str, type[Kind]]]:
    return [(name, type(core(field.kind))) for name, field in fields(cls).items()]


def flatten(record: Record, offset: int = 0) -> Flat:
    """`offset` is where the record's first table will lie in the trade's grids."""
    numbers: list[float] = []
    tables: list[Any] = []

    def visit(value: Any) -> Hashable:
        if type(value) is float:
            numbers.append(value)
            return float
        if isinstance(value, tuple):
            return type(value), *map(visit, value)
        if is_table(value):
            numbers.extend((offset + sum(table.size for table in tables), value.size, 0))
            tables.append(value)
            return np.ndarray
        return (type(value), value) if isinstance(value, Hashable) else id(value)

    structure: list[Hashable] = [type(record)]
    for name, role in _roles(type(record)):
        value = record.__dict__[name]
        if role is Dates and value is not None:
            structure.append(value == "continuous")
        elif role is Side and value is not None:
            structure.append(visit(1.0 if value == "call" else -1.0))
        else:
            structure.append(visit(value))
    return Flat(tuple(structure), numbers, tables)


def shadow(record: R, owner: Hashable) -> tuple[R, list[Node]]:
    """The shadow, and its leaves in the order of `flatten`. A key is (owner, field, *place)."""
    terms: list[Node] = []

    def term(*key: Any) -> Node:
        terms.append(leaf("term", (owner, *key)))
        return terms[-1]

    def visit(value: Any, *key: Any) -> Any:
        if type(value) is float:
            return term(*key)
        if isinstance(value, tuple):
            container = TracedList if type(value) is tuple else type(value)
            return tuple.__new__(container, [visit(v, *key, i) for i, v in enumerate(value)])
        if is_table(value):
            return TracedTable(*(term(*key, part) for part in ("offset", "size", "shift")))
        return value

    twin = object.__new__(type(record))
    for name, role in _roles(type(record)):
        value = record.__dict__[name]
        if role is Dates and value not in (None, "continuous"):
            value = TracedDates(name)
        elif role is Side and value is not None:
            value = TracedSide(term(name, "side"))
        else:
            value = visit(value, name)
        twin.__dict__[name] = value
    return twin, terms


def sign_of(side: Any) -> Node:
    """1 for a call and -1 for a put."""
    if isinstance(side, TracedSide):
        return side.sign
    return as_node(1.0 if Side(("call", "put")).check("type", side) == "call" else -1.0)
