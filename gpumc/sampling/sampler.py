"""Where the draws of a simulation come from."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import numpy as np

from gpumc import limits
from gpumc.backends.base import Backend
from gpumc.backends.launch import TILE, Array, Floats, Stream, groups
from gpumc.errors import InputError
from gpumc.terms.record import Record

# Runs of one seed that must be independent. A net's scrambles add SCRAMBLES to the number.
PRICING, PILOT, TRAINING, OUTER, INNER = range(5)
SCRAMBLES = 16


class Layout(NamedTuple):
    """The draws of a path. `gaps` holds the steps' relative lengths, if the source needs them."""

    stream: Stream
    steps: int
    factors: int
    precision: str
    gaps: bytes = b""

    @property
    def dimensions(self) -> int:
        return self.steps * self.factors


class Source:
    """Fills a buffer with the normal draws of some paths, which start on a block."""

    _name: ClassVar[str]
    _cost: ClassVar[int] = 1000  # of a draw, in simple vector instructions
    _most_dimensions: ClassVar[int] = limits.DRAW_ROWS

    @property
    def _origin(self) -> int | None:
        """The index of the first path, if the kernel makes these draws itself."""
        return None

    @property
    def _replicated(self) -> bool:
        """Whether only replicates, not paths, are independent."""
        return False

    @property
    def _gaussian(self) -> bool:
        """Whether a path's draws are known to be independent normals."""
        return True

    def _gaps(self, times: Floats) -> bytes:
        return b""

    def _check(self, layout: Layout, paths: int) -> None:
        if self._origin is None and layout.dimensions > self._most_dimensions:
            raise InputError(
                f"{self._name} takes at most {self._most_dimensions:,} draws a path, got "
                f"{layout.dimensions:,}; use fewer steps, or plain 'philox'"
            )

    def _normals(self, backend: Backend, layout: Layout, first: int, paths: int) -> Array:
        """A buffer [tile, row, TILE], with at least a row for each dimension."""
        raise NotImplementedError


class Sampler(Source, Record):
    """The base of all samplers."""

    def _balanced(self, paths: int, *, down: bool = False) -> int:
        """The nearest count of paths that keeps the sampler's balance."""
        return paths

    def _default_paths(self) -> int:
        return 2**18

    def _uniforms(
        self, backend: Backend, stream: Stream, first: int, paths: int, rows: int
    ) -> Array:
        """float64 [row, path], strictly inside (0, 1), for whole blocks."""
        raise NotImplementedError


def empty_buffer(backend: Backend, paths: int, rows: int, precision: str) -> Array:
    return backend.empty((groups(paths, TILE), 4 * groups(max(rows, 1), 4), TILE), precision)


def as_buffer(backend: Backend, draws: Array, precision: str) -> Array:
    """A buffer that holds draws [row, path], for whole tiles."""
    rows, paths = draws.shape
    buffer = backend.empty((paths // TILE, rows, TILE), precision)
    buffer[...] = draws.reshape(rows, paths // TILE, TILE).swapaxes(0, 1)
    return buffer


def as_rows(buffer: Array, rows: int) -> Array:
    """The draws [row, path] of a buffer, as float64."""
    return buffer[:, :rows].swapaxes(0, 1).astype(np.float64).reshape(rows, len(buffer) * TILE)
