"""Where the draws of a simulation come from, as the engine sees it."""

from __future__ import annotations

import functools
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpumc import limits
from gpumc.arrays import Array, Indices, groups, starts_of
from gpumc.backends.base import Backend
from gpumc.backends.launch import TILE, Buffer, Draws, Launch, Stream, buffer_rows
from gpumc.errors import refuse_rows
from gpumc.terms.record import Record

# Runs of one seed that must be independent. A net's scrambles add SCRAMBLES to the number.
PRICING, PILOT, TRAINING, OUTER, INNER, FITTING = range(6)
SCRAMBLES = 16


class Sampler(Record):
    """The base of the samplers that a caller can choose."""


class Layout(NamedTuple):
    """The draws of a path."""

    stream: Stream
    steps: int
    factors: int
    precision: str

    @property
    def dimensions(self) -> int:
        return self.steps * self.factors


class Source:
    """Gives the normal draws of some paths, which start on a block."""

    name: ClassVar[str]
    cost: ClassVar[int] = 1000  # of a draw, in simple vector instructions
    most_dimensions: ClassVar[int] = limits.DRAW_ROWS
    has_buffer: ClassVar[bool] = True  # or else every kernel makes the draws itself
    gaussian: ClassVar[bool] = True  # whether a path's draws are known to be independent normals

    @property
    def replicated(self) -> bool:
        """Whether only replicates, not paths, are independent."""
        return False

    @property
    def default_paths(self) -> int:
        return 2**18

    def balanced(self, paths: Indices, *, down: bool = False) -> Indices:
        """The nearest counts of paths that keep the source's balance."""
        return paths

    def check(self, steps: Indices, factors: int, paths: Indices) -> None:
        """Refuses the trades whose draws it cannot give."""
        refuse_rows(
            steps * factors > self.most_dimensions,
            lambda row: (
                f"{self.name} takes at most {self.most_dimensions:,} draws a path, got "
                f"{steps[row] * factors:,}; use fewer steps, or plain 'philox'"
            ),
        )

    def laid_out(self, launch: Launch) -> Launch:
        """The launch, with one `layout` for the simulations that can share their draws."""
        return launch.changed(layout=launch.simulations["dates"])

    def buffered(self, backend: Backend) -> bool:
        """Whether a launch holds all its draws in memory."""
        return self.has_buffer

    def draws(self, backend: Backend, launch: Launch) -> Draws:
        """For all the simulations of a launch that `laid_out` has seen."""
        return self.buffer(backend, launch)

    def buffer(self, backend: Backend, launch: Launch) -> Buffer:
        """The draws from `normals`, which is called once for each count of steps and first path."""
        each, (chosen, paths, which) = launch.simulations, launch.distinct_draws()
        layout = Layout(launch.stream, 0, launch.program.factors, launch.precision)
        buffers = [
            self.normals(backend, layout._replace(steps=dates - 1), first, count)
            for (first, dates), count in zip(
                each[["first", "dates"]][chosen].tolist(), paths.tolist(), strict=True
            )
        ]
        sizes, rows = np.array([(buffer.size, buffer.shape[1]) for buffer in buffers]).T
        values = buffers[0].reshape(-1)
        if len(buffers) > 1:
            values = backend.empty((int(sizes.sum()),), launch.precision)
            backend.xp.concatenate([buffer.reshape(-1) for buffer in buffers], out=values)
        return Buffer(values, starts_of(sizes)[which], rows[which])

    def normals(self, backend: Backend, layout: Layout, first: int, paths: int) -> Array:
        """A buffer [tile, row, TILE] for equal steps, with at least a row for each dimension."""
        raise NotImplementedError

    def uniforms(
        self, backend: Backend, stream: Stream, first: int, paths: int, rows: int
    ) -> Array:
        """float64 [row, path], strictly inside (0, 1), for whole blocks."""
        raise NotImplementedError


@functools.singledispatch
def source_of(sampler: Any) -> Source:
    """The source behind a sampler. Each sampler's file registers its own."""
    raise NotImplementedError


def empty_buffer(backend: Backend, paths: int, rows: int, precision: str) -> Array:
    """A buffer with room for so many draws of each path."""
    return backend.empty((groups(paths, TILE), int(buffer_rows(rows)), TILE), precision)


def as_buffer(backend: Backend, draws: Array, precision: str) -> Array:
    """A buffer that holds draws [row, path], for whole tiles."""
    rows, paths = draws.shape
    buffer = backend.empty((paths // TILE, max(rows, 1), TILE), precision)
    buffer[:, :rows] = draws.reshape(rows, paths // TILE, TILE).swapaxes(0, 1)
    return buffer


def as_rows(buffer: Array, rows: int) -> Array:
    """The draws [row, path] of a buffer, as float64."""
    return buffer[:, :rows].swapaxes(0, 1).astype(np.float64).reshape(rows, len(buffer) * TILE)
