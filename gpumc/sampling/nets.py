"""Scrambled digital nets: Sobol's, and the user's own."""

from __future__ import annotations

import functools
from typing import Annotated, Any

import numpy as np

from gpumc.backends import philox
from gpumc.backends.base import Backend
from gpumc.backends.launch import TILE, Array, Floats, Indices, Net, Stream, groups
from gpumc.backends.nets import net_digits, net_words, reversed_bits
from gpumc.errors import InputError
from gpumc.sampling.constructions import ConstructionName, construction
from gpumc.sampling.generators import Philox
from gpumc.sampling.sampler import SCRAMBLES, Layout, Sampler, empty_buffer
from gpumc.terms.kinds import Number, Table, Whole

SOBOL_DIMENSIONS = 21_201  # in Joe and Kuo's table, which SciPy holds


class ScrambledNet(Sampler):
    """Path i is point i // 32 under scramble i mod 32. Philox fills the dimensions that it
    lacks."""

    construction: ConstructionName = "spectral"

    _cost = 90

    def points(self, count: int, dimensions: int) -> Floats:
        """The first points [point, dimension] before scrambling, in Gray-code order."""
        directions = self._directions(Whole(1, SOBOL_DIMENSIONS).check("dimensions", dimensions))
        count = Whole(1, min(2 ** self._bits(), 2**28 // dimensions)).check("count", count)
        if len(directions) < dimensions:
            raise InputError(f"dimensions must be at most {len(directions)}, got {dimensions}")
        points: Floats = net_digits(np, directions, 0, count) / 2**32
        return points

    def _directions(self, dimensions: int) -> Indices:
        """uint32 [dimension, 32], for as many of the dimensions as it has."""
        raise NotImplementedError

    def _bits(self) -> int:
        return 32

    @property
    def _replicated(self) -> bool:
        return True

    def _default_paths(self) -> int:
        return min(super()._default_paths(), TILE << self._bits())

    def _balanced(self, paths: int, *, down: bool = False) -> int:
        most = TILE << self._bits()
        balanced = max(TILE, 1 << (paths.bit_length() - 1 if down else (paths - 1).bit_length()))
        if balanced > most and not down:
            raise InputError(f"paths must be at most {most:,} with {self._name}, got {paths:,}")
        return min(balanced, most)

    def _gaps(self, times: Floats) -> bytes:
        """Any rotation is valid, so they are rounded, and trades of one shape share their draws."""
        gaps = np.diff(times) / (times[-1] or 1)
        return np.maximum(gaps.astype(np.float32), 1e-12).tobytes()

    def _normals(self, backend: Backend, layout: Layout, first: int, paths: int) -> Array:
        net = _net(self, layout)
        rows = layout.dimensions + len(net.targets)
        buffer = empty_buffer(backend, paths, rows, layout.precision)
        if len(net.directions) < layout.dimensions:
            backend.fill_normals(layout.stream, first, buffer)
        backend.fill_net(net, first // TILE, buffer)
        return buffer

    def _uniforms(
        self, backend: Backend, stream: Stream, first: int, paths: int, rows: int
    ) -> Array:
        directions = reversed_bits(self._directions(rows))
        keys = _scrambles(stream, len(directions))
        bits = net_words(backend.xp, directions, keys, first // TILE, groups(paths, TILE))
        uniforms = philox.uniforms(bits.swapaxes(0, 1).reshape(len(directions), -1))
        if len(directions) == rows:
            return uniforms
        padding = Philox()._uniforms(backend, stream, first, paths, rows - len(directions))
        return backend.xp.concatenate([uniforms, padding])


class Sobol(ScrambledNet):
    """Sobol's points under 32 independent nested scrambles, which give a Student interval.

    `construction` turns them into paths: "spectral", "bridge" or "incremental".
    """

    _name = "sobol"

    def _directions(self, dimensions: int) -> Indices:
        return _sobol_directions(min(dimensions, SOBOL_DIMENSIONS))


class DigitalNet(ScrambledNet):
    """A base-2 net from generating matrices [dimension, digit, bit of the index] of zeros and ones.

    It is scrambled and constructed like `Sobol`. Matrices of m columns give 32 * 2^m paths.
    """

    matrices: Annotated[Any, Table(Number(0, 1))]

    _name = "digital_net"

    def check(self) -> None:
        shape = self.matrices.shape
        if len(shape) != 3 or max(shape[1:]) > 32 or (self.matrices % 1).any():
            raise InputError(
                f"matrices must be zeros and ones of shape (dimensions, up to 32 digits, up to 32 "
                f"bits), got shape {shape}"
            )

    def _bits(self) -> int:
        return int(self.matrices.shape[2])

    def _directions(self, dimensions: int) -> Indices:
        matrices = self.matrices[:dimensions]
        columns = np.einsum("dij,i->dj", matrices, 2.0 ** (31 - np.arange(matrices.shape[1])))
        return np.pad(columns.astype(np.uint32), [(0, 0), (0, 32 - self._bits())])


@functools.lru_cache(maxsize=16)
def _sobol_directions(dimensions: int) -> Indices:
    from scipy.stats import qmc

    return np.array(qmc.Sobol(dimensions, scramble=False, bits=32)._sv, np.uint32)


def _scrambles(stream: Stream, dimensions: int) -> Indices:
    """An offset and an odd multiplier for each dimension and replicate."""
    own = Stream(stream.seed, stream.number + SCRAMBLES)
    words = philox.words(np, own, np.arange(TILE, dtype=np.uint64), 0, 2 * dimensions)
    keys: Indices = words.astype(np.uint32).reshape(dimensions, 2, TILE)
    keys[:, 1] |= 1
    return keys


_construction = functools.lru_cache(maxsize=64)(
    lambda name, gaps: construction(name, np.frombuffer(gaps, np.float32))
)


@functools.lru_cache(maxsize=32)
def _net(sampler: ScrambledNet, layout: Layout) -> Net:
    """Each normal of the construction takes one dimension for each factor, in turn."""
    built, factors = _construction(sampler.construction, layout.gaps), layout.factors
    rows = (built.order[:, None] * factors + np.arange(factors)).ravel().astype(np.int32)
    targets = rows[: len(built.dense) * factors].copy()
    rows[: len(targets)] = layout.dimensions + np.arange(len(targets))
    directions = reversed_bits(sampler._directions(layout.dimensions))
    scrambles = _scrambles(layout.stream, len(directions))
    rotation = built.dense, built.pairs, built.angles
    return Net(directions, scrambles, rows, targets, *rotation, factors, layout.steps)
