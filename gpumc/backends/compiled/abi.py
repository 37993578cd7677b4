"""The structures that compiled kernels take, and the code that both compiled back ends share."""

import functools
import struct
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumc.arrays import Array, Indices, Ragged, groups, starts_of
from gpumc.backends.base import Backend
from gpumc.backends.interpreted.philox import round_keys
from gpumc.backends.launch import (
    BLOCK,
    TILE,
    Buffer,
    Draws,
    Launch,
    Nets,
    Regression,
    Stored,
    Stream,
    Training,
)
from gpumc.codegen.render import render

ALIGNMENT = 64
# Each is the struct of that name in kernels/. A `Stream` follows a `Launch`.
_LAUNCH, _NETS, _TRAINING = map(struct.Struct, ("11Q4i", "7Q2i", "8Q4i"))
_NO_SLOTS = np.zeros(0, np.int32)


@functools.lru_cache(maxsize=64)
def packed_stream(stream: Stream) -> bytes:
    return struct.pack("22I", *round_keys(stream.seed), stream.number, 0)


def training_source(regression: Regression, **constants: int) -> str:
    """The C++ that trains rules. Its packs are single registers, as a large program's are."""
    sizes = {"REGRESSED": regression.inputs, "MARTINGALES": regression.martingales}
    return render(
        regression.program, "training.h", **sizes, BASIS=regression.basis, SIZE=10**6, **constants
    )


class CompiledBackend(Backend):
    """Packs arguments and allocates results. A subclass moves arrays and calls kernels."""

    @abstractmethod
    def _place(self, content: bytes) -> Array:
        """A copy where kernels can read it, aligned."""

    @abstractmethod
    def _address(self, array: Array) -> int: ...

    @abstractmethod
    def _simulate(self, launch: Launch, draws: Draws, threads: int, **results: Any) -> None:
        """`launch` is a copy that may be changed. `results` are the keywords of `_packed`."""

    @abstractmethod
    def _encrypt(self, stream: bytes, words: Array) -> None: ...

    def _upload(self, arrays: Sequence[Any]) -> tuple[Array, list[int]]:
        """Host arrays in one transfer: the copy, which must outlive the call, and their
        addresses."""
        parts, offsets, size = list[bytes](), [], 0
        for array in arrays:
            offsets.append(size)
            parts += array.tobytes(), bytes(padding := -array.nbytes % ALIGNMENT)
            size += array.nbytes + padding
        start = self._address(copy := self._place(b"".join(parts)))
        return copy, [start + offset for offset in offsets]

    def encrypt(self, counter: Sequence[int], key: int) -> list[int]:
        words = self.xp.array(counter, np.uint32)
        self._encrypt(packed_stream(Stream(key, 0)), words)
        return [int(word) for word in self.to_host(words)]

    def store(
        self, launch: Launch, draws: Draws, dates: Ragged | None = None, threads: int = 1
    ) -> Stored:
        program, dtype, each = launch.program, launch.inputs.dtype, launch.simulations
        paths, kept = int(each["paths"][0]), 0 if dates is None else int(dates.sizes.sum())
        padded = groups(paths, TILE) * TILE
        values = self.empty((int(each["trades"].sum()), program.outputs, padded), dtype)
        records = self.empty((kept, len(program.recorded), padded), dtype)
        self._simulate(
            launch.changed(output=starts_of(each["trades"])),
            draws,
            threads,
            values=values,
            records=records if kept else None,
            slots=_NO_SLOTS if dates is None else launch.slots(dates),
        )
        return Stored(values[..., :paths], records[..., :paths])

    def _packed(
        self,
        launch: Launch,
        buffer: Buffer | None,
        *,
        sums: Array = None,
        values: Array = None,
        records: Array = None,
        slots: Indices = _NO_SLOTS,
        reduced: int = 0,
        depth: int = 0,
    ) -> tuple[Array, bytes]:
        """The uploaded arrays, and the `Launch` struct that points to them."""
        each = launch.simulations
        if buffer:
            each["draws"], each["draw_rows"] = buffer.starts, buffer.rows
        arrays = each, launch.inputs, launch.table, launch.grids, launch.terms, slots
        alive, addresses = self._upload(arrays)
        for array in (buffer and buffer.values, sums, values, records):
            addresses.append(0 if array is None else self._address(array))
        padded = 0 if values is None else values.shape[-1]
        argument = _LAUNCH.pack(*addresses, launch.origin, len(each), reduced, padded, depth)
        return alive, argument + packed_stream(launch.stream)

    def _packed_nets(self, nets: Nets, dtype: Any, *more: Any) -> tuple[Array, bytes, list[int]]:
        """The uploaded arrays, the `Nets` struct, and the addresses of `more` arrays."""
        dense, angles = nets.dense.astype(dtype), nets.angles.astype(dtype)
        alive, addresses = self._upload([*nets[:4], dense, nets.pairs, angles, *more])
        return alive, _NETS.pack(*addresses[:7], len(nets.directions), nets.factors), addresses[7:]

    def _packed_training(
        self, regression: Regression, training: Training, workers: int, teams: int
    ) -> tuple[Array, bytes]:
        """The arrays that must outlive the call, and the `Training` struct."""
        trades, _, paths = training.finals.shape
        size = scratch_size(regression, paths, workers)
        scratch, (dates, addresses) = self.empty((teams, size), float), self._upload(training[:1])
        addresses += [self._address(a) if a.size else 0 for a in (*training[1:6], scratch)]
        argument = _TRAINING.pack(*addresses, size, trades, paths, training.begins, training.ends)
        return (dates, scratch), argument


def scratch_size(regression: Regression, paths: int, workers: int) -> int:
    """The numbers in one team's `Space` of kernels/training.h."""
    side = regression.program.outputs + 1
    return workers * side * BLOCK + paths // BLOCK * (side**2 + 2 * regression.inputs + 1) + side


def with_first_tiles(fills: Indices) -> Indices:
    """`Fill` structs, which also hold the number of tiles before each."""
    return np.column_stack([fills, starts_of(fills[:, 2])])
