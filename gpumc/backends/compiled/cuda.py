"""The cuda back end: the rendered C++ as CuPy RawKernels, on the calling thread's device."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpumc.arrays import Array, Floats, Indices, groups, owners_of, ranges, starts_of
from gpumc.backends.base import Capacity
from gpumc.backends.compiled import gpus
from gpumc.backends.compiled.abi import (
    CompiledBackend,
    packed_stream,
    with_first_tiles,
)
from gpumc.backends.compiled.cuda_sources import (
    LEAF,
    SWEEP_THREADS,
    TRAINING_THREADS,
    Walkers,
    runtime_source,
    sweep_source,
    threads_for,
    trainer_source,
    walkers_for,
)
from gpumc.backends.launch import TILE, Buffer, Draws, Launch, Nets, Regression, Stream, Training
from gpumc.backends.records import record_size
from gpumc.backends.sweeps import Tape, sum_counts
from gpumc.codegen.program import Program

FAN = 32  # records that a thread block merges in one pass, as in kernels/cuda_runtime.h
HELPER_THREADS = 128
# Each warp of a sweep has sums of its own. These bound the warps and the sums of one simulation.
SWEEP_WARPS, SWEEP_BYTES, FEWEST_TILES = 128, 2**27, 4


def _warps_for(launch: Launch) -> tuple[Indices, Indices]:
    """The warps that share each simulation of a sweep, and the paths that one of them takes. Both
    depend on that simulation alone, since they set the order of its sums."""
    paths = launch.simulations["paths"]
    most = np.clip(SWEEP_BYTES // (8 * TILE * sum_counts(launch)), 1, SWEEP_WARPS)
    each = TILE * np.maximum(groups(paths, TILE * most), FEWEST_TILES)
    return groups(paths, each), each


def _struct(content: bytes) -> Any:
    """CuPy passes a structured scalar by value."""
    return np.frombuffer(content, [("words", "u8", len(content) // 8)])[0]


class CudaBackend(CompiledBackend):
    name = "cuda"
    unit_work = 1e12
    unit_bytes = 2**33
    tape_numbers = 1024

    def __init__(self) -> None:
        self.xp = gpus.import_cupy()
        self.devices = gpus.count_devices(self.xp)
        self._process, self._lock = os.getpid(), threading.Lock()
        self._kernels: dict[tuple[Any, ...], Any] = {}
        self._cards: dict[int, gpus.Card] = {}
        self._poisoned = ""  # the fault after which CUDA serves this process no more

    @property
    def special(self) -> Any:
        import cupyx.scipy.special

        return cupyx.scipy.special

    def describe(self) -> dict[str, str]:
        return gpus.describe(self.xp, self.devices)

    def current_device(self) -> int:
        self._refuse_if_lost()
        return int(self.xp.cuda.runtime.getDevice())

    def _refuse_if_lost(self) -> None:
        if os.getpid() != self._process:
            raise gpus.ForkedError(gpus.FORKED)
        if self._poisoned:
            raise gpus.PoisonedGpuError(self._poisoned)

    def prove(self, device: int) -> None:
        self._refuse_if_lost()
        if device not in self._cards:
            try:
                with self.xp.cuda.Device(device):
                    self.encrypt([0, 0, 0, 0], 0)
                    self._cards[device] = gpus.Card.current(self.xp)
            except Exception as error:  # CuPy's compiler, driver and loader errors share no base
                raise gpus.unusable(device, error) from error

    @contextlib.contextmanager
    def on_device(self, device: int) -> Iterator[None]:
        """Each thread has its own stream, so one can queue work while another waits."""
        self.prove(device)
        cuda = self.xp.cuda
        try:
            with cuda.Device(device), cuda.Stream.ptds:
                yield
        except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
            failure = gpus.failure(device, error)
            self._poisoned = str(failure) * isinstance(failure, gpus.PoisonedGpuError)
            raise failure from None

    def _card(self) -> gpus.Card:
        self.prove(device := self.current_device())
        return self._cards[device]

    def capacity(self, precision: str) -> Capacity:
        card = self._card()
        work = min(self.unit_work, card.launch_work(precision))
        return Capacity(work, work, card.least_blocks)

    def launch_bytes(self) -> int:
        return min(self.unit_bytes, self._card().free_bytes // 4)

    def records_for(self, paths: Indices) -> Indices:
        leaves: Indices = groups(paths, LEAF)
        return leaves

    def to_host(self, array: Array) -> Any:
        return self.xp.asnumpy(array)

    # The small install of CUDA has no cuBLAS, so products are taken a row at a time.
    def gram(self, a: Array, b: Array) -> Floats:
        product: Floats = self.to_host(self.xp.stack([(row * b).sum(axis=1) for row in a]))
        return product

    def combine(self, weights: Floats, rows: Array) -> Array:
        if weights.ndim > 1:
            return self.xp.stack([self.combine(row, rows) for row in weights])
        return (self.xp.asarray(weights)[:, None] * rows).sum(axis=0)

    def release(self) -> None:
        self.xp.get_default_memory_pool().free_all_blocks()

    def _place(self, content: bytes) -> Array:
        return self.xp.asarray(np.frombuffer(content, np.uint8))

    def _address(self, array: Array) -> int:
        return int(array.data.ptr)

    def _kernel(self, name: str, source: Callable[..., str | Walkers], *selectors: Any) -> Any:
        key = name, *(s.digest if isinstance(s, Program) else s for s in selectors)
        with self._lock:
            if key not in self._kernels:
                made = source(*selectors)
                (*tighter, last), most = made if isinstance(made, Walkers) else ([made], 0)
                tried = (self.xp.RawKernel(text, name) for text in tighter)
                fitting = next((k for k in tried if k.local_size_bytes <= most), None)
                self._kernels[key] = fitting or self.xp.RawKernel(last, name)
            return self._kernels[key]

    def _helper(self, name: str, precision: str, threads: int, *arguments: Any) -> None:
        kernel = self._kernel(name, runtime_source, precision)
        kernel((groups(threads, HELPER_THREADS),), (HELPER_THREADS,), arguments)

    def reduce(self, launch: Launch, draws: Draws, outputs: int) -> Floats:
        each, size = launch.simulations, record_size(outputs)
        leaves = self.records_for(each["paths"])
        counts = leaves.repeat(each["trades"])
        sums, merged = self.xp.empty((int(counts.sum()), size)), self.xp.empty((len(counts), size))
        # Each pass merges FAN records into one, for the trades that still have several.
        strides = [FAN**n for n in range(groups(max(int(counts.max() - 1).bit_length(), 1), 5))]
        blocks = [groups(counts, FAN * s) * ((counts > s) | (s == 1)) for s in strides]
        passes = [np.column_stack([starts_of(counts), counts, starts_of(b)]) for b in blocks]
        _alive, addresses = self._upload(passes)
        placed = launch.changed(output=starts_of(leaves * each["trades"]))
        self._simulate(placed, draws, 1, sums=sums, reduced=outputs)
        for stride, used, address in zip(strides, blocks, addresses, strict=True):
            sizes = map(np.int32, (len(counts), stride, outputs))
            threads = int(used.sum()) * HELPER_THREADS
            self._helper(
                "merge_leaves", "float64", threads, np.uint64(address), *sizes, sums, merged
            )
        records: Floats = self.to_host(merged)
        return records

    def _simulate(self, launch: Launch, draws: Draws, threads: int, **results: Any) -> None:
        buffer = self.buffered(draws, launch)
        leaves = self.records_for(launch.simulations["paths"])
        launch.simulations["leaf"] = starts_of(leaves)
        _alive, argument = self._packed(launch, buffer, **results)
        selectors = launch.program, launch.precision, buffer is not None
        kernel = self._kernel("simulate", walkers_for, *selectors)
        kernel((int(leaves.sum()),), (threads_for(launch.program),), (_struct(argument),))

    def sweep_bytes(self, launch: Launch) -> int:
        warps, tape = _warps_for(launch)[0], Tape.within(launch, self.tape_numbers)
        return int((warps + 1) @ (sum_counts(launch) + tape.size)) * 8 * TILE

    def sweep(self, launch: Launch, draws: Draws) -> Floats:
        each, counts, buffer = launch.simulations, sum_counts(launch), self.buffered(draws, launch)
        (warps, paths), tape = _warps_for(launch), Tape.within(launch, self.tape_numbers)
        owners = owners_of(warps)
        done = ranges(0, warps) * paths[owners]
        parts = launch.take(owners).changed(
            first=each["first"][owners] + done,
            paths=np.minimum(paths[owners], each["paths"][owners] - done),
            output=starts_of(counts[owners]),
        )
        if buffer:
            rows = buffer.rows[owners]
            buffer = Buffer(buffer.values, buffer.starts[owners] + done * rows, rows)
        shares = self.xp.zeros((int(counts @ warps), TILE))
        scratch = self.empty((len(owners), tape.size * TILE), launch.precision)
        _alive, argument = self._packed(parts, buffer, sums=shares, values=scratch, depth=tape.span)
        kernel = self._kernel("sweep", sweep_source, launch.program, launch.precision)
        kernel((groups(len(owners) * TILE, SWEEP_THREADS),), (SWEEP_THREADS,), (_struct(argument),))
        sizes, totals = counts * TILE, self.xp.empty((int(counts.sum()), TILE))
        table = np.column_stack([starts_of(sizes * warps), warps, sizes, starts_of(sizes)])
        _table, (address,) = self._upload([table])
        arguments = np.uint64(address), np.int32(len(table)), shares, totals
        self._helper("add_shares", "float64", totals.size, *arguments)
        found: Floats = self.to_host(totals)
        return found

    def train(self, regression: Regression, training: Training, threads: int) -> None:
        trades = len(training.finals)
        _alive, argument = self._packed_training(
            regression, training, TRAINING_THREADS // 32, trades
        )
        kernel = self._kernel("train", lambda *parts: trainer_source(regression), *regression)
        kernel((trades,), (TRAINING_THREADS,), (_struct(argument),))

    def fill_normals(self, stream: Stream, first_path: int, buffer: Array) -> None:
        tiles, rows, _ = buffer.shape
        arguments = _struct(packed_stream(stream)), np.uint64(first_path), np.int32(tiles)
        self._helper(
            "fill_normals", buffer.dtype.name, tiles * TILE, *arguments, np.int32(rows), buffer
        )

    def fill_nets(self, nets: Nets, stream: Stream, fills: Indices, values: Array) -> None:
        _alive, packed, (placed,) = self._packed_nets(nets, values.dtype, with_first_tiles(fills))
        structs, tiles = map(_struct, (packed, packed_stream(stream))), int(fills[:, 2].sum())
        sizes = np.uint64(placed), np.int32(len(fills)), np.int32(tiles)
        self._helper("fill_nets", values.dtype.name, tiles * TILE, *structs, *sizes, values)

    def _encrypt(self, stream: bytes, words: Array) -> None:
        self._kernel("encrypt", runtime_source, "float64")((1,), (1,), (_struct(stream), words))
