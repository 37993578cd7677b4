"""Means, covariances, regressions and standard errors from records, for many trades at once.

Every step works entry by entry, or sums along a last axis of fixed length, so a trade's bits do not
depend on its neighbours. The caller silences NumPy's warnings.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from gpumc.arrays import Floats, Indices, Mask, some
from gpumc.backends.launch import TILE
from gpumc.backends.records import COUNT, HIGHEST, MINUS_LOWEST, PAYING, replicate_sizes, sections

LUMPY = 0.2  # of the median over the root mean square deviation; 0.67 for a normal law
COLLINEAR = 1e-10  # of a control's variance, which must be left after the earlier ones
# A replicate's error comes mostly from its few outermost points, so it has heavy tails. Its sample
# variance is about as steady as that of half as many normal values.
REPLICATE_FREEDOM = TILE // 2 - 1


class Estimates(NamedTuple):
    """Some linear combinations of each trade's outputs, as arrays [trade, combination]."""

    values: Floats
    variances: Floats  # of one path or pair
    stderrs: Floats
    freedom: Indices  # [trade]
    influences: Floats  # [trade, combination, replicate]: each replicate's share of the error


@functools.cache
def _layout(outputs: int) -> tuple[Indices, Floats]:
    """Where a record holds each product, and the identity."""
    i, j = np.indices((outputs, outputs))
    high, low = np.maximum(i, j), np.minimum(i, j)
    return sections(outputs).products.start + high * (high + 1) // 2 + low, np.eye(outputs)


class Moments:
    """Of `count` units, which are paths or antithetic pairs. The extremes are the first output's.

    `table` has a row for each output, which holds all that is linear in it: its covariances, its
    weights on the outputs, its mean and its influences. So one operation on rows applies a control.
    """

    def __init__(self, records: Floats, outputs: int, replicated: Mask | bool) -> None:
        at, (products, identity), k = sections(outputs), _layout(outputs), outputs
        self.outputs, self.replicated, self.count = outputs, replicated, records[:, COUNT]
        self.paying, self.high = records[:, PAYING], records[:, HIGHEST]
        self.low = -records[:, MINUS_LOWEST]
        count, totals = records[:, :1, None], records[:, at.totals, None]
        centre, table = totals / count, np.empty((len(records), k, 2 * k + 1 + TILE))
        squares = records.take(products, axis=1) - totals * centre.swapaxes(1, 2)
        np.divide(squares, count - 1, table[:, :, :k])
        table[:, :, k : 2 * k] = identity
        np.add(records[:, at.shifts], centre[:, :, 0], table[:, :, 2 * k])
        sums = records[:, at.replicates].reshape(-1, k, TILE)
        np.divide(sums - centre * replicate_sizes(count), count, table[:, :, -TILE:])
        self.table: Floats = table
        self.mean, self.variances = table[:, :, 2 * k], table.diagonal(0, 1, 2)
        self.finite = np.isfinite(self.mean + self.variances)
        self.broken = np.count_nonzero(self.finite) < self.finite.size
        if self.broken:  # so that it cannot spread to the other outputs
            table[~self.finite] = 0
            table[:, :, :k][~self.finite[:, None].repeat(k, axis=1)] = 0

    def controlled(self, table: Floats, control: int, used: Mask) -> Floats:
        """The table after each output is regressed on one more control, whose true mean is zero."""
        left = table[:, control, control]
        pivots = np.where(used & (left > COLLINEAR * self.variances[:, control]), left, np.inf)
        slopes = table[:, :, control] / pivots[:, None]
        found: Floats = table - slopes[:, :, None] * table[:, None, control]
        return found

    def weights(self, table: Floats) -> Floats:
        """[trade, row, output]: how each row of a table is made of the outputs."""
        return table[:, :, self.outputs : 2 * self.outputs]

    def weighted(self, weights: Floats) -> Floats:
        """A table of combinations [trade, combination, output] whose weights are known."""
        table = np.zeros((*weights.shape[:2], self.table.shape[2]))
        for output in range(self.outputs):
            table += weights[:, :, output, None] * self.table[:, None, output]
        rows = np.arange(weights.shape[1])
        table[:, rows, rows] = (table[:, :, : self.outputs] * weights).sum(axis=2)
        return table

    def estimates(self, table: Floats, rows: int, fitted: Indices | int = 0) -> Estimates:
        """Of a table's first rows, for which `fitted` weights came from this sample."""
        rest, influences = self.count - 1, table[:, :rows, -TILE:]
        freedom = np.maximum(rest - fitted, 1)
        variances = np.maximum(table.diagonal(0, 1, 2)[:, :rows], 0) * (rest / freedom)[:, None]
        squares = variances / self.count[:, None]
        if self.replicated is not False and some(self.replicated):
            spread = (influences * influences).sum(axis=2) * (TILE / (TILE - 1))
            squares = np.where(np.reshape(self.replicated, (-1, 1)), spread, squares)
            freedom = np.where(self.replicated, REPLICATE_FREEDOM, freedom)
        values = table[:, :rows, 2 * self.outputs]
        return Estimates(values, variances, np.sqrt(squares), freedom, influences)


def is_lumpy(influences: Floats) -> Mask:
    """For rows [trade, replicate]: whether a few replicates hold all the spread, as they do when it
    comes from rare paths."""
    ordered = influences.copy()
    ordered.sort()
    deviations = abs(ordered - ordered[:, TILE // 2, None])
    deviations.sort()
    typical = deviations[:, TILE // 2]
    lumpy: Mask = typical * typical * (TILE / LUMPY**2) <= np.add.reduce(ordered * ordered, 1)
    return lumpy
