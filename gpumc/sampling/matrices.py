"""Correlation matrices: their check, their repair and their square roots."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpumc import limits
from gpumc.backends.launch import Floats
from gpumc.errors import InputError
from gpumc.terms.kinds import Kind, Listed, Number, is_list, shown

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


@functools.lru_cache(maxsize=256)
def _checked(name: str, rows: Matrix) -> Matrix:
    matrix = _symmetric(name, rows)
    for (i, j), entry in np.ndenumerate(matrix):
        if abs(entry - 1) > ROUNDING if i == j else abs(entry) > 1 + ROUNDING:
            rule = "be 1" if i == j else "lie in [-1, 1]"
            raise InputError(f"{name}[{i}][{j}] must {rule}, got {shown(entry)}")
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
    gaps = np.abs(matrix - matrix.T)
    if gaps.max() > ROUNDING * np.abs(matrix).max():
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        raise InputError(
            f"{name} must be symmetric, got {matrix[i, j]:g} at [{i}][{j}] "
            f"and {matrix[j, i]:g} at [{j}][{i}]"
        )
    return matrix


def nearest_correlation(matrix: ArrayLike) -> Floats:
    """The correlation matrix nearest to a symmetric one, by Higham's alternating projections."""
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
    """A with A A' = covariance, whose columns are its principal components, largest first."""
    values, vectors = np.linalg.eigh(_symmetric("covariance", covariance))
    if values[0] < -ROUNDING * abs(values[-1]):
        raise InputError(
            f"covariance is not positive semidefinite (smallest eigenvalue {values[0]:.3g}); "
            "nearest_correlation() repairs a correlation matrix"
        )
    root: Floats = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
    return root


def cholesky_root(covariance: ArrayLike) -> Floats:
    """Lower triangular A with A A' = covariance, which may be singular."""
    upper = np.linalg.qr(spectral_root(covariance).T).R
    root: Floats = upper.T * np.where(np.diag(upper) < 0, -1, 1)
    return root
