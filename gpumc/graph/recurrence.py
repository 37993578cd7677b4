"""Values of a path, as functions of the final state of a recurrence, and their transforms."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import NamedTuple

from gpumc.graph.node import ZERO, Node, leaf, make
from gpumc.graph.traversal import leaves, ordered, rewrite, tangents_along, without_holds


class Rule(NamedTuple):
    """A state's value today, which has no draws, and its value after one more step."""

    initial: Node
    update: Node


@dataclass(frozen=True, eq=False)
class Recurrence:
    """States that advance together, and outputs computed from their final values."""

    rules: Mapping[Node, Rule]
    outputs: tuple[Node, ...]

    def roots(self) -> list[Node]:
        return [*self.outputs, *(node for rule in self.rules.values() for node in rule)]

    def mapped(self, change: Callable[[list[Node]], Sequence[Node]]) -> Recurrence:
        """The recurrence after one rewrite of all its expressions."""
        new, n = change(self.roots()), len(self.outputs)
        rules = map(Rule, new[n::2], new[n + 1 :: 2])
        return Recurrence(dict(zip(self.rules, rules, strict=True)), tuple(new[:n]))

    def substituted(self, replacements: Mapping[Node, Node]) -> Recurrence:
        return self.mapped(lambda roots: rewrite(roots, replacements))

    def without_holds(self) -> Recurrence:
        return self.mapped(without_holds)

    def giving(self, *outputs: Node) -> Recurrence:
        return Recurrence(self.rules, outputs)

    def pruned(self, keep: Iterable[Node] = ()) -> Recurrence:
        """Only the states that the outputs, or the states in `keep`, depend on."""
        needed: dict[Node, Rule] = {}
        fresh = leaves([*keep, *self.outputs], "state")
        while fresh:
            needed.update((state, self.rules[state]) for state in fresh)
            reached = leaves([self.rules[state].update for state in fresh], "state")
            fresh = [state for state in reached if state not in needed]
        return Recurrence(needed, self.outputs)

    @functools.cached_property
    def _users(self) -> tuple[dict[Node, int], dict[Node, list[Node]]]:
        """Each node's place in order, and the nodes that read it. A state reads its own rule."""
        places = {node: i for i, node in enumerate(ordered([*self.rules, *self.roots()]))}
        users = collections.defaultdict(list)
        for node in places:
            for source in self.rules.get(node, node.args):
                users[source].append(node)
        return places, users

    def downstream(
        self, inputs: Iterable[Node], passes: Callable[[Node, Node], bool] = lambda *_: True
    ) -> tuple[list[Node], list[Node]]:
        """The operations, in order, and the states whose values can depend on the inputs. Only the
        steps for which `passes(user, source)` holds are followed."""
        places, users = self._users
        seen, pending = set[Node](), list(inputs)
        while pending:
            fresh = {u for node in pending for u in users.get(node, ()) if passes(u, node)} - seen
            seen |= fresh
            pending = list(fresh)
        order = sorted(seen, key=places.__getitem__)
        return [node for node in order if node.args], [node for node in order if not node.args]

    def derivative(self, seeds: Mapping[Node, Node], tag: Hashable) -> Recurrence:
        """The tangents of the outputs, with a tangent state for each state that moves."""
        order, states = self.downstream(seeds)
        twins: dict[Node, Node] = {}
        while True:
            tangents = tangents_along(order, {**seeds, **twins})
            moving = [s for s in states if any(node in tangents for node in self.rules[s])]
            if twins.keys() >= set(moving):
                break
            twins |= {state: leaf("state", (tag, state.key)) for state in moving}
        rules = {
            twin: Rule(*(tangents.get(node, ZERO) for node in self.rules[state]))
            for state, twin in twins.items()
        }
        outputs = tuple(tangents.get(output, ZERO) for output in self.outputs)
        return Recurrence({**self.rules, **rules}, outputs)

    def bumped(self, bumps: Mapping[Node, Node], tag: Hashable) -> Recurrence:
        """The outputs with some inputs replaced, with a twin for each state that this changes."""
        order, states = self.downstream(bumps)
        new = {**bumps, **{state: leaf("state", (tag, state.key)) for state in states}}
        for node in order:
            new[node] = make(node.op, *[new.get(arg, arg) for arg in node.args])
        rules = {new[s]: Rule(*(new.get(node, node) for node in self.rules[s])) for s in states}
        return Recurrence({**self.rules, **rules}, tuple(new.get(o, o) for o in self.outputs))

    @functools.cached_property
    def _random(self) -> list[frozenset[Node]]:
        """The nodes that are random today, and after each step until that no longer changes."""
        order = list(self._users[0])
        found, states = [frozenset[Node]()], frozenset[Node]()
        while True:
            random = set(states)
            for node in order:
                if node.op == "draw" or not random.isdisjoint(node.args):
                    random.add(node)
            found.append(frozenset(random))
            later = frozenset(s for s, rule in self.rules.items() if rule.update in random)
            if later <= states:
                return found
            states |= later

    def jumps_in(self, inputs: Iterable[Node]) -> bool:
        """Whether an output can jump, on some path, as the inputs move.

        That takes a discontinuous operation whose argument is both random and moved. The first
        steps are followed one by one, since today's state is moved but not yet random.
        """
        moved = dict.fromkeys(inputs, _MOVED)
        (order, states), random = self.downstream(moved), self._random
        found = _taints(order, moved, random[0])
        taints = {state: found.get(self.rules[state].initial, 0) for state in states}
        seen: set[tuple[int, ...]] = set()
        step = 1
        while (signature := (step, *taints.values())) not in seen:
            seen.add(signature)
            found = _taints(order, moved | taints, random[step])
            if any(found.get(output, 0) & _JUMPS for output in self.outputs):
                return True
            taints = {state: found.get(self.rules[state].update, 0) for state in states}
            step = min(step + 1, len(random) - 1)
        return False


_MOVED, _JUMPS = 1, 2


def _taints(order: Sequence[Node], given: Mapping[Node, int], random: Set[Node]) -> dict[Node, int]:
    taints = dict(given)
    for node in order:
        taint = 0
        for arg in node.args[1:] if node.op == "piecewise" else node.args:
            taint |= taints.get(arg, 0)
        if node.op == "hold_constant":
            taint = 0
        elif node.op == "locate":  # only picks the piece of a continuous interpolant
            taint &= ~_MOVED
        elif node.op in ("lt", "le", "eq", "floor", "cell", "poisson") and taint & _MOVED:
            taint = taint | _JUMPS if node in random else taint & ~_MOVED
        taints[node] = taint
    return taints


def joined(parts: Iterable[Recurrence]) -> Recurrence:
    """All the outputs in one recurrence. States of one name have one value; the first rule wins."""
    rules: dict[Node, Rule] = {}
    outputs: list[Node] = []
    for part in parts:
        rules |= {state: rule for state, rule in part.rules.items() if state not in rules}
        outputs.extend(part.outputs)
    return Recurrence(rules, tuple(outputs))
