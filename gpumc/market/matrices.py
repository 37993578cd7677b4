"""Correlation matrices: their check, their repair and their square roots."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpumc import limits
from gpumc.arrays import Floats
from gpumc.errors import InputError
from gpumc.terms.kinds import Accepted, Kind, Listed, Number, is_list, shown

ROUNDING = 1e-10
Matrix = tuple[tuple[float, ...], ...]


class CorrelationMatrix(Kind):
    low, high = -1.0, 1.0

    def check(self, name: str, value: Any) -> Matrix:
        if not is_list(value):
            raise InputError(
                f"{name} must be a matrix such as [[1, 0.5], [0.5, 1]], got {shown(value)}"
            )
        rows = Listed(Listed(Number(), limits.ASSETS), limits.ASSETS).check(name, value)
        return _checked(name, rows)

    def doubts(self, column: Any) -> Any:
        found = self.accepted(np.array(column).transpose(2, 0, 1))
        return ~found[0] if found else True

    def accepted(self, cells: Floats) -> Accepted | None:
        if cells.ndim != 3 or not 0 < cells.shape[1] == cells.shape[2] <= limits.ASSETS:
            return None
        finite: Any = np.isfinite(cells).all(axis=(1, 2))
        cells = np.where(finite[:, None, None], cells, 0) + 0.0
        sound = finite & ~_lopsided(cells) & ~_out_of_range(cells).any(axis=(1, 2))
        sound &= np.linalg.eigvalsh(cells)[:, 0] >= -ROUNDING
        return sound, tuple(map(tuple, np.clip(cells, -1, 1).transpose(1, 2, 0)))


def _lopsided(matrices: Floats) -> Any:
    gaps = np.abs(matrices - matrices.swapaxes(-1, -2)).max(axis=(-1, -2))
    return gaps > ROUNDING * np.abs(matrices).max(axis=(-1, -2))


def _out_of_range(matrices: Floats) -> Any:
    diagonal = np.eye(matrices.shape[-1], dtype=bool)
    return np.where(diagonal, abs(matrices - 1), abs(matrices) - 1) > ROUNDING


@functools.lru_cache(maxsize=256)
def _checked(name: str, rows: Matrix) -> Matrix:
    matrix = _symmetric(name, rows)
    for i, j in np.argwhere(_out_of_range(matrix)):
        rule = "be 1" if i == j else "lie in [-1, 1]"
        raise InputError(f"{name}[{i}][{j}] must {rule}, got {shown(matrix[i, j])}")
    if (smallest := np.linalg.eigvalsh(matrix)[0]) < -ROUNDING:
        raise InputError(
            f"{name} is not positive semidefinite (smallest eigenvalue {smallest:.3g}); "
            "nearest_correlation() repairs it"
        )
    return tuple(map(tuple, np.clip(matrix, -1, 1).tolist()))


def _symmetric(name: str, value: Any) -> Floats:
    try:
        matrix = np.array(value, float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        raise InputError(f"{name} must be a square matrix of finite numbers, got {shown(value)}")
    if _lopsided(matrix):
        i, j = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
        raise InputError(
            f"{name} must be symmetric, got {matrix[i, j]:g} at [{i}][{j}] "
            f"and {matrix[j, i]:g} at [{j}][{i}]"
        )
    return matrix


def nearest_correlation(matrix: ArrayLike) -> Floats:
    """The correlation matrix nearest to a symmetric one, by Higham's alternating projections.

    Args:
        matrix: A symmetric matrix that may not be positive semidefinite.

    >>> repaired = gm.nearest_correlation([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    """
    current = _symmetric("matrix", matrix)
    correction = np.zeros_like(current)
    for _ in range(10_000):
        values, vectors = np.linalg.eigh(shifted := current - correction)
        definite = (vectors * np.maximum(values, 0)) @ vectors.T
        correction, current = definite - shifted, definite.copy()
        np.fill_diagonal(current, 1)
        if np.abs(current - definite).max() < 1e-13:
            break
    scale = np.sqrt(np.diag(definite))
    repaired: Floats = np.clip((definite + definite.T) / 2 / np.outer(scale, scale), -1, 1)
    np.fill_diagonal(repaired, 1)
    return repaired


def spectral_root(covariance: ArrayLike) -> Floats:
    """A with A A' = covariance, whose columns are its principal components, largest first.

    Args:
        covariance: A positive semidefinite matrix.

    >>> root = gm.sampling.spectral_root([[4, 2], [2, 2]])
    """
    values, vectors = np.linalg.eigh(_symmetric("covariance", covariance))
    if values[0] < -ROUNDING * abs(values[-1]):
        raise InputError(
            f"covariance is not positive semidefinite (smallest eigenvalue {values[0]:.3g}); "
            "nearest_correlation() repairs a correlation matrix"
        )
    root: Floats = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
    return root


def cholesky_root(covariance: ArrayLike) -> Floats:
    """Lower triangular A with A A' = covariance, which may be singular.

    Args:
        covariance: A positive semidefinite matrix.

    >>> root = gm.sampling.cholesky_root([[4, 2], [2, 2]])
    >>> np.allclose(root, [[2, 0], [1, 1]])
    True
    """
    upper = np.linalg.qr(spectral_root(covariance).T).R
    root: Floats = upper.T * np.where(np.diag(upper) < 0, -1, 1)
    return root
