"""The user's own array of draws."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpumc.arrays import Array, Floats, Indices, groups
from gpumc.backends.base import Backend
from gpumc.backends.launch import TILE, Stream
from gpumc.errors import InputError, refuse_rows
from gpumc.samplers.source import Layout, Source, as_buffer
from gpumc.terms.kinds import shown


@dataclass(frozen=True, eq=False)
class GivenDraws(Source):
    """Standard normals [path, dimension]. The error bar takes the rows to be independent."""

    values: Floats

    name = "draws"
    gaussian = False

    @classmethod
    def checked(cls, value: Any) -> GivenDraws:
        """From an array of shape (paths, steps) or (paths, steps, draws a step)."""
        try:
            on_gpu = hasattr(value, "__cuda_array_interface__")
            array = np.array(value.get() if on_gpu else value, float)
        except (TypeError, ValueError):
            array = np.empty(0)
        if not array.ndim or len(array) < 2 or not array.size or not np.isfinite(array).all():
            raise InputError(
                "normals must be finite numbers, with a row for each of two paths or more, "
                f"got {shown(value)}"
            )
        return cls(array.reshape(len(array), -1))

    @property
    def default_paths(self) -> int:
        return len(self.values)

    def balanced(self, paths: Indices, *, down: bool = False) -> Indices:
        return np.minimum(paths, len(self.values)) if down else paths

    def check(self, steps: Indices, factors: int, paths: Indices) -> None:
        rows, width = self.values.shape
        refuse_rows(
            (paths > rows) | ((width != steps * factors) & (steps > 0)),
            lambda row: (
                f"normals must have {paths[row]:,} rows of {steps[row] * factors} draws "
                f"({steps[row]} steps of {factors}), got {rows:,} rows of {width}"
            ),
        )

    def _rows(self, backend: Backend, first: int, paths: int) -> Array:
        part = self.values[first : first + paths]
        return backend.xp.asarray(np.pad(part.T, [(0, 0), (0, paths - len(part))]))

    def normals(self, backend: Backend, layout: Layout, first: int, paths: int) -> Array:
        rows = self._rows(backend, first, groups(paths, TILE) * TILE)
        return as_buffer(backend, rows, layout.precision)

    def uniforms(
        self, backend: Backend, stream: Stream, first: int, paths: int, rows: int
    ) -> Array:
        levels = backend.special.ndtr(self._rows(backend, first, paths))
        return levels.clip(2.0**-1000, 1 - 2.0**-53)
