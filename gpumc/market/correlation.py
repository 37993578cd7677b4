"""The correlation of a model's assets."""

from collections.abc import Sequence
from typing import Annotated, Any, TypeAlias

from gpumc.graph.functions import piecewise, sqrt
from gpumc.graph.node import ONE, ZERO, Node, Real
from gpumc.market.matrices import CorrelationMatrix

Correlation: TypeAlias = Annotated[Sequence[Sequence[float]], CorrelationMatrix()]
SMALLEST_PIVOT = 1e-10


def traced_root(correlation: Sequence[Sequence[Real]] | None, size: int) -> list[list[Node]]:
    """Cholesky's factor, in the graph so that Greeks see through it. Row i has i + 1 entries.

    A pivot that is lost in rounding gives a column of zeros, so singular matrices are valid.
    """
    root: list[list[Node]] = []
    for i in range(size):
        row: list[Node] = []
        for j in range(i):
            rest = (ZERO if correlation is None else correlation[i][j]) - dot(row, root[j])
            row.append(piecewise(root[j][j] > 0, rest / root[j][j], 0))
        pivot = ONE - dot(row, row)
        root.append([*row, piecewise(pivot > SMALLEST_PIVOT, sqrt(pivot), 0)])
    return root


def dot(left: Sequence[Any], right: Sequence[Any]) -> Node:
    """Over the shorter of the two."""
    total = ZERO
    for a, b in zip(left, right, strict=False):
        total = total + a * b
    return total
