"""Philox's draws, changed for the engine's own ends."""

import math

import numpy as np

from gpumc.arrays import Array, Indices
from gpumc.backends.base import Backend
from gpumc.backends.launch import TILE, Buffer, Launch
from gpumc.samplers.generators import PHILOX
from gpumc.samplers.source import Layout, Source, empty_buffer

STRESS = 9.0  # standard deviations to which the farthest path is pushed
STRESSED_PATHS = 2 * TILE


class _OneLayout(Source):
    """A longer path's draws begin with those of a shorter one."""

    def laid_out(self, launch: Launch) -> Launch:
        return launch

    def buffer(self, backend: Backend, launch: Launch) -> Buffer:
        return super().buffer(backend, launch.changed(dates=launch.simulations["dates"].max()))


class Coarsened(_OneLayout):
    """Each draw is the scaled sum of those of two half steps."""

    name = "bias"

    def normals(self, backend: Backend, layout: Layout, first: int, paths: int) -> Array:
        rows, fine = layout.dimensions, layout._replace(steps=2 * layout.steps)
        halves = PHILOX.normals(backend, fine, first, paths)[:, : 2 * rows]
        halves = halves.reshape(len(halves), layout.steps, 2, layout.factors * TILE)
        buffer = empty_buffer(backend, paths, rows, layout.precision)
        sums = (halves[:, :, 0] + halves[:, :, 1]).reshape(len(halves), rows, TILE)
        buffer[:, :rows] = sums * math.sqrt(0.5)
        return buffer


class Stressed(Source):
    """A few paths that are pushed far out, in many directions."""

    name = "stress"

    def check(self, steps: Indices, factors: int, paths: Indices) -> None:
        """It has no limit."""

    def buffer(self, backend: Backend, launch: Launch) -> Buffer:
        steps, which = np.unique(launch.simulations["dates"] - 1, return_inverse=True)
        layout = Layout(launch.stream, int(steps[-1]), launch.program.factors, launch.precision)
        plain, xp = PHILOX.normals(backend, layout, 0, STRESSED_PATHS), backend.xp
        pushes = np.random.default_rng(0).standard_normal((layout.factors, STRESSED_PATHS))
        pushes *= np.linspace(1, STRESS, STRESSED_PATHS) / np.linalg.norm(pushes, axis=0)
        rows = (
            pushes[np.arange(plain.shape[1]) % layout.factors].reshape(-1, 2, TILE).swapaxes(0, 1)
        )
        values = backend.empty((len(steps), *plain.shape), layout.precision)
        values[...] = plain + xp.asarray(rows) * xp.asarray(steps[:, None, None, None] ** -0.5)
        return Buffer(values.reshape(-1), which * plain.size, 0 * which + plain.shape[1])
