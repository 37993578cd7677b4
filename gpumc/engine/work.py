"""The unit of work, which threads, GPUs and cluster workers all run: trades on a range of paths."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpumc.backends.base import Backend
from gpumc.backends.launch import (
    BLOCK,
    Array,
    Floats,
    Indices,
    Launch,
    Stored,
    groups,
    record_size,
)
from gpumc.backends.program import Program
from gpumc.engine.tally import merged, spine
from gpumc.errors import BackendError
from gpumc.sampling.sampler import Layout, Source


def walk_cost(program: Program, steps: int, legs: int, source: Source) -> float:
    """Of one path, or of one antithetic pair, in simple vector instructions."""
    return steps * (program.factors * source._cost + legs * (program.costs[0] + program.states))


def settling_cost(program: Program, legs: int, outputs: int) -> float:
    return legs * (program.costs[1] + 4 * program.outputs) + outputs * (outputs + 12) + 20


@dataclass(frozen=True, eq=False)
class Work:
    """A launch that lacks only its paths. It holds no graph and no user's code, so it travels."""

    launch: Launch
    source: Source
    layout: Layout
    outputs: int

    def on(self, backend: Backend, start: int, paths: int) -> tuple[Launch, Array | None]:
        """The launch for some paths, and their draws unless the kernel makes them."""
        origin, layout = self.source._origin, self.layout
        launch = self.launch._replace(first_path=(origin or 0) + start, paths=paths)
        if not self._buffered(backend):
            return launch, None
        return launch, self.source._normals(backend, layout, start, paths)

    def stored(
        self, backend: Backend, start: int, paths: int, rows: Indices | None = None
    ) -> Stored:
        """Each path's outputs, and its recorded states on the dates in `rows`."""
        slots = None
        if rows is not None:
            slots = np.full(self.launch.steps + 1, -1)
            slots[rows] = np.arange(len(rows))
        return backend.store(*self.on(backend, start, paths), slots)

    def block_bytes(self, backend: Backend) -> int:
        draws = self._draw_bytes() if self._buffered(backend) else 0
        return draws + 8 * len(self.launch.terms) * record_size(self.outputs)

    def part(self, first: int, last: int) -> Work:
        """Only the simulations from `first` up to `last`."""
        whole, sims = self.launch, slice(first, last)
        offsets = whole.offsets[first : last + 1]
        launch = whole._replace(
            inputs=whole.inputs[sims],
            table=whole.table[sims] if len(whole.table) > 1 else whole.table,
            grids=whole.grids[sims],
            terms=whole.terms[offsets[0] : offsets[-1]],
            offsets=offsets - offsets[0],
        )
        return replace(self, launch=launch)

    def _draw_bytes(self) -> int:
        return self.layout.dimensions * BLOCK * self.launch.inputs.itemsize

    def _buffered(self, backend: Backend) -> bool:
        if self.source._origin is None:
            return self.layout.dimensions > 0
        shared = (
            backend.shares_draws and len(self.launch.inputs) > 2 and not self.launch.path_stride
        )
        return shared and 0 < self._draw_bytes() <= 32 * backend.unit_bytes


def summed(
    backend: Backend, work: Work, start: int, stop: int, history: bool
) -> tuple[Floats, Floats]:
    """The shifts [trade, output], and the spine [level, trade, entry] of a subtree of blocks.

    The shifts are the outputs of the first path, so a constant has a variance of exactly zero.
    """
    with np.errstate(all="ignore"):
        first = backend.to_host(work.stored(backend, 0, 1).values[:, : work.outputs, 0])
        shifts = np.ascontiguousarray(first, float)
        levels = _spine(backend, work, shifts, start, stop)
    return shifts, levels if history and not start else levels[-1:].copy()


def _spine(backend: Backend, work: Work, shifts: Floats, start: int, stop: int) -> Floats:
    blocks = groups(stop - start, BLOCK)
    if blocks == 1 or blocks * work.block_bytes(backend) <= backend.unit_bytes:
        try:
            records = backend.reduce(*work.on(backend, start, stop - start), shifts)
            levels: Floats = backend.to_host(spine(backend.xp, records)).swapaxes(0, 1)
            return levels
        except MemoryError as error:
            if blocks == 1:
                raise BackendError(
                    f"the {backend.name} back end has no memory for {BLOCK:,} paths ({error}); "
                    "free some, or use the 'philox' sampler, which needs no buffer"
                ) from None
        backend.release()
    middle = start + (BLOCK << ((blocks - 1).bit_length() - 1))
    left, right = (
        _spine(backend, work, shifts, *half) for half in ((start, middle), (middle, stop))
    )
    return np.concatenate([left, merged(left[-1:], right[-1:])])


def outputs_of(backend: Backend, work: Work, start: int, paths: int) -> tuple[Floats]:
    """[trade, output, path] on the host, for a few paths."""
    return (np.array(backend.to_host(work.stored(backend, start, paths).values), float),)
