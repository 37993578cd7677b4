"""The user's own array of draws."""

from typing import Annotated, Any

import numpy as np

from gpumc.backends.base import Backend
from gpumc.backends.launch import TILE, Array, Stream, groups
from gpumc.errors import InputError
from gpumc.sampling.sampler import Layout, Sampler, as_buffer
from gpumc.terms.kinds import Kind, shown


class _Rows(Kind):
    def check(self, name: str, value: Any) -> Any:
        try:
            array = np.array(
                value.get() if hasattr(value, "__cuda_array_interface__") else value, float
            )
        except (TypeError, ValueError):
            array = np.empty(0)
        if not array.ndim or len(array) < 2 or not array.size or not np.isfinite(array).all():
            raise InputError(
                f"{name} must be finite numbers, with a row for each of two paths or more, "
                f"got {shown(value)}"
            )
        return array.reshape(len(array), -1)


class Draws(Sampler):
    """Your own standard normals, of shape (paths, steps) or (paths, steps, draws a step).

    The error bar takes the rows to be independent.
    """

    normals: Annotated[Any, _Rows()]

    _name = "draws"

    def _identity(self) -> tuple[Any, ...]:
        return (id(self),)

    @property
    def _gaussian(self) -> bool:
        return False

    def _default_paths(self) -> int:
        return len(self.normals)

    def _balanced(self, paths: int, *, down: bool = False) -> int:
        return min(paths, len(self.normals)) if down else paths

    def _check(self, layout: Layout, paths: int) -> None:
        rows, width = self.normals.shape
        if paths > rows or width != layout.dimensions:
            raise InputError(
                f"normals must have {paths:,} rows of {layout.dimensions} draws ({layout.steps} "
                f"steps of {layout.factors}), got {rows:,} rows of {width}"
            )

    def _rows(self, backend: Backend, first: int, paths: int) -> Array:
        part = self.normals[first : first + paths]
        return backend.xp.asarray(np.pad(part.T, [(0, 0), (0, paths - len(part))]))

    def _normals(self, backend: Backend, layout: Layout, first: int, paths: int) -> Array:
        return as_buffer(
            backend, self._rows(backend, first, groups(paths, TILE) * TILE), layout.precision
        )

    def _uniforms(
        self, backend: Backend, stream: Stream, first: int, paths: int, rows: int
    ) -> Array:
        return backend.special.ndtr(self._rows(backend, first, paths)).clip(
            2.0**-1000, 1 - 2.0**-53
        )
