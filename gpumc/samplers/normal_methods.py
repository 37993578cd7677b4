"""Four ways from uniforms to normals. Each maps arrays [row, path] of one block."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import Array
from gpumc.backends.base import Backend
from gpumc.backends.interpreted import philox
from gpumc.errors import InputError


def _box_muller(backend: Backend, u: Array) -> Array:
    pair = philox.box_muller(backend.xp, u[0::2], u[1::2])
    return backend.xp.stack(pair, axis=1).ravel()


def _inverse_cdf(backend: Backend, u: Array) -> Array:
    return backend.special.ndtri(u).ravel()


def _marsaglia_bray(backend: Backend, u: Array) -> Array:
    """Points of the square that fall in the disc, which is pi / 4 of them, give two normals."""
    xp, x, y = backend.xp, 2 * u[0::2] - 1, 2 * u[1::2] - 1
    square = x * x + y * y
    inside = (square < 1) & (square > 0)
    scale = xp.sqrt(-2 * xp.log(square[inside]) / square[inside])
    return xp.stack([x[inside] * scale, y[inside] * scale], axis=1).ravel()


def _rejection(backend: Backend, u: Array) -> Array:
    """Laplace proposals, of which sqrt(pi / 2e) are kept."""
    xp, side = backend.xp, u[0::2] - 0.5
    size = -xp.log(2 * xp.minimum(u[0::2], 1 - u[0::2]))
    return xp.copysign(size, side)[u[1::2] <= xp.exp(-0.5 * (size - 1) ** 2)]


class Method(NamedTuple):
    transform: Callable[[Backend, Array], Any]  # all the normals that the uniforms give
    uniforms: float  # for each normal, with a margin if some are rejected

    def rows_for(self, rows: Any) -> Any:
        """A fixed budget, so that any block can be drawn without those before it."""
        return 2 * np.ceil(rows * self.uniforms / 2) + (0 if self.uniforms == 1 else 2)

    def normals(self, backend: Backend, uniforms: Array, rows: int) -> Array:
        accepted, paths = self.transform(backend, uniforms), uniforms.shape[1]
        if len(accepted) < rows * paths:
            raise InputError(
                "the sampler's uniforms were rejected far more often than chance allows; "
                "use another generator"
            )
        return accepted[: rows * paths].reshape(rows, paths)


METHODS = {
    "box_muller": Method(_box_muller, 1),
    "marsaglia_bray": Method(_marsaglia_bray, 1.35),
    "rejection": Method(_rejection, 2.8),
    "inverse_cdf": Method(_inverse_cdf, 1),
}
