"""Scrambled digital nets: Sobol's, and the user's own."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from gpumc.arrays import Array, Floats, Indices, Ragged, groups, leaders, power_of_two_below, ranges
from gpumc.backends.base import Backend
from gpumc.backends.interpreted import philox
from gpumc.backends.interpreted.nets import net_digits, net_words, reversed_bits
from gpumc.backends.launch import CONSTRUCTION, TILE, Draws, Launch, Nets, Stream, buffer_rows
from gpumc.errors import InputError, refuse_rows
from gpumc.samplers.constructions import ConstructionName, kept_constructions
from gpumc.samplers.generators import PHILOX
from gpumc.samplers.source import SCRAMBLES, Layout, Sampler, Source, source_of
from gpumc.terms.kinds import Number, Whole
from gpumc.terms.series import Table

SOBOL_DIMENSIONS = 21_201  # in Joe and Kuo's table, which SciPy holds


class ScrambledNet(Sampler):
    """Path i is point i // 32 under scramble i mod 32. Philox fills the dimensions that it
    lacks."""

    construction: ConstructionName = "spectral"

    def points(self, count: int, dimensions: int) -> Floats:
        """The first points [point, dimension] before scrambling, in Gray-code order."""
        net: Any = source_of(self)
        directions = net.directions(Whole(1, SOBOL_DIMENSIONS).check("dimensions", dimensions))
        count = Whole(1, min(2**net.bits, 2**28 // dimensions)).check("count", count)
        if len(directions) < dimensions:
            raise InputError(f"dimensions must be at most {len(directions)}, got {dimensions}")
        points: Floats = net_digits(np, directions, 0, count) / 2**32
        return points


class Sobol(ScrambledNet):
    """Sobol's points under 32 independent nested scrambles, which give a Student interval.

    `construction` turns them into paths: "spectral", "bridge" or "incremental".

    Args:
        construction: "spectral", "bridge" or "incremental".

    >>> sampler = gm.Sobol(construction="bridge")
    """


class DigitalNet(ScrambledNet):
    """A base-2 net from generating matrices [dimension, digit, bit of the index] of zeros and ones.

    It is scrambled and constructed like `Sobol`. Matrices of m columns give 32 * 2^m paths.

    Args:
        construction: As for `Sobol`.
        matrices: The generating matrices.

    >>> net = gm.DigitalNet(matrices=[np.eye(8, dtype=int)])
    """

    matrices: Annotated[Any, Table(Number(0, 1))]

    def check(self) -> None:
        shape = self.matrices.shape
        if len(shape) != 3 or max(shape[1:]) > 32 or (self.matrices % 1).any():
            raise InputError(
                f"matrices must be zeros and ones of shape (dimensions, up to 32 digits, up to 32 "
                f"bits), got shape {shape}"
            )


@source_of.register(Sobol)
@dataclass(frozen=True)
class NetSource(Source):
    sampler: Any

    name = "sobol"
    cost = 90

    @property
    def bits(self) -> int:
        """Of a point's index."""
        return 32

    def directions(self, dimensions: int) -> Indices:
        """uint32 [dimension, 32], for as many of the dimensions as it has."""
        return _sobol_directions(min(1 << dimensions.bit_length(), SOBOL_DIMENSIONS))[:dimensions]

    @property
    def replicated(self) -> bool:
        return True

    @property
    def default_paths(self) -> int:
        return min(super().default_paths, TILE << self.bits)

    def balanced(self, paths: Indices, *, down: bool = False) -> Indices:
        most = TILE << self.bits
        found = np.maximum(power_of_two_below(paths if down else 2 * paths - 1), TILE)
        refuse_rows(
            (found > most) & (not down),
            lambda row: f"paths must be at most {most:,} with {self.name}, got {paths[row]:,}",
        )
        return np.minimum(found, most)

    def laid_out(self, launch: Launch) -> Launch:
        gaps = _gaps(launch)
        return launch.changed(
            layout=leaders(gaps.sizes[:, None], gaps) if len(gaps.sizes) > 1 else 0
        )

    def buffered(self, backend: Backend) -> bool:
        return not backend.stages_nets

    def draws(self, backend: Backend, launch: Launch) -> Draws:
        _, chosen, which = np.unique(launch.simulations["layout"], True, True)
        gaps, factors = _gaps(launch.take(chosen)), launch.program.factors
        return _nets(self, launch.stream, factors, gaps)._replace(layouts=which)

    def normals(self, backend: Backend, layout: Layout, first: int, paths: int) -> Array:
        equal = Ragged.from_rows(np.ones((1, layout.steps), np.float32))
        nets, tiles = _nets(self, layout.stream, layout.factors, equal), groups(paths, TILE)
        buffer = backend.empty((tiles, int(nets.constructions["rows"][0]), TILE), layout.precision)
        backend.fill_nets(nets, layout.stream, np.array([[0, first, tiles, 0]]), buffer.reshape(-1))
        return buffer

    def uniforms(
        self, backend: Backend, stream: Stream, first: int, paths: int, rows: int
    ) -> Array:
        directions, keys = _scrambled(self, stream, rows)
        bits = net_words(backend.xp, directions, keys, first // TILE, groups(paths, TILE))
        uniforms = philox.uniforms(bits.swapaxes(0, 1).reshape(len(directions), -1))
        if len(directions) == rows:
            return uniforms
        padding = PHILOX.uniforms(backend, stream, first, paths, rows - len(directions))
        return backend.xp.concatenate([uniforms, padding])


@source_of.register(DigitalNet)
class DigitalNetSource(NetSource):
    name = "digital_net"

    @property
    def bits(self) -> int:
        return int(self.sampler.matrices.shape[2])

    def directions(self, dimensions: int) -> Indices:
        matrices = self.sampler.matrices[:dimensions]
        columns = np.einsum("dij,i->dj", matrices, 2.0 ** (31 - np.arange(matrices.shape[1])))
        return np.pad(columns.astype(np.uint32), [(0, 0), (0, 32 - self.bits)])


SOBOL = NetSource(Sobol())


@functools.lru_cache(maxsize=16)
def _sobol_directions(dimensions: int) -> Indices:
    from scipy.stats import qmc

    sobol = qmc.Sobol(dimensions, scramble=False, bits=32)
    return np.array(sobol._sv, np.uint32)  # noqa: SLF001 - SciPy has no public way to the table


def _gaps(launch: Launch) -> Ragged:
    """The steps' relative lengths. Any rotation is valid, so they are rounded, and trades of one
    shape share their draws."""
    rows, steps = launch.simulations["row"], launch.simulations["dates"] - 1
    starts = ranges(rows, steps)
    gaps = (launch.times[starts + 1] - launch.times[starts]) / launch.times[rows + steps].repeat(
        steps
    )
    return Ragged.of(np.maximum(gaps.astype(np.float32), 1e-12), steps)


@functools.lru_cache(maxsize=32)
def _scrambled(net: NetSource, stream: Stream, dimensions: int) -> tuple[Indices, Indices]:
    """The directions with their bits reversed; and an offset and an odd multiplier for each
    dimension and replicate."""
    directions = reversed_bits(net.directions(max(dimensions, 1)))
    own = Stream(stream.seed, stream.number + SCRAMBLES)
    words = philox.words(np, own, np.arange(TILE, dtype=np.uint64), 0, 2 * len(directions))
    keys: Indices = words.astype(np.uint32).reshape(-1, 2, TILE)
    keys[:, 1] |= 1
    return directions, keys


def _nets(net: NetSource, stream: Stream, factors: int, gaps: Ragged) -> Nets:
    """Each normal of a construction takes one dimension for each factor, in turn."""
    order, leading, dense, pairs, angles = kept_constructions(net.sampler.construction, gaps)
    rows = buffer_rows((order.sizes + leading) * factors)
    fields = order.sizes, rows, leading, pairs.sizes, order.starts, dense.starts, pairs.starts
    each = np.column_stack(fields).view(CONSTRUCTION)[:, 0]
    scrambled = _scrambled(net, stream, int(order.sizes.max()) * factors)
    rotations = order.values, dense.values, pairs.values, angles
    return Nets(each, *scrambled, *rotations, factors, np.zeros(1, int))
