"""Takes the adjoints of the host's values back to the terms and the tables that they come from.

An adjoint is an array [trade or date, sample], whose last axis holds the replicates side by side.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence, Set
from typing import Any

import numpy as np

from gpumc.arrays import Floats, owners_of
from gpumc.codegen.host import HostProgram
from gpumc.engine.batch import Batch
from gpumc.graph import triangles
from gpumc.graph.node import DATE, ONE, Node
from gpumc.graph.operations import GATHERS, OVER_DATES
from gpumc.graph.reverse import pulled
from gpumc.graph.traversal import ordered
from gpumc.terms.traced import Place, table_read


class HostSweep:
    """For some `targets`, of which only the `active` nodes are followed."""

    def __init__(self, targets: Sequence[Node], active: Set[Node]) -> None:
        order = ordered(targets, lambda node: node not in active or node.op in GATHERS)
        self._active, self._order = active, [node for node in reversed(order) if node in active]
        self._needs = {node: self._needed_by(node) for node in self._order}
        self._roots = list({need: None for needs in self._needs.values() for _, need in needs})
        self._program = HostProgram(self._roots)

    def _needed_by(self, node: Node) -> list[tuple[Node, Node]]:
        """Each argument with the derivative in it, or else the value that the node's rule needs."""
        if node.op in GATHERS:
            return [(offset := table_read(node), sum(node.args[1:], -offset))]
        if node.op == "root":
            return [(node, node)]
        if node.op == "entry" or node.op in OVER_DATES:
            return []
        moved = ((i, arg) for i, arg in enumerate(node.args) if arg in self._active)
        return [(arg, pulled(node, place, ONE)) for place, arg in moved]

    def run(self, batch: Batch, seeds: Iterable[tuple[Node, Floats]]) -> dict[Place, Floats]:
        """The adjoints [trade, entry, sample] of the inputs, where a number is one entry. Each
        table must have one size in all the trades."""
        values = dict(zip(self._roots, batch.evaluate(self._program)[0], strict=True))
        totals, found = _Totals(batch), dict[Place, Floats]()
        for node, seed in seeds:
            totals.add(node, seed, bool(node.varies & DATE))
        for node in self._order:
            if (adjoint := totals.adjoints.pop(node, None)) is None:
                continue
            dated, needs = bool(node.varies & DATE), self._needs[node]
            if not node.args:
                found[node.key] = adjoint[:, None]
            elif node.op in GATHERS:
                ((offset, index),) = needs
                table = totals.scattered(offset.key, values[index], adjoint, dated)
                place = offset.key._replace(fact="")
                found[place] = found.get(place, 0) + table
            elif node.op in OVER_DATES:
                totals.add(node.args[0], totals.over_dates(node.op, adjoint), True)
            elif node.op == "entry":
                totals.entry(node, len(values[node.args[0]][0]), adjoint)
            elif node.op == "root":
                changes = triangles.root_adjoint(values[node], adjoint)
                for arg, change in zip(node.args, changes, strict=True):
                    totals.add(arg, change, False)
            else:
                for arg, slope in needs:
                    own = totals.on_each_date(values[slope], slope) if dated else values[slope]
                    totals.add(arg, _product(adjoint, np.asarray(own)[..., None]), dated)
        return found


def _product(adjoint: Floats, slope: Floats) -> Floats:
    """A NaN does no harm where it meets a zero, which marks a branch that is not taken."""
    found = adjoint * slope
    return found if np.isfinite(found.sum()) else np.where((adjoint == 0) | (slope == 0), 0, found)


class _Totals:
    def __init__(self, batch: Batch) -> None:
        self._batch, self.adjoints = batch, dict[Node, Floats]()
        self._starts, self._sizes = batch.timelines.starts, batch.timelines.sizes

    def add(self, node: Node, amount: Floats, dated: bool) -> None:
        if dated and not node.varies & DATE:
            amount = np.add.reduceat(amount, self._starts)
        self.adjoints[node] = self.adjoints[node] + amount if node in self.adjoints else amount

    def on_each_date(self, value: Any, node: Node) -> Any:
        return value.repeat(self._sizes) if node.varies and not node.varies & DATE else value

    def over_dates(self, op: str, adjoint: Floats) -> Floats:
        if op == "total":
            return adjoint.repeat(self._sizes, axis=0)
        found = np.zeros((self._sizes.sum(), adjoint.shape[1]))
        found[self._starts + (self._sizes - 1) * (op == "last")] = adjoint
        return found

    def entry(self, node: Node, size: int, adjoint: Floats) -> None:
        matrix, row, column = node.args
        if matrix not in self.adjoints:
            self.adjoints[matrix] = np.zeros((*adjoint.shape, size, size))
        self.adjoints[matrix][..., int(row.key), int(column.key)] = adjoint

    def scattered(self, place: Place, index: Floats, adjoint: Floats, dated: bool) -> Floats:
        trades, samples = len(self._sizes), adjoint.shape[1]
        size = int(self._batch.column(place).sizes[0])
        owners = owners_of(self._sizes) if dated else np.arange(trades)
        cells = owners * size + np.fmin(np.fmax(index, 0), size - 1).astype(int)
        places = (cells[:, None] * samples + np.arange(samples)).ravel()
        sums = np.bincount(places, adjoint.ravel(), trades * size * samples)
        return sums.reshape(trades, size, samples).astype(float, copy=False)
