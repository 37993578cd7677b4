"""Splits a recurrence into a program and the numbers that the host works out for it."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gpumc.codegen.host import HostProgram
from gpumc.codegen.loops import Loop, loops_in
from gpumc.codegen.program import Block, Instruction, Program
from gpumc.graph.functions import log, piecewise
from gpumc.graph.node import DATE, PATH, ZERO, Node, make
from gpumc.graph.operations import CHOICES, cost
from gpumc.graph.recurrence import Recurrence
from gpumc.graph.traversal import leaves, ordered, rewrite

# Any other constant is passed as data, so that editing one compiles nothing.
PLAIN_CONSTANTS = frozenset({0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -2.0})
WORTH_SKIPPING = 25

Guard = tuple[Node, bool]


@dataclass(frozen=True, eq=False)
class Lowered:
    """A program, its states, and what the host works out for it: today's states and the numbers
    of a step, then the columns of the table, then the terms."""

    program: Program
    states: tuple[Node, ...]
    host: HostProgram


def lower(
    recurrence: Recurrence,
    factors: int,
    *,
    recorded: Sequence[Node] = (),
    paired: bool = False,
    moved: Collection[Hashable] = (),
) -> Lowered:
    """A step takes `factors` draws. The `recorded` states can be stored on any date, and a
    `paired` program can also walk the mirror image of each path. The terms that are zero until a
    Greek moves them are left out, but for those whose keys are `moved`."""
    terms = leaves(recurrence.roots(), "term")
    still = (t for t in terms if getattr(t.key, "fact", "") == "shift" and t.key not in moved)
    recurrence = recurrence.substituted(dict.fromkeys(still, ZERO)).without_holds().pruned(recorded)
    recurrence = recurrence.mapped(lambda roots: rewrite(roots, {}, _cheaper))
    states = {state: i for i, state in enumerate(recurrence.rules)}
    step, end = _Emitter(states), _Emitter(states)
    advance = step.block([rule.update for rule in recurrence.rules.values()])
    finish = end.block(recurrence.outputs)
    program = Program(
        advance,
        finish,
        factors,
        len(step.numbers),
        len(step.columns),
        len(end.numbers),
        tuple(states[state] for state in recorded),
        paired,
    )
    inputs = (*(rule.initial for rule in recurrence.rules.values()), *step.numbers)
    return Lowered(program, tuple(states), HostProgram([*inputs, *step.columns, *end.numbers]))


def lower_function(arguments: Sequence[Node], results: Sequence[Node]) -> Program:
    """A program with no step, whose `finish` is a function of its states alone."""
    finish = _Emitter({state: i for i, state in enumerate(arguments)}).block(results)
    return Program(Block((), ()), finish, 0, 0, 0, 0)


def _cheaper(op: str, *args: Node) -> Node:
    if op == "div" and args[0].varies & PATH and not args[1].varies & PATH:
        return args[0] * (1 / args[1])
    if op in ("lt", "le"):
        for side, (grown, level) in ((1, args), (-1, args[::-1])):
            exponential = grown.op == "mul" and grown.args[1].op == "exp" and not _on_host(grown)
            if exponential and _on_host(level) and _on_host(grown.args[0]):
                return _on_logarithms(op, side * grown.args[0], grown.args[1].args[0], side * level)
    return make(op, *args)


def _on_logarithms(op: str, scale: Node, exponent: Node, level: Node) -> Node:
    """Compares scale * exp(exponent) with a level, with no exponential on the path."""
    sign, always = (
        piecewise(scale < 0, -1, 1),
        piecewise(make(op, scale, level), math.inf, -math.inf),
    )
    return make(
        op, sign * exponent, piecewise(scale * level > 0, sign * log(level / scale), always)
    )


def _on_host(node: Node) -> bool:
    return not node.varies & PATH


def _guards(order: Sequence[Node], roots: Sequence[Node]) -> dict[Node, Guard | None]:
    """For each node, the arm of a choice that alone needs it, if there is one."""
    guards: dict[Node, Guard | None] = dict.fromkeys(roots)
    for node in reversed(order):
        if _on_host(node) or not node.args:
            guards[node] = None
            continue
        for place, arg in enumerate(node.args):
            use = guards[node]
            if use is None and place and node.op in CHOICES:
                use = (node.args[0], place == 1)
            known = guards.setdefault(arg, use)
            if use is None or known is None or known[0] is not use[0] or known[1] != use[1]:
                guards[arg] = None
    return guards


class _Emitter:
    def __init__(self, states: dict[Node, int]) -> None:
        self.states = states
        self.numbers: list[Node] = []
        self.columns: list[Node] = []
        self.instructions: list[Instruction] = []
        self.places: dict[Node, int] = {}

    def block(self, roots: Sequence[Node]) -> Block:
        self._loops(loops_in(roots))
        order = [n for n in ordered(roots, self._is_known) if n not in self.places]
        guards = _guards(order, roots)
        for node in order:
            if guards[node] is None:
                if node.op in CHOICES and not _on_host(node):
                    self._arm(node.args[0], True, node.args[1])
                    self._arm(node.args[0], False, node.args[2])
                self._emit(node)
        return Block(tuple(self.instructions), tuple(self.places[root] for root in roots))

    def _is_known(self, node: Node) -> bool:
        return node in self.places or _on_host(node)

    def _loops(self, loops: Mapping[Node, Loop]) -> None:
        arrays: dict[int, int] = {}
        for node, (weights, values, start) in loops.items():
            if id(values) not in arrays:
                for part in ordered(values, self._is_known):
                    if part not in self.places:
                        self._emit(part)
                arrays[id(values)] = self._add("array", tuple(self.places[v] for v in values))
            span = len(self.numbers), start, len(weights)
            self.places[node] = self._add("dot", (arrays[id(values)],), span)
            self.numbers += weights

    def _arm(self, test: Node, taken_if: bool, arm: Node) -> None:
        pending = [n for n in ordered([arm], self.places.__contains__) if n not in self.places]
        if sum(cost(node.op) for node in pending) >= WORTH_SKIPPING:
            place = self.places[test] if taken_if else self._add("not", (self.places[test],))
            self._add("if", (place,), len(pending))
        for node in pending:
            self._emit(node)

    def _add(self, op: str, args: tuple[int, ...] = (), value: Any = 0) -> int:
        self.instructions.append(Instruction(op, args, value))
        return len(self.instructions) - 1

    def _emit(self, node: Node) -> None:
        if node.op in ("grids", "replicate"):
            place = self._add(node.op)
        elif node.op == "const" and node.key in PLAIN_CONSTANTS:
            place = self._add("const", value=node.key)
        elif _on_host(node):
            kind, slots = ("row", self.columns) if node.varies & DATE else ("number", self.numbers)
            place = self._add(kind, value=len(slots))
            slots.append(node)
            if node.boolean:
                place = self._add("lt", (self._add("const"), place))
        elif node.args:
            place = self._add(node.op, tuple(self.places[arg] for arg in node.args))
        else:
            place = self._add(node.op, value=self.states[node] if node.op == "state" else node.key)
        self.places[node] = place
