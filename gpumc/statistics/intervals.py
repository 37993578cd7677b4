"""A value with its error bar, and Student's quantiles."""

from __future__ import annotations

import functools
import itertools
import math
import statistics
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpumc.arrays import Floats, Indices
from gpumc.backends.launch import TILE

_FISHER = (
    ([1], 1),
    ([1, 1], 4),
    ([5, 16, 3], 96),
    ([3, 19, 17, -15], 384),
    ([79, 776, 1482, -1920, -945], 92160),
)


@dataclass(frozen=True, slots=True)
class Estimate:
    """A value with its standard error and its confidence interval, `ci` = (low, high).

    Attributes:
        value: The estimate.
        stderr: Its standard error.
        ci: The (low, high) ends of its confidence interval.

    >>> print(gm.Estimate(1.2345, 0.012, (1.21, 1.26)))
    1.234 ± 0.012
    """

    value: Any
    stderr: Any
    ci: tuple[Any, Any]

    def __str__(self) -> str:
        if isinstance(self.value, tuple):
            parts = zip(self.value, self.stderr, zip(*self.ci, strict=True), strict=True)
            return f"[{', '.join(str(Estimate(*part)) for part in parts)}]"
        return f"{rounded(self.value, self.stderr)} ± {rounded(self.stderr, self.stderr)}"


def rounded(value: float, stderr: float) -> str:
    """To the second digit of its standard error."""
    places = 1 - math.floor(math.log10(stderr)) if stderr > 0 else None
    return f"{value:.8g}" if places is None or places > 12 else f"{value:,.{max(places, 0)}f}"


def span(ci: tuple[float, float], stderr: float) -> str:
    """An interval, rounded like its value."""
    return " to ".join(rounded(end, stderr) for end in ci)


@functools.lru_cache(maxsize=4096)
def student(confidence: float, freedom: float) -> float:
    """The half-width of an interval, in standard errors.

    Fisher's expansion is good to 1e-7 in the usual cases, which then need not import SciPy.
    """
    if freedom < TILE - 1 or confidence > 0.995:
        from scipy.special import stdtrit

        return float(-stdtrit(max(freedom, 1), (1 - confidence) / 2))
    z = statistics.NormalDist().inv_cdf((1 + confidence) / 2)
    terms = (
        np.polyval(series, z * z) / (divisor * float(freedom) ** n)
        for n, (series, divisor) in enumerate(_FISHER)
    )
    return float(z * sum(terms))


def half_widths(stderrs: Floats, confidence: float, freedom: Indices | Floats) -> Floats:
    """Of the intervals, for standard errors [trade] or [trade, value]."""
    quantiles = np.array(list(map(student, itertools.repeat(confidence), freedom.tolist())))
    found: Floats = stderrs * (quantiles if stderrs.ndim == 1 else quantiles[:, None])
    return found


def estimate(value: float, stderr: float, confidence: float, freedom: float) -> Estimate:
    """With Student's interval on so many degrees of `freedom`."""
    value, stderr = float(value) + 0.0, float(stderr)
    half = stderr * student(confidence, freedom)
    return Estimate(value, stderr, (value - half, value + half))


def replicate_stderrs(influences: Floats) -> Floats:
    """From influences [..., replicate], of a sum or a difference of estimates on shared draws."""
    found: Floats = np.sqrt((influences * influences).sum(axis=-1) * (TILE / (TILE - 1)))
    return found


def from_influences(
    value: float, influences: Floats, confidence: float, freedom: float = TILE - 1
) -> Estimate:
    """For one sum or difference of estimates that share their draws."""
    return estimate(value, float(replicate_stderrs(influences)), confidence, freedom)
