"""What a program reads when it is evaluated on arrays [simulation, path]."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpumc.arrays import Array, Floats
from gpumc.backends.interpreted import philox
from gpumc.backends.launch import BLOCK, TILE, Buffer, Launch
from gpumc.graph.operations import Grids

CHUNK = 16 * BLOCK  # elements of an array that stays in the cache


def loads_for(launch: Launch, each: Any, paths: slice, numbers: Floats) -> dict[str, Any]:
    """All that stays the same from step to step, for the simulations in `each`."""
    return {
        "number": numbers.T[:, :, None],
        "grids": [Grids(launch.grids, each["grid"][:, None], each["grid_size"][:, None])],
        "replicate": [(np.arange(paths.start, paths.stop) % TILE).astype(numbers.dtype)],
    }


def step_draws(
    launch: Launch, paths: slice, buffer: Buffer | None, start: int = 0
) -> Iterator[Array]:
    """The draws [factor, simulation or 1, path] of each step from `start`, a multiple of four."""
    each, factors = launch.simulations, launch.program.factors
    starts, index = buffer.starts if buffer else each["first"], np.arange(paths.start, paths.stop)
    kept = slice(1 if (starts == starts[0]).all() else None)
    starts, total = starts[kept, None], int(each["dates"].max()) - 1
    run = 4 * max(1, CHUNK // (len(index) * len(starts) * max(factors, 1)))
    for first in range(start, total, run):
        steps = min(run, total - first)
        if buffer is None:
            counters = (starts + index).astype(np.uint64) + np.uint64(launch.origin)
            z = philox.normals(launch.stream, counters, first * factors, steps * factors)
        else:
            height, tiles = buffer.rows[kept, None], index[::TILE] // TILE
            rows = np.minimum(
                np.arange(first * factors, (first + steps) * factors)[:, None, None], height - 1
            )
            z = buffer.values.reshape(-1, TILE)[starts // TILE + tiles * height + rows]
            z = z.reshape(len(rows), len(starts), len(tiles) * TILE)[..., : len(index)]
        shape = steps, factors, len(starts), len(index)
        yield from z.astype(launch.inputs.dtype, copy=False).reshape(shape)
