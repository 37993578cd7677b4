"""NumPy forms of the operations on triangular matrices [trade, row, column].

No trade's bits depend on another's.
"""

import math
from typing import Any

import numpy as np

SMALLEST_PIVOT = 1e-10


def _lower(entries: tuple[Any, ...]) -> Any:
    """From the entries below the diagonal, row by row."""
    size, cells = (1 + math.isqrt(1 + 8 * len(entries))) // 2, np.broadcast_arrays(*entries)
    matrix = np.zeros((cells[0].size, size, size))
    matrix[:, *np.tril_indices(size, -1)] = np.reshape(cells, (len(cells), -1)).T
    return matrix


def product(left: Any, right: Any) -> Any:
    """Of matrices, whose leading axes broadcast."""
    return sum(left[..., k, None] * right[..., None, k, :] for k in range(left.shape[-1]))


def root(*entries: Any) -> Any:
    """Cholesky's factor of a correlation matrix.

    A pivot that is lost in rounding gives a column of zeros, so singular matrices are valid.
    """
    found = _lower(entries)
    for j in range(found.shape[1]):
        found[:, j, j] = 1
        rest = found[:, j:, j] - (found[:, j:, :j] * found[:, j, None, :j]).sum(axis=2)
        pivot = rest[:, :1]
        found[:, j:, j] = np.where(pivot > SMALLEST_PIVOT, rest / np.sqrt(pivot), 0)
    return found


def inverse(lower: Any) -> Any:
    found = np.zeros(lower.shape) + np.eye(lower.shape[1])
    for i in range(lower.shape[1]):
        found[:, i] /= lower[:, i, i, None]
        found[:, i + 1 :] -= lower[:, i + 1 :, i, None] * found[:, None, i]
    return found


def halved(matrix: Any) -> Any:
    """The lower triangle, with half of the diagonal."""
    return np.tril(matrix) * (1 - 0.5 * np.eye(matrix.shape[-1]))


def root_slope(lower: Any, *changes: Any) -> Any:
    """The change in the root as the correlations change."""
    change, back = _lower(changes), inverse(lower)
    inner = product(product(back, change + change.swapaxes(1, 2)), back.swapaxes(1, 2))
    return product(lower, halved(inner))


def root_adjoint(lower: Any, adjoint: Any) -> Any:
    """From the root's adjoint [trade, sample, row, column], those [pair, trade, sample] of the
    correlations. BLAS takes one small matrix at a time, so no other trade changes a bit."""
    lower, back = lower[:, None], inverse(lower)[:, None]
    found = back.swapaxes(2, 3) @ halved(lower.swapaxes(2, 3) @ adjoint) @ back
    rows, columns = np.tril_indices(lower.shape[2], -1)
    return (found[..., rows, columns] + found[..., columns, rows]).transpose(2, 0, 1)


def inverse_slope(back: Any, change: Any) -> Any:
    return -product(product(back, change), back)


def entry(matrix: Any, row: float, column: float) -> Any:
    return matrix[:, int(row), int(column)]
