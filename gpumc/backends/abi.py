"""The structures that compiled kernels take, and the code that both compiled back ends share."""

import functools
import itertools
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


ALIGNMENT = 64
_NO_SHIFTS, _NO_SLOTS = np.zeros((1, 0)), np.zeros(0, np.int32)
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
    def _place(self, content: bytes) -> Array:
        """A copy where kernels can read it, aligned."""

    @abstractmethod
    def _address(self, array: Array) -> int: ...

    @abstractmethod
    def _simulate(self, launch: Launch, argument: Any, buffered: bool) -> None: ...

    @abstractmethod
    def _fill(self, kernel: str, argument: Any, first: int, buffer: Array) -> None: ...

    @abstractmethod
    def _encrypt(self, argument: Any, words: Array) -> None: ...

    def _upload(self, arrays: Sequence[Any]) -> tuple[Array, list[int]]:
        """Host arrays in one transfer: the copy, which must outlive the call, and their
        addresses."""
        parts = [array.tobytes() + bytes(-array.nbytes % ALIGNMENT) for array in arrays]
        copy = self._place(b"".join(parts))
        return copy, list(itertools.accumulate(map(len, parts[:-1]), initial=self._address(copy)))

    def encrypt(self, counter: Sequence[int], key: int) -> list[int]:
        words = self.xp.array(counter, np.uint32)
        self._encrypt(np.array((_words(Stream(key, 0)),), STREAM), words)
        return [int(word) for word in self.to_host(words)]

    def fill_normals(self, stream: Stream, first_path: int, buffer: Array) -> None:
        self._fill("fill_normals", np.array((_words(stream),), STREAM), first_path, buffer)

    def fill_net(self, net: Net, first_point: int, buffer: Array) -> None:
        dense, angles = net.dense.astype(buffer.dtype), net.angles.astype(buffer.dtype)
        _alive, addresses = self._upload(
            [net.directions, net.scrambles, net.rows, net.targets, dense, net.pairs, angles]
        )
        sizes = len(net.directions), len(net.dense), len(net.pairs), net.factors, net.steps, 0
        self._fill("fill_net", np.array((*addresses, *sizes), NET), first_point, buffer)

    def reduce(self, launch: Launch, draws: Array | None, shifts: Floats) -> Array:
        trades, outputs = shifts.shape
        sums = self.xp.empty((trades, groups(launch.paths, BLOCK), record_size(outputs)))
        self._run(launch, shifts, _NO_SLOTS, [draws, sums, None, None])
        return sums

    def store(self, launch: Launch, draws: Array | None, slots: Indices | None = None) -> Stored:
        program, dtype = launch.program, launch.inputs.dtype
        kept = 0 if slots is None else int(slots.max()) + 1
        padded = groups(launch.paths, TILE) * TILE
        values = self.empty((len(launch.terms), program.outputs, padded), dtype)
        records = self.empty((kept, len(program.recorded), padded), dtype) if kept else None
        self._run(
            launch,
            _NO_SHIFTS,
            _NO_SLOTS if slots is None else slots,
            [draws, None, values, records],
        )
        return Stored(
            values[..., : launch.paths],
            (values[:0] if records is None else records)[..., : launch.paths],
        )

    def _run(self, launch: Launch, shifts: Floats, slots: Indices, buffers: list[Array]) -> None:
        table, grids, draws, reduced = launch.table, launch.grids, buffers[0], shifts.shape[1]
        indices = launch.offsets.astype(np.int32), shifts, slots.astype(np.int32)
        _alive, addresses = self._upload([launch.inputs, table, grids, launch.terms, *indices])
        addresses += [0 if buffer is None else self._address(buffer) for buffer in buffers]
        strides = [array[0].size if len(array) > 1 else 0 for array in (table, grids)]
        sizes = launch.paths, len(launch.inputs), launch.steps, launch.legs, reduced
        argument = (
            *addresses,
            *(launch.first_path, launch.path_stride, *strides),
            *(*sizes, 0 if draws is None else draws.shape[1], grids.shape[1], 0),
            _words(launch.stream),
        )
        self._simulate(launch, np.array(argument, LAUNCH), draws is not None)
