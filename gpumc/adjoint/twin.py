"""Sizes the jumps in which a payoff is not linear, such as those of a count that meets a level.

Each path picks at random one of the tests that it nearly failed, and a twin of the path takes the
other outcome there.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from gpumc.adjoint.jumps import Jump
from gpumc.graph.functions import piecewise
from gpumc.graph.node import FALSE, ZERO, Node, as_node, as_number, leaf, make
from gpumc.graph.recurrence import Recurrence, Rule
from gpumc.graph.traversal import ordered

_SCRAMBLE = 251  # the digits of a gap beyond the first few serve as a uniform draw


class Twin(NamedTuple):
    """The states that follow the other outcome of one test. `change` is what that does to the
    price, times the count of tests that were near. Those are numbered from one: each jump has the
    `number` that it got on a date, or zero, and the twin's test has the number `picked`."""

    rules: dict[Node, Rule]
    numbers: dict[Node, Node]  # by the jump's width
    picked: Node
    change: Node


class _Choice(NamedTuple):
    seen: Node
    number: Node
    jump: Node
    distance: Node


def twin_for(price: Recurrence, jumps: Sequence[Jump]) -> Twin:
    """For the jumps that are not linear."""
    states = price.downstream([jump.test for jump in jumps if not jump.at_end])[1]
    twins = {state: leaf("state", ("other outcome", state.key)) for state in states}
    before = _Choice._make(leaf("state", ("near test", name)) for name in _Choice._fields)
    twin = Twin({}, {}, ZERO, ZERO)

    def taken(roots: Sequence[Node], at_end: bool) -> tuple[_Choice, list[Node]]:
        choice, changed, flips = before, FALSE, {}
        own = {i: jump for i, jump in enumerate(jumps, 1) if jump.at_end == at_end}
        for i, jump in own.items():
            distance, near = abs(jump.gap), jump.near
            if not at_end:  # a gap that has not moved is the same jump again
                last = leaf("state", ("last gap", i))
                twin.rules[last] = Rule(ZERO, piecewise(jump.width > 0, distance, last))
                near &= distance != last
            count, digits = choice.seen + as_number(near), distance * (_SCRAMBLE / jump.width)
            takes = near & ((digits - make("cell", digits)) * count < 1)
            kept = zip((count, as_node(i), distance), choice[1:], strict=True)
            choice = _Choice(count, *(piecewise(takes, *pair) for pair in kept))
            twin.numbers[jump.width], changed = piecewise(near, count, 0), changed | takes
        for i, jump in own.items():
            flips[jump.test] = (choice.jump == i) & (choice.distance == abs(jump.gap))
        new = {state: piecewise(changed, state, other) for state, other in twins.items()}
        for node in ordered(roots):
            if node.args:
                new[node] = make(node.op, *(new.get(arg, arg) for arg in node.args))
            if (flip := flips.get(node)) is not None:
                new[node] = (flip & ~node) | (~flip & new[node])
        return choice, [new.get(root, root) for root in roots]

    after, updates = taken([price.rules[state].update for state in states], False)
    twin.rules.update((state, Rule(ZERO, new)) for state, new in zip(before, after, strict=True))
    for state, update in zip(states, updates, strict=True):
        twin.rules[twins[state]] = Rule(price.rules[state].initial, update)
    final, (other,) = taken(price.outputs, True)
    return twin._replace(picked=final.number, change=final.seen * (other - price.outputs[0]))
