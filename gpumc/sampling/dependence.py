"""Measures of dependence, and the conversions between them."""

from typing import Any, Literal, TypeAlias

import numpy as np

from gpumc.arrays import Array, Floats
from gpumc.errors import InputError
from gpumc.terms.kinds import Choice, shown

Measure: TypeAlias = Literal["linear", "spearman", "kendall"]
_MEASURES = Choice(("linear", "spearman", "kendall"))


def on_host(name: str, samples: Array) -> Floats:
    """A matrix (count, dimensions) of NumPy's or CuPy's."""
    try:
        array = np.asarray(
            samples.get() if hasattr(samples, "__cuda_array_interface__") else samples, float
        )
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 2 or len(array) < 2 or not np.isfinite(array).all():
        raise InputError(
            f"{name} must be finite numbers of shape (count, dimensions), got {shown(samples)}"
        )
    return array


def correlation(samples: Array, *, measure: Measure = "linear") -> Floats:
    """The matrix of a measure between the columns of `samples` (count, dimensions).

    Args:
        samples: An array with a column for each variable.
        measure: "linear", "spearman" or "kendall".

    >>> matrix = gm.sampling.correlation(gm.sampling.normals(1000, 2), measure="spearman")
    """
    from scipy import stats

    columns = on_host("samples", samples).T
    if not np.ptp(columns, axis=1).all():
        raise InputError("samples must vary in every column; drop the constant one")
    if _MEASURES.check("measure", measure) != "kendall":
        return np.atleast_2d(
            np.corrcoef(columns if measure == "linear" else stats.rankdata(columns, axis=1))
        )
    matrix = np.eye(len(columns))
    for i, j in zip(*np.tril_indices(len(columns), -1), strict=True):
        matrix[i, j] = matrix[j, i] = stats.kendalltau(columns[i], columns[j]).statistic
    return matrix


def convert_correlation(value: Any, *, given: Measure, to: Measure) -> Any:
    """Converts a number or a matrix. Kendall's holds for any elliptical copula, and Spearman's for
    the Gaussian one.

    Args:
        value: A correlation, or a matrix of them.
        given, to: The two measures: "linear", "spearman" or "kendall".

    >>> tau = gm.sampling.convert_correlation(0.5, given="linear", to="kendall")
    """
    x = np.asarray(value, float)
    if not (abs(x) <= 1).all():
        raise InputError(f"value must lie in [-1, 1], got {shown(value)}")
    linear = {"linear": x, "spearman": 2 * np.sin(np.pi * x / 6), "kendall": np.sin(np.pi * x / 2)}[
        _MEASURES.check("given", given)
    ]
    found = {
        "linear": linear,
        "spearman": 6 / np.pi * np.arcsin(linear / 2),
        "kendall": 2 / np.pi * np.arcsin(linear),
    }
    return np.where(abs(x) == 1, x, found[_MEASURES.check("to", to)])[()]
