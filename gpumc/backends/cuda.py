"""The cuda back end: the rendered C++ as CuPy RawKernels, on the calling thread's device."""

import os
import threading
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gpumc.backends.abi import CompiledBackend
from gpumc.backends.launch import BLOCK, TILE, Array, Floats, Launch, groups
from gpumc.backends.program import Program
from gpumc.backends.render import render, standalone
from gpumc.errors import BackendError

SHARED_BYTES = 40 * 1024
FILL_THREADS = 128
INSTALL = "install gpumc with the cuda extra (cuda13 for CUDA 13)"


def threads_for(program: Program) -> int:
    """The widest thread block whose outputs fit in shared memory."""
    return next(n for n in (256, 128, 64, 32) if n * program.outputs * 8 <= SHARED_BYTES)


def kernel_source(program: Program, precision: str, buffered: bool) -> str:
    text = render(program, "cuda_kernel.h", THREADS=threads_for(program), BUFFERED=buffered)
    return standalone(text, precision, cuda=True)


def fill_source(precision: str) -> str:
    return standalone('#include "cuda_fill.h"', precision, cuda=True)


def gpu_present() -> bool:
    """Whether this machine shows an NVIDIA device, usable or not."""
    return Path("/dev/nvidiactl").exists()


class UnusableGpuError(BackendError):
    """The driver sees a GPU, but a kernel does not run on it."""


class CudaBackend(CompiledBackend):
    name = "cuda"
    unit_work = 1e11
    unit_bytes = 2**28

    def __init__(self) -> None:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "CUDA path could not be detected")
                import cupy
        except ImportError as error:
            raise BackendError(f"CuPy cannot be imported ({_brief(error)}); {INSTALL}") from error
        except OSError as error:
            cure = "set CUPY_CACHE_DIR to a writable folder"
            raise BackendError(f"CuPy cannot start ({_brief(error)}); {cure}") from error
        self.xp = cupy
        self._lock = threading.Lock()
        self._kernels: dict[tuple[Any, ...], Any] = {}
        try:
            self.devices = int(cupy.cuda.runtime.getDeviceCount())
        except cupy.cuda.runtime.CUDARuntimeError as error:
            cure = "it needs an NVIDIA GPU and driver 525 or later (in Docker, --gpus all)"
            raise BackendError(f"CUDA finds no device ({_brief(error)}); {cure}") from error
        try:
            self.encrypt([0, 0, 0, 0], 0)
        except Exception as error:  # CuPy's compiler, driver and loader errors share no base
            raise UnusableGpuError(f"a trial kernel failed ({_brief(error)}); {INSTALL}") from error

    @property
    def special(self) -> Any:
        import cupyx.scipy.special

        return cupyx.scipy.special

    def describe(self) -> dict[str, str]:
        cuda, facts = self.xp.cuda, {}
        for index in range(self.devices):
            about = cuda.runtime.getDeviceProperties(index)
            memory = f"{about['totalGlobalMem'] / 2**30:.0f} GiB"
            name = f"{about['name'].decode()}, sm_{about['major']}{about['minor']}"
            facts[f"device {index}"] = f"{name}, {memory}"
        driver = cuda.runtime.driverGetVersion()
        return facts | {
            "driver": f"CUDA {driver // 1000}.{driver % 1000 // 10}",
            "compiler": "NVRTC {}.{}".format(*cuda.nvrtc.getVersion()),
            "cupy": self.xp.__version__,
            "cache": os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache"),
        }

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

    def use_device(self, index: int) -> None:
        self.xp.cuda.Device(index).use()

    def release(self) -> None:
        self.xp.get_default_memory_pool().free_all_blocks()

    def _place(self, content: bytes) -> Array:
        return self.xp.asarray(np.frombuffer(content, np.uint8))

    def _address(self, array: Array) -> int:
        return int(array.data.ptr)

    def _runtime(self, name: str, precision: str) -> Any:
        with self._lock:
            if (key := (name, precision)) not in self._kernels:
                self._kernels[key] = self.xp.RawKernel(fill_source(precision), name)
            return self._kernels[key]

    def _simulate(self, launch: Launch, argument: Any, buffered: bool) -> None:
        with self._lock:
            if (key := (launch.program.digest, launch.precision, buffered)) not in self._kernels:
                source = kernel_source(launch.program, launch.precision, buffered)
                self._kernels[key] = self.xp.RawKernel(source, "simulate")
        grid = len(launch.inputs) * groups(launch.paths, BLOCK)
        self._kernels[key]((grid,), (threads_for(launch.program),), (argument[()],))

    def _fill(self, kernel: str, argument: Any, first: int, buffer: Array) -> None:
        tiles, rows, _ = buffer.shape
        self._runtime(kernel, buffer.dtype.name)(
            (groups(tiles * TILE, FILL_THREADS),),
            (FILL_THREADS,),
            (argument[()], np.uint64(first), np.int32(tiles), np.int32(rows), buffer),
        )

    def _encrypt(self, argument: Any, words: Array) -> None:
        self._runtime("encrypt", "float64")((1,), (1,), (argument[()], words))


def _brief(error: Exception) -> str:
    return next((line for line in str(error).splitlines() if line.strip("= ")), repr(error))[:300]
