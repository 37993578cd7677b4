"""Turns the recurrence of a price into a sweep that gives the adjoints of the host's values."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import NamedTuple

from gpumc.adjoint.jumps import Jump
from gpumc.adjoint.twin import Twin, twin_for
from gpumc.codegen.emitting import on_host
from gpumc.codegen.loops import loops_in
from gpumc.codegen.sweeps import Credit, Sweep
from gpumc.graph.ending import steady
from gpumc.graph.functions import piecewise
from gpumc.graph.node import ONE, ZERO, Node, leaf
from gpumc.graph.operations import GATHERS
from gpumc.graph.recurrence import Recurrence
from gpumc.graph.reverse import Adjoint, Adjoints, is_smooth, pulled
from gpumc.graph.traversal import ordered, rewrite

BASELINE = leaf("term", "baseline")  # near the price; taken from it, a score has less noise
# Values of a path's end that the backward sweep carries with it.
_SURPRISE, _PICKED, _CHANGE = (leaf("state", ("carried", i)) for i in range(3))


class Reversed(NamedTuple):
    """`active` holds every node that the wanted inputs move, and `jumps` those that they move."""

    sweep: Sweep
    active: Set[Node]
    jumps: Sequence[Jump]


def reversed_price(
    price: Recurrence, jumps: Sequence[Jump], is_wanted: Callable[[Node], bool]
) -> Reversed:
    """`is_wanted` picks the terms, and the gathers, whose adjoints are sought."""
    active = _active(price, jumps, is_wanted)
    jumps = [jump for jump in jumps if not active.isdisjoint(jump.test.args)]
    twin = twin_for(price, [jump for jump in jumps if not jump.linear])
    states = {
        state: leaf("state", ("adjoint", state.key)) for state in price.rules if state in active
    }
    carried = {_SURPRISE: price.outputs[0] - BASELINE, _PICKED: twin.picked, _CHANGE: twin.change}

    end = _Pass(active, [jump for jump in jumps if jump.at_end], twin, carried)
    end.run([(price.outputs[0], ONE)])
    step = _Pass(active, [jump for jump in jumps if not jump.at_end], twin, {c: c for c in carried})
    step.run([(price.rules[state].update, adjoint) for state, adjoint in states.items()], price)

    firsts = {adjoint: end.adjoints.total(state).masked() for state, adjoint in states.items()}
    updates = {adjoint: step.adjoints.total(state).masked() for state, adjoint in states.items()}
    starts = {adjoint: price.rules[state].initial for state, adjoint in states.items()}
    # Some adjoints are the same number on every date, as that of the cash is.
    known = steady(updates, {state: first for state, first in firsts.items() if not first.varies})
    credits = _rewritten(step.credits, known)
    updates = dict(zip(updates, rewrite(list(updates.values()), known), strict=True))
    updates = {a: new for a, new in updates.items() if a not in known or starts[a] in active}
    read = set(ordered([*updates.values(), *(a for credit in credits for a in credit.arguments)]))
    updates |= {
        state: state for state in carried if state in read or (state is _SURPRISE and not updates)
    }
    forward = Recurrence({**price.rules, **twin.rules}, tuple(map((firsts | carried).get, updates)))  # type: ignore[arg-type]
    exact = [twin.numbers[jump.width] for jump in jumps if not (jump.linear or jump.at_end)]
    origins = tuple(starts.get(state, ZERO) for state in updates)
    return Reversed(Sweep(forward, updates, origins, credits, end.credits, exact), active, jumps)


def _active(
    price: Recurrence, jumps: Sequence[Jump], is_wanted: Callable[[Node], bool]
) -> set[Node]:
    tests = {jump.test for jump in jumps if jump.linear}

    def passes(user: Node, source: Node) -> bool:
        logical = source.boolean and user.op in ("and", "or", "not", "where")
        return logical or user in tests or is_smooth(user, source)

    inputs = list(filter(is_wanted, ordered(price.roots())))
    return {*inputs, *(node for part in price.downstream(inputs, passes) for node in part)}


def _rewritten(credits: Sequence[Credit], known: Mapping[Node, Node]) -> list[Credit]:
    new = iter(rewrite([node for credit in credits for node in credit.arguments], known))
    found = (c._replace(arguments=tuple(next(new) for _ in c.arguments)) for c in credits)
    return [credit for credit in found if not credit.targets or credit.arguments[0] is not ZERO]


class _Pass:
    """Takes adjoints back through one step, or through the payoff at the end."""

    def __init__(
        self, active: Set[Node], jumps: Sequence[Jump], twin: Twin, carried: Mapping[Node, Node]
    ) -> None:
        self._active, self._carried, self._twin = active, carried, twin
        self._jumps = {jump.test: jump for jump in jumps}
        self.adjoints, self.credits = Adjoints(), list[Credit]()
        self._cells: dict[Node, list[Node]] = {}

    def run(self, seeds: Iterable[tuple[Node, Node]], price: Recurrence | None = None) -> None:
        """A step is given the `price`, since a state with no adjoint may hold a jump."""
        roots = [rule.update for rule in price.rules.values()] if price else []
        for node, adjoint in seeds:
            self._add(node, Adjoint(adjoint))
            roots.append(node)
        loops = {
            node: loop
            for node, loop in loops_in(roots).items()
            if self._active.isdisjoint(loop.values)
        }
        for node in reversed(ordered(roots, lambda node: on_host(node) or node in loops)):
            self._sampled(node)
            if node not in self.adjoints:
                continue
            if on_host(node):
                self.credits.append(Credit((node,), (self.adjoints.total(node).masked(),)))
            elif node in loops:
                weights, values, start = loops[node]
                amount = self.adjoints.total(node).masked()
                self.credits.append(Credit(weights, (amount, *values), start))
            elif node.args:
                self._through(node, self.adjoints.total(node))
        self.credits += [Credit((), (index, *pair)) for index, pair in self._cells.items()]

    def _add(self, node: Node, adjoint: Adjoint) -> None:
        if node in self._active:
            self.adjoints.add(node, adjoint)

    def _through(self, node: Node, adjoint: Adjoint) -> None:
        if node.op in GATHERS:
            pair = self._cells.setdefault(sum(node.args[1:], ZERO), [ZERO, ZERO])
            pair[node.op == "gather_right"] += adjoint.masked()
        elif node in self._jumps and self._jumps[node].linear:
            self._spread(self._jumps[node], adjoint.under(self._jumps[node].near))
        else:
            for place, arg in enumerate(node.args):
                if arg in self._active and (not arg.boolean or node.op != "piecewise"):
                    self._add(arg, adjoint._replace(value=pulled(node, place, adjoint.value)))

    def _spread(self, jump: Jump, size: Adjoint) -> None:
        """Adds a jump of some size to the adjoints of the two sides of its test."""
        amount = size.value * jump.density
        for side, value in zip(jump.test.args, (-amount, amount), strict=True):
            self._add(side, size._replace(value=value))

    def _sampled(self, node: Node) -> None:
        """What is read from the path's outcome, and not from the adjoints after this node."""
        if node.op == "poisson":  # the likelihood ratio of the count
            score = node / node.args[0] - 1
            self._add(node.args[0], Adjoint(self._carried[_SURPRISE] * score))
        elif (jump := self._jumps.get(node)) and not jump.linear:
            number, change = self._twin.numbers[jump.width], self._carried[_CHANGE]
            picked = (number == self._carried[_PICKED]) & (number > 0)
            self._spread(jump, Adjoint(piecewise(node, -change, change)).under(picked))
