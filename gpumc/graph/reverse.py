"""Reverse-mode differentiation of expressions, by transposing the table's derivative rules.

An adjoint carries a guard, which lists the choices under which its node is used at all. It is
masked only where it leaves them. So a NaN in a branch that is not taken does no harm, and a kernel
can skip the whole branch.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

from gpumc.graph.functions import piecewise
from gpumc.graph.node import TRUE, ZERO, Node, make
from gpumc.graph.operations import CHOICES, OPERATIONS

Guard: TypeAlias = tuple[tuple[Node, bool], ...]  # conditions, each with the truth that it needs
_Key: TypeAlias = tuple[tuple[int, bool], ...]


class Adjoint(NamedTuple):
    """`value` where all of `guard` holds, and zero elsewhere."""

    value: Node
    guard: Guard = ()

    def under(self, condition: Node, truth: bool = True) -> Adjoint:
        if known := [own for node, own in self.guard if node is condition]:
            return self if known[0] == truth else Adjoint(ZERO)
        return Adjoint(self.value, (*self.guard, (condition, truth)))

    def masked(self) -> Node:
        """The outermost choice stays apart, since it is the one that a kernel skips on."""
        if not self.guard:
            return self.value
        (first, truth), inner = self.guard[0], piecewise(_all_of(self.guard[1:]), self.value, 0)
        return piecewise(first, inner, 0) if truth else piecewise(first, 0, inner)


class Adjoints:
    """The adjoints of some nodes, as they are added up."""

    def __init__(self) -> None:
        self._parts: dict[Node, dict[_Key, Adjoint]] = {}

    def __contains__(self, node: Node) -> bool:
        return node in self._parts

    def add(self, node: Node, adjoint: Adjoint) -> None:
        while (value := adjoint.value).op in CHOICES and any(a is ZERO for a in value.args[1:]):
            truth = value.args[2] is ZERO
            adjoint = adjoint._replace(value=value.args[2 - truth]).under(value.args[0], truth)
        if adjoint.value is not ZERO:
            _merge(self._parts.setdefault(node, {}), adjoint)

    def total(self, node: Node) -> Adjoint:
        parts = self._parts.get(node, {(): Adjoint(ZERO)})
        if len(parts) == 1:
            return next(iter(parts.values()))
        shared = 0
        while len({key[shared : shared + 1] for key in parts}) == 1:
            shared += 1
        rests = [Adjoint(value, guard[shared:]) for value, guard in parts.values()]
        found = Adjoint(
            sum((rest.masked() for rest in rests), ZERO), next(iter(parts.values())).guard[:shared]
        )
        used = functools.reduce(operator.or_, (_all_of(rest.guard) for rest in rests))
        return found if used is TRUE else found.under(used)


def _merge(parts: dict[_Key, Adjoint], adjoint: Adjoint) -> None:
    """The two arms of one choice become one part, which no longer needs that choice."""
    value, guard = adjoint
    key = tuple((id(node), truth) for node, truth in guard)
    if key in parts:
        parts[key] = Adjoint(parts[key].value + value, guard)
    elif key and (other := parts.pop((*key[:-1], (key[-1][0], not key[-1][1])), None)):
        arms = (value, other.value) if key[-1][1] else (other.value, value)
        _merge(parts, Adjoint(piecewise(guard[-1][0], *arms), guard[:-1]))
    else:
        parts[key] = adjoint


def _all_of(guard: Iterable[tuple[Node, bool]]) -> Node:
    return functools.reduce(operator.and_, (n if truth else ~n for n, truth in guard), TRUE)


def pulled(node: Node, place: int, adjoint: Node) -> Node:
    """What a node's adjoint adds to that of one of its arguments.

    A condition counts as a number from 0 to 1, so its adjoint is the size of the jump at it.
    """
    if node.op == "where" and not place:
        return adjoint * (node.args[1] - node.args[2])
    if node.op in ("and", "or"):
        arms = (adjoint, ZERO) if node.op == "and" else (ZERO, adjoint)
        return piecewise(node.args[1 - place], *arms)
    if node.op == "not":
        return -adjoint
    slope = OPERATIONS[node.op].slope
    tangents: Sequence[Node] = [adjoint if i == place else ZERO for i in range(len(node.args))]
    return slope(make, node, node.args, tangents) if slope else ZERO


def is_smooth(user: Node, source: Node) -> bool:
    """Whether a derivative passes from a node to one that reads it."""
    return not source.boolean and not (user.args and OPERATIONS[user.op].slope is None)
