"""Finds the tests at which a payoff jumps, and sizes each jump.

A jump adds its size, times the density of the test's gap at zero, to the gap's adjoint. The density
is read through a smoothing kernel, while the paths and the price keep their exact tests.

Where the payoff is linear in a test's outcome, the backward sweep gives the size. Otherwise a twin
of the path does.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from typing import NamedTuple

from gpumc.graph.ending import without_nan_guards
from gpumc.graph.node import PATH, TRUE, ZERO, Node, as_node, leaf, make
from gpumc.graph.operations import CHOICES
from gpumc.graph.recurrence import Recurrence
from gpumc.graph.reverse import is_smooth
from gpumc.graph.traversal import leaves, ordered, rewrite

MARGIN = "margin"  # names a state that keeps how near a barrier has come
_NONLINEAR = 2


class Jump(NamedTuple):
    """A comparison in a step, or at the end. It counts on the dates on which it is `used`, and is
    smoothed within the `width` that the host gives it there."""

    test: Node
    at_end: bool
    used: Node
    width: Node
    linear: bool

    @property
    def gap(self) -> Node:
        """Positive where the test holds."""
        return self.test.args[1] - self.test.args[0]

    @property
    def of_margin(self) -> bool:
        """Whether the gap is the least of many, which has an upper edge."""
        return self.gap.op == "state" and self.gap.key[0] == MARGIN

    @property
    def near(self) -> Node:
        return abs(self.gap) < self.width

    @property
    def density(self) -> Node:
        """Where the gap is near: a kernel whose bias is of fourth order in the width."""
        square = (self.gap * (1 / self.width)) ** 2
        return (3 + square * (7 * square - 10)) * (15 / 32 / self.width)


def with_plain_tests(price: Recurrence) -> Recurrence:
    """The same values on paths that hold no NaN, with every jump at a comparison of two numbers
    that can lie on either side of each other."""
    return price.mapped(lambda roots: rewrite(roots, {}, _plain)).pruned()


def _plain(op: str, *args: Node) -> Node:
    if op == "floor" and args[0].varies & PATH:
        nearest = make("cell", args[0] + 0.5)
        return make("where", nearest <= args[0], nearest, nearest - 1)
    if op not in ("lt", "le", "eq") or not any(_bounds(a, b) for a, b in (args, args[::-1])):
        return without_nan_guards(op, *args)
    if op == "eq":
        return _plain("le", *args) & _plain("le", *args[::-1])
    side = int(_bounds(args[1], args[0]))
    bound, level = args[side], args[1 - side]
    free = bound.args[bound.args[0] is level]
    test, tie = _plain(op, *((level, free) if side else (free, level))), as_node(op == "le")
    return test | tie if (bound.op == "max") == side else test & tie


def _bounds(node: Node, level: Node) -> bool:
    """Whether a node is some value floored or capped at the level, and so often equal to it."""
    return node.op in ("max", "min") and any(arg is level for arg in node.args)


def jumps_of(
    price: Recurrence, trained: Sequence[Node], smooth_states: Iterable[Node]
) -> list[Jump]:
    """A decision by the `trained` rule for exercise is held as it is. So is a test within the step
    of one of the `smooth_states`."""
    steps = [rule.update for rule in price.rules.values()]
    draws = leaves(steps, "draw")
    random = {*draws, *(node for part in price.downstream(draws, is_smooth) for node in part)}
    held = {*ordered(price.rules[s].update for s in smooth_states if s in price.rules)}
    held |= _decisions(price, trained)
    found: list[Jump] = []
    for at_end, roots in ((False, steps), (True, price.outputs)):
        order = ordered(roots, lambda node: not node.varies & PATH)
        uses, fresh = _uses(order, roots), _fresh(order)
        choices = (node.args[0] for node in order if node.op == "where" and node.varies & PATH)
        for test in comparisons(choices, held):
            if not random.isdisjoint(test.args):
                width = leaf("term" if at_end else "column", ("width", len(found)))
                once = at_end or not fresh.isdisjoint(test.args)
                linear = once and _is_linear(price, test, at_end)
                found.append(Jump(test, at_end, uses[test], width, linear))
    return found


def comparisons(conditions: Iterable[Node], held: Set[Node]) -> Iterator[Node]:
    """Those of the paths that some conditions are made of, unless they are `held`."""
    for node in ordered(conditions, lambda n: n in held or n.op not in ("and", "or", "not")):
        if node.op in ("lt", "le") and node.varies & PATH and node not in held:
            yield node


def _decisions(price: Recurrence, trained: Sequence[Node]) -> set[Node]:
    """The comparisons with the value of waiting, and those joined with a test that the amount is
    positive. At its best boundary a holder is indifferent, so the value does not jump there."""
    order = price.downstream(trained, lambda user, _: bool(user.args))[0]
    found = {node for node in order if node.op in ("lt", "le")}
    amounts = set(ordered(found))
    for node in (node for node in order if node.op == "and" and not found.isdisjoint(node.args)):
        tests = comparisons([node], found)
        if all(
            any(a is ZERO for a in test.args) and set(test.args) - {ZERO} <= amounts
            for test in tests
        ):
            found.add(node)
    return found


def _uses(order: Sequence[Node], roots: Sequence[Node]) -> dict[Node, Node]:
    """For each node, a condition of the host's without which no path uses it."""
    uses = dict.fromkeys(roots, TRUE)
    for node in reversed(order):
        for place, arg in enumerate(node.args if node.varies & PATH else ()):
            use = uses[node]
            if place and node.op in CHOICES and not node.args[0].varies & PATH:
                use &= node.args[0] if place == 1 else ~node.args[0]
            uses[arg] = use if uses.setdefault(arg, use) is use else uses[arg] | use
    return uses


def _fresh(order: Sequence[Node]) -> set[Node]:
    """The nodes that this step's draws always move. Any other, such as a running maximum, may meet
    its level on many dates at once."""
    found = set[Node]()
    for node in order:
        parts = [arg in found for arg in node.args if arg.varies & PATH and not arg.boolean]
        picks = node.op in ("max", "min", *CHOICES)
        if node.op == "draw" or (parts and (all(parts) if picks else any(parts))):
            found.add(node)
    return found


def _is_linear(price: Recurrence, test: Node, at_end: bool) -> bool:
    """Whether the price is linear in the outcome of a test on one date."""
    order, states = price.downstream([test])
    degrees = _degrees(order, {test: 1})
    carried = {
        state: 0 if at_end else degrees.get(price.rules[state].update, 0) for state in states
    }
    while not at_end:
        degrees = _degrees(order, carried)
        later = {
            s: max(degree, degrees.get(price.rules[s].update, 0)) for s, degree in carried.items()
        }
        if later == carried:
            break
        carried = later
    return degrees.get(price.outputs[0], 0) < _NONLINEAR


def _degrees(order: Sequence[Node], given: Mapping[Node, int]) -> dict[Node, int]:
    found = dict(given)
    for node in (node for node in order if node not in given):
        first, *rest = parts = [found.get(arg, 0) for arg in node.args]
        if node.op in ("add", "sub", "neg", "not", "hold_constant"):
            degree = max(parts)
        elif node.op in CHOICES:
            degree = max(rest) + first * (node.op == "where")
        elif node.op in ("mul", "and", "or") or (node.op == "div" and not rest[0]):
            degree = sum(parts)
        else:
            degree = _NONLINEAR * any(parts)
        found[node] = min(degree, _NONLINEAR)
    return found
