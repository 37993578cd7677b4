"""The correlation of a model's assets."""

from collections.abc import Sequence
from typing import Annotated, Any, TypeAlias

from gpumc.graph.node import ONE, ZERO, Node, Real, make
from gpumc.market.matrices import CorrelationMatrix

Correlation: TypeAlias = Annotated[Sequence[Sequence[float]], CorrelationMatrix()]


def traced_root(correlation: Sequence[Sequence[Real]] | None, size: int) -> list[list[Node]]:
    """Cholesky's factor, in the graph so that Greeks see through it. Row i has i + 1 entries."""
    if correlation is None or size == 1:
        return [[*[ZERO] * i, ONE] for i in range(size)]
    return _entries(make("root", *(correlation[i][j] for i in range(size) for j in range(i))), size)


def inverse_of(root: list[list[Node]]) -> list[list[Node]]:
    """For a result of `traced_root`."""
    last = root[-1][-1]
    return _entries(make("inverse", last.args[0]), len(root)) if last.op == "entry" else root


def _entries(matrix: Node, size: int) -> list[list[Node]]:
    return [[ONE], *([make("entry", matrix, i, j) for j in range(i + 1)] for i in range(1, size))]


def dot(left: Sequence[Any], right: Sequence[Any]) -> Node:
    """Over the shorter of the two."""
    total = ZERO
    for a, b in zip(left, right, strict=False):
        total = total + a * b
    return total
