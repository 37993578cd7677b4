"""Weights nearest to uniform, under which some mispricings [instrument, path] average to zero."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gpumc.arrays import Array, Floats
from gpumc.backends.base import Backend

MATCHED = 1e-10  # of an instrument's spread: what may be left of its mispricing
INCONSISTENT = 1e-7  # the same, for quotes that others imply
SAMPLE = 2**15  # paths on which a search starts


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


class Weighted(NamedTuple):
    mean: Floats
    covariance: Floats


def weighted_moments(backend: Backend, rows: Array, weights: Array | None) -> Weighted:
    """For weights that sum to one; None means equal ones. It works in pieces that stay in cache."""
    count, size = rows.shape[1], max(4096, backend.unit_bytes // (64 * len(rows)) // 256 * 256)
    mean, second = np.zeros(len(rows)), np.zeros((len(rows), len(rows)))
    for first in range(0, count, size):
        part = rows[:, first : first + size]
        scaled = part * (1 / count if weights is None else weights[first : first + size])
        mean += backend.to_host(scaled.sum(axis=1))
        second += backend.gram(scaled, part)
    covariance = second - mean * mean[:, None]
    constant = covariance.diagonal() <= 1e-13 * second.diagonal()
    return Weighted(mean, covariance * ~(constant | constant[:, None]))


def _step(moments: Weighted) -> tuple[Floats, bool]:
    """Newton's, and whether any step could bring the mean to zero."""
    step = -solve_normal(moments.covariance, moments.mean, 1e-12)
    left = moments.mean + moments.covariance @ step
    return step, bool(
        (abs(left) <= INCONSISTENT * np.sqrt(moments.covariance.diagonal()) + 1e-12).all()
    )


def quadratic(backend: Backend, misses: Array) -> Array | None:
    """The least sum of squares. Some weights may be negative."""
    moments = weighted_moments(backend, misses, None)
    step, consistent = _step(moments)
    return (
        (1 + backend.combine(step, misses) - step @ moments.mean) / misses.shape[1]
        if consistent
        else None
    )


def kullback_leibler(backend: Backend, misses: Array) -> Array | None:
    """Weights in proportion to exp(multipliers @ misses), or None if no positive ones match."""
    start = (
        _multipliers(backend, misses[:, :SAMPLE], None) if misses.shape[1] > 2 * SAMPLE else None
    )
    found = _multipliers(backend, misses, start[0] if start else None)
    return found[1] if found else None


def _tilted(backend: Backend, misses: Array, multipliers: Floats) -> tuple[Array, float]:
    """The weights, and the log of the mean exponential, which the multipliers minimise."""
    weights = backend.combine(multipliers, misses)
    weights -= (top := float(weights.max()))
    backend.xp.exp(weights, out=weights)
    weights /= (total := float(weights.sum()))
    return weights, top + math.log(total / len(weights))


def _multipliers(
    backend: Backend, misses: Array, start: Floats | None
) -> tuple[Floats, Array] | None:
    multipliers = np.zeros(len(misses)) if start is None else start
    weights, objective = _tilted(backend, misses, multipliers)
    if objective > 1:
        return _multipliers(backend, misses, None)
    for _ in range(200):
        moments = weighted_moments(backend, misses, weights)
        step, consistent = _step(moments)
        # No entropy is below that of a single path, so a lower objective proves an arbitrage.
        if not consistent or objective < -math.log(misses.shape[1]):
            return None
        if (decrease := -float(step @ moments.mean)) <= MATCHED**2:
            return multipliers, weights
        for size in 0.5 ** np.arange(40):
            trial = _tilted(backend, misses, multipliers + size * step)
            if trial[1] <= objective - 0.1 * size * decrease + 1e-13:
                break
        multipliers, (weights, objective) = multipliers + size * step, trial
    return None


def irreconcilable(backend: Backend, misses: Array) -> list[int]:
    """Instruments that cannot be matched together, though without any one of them they can."""
    xp = backend.xp
    extremes = [
        misses.argmax(axis=1),
        misses.argmin(axis=1),
        xp.arange(min(SAMPLE, misses.shape[1])),
    ]
    sample, kept = misses.take(xp.concatenate(extremes), axis=1), list(range(len(misses)))
    for instrument in reversed(kept):
        rest = [i for i in kept if i != instrument]
        if rest and kullback_leibler(backend, sample.take(xp.asarray(rest), axis=0)) is None:
            kept = rest
    return kept
