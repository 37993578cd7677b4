"""Means, covariances and error bars from a record of sums."""

from __future__ import annotations

import functools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpumc.backends.launch import TILE, Floats
from gpumc.engine.tally import Tally

LUMPY = 0.2  # of the median over the root mean square deviation; 0.67 for a normal law
# A replicate's error comes mostly from its few outermost points, so it has heavy tails. Its sample
# variance is about as steady as that of half as many normal values.
REPLICATE_FREEDOM = TILE // 2 - 1
_FISHER = (
    ([1], 1),
    ([1, 1], 4),
    ([5, 16, 3], 96),
    ([3, 19, 17, -15], 384),
    ([79, 776, 1482, -1920, -945], 92160),
)


@dataclass(frozen=True, slots=True)
class Estimate:
    """A value with its standard error and its confidence interval, `ci` = (low, high)."""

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
    return " to ".join(rounded(end, stderr) for end in ci)


@functools.lru_cache(maxsize=256)
def student(confidence: float, freedom: int) -> float:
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


def estimate(value: float, stderr: float, confidence: float, freedom: int) -> Estimate:
    value, stderr = float(value) + 0.0, float(stderr)
    half = stderr * student(confidence, freedom)
    return Estimate(value, stderr, (value - half, value + half))


def from_influences(value: float, influences: Floats, confidence: float) -> Estimate:
    """For a sum or a difference of estimates that share their draws."""
    stderr = math.sqrt(TILE / (TILE - 1) * float(influences @ influences))
    return estimate(value, stderr, confidence, TILE - 1)


def is_lumpy(influences: Floats) -> bool:
    """Whether a few replicates hold all the spread, as they do when it comes from rare paths."""
    ordered = sorted(influences.tolist())
    typical = sorted([abs(x - ordered[TILE // 2]) for x in ordered])[TILE // 2]
    return bool(typical <= LUMPY * math.hypot(*ordered) / math.sqrt(TILE))


class Combined(NamedTuple):
    """Some linear combinations of a run's outputs."""

    values: Floats
    variances: Floats  # of one unit
    stderrs: Floats
    freedom: int
    influences: Floats  # [combination, replicate]: each replicate's share of the error


@functools.cache
def _triangle(outputs: int) -> Any:
    i, j = np.indices((outputs, outputs))
    high, low = np.maximum(i, j), np.minimum(i, j)
    return outputs * TILE + high * (high + 1) // 2 + low


@functools.lru_cache(maxsize=64)
def _shares(count: int) -> Floats:
    return (count // TILE + (np.arange(TILE) < count % TILE)) / count


class Moments:
    """Of `count` units: paths, or antithetic pairs. The extremes are those of the first output."""

    def __init__(self, record: Floats, shifts: Floats, count: int, replicated: bool) -> None:
        outputs = len(shifts)
        with np.errstate(all="ignore"):
            parts = record[: outputs * TILE].reshape(outputs, TILE) / count
            centre = parts.sum(axis=1)
            products = record[_triangle(outputs)] - count * centre[:, None] * centre
            self.mean, self.covariance = shifts + centre, products / max(count - 1, 1)
            self.influences = parts - centre[:, None] * _shares(count)
            self.finite = np.isfinite(self.mean + self.covariance.diagonal()).tolist()
        self.count, self.replicated = count, replicated
        self.paying, self.high, self.low = int(record[-3]), float(record[-2]), -float(record[-1])

    @classmethod
    def of(cls, tally: Tally, replicated: bool) -> Moments:
        return cls(tally.total(), tally.shifts, tally.paths, replicated)

    def combined(self, weights: Floats, columns: Sequence[int], fitted: int = 0) -> Combined:
        """weights @ outputs[columns], where `fitted` of the weights came from this sample."""
        covariance = self.covariance.take(columns, 0).take(columns, 1)
        influences = weights @ self.influences.take(columns, 0)
        freedom = max(self.count - 1 - fitted, 1)
        variances = np.maximum((weights @ covariance * weights).sum(axis=1), 0)
        variances *= max(self.count - 1, 1) / freedom
        if self.replicated:
            squares, freedom = (
                (influences * influences).sum(axis=1) * (TILE / (TILE - 1)),
                REPLICATE_FREEDOM,
            )
        else:
            squares = variances / self.count
        return Combined(
            weights @ self.mean.take(columns), variances, np.sqrt(squares), freedom, influences
        )

    def plain(self) -> Combined:
        return self.combined(np.eye(1), [0])


def solve_normal(gram: Floats, right: Floats, cutoff: float = 1e-10) -> Floats:
    """The least-squares solution. Directions that are constant or collinear get no weight."""
    if len(gram) == 1:
        return right / gram[0, 0] if gram[0, 0] > 0 else right * 0
    sizes = np.sqrt(np.maximum(gram.diagonal(), 0))
    scale = 1 / np.where(sizes > 0, sizes, np.inf)
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = values > cutoff
    basis = vectors[:, kept] * scale[:, None]
    solution: Floats = (basis / values[kept]) @ (basis.T @ right)
    return solution
