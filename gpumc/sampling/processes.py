"""Paths of the Poisson and gamma processes."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from gpumc import limits
from gpumc.arrays import Array, Floats, Ragged
from gpumc.backends.base import Backend
from gpumc.errors import InputError
from gpumc.samplers.choice import Randomness, sample_size
from gpumc.samplers.constructions import bisections
from gpumc.sampling.variates import inverse_cdf, uniforms
from gpumc.terms.kinds import YEARS, Choice, Number, is_list, shown
from gpumc.terms.series import Dates


def poisson_arrivals(intensity: float, horizon: float, paths: int, **randomness: Any) -> Array:
    """The times of events (paths, events), by exponential waits. Past `horizon` they are
    infinite.

    Args:
        intensity: The mean number of events a year.
        horizon: In years.
        paths: How many paths to draw.
        randomness: `seed`, `sampler` and `backend`, as in `gpumc.price`.

    >>> times = gm.sampling.poisson_arrivals(2, 1, 1000)
    """
    from scipy.stats import poisson

    mean = Number(0, strict=True).check("intensity", intensity) * YEARS.check("horizon", horizon)
    if mean > limits.DRAW_ROWS / 2:
        raise InputError(
            f"intensity times horizon must be at most {limits.DRAW_ROWS // 2:,}, got {mean:g}"
        )
    xp, most = (
        Randomness(**randomness).started_backend().xp,
        int(poisson.isf(1e-15, mean or 1e-9)) + 1,
    )
    times = xp.cumsum(-xp.log(uniforms(paths, most, **randomness)), axis=1) / intensity
    return xp.where(times <= horizon, times, np.inf)


def poisson_paths(
    intensity: float,
    times: Sequence[float],
    paths: int,
    *,
    method: Literal["waiting", "bridge"] = "waiting",
    **randomness: Any,
) -> Array:
    """The count of events up to each time (paths, times).

    The "bridge" draws the final count first and then splits it, which suits Sobol.

    Args:
        intensity: The mean number of events a year.
        times: In years.
        paths: How many paths to draw.
        method: "waiting" or "bridge".
        randomness: `seed`, `sampler` and `backend`, as in `gpumc.price`.

    >>> counts = gm.sampling.poisson_paths(2, [0.5, 1], 1000)
    """
    from scipy.stats import poisson

    grid, backend = _grid(times, paths), Randomness(**randomness).started_backend()
    if Choice(("waiting", "bridge")).check("method", method) == "waiting":
        arrivals = poisson_arrivals(intensity, grid[-1], paths, **randomness)
        return backend.xp.stack([(arrivals <= time).sum(axis=1) for time in grid[1:]], axis=1)
    law = poisson(Number(0, strict=True).check("intensity", intensity) * grid[-1])

    def split(total: Array, left: float, right: float, u: Array) -> Array:
        return _binomial(backend, total, left / (left + right), u)

    draws = uniforms(paths, len(times), **randomness)
    return _bridged(backend, grid, draws, inverse_cdf(backend, law)(draws[:, 0]), split).astype(
        np.int64
    )


def gamma_paths(nu: float, times: Sequence[float], paths: int, **randomness: Any) -> Array:
    """A gamma process (paths, times) of mean t and variance nu t, by the gamma bridge.

    Args:
        nu: The variance of the process after one year.
        times: In years.
        paths: How many paths to draw.
        randomness: `seed`, `sampler` and `backend`, as in `gpumc.price`.

    >>> clock = gm.sampling.gamma_paths(0.3, [0.5, 1], 1000)
    """
    grid, backend = _grid(times, paths), Randomness(**randomness).started_backend()
    nu, draws = Number(0, strict=True).check("nu", nu), uniforms(paths, len(times), **randomness)

    def split(total: Array, left: float, right: float, u: Array) -> Array:
        return total * backend.special.betaincinv(left / nu, right / nu, u)

    return _bridged(
        backend, grid, draws, nu * backend.special.gammaincinv(grid[-1] / nu, draws[:, 0]), split
    )


def _grid(times: Sequence[float], paths: int) -> Floats:
    checked: Any = Dates().check("times", times) if is_list(times) else ()
    if not checked or checked[0] <= 0:
        raise InputError(f"times must be a list of positive times, got {shown(times)}")
    sample_size(paths, len(checked), "paths")
    return np.array([0, *checked])


def _bridged(
    backend: Backend,
    grid: Floats,
    draws: Array,
    final: Array,
    split: Callable[[Array, float, float, Array], Array],
) -> Array:
    values = backend.xp.zeros((len(draws), len(grid)))
    values[:, -1] = final
    for k, (a, m, b) in enumerate(bisections(Ragged.from_rows(grid[None])).values.tolist(), 1):
        part = split(values[:, b] - values[:, a], grid[m] - grid[a], grid[b] - grid[m], draws[:, k])
        values[:, m] = values[:, a] + part
    return values[:, 1:]


def _binomial(backend: Backend, trials: Array, chance: float, u: Array) -> Array:
    """The quantile, by bisection on the distribution function."""
    xp = backend.xp
    low, high = xp.zeros_like(trials), trials
    for _ in range(int(trials.max()).bit_length()):
        middle = xp.floor((low + high) / 2)
        below = backend.special.betainc(xp.maximum(trials - middle, 1), middle + 1, 1 - chance)
        enough = (below >= u) | (middle >= trials)
        low, high = xp.where(enough, low, middle + 1), xp.where(enough, middle, high)
    return high
