"""Starts each back end once, when it is first needed."""

import functools
import threading
import warnings

import numpy as np

from gpumc.backends.base import Backend
from gpumc.backends.cpu import CpuBackend
from gpumc.backends.cuda import CudaBackend, UnusableGpuError, gpu_present
from gpumc.backends.interpreter import NumpyBackend
from gpumc.errors import BackendError

BACKENDS: dict[str, type[Backend]] = {"cuda": CudaBackend, "cpu": CpuBackend, "numpy": NumpyBackend}
_lock = threading.Lock()


def get_backend(name: str) -> Backend:
    """The named back end, or for "auto" the first that works."""
    with _lock:
        found = _first_that_works() if name == "auto" else _start(name)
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


@functools.cache
def _first_that_works() -> Backend:
    chosen = next(found for found in map(_start, BACKENDS) if isinstance(found, Backend))
    gpu = _start("cuda")
    if isinstance(gpu, BackendError) and (isinstance(gpu, UnusableGpuError) or gpu_present()):
        warnings.warn(f"a GPU is present, but {chosen.name} is used: {gpu}", stacklevel=2)
    return chosen
