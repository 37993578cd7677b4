"""Lists the nodes of a graph as instructions, and marks the branches that may be skipped."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpumc.codegen.loops import Loop, loops_in
from gpumc.codegen.program import Block, Instruction
from gpumc.graph.node import DATE, PATH, Node
from gpumc.graph.operations import CHOICES, cost
from gpumc.graph.traversal import ordered

# Any other constant is passed as data, so that editing one compiles nothing.
PLAIN_CONSTANTS = frozenset({0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -2.0})
WORTH_SKIPPING, WORTH_A_FLAG = 25, 15  # costs, behind a test of the paths and one of the host's
Guard = tuple[Node, bool]


def on_host(node: Node) -> bool:
    """Whether a node has the same value on every path."""
    return not node.varies & PATH


def guards_of(order: Sequence[Node], roots: Sequence[Node]) -> dict[Node, Guard | None]:
    """For each node, the arm of a choice that alone needs it, if there is one."""
    guards: dict[Node, Guard | None] = dict.fromkeys(roots)
    for node in reversed(order):
        if on_host(node) or not node.args:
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


class Emitter:
    """It makes one block, and lists the host's `numbers` and `columns` that the block reads."""

    def __init__(self, states: dict[Node, int]) -> None:
        self.states = states
        self.numbers: list[Node] = []
        self.columns: list[Node] = []
        self.instructions: list[Instruction] = []
        self.places: dict[Node, int] = {}
        self._arrays: dict[tuple[int, ...], int] = {}

    def block(self, roots: Sequence[Node]) -> Block:
        self._loops(loops_in(roots))
        order = [n for n in ordered(roots, self._is_known) if n not in self.places]
        guards = guards_of(order, roots)
        # The results that one flag of the date chooses come last, so that they share one branch.
        read, flagged = {arg for node in order for arg in node.args}, dict[Node, list[Node]]()
        for node in (node for node in order if guards[node] is None):
            if node.op not in CHOICES or on_host(node):
                self._emit(node)
            elif on_host(node.args[0]) and node not in read:
                flagged.setdefault(node.args[0], []).append(node)
            else:
                self._choose([node])
        for choices in flagged.values():
            self._choose(choices)
        return Block(tuple(self.instructions), tuple(self.places[root] for root in roots))

    def array(self, values: Sequence[Node]) -> int:
        """The place of an array of some nodes, which are emitted if they have not been."""
        if (key := tuple(map(id, values))) not in self._arrays:
            for part in ordered(values, self._is_known):
                if part not in self.places:
                    self._emit(part)
            self._arrays[key] = self._add("array", tuple(self.places[v] for v in values))
        return self._arrays[key]

    def _is_known(self, node: Node) -> bool:
        return node in self.places or on_host(node)

    def _loops(self, loops: Mapping[Node, Loop]) -> None:
        for node, (weights, values, start) in loops.items():
            array = self.array(values)
            self.places[node] = self._add("dot", (array,), (len(self.numbers), start, len(weights)))
            self.numbers += weights

    def _choose(self, choices: Sequence[Node]) -> None:
        """They have one test."""
        self._arms(choices[0].args[0], True, [choice.args[1] for choice in choices])
        self._arms(choices[0].args[0], False, [choice.args[2] for choice in choices])
        for choice in choices:
            self._emit(choice)

    def _arms(self, test: Node, taken_if: bool, arms: Sequence[Node]) -> None:
        pending = [n for n in ordered(arms, self.places.__contains__) if n not in self.places]
        if sum(cost(node.op) for node in pending) >= (
            WORTH_A_FLAG if on_host(test) else WORTH_SKIPPING
        ):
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
        elif on_host(node):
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
