"""Copulas: joint laws of uniforms, to which any marginals can be attached."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np

from gpumc import limits
from gpumc.arrays import Array, Indices
from gpumc.backends.base import Backend
from gpumc.errors import InputError
from gpumc.market.matrices import CorrelationMatrix, cholesky_root
from gpumc.samplers.choice import Randomness, sample_size
from gpumc.samplers.source import Layout, Source, as_buffer, as_rows
from gpumc.sampling.variates import inverse_cdf
from gpumc.terms.annotations import Positive
from gpumc.terms.kinds import Number, Whole, items
from gpumc.terms.record import Record

EDGE = 2.0**-53


class Copula(Record):
    """The base of all copulas."""

    _mixers: ClassVar[int] = 0  # normals that it needs besides one for each dimension

    @property
    def _size(self) -> int:
        raise NotImplementedError

    def _joined(self, backend: Backend, z: Array, mixers: Array) -> Array:
        """Dependent uniforms [dimension, sample] from independent normals."""
        raise NotImplementedError

    def _uniforms(self, backend: Backend, normals: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._joined(backend, normals[: self._size], normals[self._size :]).clip(
                EDGE, 1 - EDGE
            )

    def sample(
        self, count: int, *, marginals: Sequence[Any] | None = None, **randomness: Any
    ) -> Array:
        """An array (count, dimensions) of uniforms, or of the `marginals`, which are SciPy's
        distributions. It takes `seed`, `sampler` and `backend`."""
        chosen, rows = Randomness(**randomness), self._size + self._mixers
        laws = None if marginals is None else items("marginals", marginals, limits.TERMS)
        if laws is not None and len(laws) != self._size:
            raise InputError(f"marginals must have {self._size} entries, got {len(laws)}")
        backend = chosen.started_backend()
        uniforms = self._uniforms(backend, chosen.normals(rows, sample_size(count, rows)))
        if laws is None:
            return uniforms.T
        return backend.xp.stack(
            [inverse_cdf(backend, law)(u) for law, u in zip(laws, uniforms, strict=True)], axis=1
        )


class Gaussian(Copula):
    """The copula of correlated normals.

    Args:
        correlation: The matrix, with a row for each variable.

    >>> pairs = gm.sampling.Gaussian(correlation=[[1, 0.5], [0.5, 1]]).sample(1000)
    """

    correlation: Annotated[Sequence[Sequence[float]], CorrelationMatrix()]

    @property
    def _size(self) -> int:
        return len(self.correlation)

    def _correlated(self, backend: Backend, z: Array) -> Array:
        root = backend.xp.asarray(cholesky_root(self.correlation))
        return sum(root[:, k, None] * z[k] for k in range(self._size))

    def _joined(self, backend: Backend, z: Array, mixers: Array) -> Array:
        return backend.special.ndtr(self._correlated(backend, z))


class StudentT(Gaussian):
    """The copula of Student's t with `freedom` degrees of freedom, whose tails move together.

    Args:
        correlation: The matrix, with a row for each variable.
        freedom: The degrees of freedom.

    >>> pairs = gm.sampling.StudentT(correlation=[[1, 0.5], [0.5, 1]], freedom=4).sample(1000)
    """

    freedom: Positive

    _mixers = 1

    def _joined(self, backend: Backend, z: Array, mixers: Array) -> Array:
        chi_square = 2 * _gamma(backend, self.freedom / 2, mixers[0])
        squares = (x := self._correlated(backend, z)) * x
        tail = 0.5 * backend.special.betainc(
            self.freedom / 2, 0.5, chi_square / (chi_square + squares)
        )
        return backend.xp.where(x < 0, tail, 1 - tail)


class Elliptical(Gaussian):
    """The copula of R A U: a radius R, a root A of the correlation, and a uniform direction U.

    `radius` is a SciPy distribution. The marginal law is found by quadrature, to about 1e-4.

    Args:
        correlation: The matrix, with a row for each variable.
        radius: The distribution of R.

    >>> from scipy import stats
    >>> pairs = gm.sampling.Elliptical(correlation=np.eye(2), radius=stats.chi(2)).sample(1000)
    """

    radius: Any

    _mixers = 1

    def check(self) -> None:
        if self._size < 2 or not hasattr(self.radius, "ppf") or not self.radius.ppf(1e-9) >= 0:
            raise InputError(
                "radius must be a positive SciPy distribution, in two dimensions or more"
            )

    def _joined(self, backend: Backend, z: Array, mixers: Array) -> Array:
        from scipy.special import betainc, ndtr

        xp, radius = backend.xp, inverse_cdf(backend, self.radius)(backend.special.ndtr(mixers[0]))
        x = radius * self._correlated(backend, z) / xp.sqrt((z * z).sum(axis=0))
        scores = np.linspace(-6.5, 6.5, 1001)
        radii, weights = np.maximum(self.radius.ppf(ndtr(scores)), 1e-300), np.exp(-0.5 * scores**2)
        knots = np.unique(np.append(np.linspace(0, radii[500], 250), radii[::2]))
        cosines = np.minimum(knots[:, None] / radii, 1)
        tails = 0.5 * betainc((self._size - 1) / 2, 0.5, 1 - cosines**2) @ weights / weights.sum()
        tail = xp.interp(abs(x).ravel(), xp.asarray(knots), xp.asarray(tails)).reshape(x.shape)
        return xp.where(x < 0, tail, 1 - tail)


class Archimedean(Copula):
    """Marshall and Olkin's construction: exponentials over one shared frailty."""

    dimensions: Annotated[int, Whole(2, limits.TERMS)] = 2

    @property
    def _size(self) -> int:
        return self.dimensions


class Clayton(Archimedean):
    """Its lower tails move together. Kendall's tau is theta / (theta + 2).

    Args:
        dimensions: How many variables it joins.
        theta: The strength of the dependence, above 0.

    >>> pairs = gm.sampling.Clayton(theta=2).sample(1000)
    """

    theta: Annotated[float, Number(0, 30, strict=True)]

    _mixers = 1

    def _joined(self, backend: Backend, z: Array, mixers: Array) -> Array:
        frailty = _gamma(backend, 1 / self.theta, mixers[0])
        return backend.xp.exp(-backend.xp.log1p(_exponential(backend, z) / frailty) / self.theta)


class Gumbel(Archimedean):
    """Its upper tails move together. Kendall's tau is 1 - 1 / theta.

    Args:
        dimensions: How many variables it joins.
        theta: The strength of the dependence, from 1.

    >>> pairs = gm.sampling.Gumbel(theta=2).sample(1000)
    """

    theta: Annotated[float, Number(1, 30)]

    _mixers = 2

    def _joined(self, backend: Backend, z: Array, mixers: Array) -> Array:
        """The frailty is positive stable, by Kanter's formula; `power` is it to the 1 / theta."""
        xp, a, angle = backend.xp, 1 / self.theta, np.pi * backend.special.ndtr(mixers[0])
        power = xp.sin(a * angle) ** a / xp.sin(angle)
        power *= (xp.sin((1 - a) * angle) / _exponential(backend, mixers[1])) ** (1 - a)
        return xp.exp(-(_exponential(backend, z) ** a) / power)


class Frank(Archimedean):
    """Neither tail moves together. In two dimensions `theta` may be negative.

    Args:
        dimensions: How many variables it joins.
        theta: The strength of the dependence; 0 is independence.

    >>> pairs = gm.sampling.Frank(theta=4).sample(1000)
    """

    theta: Annotated[float, Number(-30, 30)]

    _mixers = 2

    def check(self) -> None:
        if self.theta == 0 or (self.theta < 0 and self.dimensions > 2):
            raise InputError(
                f"theta must be positive, or negative in two dimensions, got {self.theta:g}"
            )

    def _joined(self, backend: Backend, z: Array, mixers: Array) -> Array:
        """The frailty is logarithmic, by Kemp's formula."""
        xp, theta = backend.xp, abs(self.theta)
        rate = -xp.log1p(-xp.exp(-theta * backend.special.ndtr(mixers[0])))
        frailty = xp.floor(1 + _exponential(backend, mixers[1]) / rate)
        uniforms = -xp.log1p(np.expm1(-theta) * xp.exp(-_exponential(backend, z) / frailty)) / theta
        return uniforms if self.theta > 0 else xp.stack([uniforms[0], 1 - uniforms[1]])


def _exponential(backend: Backend, z: Array) -> Array:
    return -backend.xp.log(backend.special.ndtr(z))


def _gamma(backend: Backend, shape: float, z: Array) -> Array:
    return backend.special.gammaincinv(shape, backend.special.ndtr(z))


@dataclass(frozen=True)
class Joined(Source):
    """The draws of one step: each is normal, and a copula joins them."""

    base: Source
    copula: Copula

    name = "copula"

    @property
    def replicated(self) -> bool:
        return self.base.replicated

    @property
    def dimensions(self) -> int:
        """Of the copula."""
        return self.copula._size  # noqa: SLF001 - this class is the engine's view of a copula

    def _wider(self, factors: int) -> int:
        return factors + self.copula._mixers  # noqa: SLF001

    def check(self, steps: Indices, factors: int, paths: Indices) -> None:
        self.base.check(steps, self._wider(factors), paths)

    def normals(self, backend: Backend, layout: Layout, first: int, paths: int) -> Array:
        wider = Layout(layout.stream, 1, self._wider(layout.factors), "float64")
        normals = as_rows(self.base.normals(backend, wider, first, paths), wider.dimensions)
        uniforms = self.copula._uniforms(backend, normals)  # noqa: SLF001
        return as_buffer(backend, backend.special.ndtri(uniforms), layout.precision)
