"""Starts each back end once, when it is first needed."""

import functools
import threading
import warnings
from collections.abc import Sequence

import numpy as np

from gpumc.backends.base import Backend
from gpumc.backends.compiled.cpu import CpuBackend
from gpumc.backends.compiled.cuda import CudaBackend
from gpumc.backends.compiled.gpus import ForkedError, UnusableGpuError, gpu_present
from gpumc.backends.interpreted.interpreter import NumpyBackend
from gpumc.errors import BackendError

BACKENDS: dict[str, type[Backend]] = {"cuda": CudaBackend, "cpu": CpuBackend, "numpy": NumpyBackend}
_lock = threading.Lock()


def get_backend(name: str, devices: Sequence[int] | None = None) -> Backend:
    """The named back end, or for "auto" the first that works.

    It is proved on `devices`, which by default are the calling thread's GPU alone.
    """
    with _lock:
        found = _first_that_works() if name == "auto" else _start(name)
    found = _proved(found, devices)
    if isinstance(found, BackendError):
        raise BackendError(f"the {name} back end cannot run: {found}") from found
    return found


@functools.cache
def _start(name: str) -> Backend | BackendError:
    # After one large block is freed, glibc keeps smaller ones, and spares each its page faults.
    np.empty(2**25 - 2**16, np.uint8)
    try:
        return BACKENDS[name]()
    except BackendError as error:
        return error


def _proved(found: Backend | BackendError, devices: Sequence[int] | None) -> Backend | BackendError:
    """A GPU that fails is tried again on the next call, since its memory may have been freed."""
    try:
        if isinstance(found, Backend) and found.devices:
            for device in [found.current_device()] if devices is None else devices:
                found.prove(device)
    except BackendError as error:
        return error
    return found


@functools.cache
def _first_that_works() -> Backend | BackendError:
    gpu = _proved(_start("cuda"), None)
    if isinstance(gpu, Backend | ForkedError):
        return gpu
    chosen = next(found for found in map(_start, ("cpu", "numpy")) if isinstance(found, Backend))
    if isinstance(gpu, UnusableGpuError) or gpu_present():
        warnings.warn(f"a GPU is present, but {chosen.name} is used: {gpu}", stacklevel=2)
    if chosen.name == "numpy":
        warnings.warn(f"the slow numpy back end is used: {_start('cpu')}", stacklevel=2)
    return chosen
