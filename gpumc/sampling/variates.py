"""Random variates: uniforms, normals, and any distribution by inversion or by rejection."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpumc import limits
from gpumc.arrays import Array
from gpumc.backends.base import Backend
from gpumc.errors import InputError
from gpumc.samplers.choice import Randomness, chunks, sample_size
from gpumc.terms.kinds import Number, Whole, shown

KNOTS = 2**14 + 1  # of a quantile table, equally spaced in the normal score
REACH = 6.8  # the score of the smallest uniform
HOPELESS = 1e-4  # of proposals accepted


def _filled(draw: Callable[[int, int, int], Array], xp: Any, count: int, dimensions: int) -> Array:
    rows = Whole(1, limits.DRAW_ROWS).check("dimensions", dimensions)
    found = xp.empty((sample_size(count, rows), rows))
    for first, size in chunks(0, len(found), rows):
        found[first : first + size] = draw(rows, size, first).T
    return found


def uniforms(count: int, dimensions: int = 1, **randomness: Any) -> Array:
    """An array (count, dimensions) strictly inside (0, 1).

    Args:
        count, dimensions: The shape of the array.
        randomness: `seed`, `sampler` and `backend`, as in `gpumc.price`.

    >>> gm.sampling.uniforms(1000, 2).shape
    (1000, 2)
    """
    chosen = Randomness(**randomness)
    return _filled(chosen.uniforms, chosen.started_backend().xp, count, dimensions)


def normals(count: int, dimensions: int = 1, **randomness: Any) -> Array:
    """An array (count, dimensions) of standard normals, by the sampler's own method.

    Args:
        count, dimensions: The shape of the array.
        randomness: `seed`, `sampler` and `backend`, as in `gpumc.price`.

    >>> gm.sampling.normals(1024, 2, sampler="sobol").shape
    (1024, 2)
    """
    chosen = Randomness(**randomness)
    return _filled(chosen.normals, chosen.started_backend().xp, count, dimensions)


def inverse_cdf(backend: Backend, law: Any) -> Callable[[Array], Array]:
    """It reads a table that SciPy fills on the host."""
    xp = backend.xp
    if hasattr(law, "pmf") and hasattr(law, "ppf"):
        low, high = law.ppf([2.0**-34, 1 - 2.0**-34])
        if not high - low < limits.GRID_CELLS:
            raise InputError(
                f"a discrete distribution must span under {limits.GRID_CELLS:,} values"
            )
        below = xp.asarray(law.cdf(np.arange(low, high)))
        return lambda levels: low + xp.searchsorted(below, xp.ascontiguousarray(levels))
    table = xp.asarray(_table(law))

    def interpolated(levels: Array) -> Array:
        place = (backend.special.ndtri(levels).clip(-REACH, REACH) + REACH) * (
            (KNOTS - 1) / (2 * REACH)
        )
        index = xp.minimum(place.astype(np.int64), KNOTS - 2)
        return table[index] + (place - index) * (table[index + 1] - table[index])

    return interpolated


def _table(law: Any) -> Any:
    from scipy.special import ndtr
    from scipy.stats.sampling import NumericalInversePolynomial, UNURANError

    inverse = getattr(law, "ppf", None) or getattr(law, "icdf", None)
    if inverse is None and not hasattr(law, "pdf"):
        raise InputError(
            f"a distribution must be SciPy's, or have a method ppf or pdf, got {shown(law)}"
        )
    try:
        inverse = inverse or NumericalInversePolynomial(law).ppf
    except UNURANError as error:
        raise InputError(
            f"the pdf cannot be inverted ({error}); give it a method support()"
        ) from None
    table = np.asarray(inverse(ndtr(np.linspace(-REACH, REACH, KNOTS))), float)
    if table.shape != (KNOTS,) or not np.isfinite(table).all():
        raise InputError(
            f"a distribution must have finite quantiles; check the parameters of {shown(law)}"
        )
    return table


def by_inversion(distribution: Any, count: int, **randomness: Any) -> Array:
    """Variates of a SciPy distribution, or of an object with a `pdf`, by a tabulated inverse
    CDF.

    Args:
        distribution: The law to draw from.
        count: How many variates to draw.
        randomness: `seed`, `sampler` and `backend`, as in `gpumc.price`.

    >>> from scipy import stats
    >>> draws = gm.sampling.by_inversion(stats.expon(), 1000)
    """
    return inverse_cdf(Randomness(**randomness).started_backend(), distribution)(
        uniforms(count, **randomness)[:, 0]
    )


class Accepted(NamedTuple):
    """Variates, and the fraction of proposals that was accepted."""

    values: Array
    acceptance: float


def by_rejection(
    density: Callable[[Array], Array], count: int, *, proposal: Any, bound: float, **randomness: Any
) -> Accepted:
    """Variates of any density, by rejection.

    Args:
        density: A function of the back end's arrays. It need not be normalised.
        proposal: A distribution of SciPy's to draw from.
        bound: The most that the density can be, as a multiple of the proposal's.
        count: How many variates to draw.
        randomness: `seed`, `sampler` and `backend`, as in `gpumc.price`.

    >>> from scipy import stats
    >>> draws = gm.sampling.by_rejection(lambda x: x, 1000, proposal=stats.uniform(), bound=1)
    """
    chosen, count = Randomness(**randomness), sample_size(count, 1)
    backend, bound = chosen.started_backend(), Number(0, strict=True).check("bound", bound)
    kept, found, propose = [], 0, inverse_cdf(backend, proposal)
    for first, size in chunks(0, limits.PATHS, 2, cells=min(max(4 * count, 2**12), 2**20)):
        u, v = chosen.uniforms(2, size, first)
        x = propose(u)
        ratio = density(x) / (bound * density_of(backend, proposal, x))
        if not float(ratio.max()) <= 1 + 1e-9:
            raise InputError(
                f"bound must be at least {bound * float(ratio.max()):.6g}, got {bound:g}"
            )
        kept.append(x[v <= ratio])
        found += len(kept[-1])
        if found >= count:
            break
        if found + 10 < HOPELESS * first:
            raise InputError(
                f"bound {bound:g} accepts almost nothing; lower it, or change proposal"
            )
    return Accepted(backend.xp.concatenate(kept)[:count], found / (first + size))


def density_of(backend: Backend, law: Any, x: Array) -> Array:
    """SciPy evaluates it on the host."""
    density = getattr(law, "pdf", None) or getattr(law, "pmf", None)
    if density is None:
        raise InputError(f"a distribution must have a method pdf here, got {shown(law)}")
    return backend.xp.asarray(density(backend.to_host(x)))
