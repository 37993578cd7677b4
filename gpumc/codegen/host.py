"""Evaluates the expressions that have no draws, for all the trades of a batch at once."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

from gpumc.arrays import Indices
from gpumc.graph.node import DATE, Node
from gpumc.graph.operations import OPERATIONS, OVER_DATES
from gpumc.graph.traversal import ordered

_STARTS, _SIZES = 0, 1
# On arrays these do what the table's ufuncs do, and are quicker to call.
_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
}


def _on_each_date(value: Any, sizes: Indices) -> Any:
    return value.repeat(sizes) if len(sizes) > 1 else value


class HostProgram:
    """A value has an entry for each trade or, if it varies by date, for each date of each trade.

    The dates of the trades lie end to end, so no padding can change the order of a sum.
    """

    def __init__(self, roots: Sequence[Node]) -> None:
        self.leaves: list[Node] = []
        self.dated = 1  # how many values have an entry for each date
        self._blank: list[Any] = [None, None]
        self._steps: list[tuple[Callable[..., Any], int, Any]] = []
        self._slots: dict[Node, int] = {}
        self._spread: dict[Node, int] = {}
        for node in ordered(roots):
            self._slots[node] = self._emit(node)
            self.dated += bool(node.varies & DATE)
        self._inputs = [self._slots[node] for node in self.leaves]
        self._results = [self._slots[root] for root in roots]

    def _emit(self, node: Node) -> int:
        if not node.args:
            self.leaves += [node] * bool(node.varies)
            self._blank.append(node.key)
            return len(self._blank) - 1
        function = _OPERATORS.get(node.op) or OPERATIONS[node.op].numpy
        if node.op in OVER_DATES and not node.args[0].varies:
            return self._step(operator.mul, self._slots[node.args[0]], _SIZES)  # only a total
        if node.op in OVER_DATES:
            return self._step(function, self._by_date(node.args[0]), _STARTS, _SIZES)
        slot = self._by_date if node.varies & DATE else self._slots.__getitem__
        return self._step(function, *map(slot, node.args))

    def _by_date(self, node: Node) -> int:
        if node.varies & DATE or not node.varies:
            return self._slots[node]
        if node not in self._spread:
            self._spread[node] = self._step(_on_each_date, self._slots[node], _SIZES)
            self.dated += 1
        return self._spread[node]

    def _step(self, function: Callable[..., Any], *slots: int) -> int:
        first = slice(slots[0], slots[0] + 1)
        arguments = operator.itemgetter(*slots) if len(slots) > 1 else operator.itemgetter(first)
        self._steps.append((function, len(self._blank), arguments))
        self._blank.append(None)
        return len(self._blank) - 1

    def run(self, inputs: Sequence[Any], starts: Any, sizes: Any) -> list[Any]:
        """The roots, from the values of `leaves`. The caller silences NumPy's warnings."""
        values = self._blank.copy()
        values[:2] = starts, sizes
        for slot, value in zip(self._inputs, inputs, strict=True):
            values[slot] = value
        for function, slot, arguments in self._steps:
            values[slot] = function(*arguments(values))
        return [values[slot] for slot in self._results]
