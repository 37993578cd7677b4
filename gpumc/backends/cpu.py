"""The cpu back end: the rendered C++ on vector lanes. Its calls release the GIL."""

import ctypes
import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumc.backends.abi import ALIGNMENT, CompiledBackend
from gpumc.backends.compiler import cache_folder, find_compiler
from gpumc.backends.launch import Array, Launch, precision_of
from gpumc.backends.program import Program
from gpumc.backends.render import render, standalone

_POINTER, _NO_BYTES = ctypes.c_void_p, ctypes.c_char * 0


class CpuBackend(CompiledBackend):
    name = "cpu"
    unit_work = 2e9
    shares_draws = True

    def __init__(self) -> None:
        self.compiler = find_compiler()
        self._lock = threading.RLock()
        self._runtimes: dict[str, tuple[ctypes.CDLL, Any]] = {}
        self._kernels: dict[tuple[str, str], tuple[Any, int]] = {}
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
        size = math.prod(shape) * np.dtype(dtype).itemsize
        raw = np.empty(size + ALIGNMENT, np.uint8)
        start = -self._address(raw) % ALIGNMENT
        return raw[start : start + size].view(dtype).reshape(shape)

    def _place(self, content: bytes) -> Array:
        copy = self.empty((len(content),), np.uint8)
        copy.data[:] = content
        return copy

    def _address(self, array: Array) -> int:
        return ctypes.addressof(_NO_BYTES.from_buffer(array))

    def _runtime(self, precision: str) -> tuple[ctypes.CDLL, Any]:
        """The shared library, and the table of its functions that a kernel calls."""
        with self._lock:
            if precision not in self._runtimes:
                source = standalone('#include "cpu_runtime.h"', precision, cuda=False)
                library = self.compiler.load(source)
                for fill in (library.fill_normals, library.fill_net):
                    fill.argtypes = _POINTER, ctypes.c_uint64, ctypes.c_int, ctypes.c_int, _POINTER
                called = (
                    ctypes.cast(f, _POINTER) for f in (library.draw_tile, library.reduce_block)
                )
                self._runtimes[precision] = library, (_POINTER * 2)(*called)
            return self._runtimes[precision]

    def _kernel(self, program: Program, precision: str) -> tuple[Any, int]:
        with self._lock:
            if (key := (program.digest, precision)) not in self._kernels:
                source = standalone(render(program, "cpu_kernel.h"), precision, cuda=False)
                library = self.compiler.load(source)
                library.simulate.argtypes = [_POINTER] * 3
                library.workspace_bytes.restype = ctypes.c_uint64
                self._kernels[key] = library.simulate, library.workspace_bytes()
            return self._kernels[key]

    def _simulate(self, launch: Launch, argument: Any, buffered: bool) -> None:
        kernel, size = self._kernel(launch.program, launch.precision)
        workspace = np.empty(size + ALIGNMENT, np.uint8)
        start = self._address(workspace)
        kernel(argument.tobytes(), self._runtime(launch.precision)[1], start + -start % ALIGNMENT)

    def _fill(self, kernel: str, argument: Any, first: int, buffer: Array) -> None:
        fill = getattr(self._runtime(precision_of(buffer))[0], kernel)
        fill(argument.ctypes.data, first, *buffer.shape[:2], buffer.ctypes.data)

    def _encrypt(self, argument: Any, words: Array) -> None:
        self._runtime("float64")[0].encrypt(argument.tobytes(), _POINTER(words.ctypes.data))
