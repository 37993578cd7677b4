"""Values of a path, as functions of the final state of a recurrence, and their transforms."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gpumc.graph.node import ZERO, Node, leaf
from gpumc.graph.traversal import differentiate, leaves, ordered, rewrite, without_holds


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

    def derivative(self, seeds: Mapping[Node, Node], tag: Hashable) -> Recurrence:
        """The tangents of the outputs, with a tangent state for each state that moves."""
        states = list(self.rules)
        initial = differentiate([rule.initial for rule in self.rules.values()], seeds)
        moving = {s for s, tangent in zip(states, initial, strict=True) if tangent is not ZERO}
        while True:
            twins = {state: leaf("state", (tag, state.key)) for state in moving}
            updates = differentiate([r.update for r in self.rules.values()], {**seeds, **twins})
            more = {s for s, tangent in zip(states, updates, strict=True) if tangent is not ZERO}
            if more <= moving:
                break
            moving |= more
        rules = dict(self.rules)
        for state, rule in zip(states, map(Rule, initial, updates), strict=True):
            if state in moving:
                rules[twins[state]] = rule
        return Recurrence(rules, tuple(differentiate(self.outputs, {**seeds, **twins})))

    def bumped(self, bumps: Mapping[Node, Node], tag: Hashable) -> Recurrence:
        """The outputs with some inputs replaced, with a twin for each state that this changes."""
        twins: dict[Node, Node] = {}
        while True:
            moved = self.substituted({**bumps, **twins})
            changed = [
                state
                for state, rule in self.rules.items()
                if any(a is not b for a, b in zip(rule, moved.rules[state], strict=True))
            ]
            if len(changed) == len(twins):
                break
            twins = {state: leaf("state", (tag, state.key)) for state in changed}
        rules = {**self.rules, **{twins[state]: moved.rules[state] for state in twins}}
        return Recurrence(rules, moved.outputs)

    def jumps_in(self, inputs: Iterable[Node]) -> bool:
        """Whether an output can jump, on some path, as the inputs move.

        That takes a discontinuous operation whose argument is both random and moved. The first
        steps are followed one by one, since today's state is moved but not yet random.
        """
        pruned = self.pruned()
        moved = dict.fromkeys(inputs, _MOVED)
        initial = _taints(ordered(rule.initial for rule in pruned.rules.values()), moved)
        taints = {state: initial[rule.initial] for state, rule in pruned.rules.items()}
        step = ordered(rule.update for rule in pruned.rules.values())
        finish = ordered(pruned.outputs)
        seen: set[tuple[int, ...]] = set()
        while (signature := tuple(taints.values())) not in seen:
            seen.add(signature)
            final = _taints(finish, moved | taints)
            if any(final[output] & _JUMPS for output in pruned.outputs):
                return True
            stepped = _taints(step, moved | taints)
            taints = {state: stepped[rule.update] for state, rule in pruned.rules.items()}
        return False


_MOVED, _RANDOM, _JUMPS = 1, 2, 4


def _taints(order: Sequence[Node], given: Mapping[Node, int]) -> dict[Node, int]:
    taints: dict[Node, int] = {}
    for node in order:
        taint = given.get(node, _RANDOM if node.op == "draw" else 0)
        for arg in node.args[1:] if node.op == "piecewise" else node.args:
            taint |= taints[arg]
        if node.op == "piecewise":
            taint |= taints[node.args[0]] & _RANDOM
        elif node.op == "hold_constant":
            taint &= _RANDOM
        elif node.op == "locate":  # only picks the piece of a continuous interpolant
            taint &= ~_MOVED
        elif node.op in ("lt", "le", "eq", "floor", "poisson") and taint & _MOVED:
            taint = taint | _JUMPS if taint & _RANDOM else taint & ~_MOVED
        taints[node] = taint
    return taints


def joined(parts: Iterable[Recurrence]) -> Recurrence:
    """All the outputs in one recurrence. States of one name have one value; the first rule wins."""
    rules: dict[Node, Rule] = {}
    outputs: list[Node] = []
    for part in parts:
        rules = {**part.rules, **rules}
        outputs.extend(part.outputs)
    return Recurrence(rules, tuple(outputs))
