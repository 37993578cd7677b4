"""The structures that compiled kernels take, and the code that both compiled back ends share."""

import functools
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumc.backends.base import Backend
from gpumc.backends.launch import (
    BLOCK,
    TILE,
    Array,
    Floats,
    Indices,
    Launch,
    Net,
    Stored,
    Stream,
    groups,
    record_size,
)
from gpumc.backends.philox import round_keys


def _struct(wide: str, narrow: str, *more: Any) -> Any:
    fields = [(name, "u8") for name in wide.split()] + [(name, "i4") for name in narrow.split()]
    return np.dtype([*fields, *more], align=True)


STREAM = np.dtype([("words", "u4", 22)])
LAUNCH = _struct(
    "inputs table grids terms offsets shifts slots draws sums values records "
    "first_path path_stride table_stride grid_stride",
    "paths simulations steps legs reduced draw_rows grid_size unused",
    ("stream", "u4", 22),
)
NET = _struct(
    "directions scrambles rows targets dense pairs angles",
    "dimensions leading splits factors steps unused",
)


@functools.lru_cache(maxsize=64)
def _words(stream: Stream) -> Indices:
    return np.array([*round_keys(stream.seed), stream.number, 0], np.uint32)


class CompiledBackend(Backend):
    """Packs arguments and allocates results. A subclass moves arrays and calls kernels."""

    @abstractmethod
    def _place(self, array: Array) -> Array:
        """The array where kernels can read it: contiguous, and aligned if it holds packs."""

    @abstractmethod
    def _address(self, array: Array) -> int: ...

    @abstractmethod
    def _simulate(self, launch: Launch, argument: Any, buffered: bool) -> None: ...

    @abstractmethod
    def _fill(self, kernel: str, argument: Any, first: int, buffer: Array) -> None: ...

    @abstractmethod
    def _encrypt(self, argument: Any, words: Array) -> None: ...

    def _addresses(self, arrays: Sequence[Array | None]) -> tuple[list[Array], list[int]]:
        """The placed arrays, which must outlive the call, and their addresses."""
        placed = [None if array is None else self._place(array) for array in arrays]
        return placed, [0 if array is None else self._address(array) for array in placed]

    def encrypt(self, counter: Sequence[int], key: int) -> list[int]:
        words = self.xp.array(counter, np.uint32)
        self._encrypt(np.array((_words(Stream(key, 0)),), STREAM), words)
        return [int(word) for word in self.to_host(words)]

    def fill_normals(self, stream: Stream, first_path: int, buffer: Array) -> None:
        self._fill("fill_normals", np.array((_words(stream),), STREAM), first_path, buffer)

    def fill_net(self, net: Net, first_point: int, buffer: Array) -> None:
        scrambles = self.empty(net.scrambles.shape, np.uint32)
        scrambles[...] = self.xp.asarray(net.scrambles)
        dense, angles = net.dense.astype(buffer.dtype), net.angles.astype(buffer.dtype)
        _alive, addresses = self._addresses(
            [net.directions, scrambles, net.rows, net.targets, dense, net.pairs, angles]
        )
        sizes = len(net.directions), len(net.dense), len(net.pairs), net.factors, net.steps, 0
        self._fill("fill_net", np.array((*addresses, *sizes), NET), first_point, buffer)

    def reduce(self, launch: Launch, draws: Array | None, shifts: Floats) -> Array:
        trades, outputs = shifts.shape
        sums = self.xp.empty((trades, groups(launch.paths, BLOCK), record_size(outputs)))
        self._run(launch, draws, outputs, [shifts, None, draws, sums, None, None])
        return sums

    def store(self, launch: Launch, draws: Array | None, slots: Indices | None = None) -> Stored:
        program, dtype = launch.program, launch.inputs.dtype
        slots = np.full(launch.steps + 1, -1) if slots is None else slots
        padded = groups(launch.paths, TILE) * TILE
        values = self.empty((len(launch.terms), program.outputs, padded), dtype)
        records = self.empty((int(slots.max()) + 1, len(program.recorded), padded), dtype)
        self._run(launch, draws, 0, [None, slots.astype(np.int32), draws, None, values, records])
        return Stored(values[..., : launch.paths], records[..., : launch.paths])

    def _run(self, launch: Launch, draws: Array | None, reduced: int, sinks: list[Array]) -> None:
        table, grids = launch.table, launch.grids
        _alive, addresses = self._addresses(
            [launch.inputs, table, grids, launch.terms, launch.offsets.astype(np.int32), *sinks]
        )
        strides = [array[0].size if len(array) > 1 else 0 for array in (table, grids)]
        sizes = launch.paths, len(launch.inputs), launch.steps, launch.legs, reduced
        argument = (
            *addresses,
            *(launch.first_path, launch.path_stride, *strides),
            *(*sizes, 0 if draws is None else draws.shape[1], grids.shape[1], 0),
            _words(launch.stream),
        )
        self._simulate(launch, np.array(argument, LAUNCH), draws is not None)
