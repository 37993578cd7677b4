"""The GPUs of this machine: what each can take, and what their failures mean."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from gpumc.errors import BackendError

INSTALL = "install gpumc with the cuda extra (cuda13 for CUDA 13)"
FORKED = (
    "this process was forked from one that had started CUDA, and CUDA does not survive a fork; "
    "start it with multiprocessing.get_context('spawn'), or give it backend='cpu'"
)
LAUNCH_SECONDS = 0.05  # far below the two seconds or more that a display's watchdog allows
_NO_MEMORY, _NOT_INITIALISED, _WATCHDOG = 2, 3, 702
# After these statuses CUDA refuses every later call of the process.
_STICKY = frozenset({214, 700, _WATCHDOG, 710, 714, 715, 716, 717, 718, 719})
# Under WSL2 there is no NVIDIA device file: Windows mounts its driver's library instead.
_SIGNS_OF_A_GPU = "/dev/nvidiactl", "/usr/lib/wsl/lib/libcuda.so.1"


class UnusableGpuError(BackendError):
    """The driver sees a GPU, but a kernel does not run on it."""


class PoisonedGpuError(BackendError):
    """A kernel failed in a way that only a new process recovers from."""


class ForkedError(BackendError):
    """CUDA was started in the parent of this process."""


class Card(NamedTuple):
    """What sizes the launches on one GPU."""

    multiprocessors: int
    fast_float64: bool  # at half the rate of float32, as in a data centre; else at a 64th
    watchdog: bool  # whether it drives a display, and so ends long kernels
    free_bytes: int

    @classmethod
    def current(cls, cupy: Any) -> Card:
        runtime = cupy.cuda.runtime
        about = runtime.getDeviceProperties(device := runtime.getDevice())
        return cls(
            about["multiProcessorCount"],
            about["minor"] == 0 and about["major"] <= 10,
            bool(runtime.deviceGetAttribute(runtime.cudaDevAttrKernelExecTimeout, device)),
            runtime.memGetInfo()[0],
        )

    def launch_work(self, precision: str) -> float:
        """The work of LAUNCH_SECONDS, if a multiprocessor has 64 float32 lanes at 1.4 GHz."""
        lanes = 64 if precision == "float32" else 32 if self.fast_float64 else 2
        return LAUNCH_SECONDS * 1.4e9 * lanes * self.multiprocessors

    @property
    def least_blocks(self) -> int:
        """Of 1,024 paths: enough to fill the card, unless a watchdog needs short launches."""
        return 1 if self.watchdog else 1 << (2 * self.multiprocessors - 1).bit_length()


def gpu_present() -> bool:
    """Whether this machine shows an NVIDIA device, usable or not."""
    return any(Path(sign).exists() for sign in _SIGNS_OF_A_GPU)


def import_cupy() -> Any:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "CUDA path could not be detected")
            import cupy
    except ImportError as error:
        raise BackendError(f"CuPy cannot be imported ({_brief(error)}); {INSTALL}") from error
    except OSError as error:
        cure = "set CUPY_CACHE_DIR to a writable folder"
        raise BackendError(f"CuPy cannot start ({_brief(error)}); {cure}") from error
    return cupy


def count_devices(cupy: Any) -> int:
    try:
        return int(cupy.cuda.runtime.getDeviceCount())
    except cupy.cuda.runtime.CUDARuntimeError as error:
        if error.status == _NOT_INITIALISED:
            raise ForkedError(FORKED) from error
        cure = "it needs an NVIDIA GPU and driver 525 or later (in Docker, --gpus all)"
        raise BackendError(f"CUDA finds no device ({_brief(error)}); {cure}") from error


def describe(cupy: Any, devices: int) -> dict[str, str]:
    """Facts for `gpumc doctor`."""
    cuda, facts = cupy.cuda, {}
    for index in range(devices):
        about = cuda.runtime.getDeviceProperties(index)
        memory = f"{about['totalGlobalMem'] / 2**30:.0f} GiB"
        name = f"{about['name'].decode()}, sm_{about['major']}{about['minor']}"
        facts[f"device {index}"] = f"{name}, {memory}"
    driver = cuda.runtime.driverGetVersion()
    return facts | {
        "driver": f"CUDA {driver // 1000}.{driver % 1000 // 10}",
        "compiler": "NVRTC {}.{}".format(*cuda.nvrtc.getVersion()),
        "cupy": cupy.__version__,
        "cache": os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache"),
    }


def unusable(device: int, error: Exception) -> BackendError:
    """Why the trial kernel failed on one GPU."""
    status = getattr(error, "status", None)
    if status == _NOT_INITIALISED:
        return ForkedError(FORKED)
    full = isinstance(error, MemoryError) or status == _NO_MEMORY
    cure = "free some of its memory" if full else INSTALL
    return UnusableGpuError(
        f"a trial kernel failed on GPU {device} ({_brief(error)}); {cure}, or name another GPU in "
        "devices"
    )


def failure(device: int, error: Any) -> BackendError:
    """What an error of CUDA's runtime or driver means for the caller."""
    said = f"GPU {device} failed ({_brief(error)})"
    if error.status not in _STICKY:
        return BackendError(f"{said}; run `gpumc doctor`")
    cause = "the display's watchdog ended a kernel, and " * (error.status == _WATCHDOG)
    return PoisonedGpuError(f"{said}: {cause}CUDA serves this process no more; restart it")


def _brief(error: Exception) -> str:
    return next((line for line in str(error).splitlines() if line.strip("= ")), repr(error))[:300]
