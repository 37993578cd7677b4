"""The cpu back end: the rendered C++ on vector lanes. Its calls release the GIL."""

import ctypes
import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpumc.arrays import Array, Floats, Indices, groups, starts_of
from gpumc.backends.compiled.abi import (
    ALIGNMENT,
    CompiledBackend,
    packed_stream,
    training_source,
    with_first_tiles,
)
from gpumc.backends.compiled.pool import raw_bytes
from gpumc.backends.launch import (
    BLOCK,
    TILE,
    Buffer,
    Draws,
    Launch,
    Nets,
    Regression,
    Stream,
    Training,
    buffer_rows,
    precision_of,
)
from gpumc.backends.records import record_size
from gpumc.backends.sweeps import Tape, sum_counts
from gpumc.codegen.compiler import cache_folder, find_compiler
from gpumc.codegen.program import Program
from gpumc.codegen.render import render, standalone

SHARED_ROWS = 2048  # the most Philox draws a path that simulations share; 16 MiB for a block
_POINTER, _INT, _NO_BYTES = ctypes.c_void_p, ctypes.c_int, ctypes.c_char * 0


class CpuBackend(CompiledBackend):
    name = "cpu"
    unit_work = 1.6e10
    unit_bytes = 2**23
    stages_nets = True

    def __init__(self) -> None:
        self.compiler = find_compiler()
        self._lock = threading.RLock()
        self._runtimes: dict[str, tuple[ctypes.CDLL, Any]] = {}
        self._kernels: dict[tuple[Any, ...], Any] = {}
        self._runtime("float64")

    def describe(self) -> dict[str, str]:
        macro = self.compiler.macro
        lanes = {"__AVX512DQ__": "AVX-512", "__AVX2__": "AVX2", "__ARM_NEON": "NEON"}
        return {
            "compiler": f"{' '.join(self.compiler.command)} ({macro('__VERSION__')})",
            "lanes": next((name for flag, name in lanes.items() if macro(flag)), "128 bits"),
            "cache": str(cache_folder()),
        }

    def empty(self, shape: Sequence[int], dtype: Any) -> Array:
        raw = raw_bytes(math.prod(shape) * np.dtype(dtype).itemsize + ALIGNMENT)
        return np.ndarray(shape, dtype, raw, -self._address(raw) % ALIGNMENT)

    def _place(self, content: bytes) -> Array:
        copy = self.empty((len(content),), np.uint8)
        copy.data[:] = content
        return copy

    def _address(self, array: Array) -> int:
        return ctypes.addressof(_NO_BYTES.from_buffer(array))

    def _runtime(self, precision: str) -> tuple[ctypes.CDLL, Any]:
        """The shared library, and the table of its functions that a kernel calls."""
        if found := self._runtimes.get(precision):
            return found
        with self._lock:
            source = standalone('#include "cpu_runtime.h"', precision, cuda=False)
            library = self.compiler.load(source)
            library.fill_normals.argtypes = _POINTER, ctypes.c_uint64, _INT, _INT, _POINTER
            library.fill_nets.argtypes = _POINTER, _POINTER, _POINTER, _INT, _POINTER
            called = library.draw_tile, library.fill_tile, library.add_block
            table = (_POINTER * 3)(*(ctypes.cast(function, _POINTER) for function in called))
            return self._runtimes.setdefault(precision, (library, table))

    def _kernel(self, program: Program, precision: str) -> tuple[Any, int]:
        """The function, and the bytes of its workspace."""
        if (key := (program.digest, precision)) not in self._kernels:
            with self._lock:
                source = standalone(render(program, "cpu_kernel.h"), precision, cuda=False)
                library = self.compiler.load(source)
                library.simulate.argtypes = [*[_POINTER] * 5, _INT, _INT]
                library.workspace_bytes.restype = ctypes.c_uint64
                self._kernels[key] = library.simulate, library.workspace_bytes()
        found: tuple[Any, int] = self._kernels[key]
        return found

    def reduce(self, launch: Launch, draws: Draws, outputs: int) -> Floats:
        each = launch.simulations
        ends, depth = (
            each["trades"].cumsum(),
            groups(max(each["paths"].tolist()), BLOCK).bit_length(),
        )
        sums = self.empty((int(ends[-1]), depth, record_size(outputs)), float)
        placed = launch.changed(output=ends - each["trades"])
        self._simulate(placed, draws, 1, sums=sums, reduced=outputs, depth=depth)
        records: Floats = sums[:, 0].copy()
        return records

    def _simulate(self, launch: Launch, draws: Draws, threads: int, **results: Any) -> None:
        each, precision, nets, rows = launch.simulations, launch.precision, None, 0
        if isinstance(draws, Nets):
            _nets_alive, nets, _ = self._packed_nets(draws, precision)
            each["layout"] = draws.layouts
            each["draw_rows"] = draws.constructions["rows"][draws.layouts]
            rows = int(each["draw_rows"].max())
        elif draws is None and len(each) > 1:
            each["draw_rows"] = buffer_rows((each["dates"] - 1) * launch.program.factors)
            rows = int(each["draw_rows"].max())
            rows *= rows <= SHARED_ROWS
        _alive, argument = self._packed(
            launch, draws if isinstance(draws, Buffer) else None, **results
        )
        (kernel, size), runtime = self._kernel(launch.program, precision), self._runtime(precision)

        def run(part: int) -> None:
            space = np.empty(size + rows * BLOCK * launch.inputs.itemsize + ALIGNMENT, np.uint8)
            start = self._address(space)
            start += -start % ALIGNMENT
            kernel(argument, runtime[1], start, nets, start + size if rows else 0, part, threads)

        _together(run, threads)

    def _function(
        self, name: str, key: tuple[Any, ...], source: Callable[[], str], *arguments: Any
    ) -> Any:
        """`key` selects the source, and starts with its precision."""
        if key not in self._kernels:
            with self._lock:
                library = self.compiler.load(standalone(source(), key[0], cuda=False))
                (function := getattr(library, name)).argtypes = arguments
                self._kernels[key] = function
        return self._kernels[key]

    def sweep(self, launch: Launch, draws: Draws) -> Floats:
        program, precision, counts = launch.program, launch.precision, sum_counts(launch)
        source = functools.partial(render, program, "cpu_sweep.h")
        kernel = self._function("sweep", (precision, program.digest), source, _POINTER, _POINTER)
        tape, sums = Tape.within(launch, self.tape_numbers), self.empty((counts.sum(), TILE), float)
        sums.fill(0)
        buffer, scratch = self.buffered(draws, launch), self.empty((tape.size * TILE,), precision)
        placed = launch.changed(output=starts_of(counts))
        _alive, argument = self._packed(placed, buffer, sums=sums, values=scratch, depth=tape.span)
        kernel(argument, self._runtime(precision)[1])
        found: Floats = sums
        return found

    def train(self, regression: Regression, training: Training, threads: int) -> None:
        key = "float64", regression.program.digest, *regression[1:]
        source = functools.partial(training_source, regression)
        kernel = self._function("train", key, source, _POINTER, _POINTER, _INT, _INT)
        threads = min(threads, training.finals.shape[2] // BLOCK)
        _alive, argument = self._packed_training(regression, training, threads, 1)
        barrier = ctypes.byref(_INT(0))
        _together(lambda thread: kernel(argument, barrier, thread, threads), threads)

    def fill_normals(self, stream: Stream, first_path: int, buffer: Array) -> None:
        library, start = self._runtime(precision_of(buffer))[0], buffer.ctypes.data
        library.fill_normals(packed_stream(stream), first_path, *buffer.shape[:2], start)

    def fill_nets(self, nets: Nets, stream: Stream, fills: Indices, values: Array) -> None:
        _alive, packed, (placed,) = self._packed_nets(nets, values.dtype, with_first_tiles(fills))
        library = self._runtime(precision_of(values))[0]
        library.fill_nets(packed, packed_stream(stream), placed, len(fills), values.ctypes.data)

    def _encrypt(self, stream: bytes, words: Array) -> None:
        self._runtime("float64")[0].encrypt(stream, _POINTER(words.ctypes.data))


def _together(function: Callable[[int], Any], threads: int) -> None:
    """function(0), function(1), ... at the same time, since they may wait for each other.

    The caller only waits, so that Ctrl-C cannot take one of them away from the others.
    """
    if threads == 1:
        function(0)
        return
    from concurrent.futures import ThreadPoolExecutor

    ready = threading.Barrier(threads)

    def member(thread: int) -> None:
        ready.wait()
        function(thread)

    with ThreadPoolExecutor(threads, "gpumc-team") as team:
        try:
            list(team.map(member, range(threads)))
        finally:
            ready.abort()
