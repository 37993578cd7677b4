"""Runs tasks on the workers of a Dask cluster.

Functions travel by name and never as bytecode, so a worker may run another version of Python.
"""

import os
import pkgutil
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from gpumc.backends.base import Capacity
from gpumc.backends.compiled.gpus import PoisonedGpuError
from gpumc.backends.selection import get_backend
from gpumc.engine.runners import Reply, Runner, Task
from gpumc.errors import BackendError, InputError
from gpumc.terms.kinds import shown
from gpumc.version import __version__

PATIENCE = 30  # seconds to wait for a first worker
_VERSION = "gpumc:__version__"
_PRECISIONS = "float64", "float32"


class ClusterRunner(Runner):
    def __init__(self, client: Any, backend: str) -> None:
        if not hasattr(client, "nthreads"):
            raise InputError(f"client must be a distributed.Client, got {shown(client)}")
        try:
            client.wait_for_workers(1, timeout=PATIENCE)
        except TimeoutError:
            raise BackendError("the cluster has no worker; start one with `dask worker`") from None
        # The standard library asks the first question, which any version of gpumc can answer.
        versions = client.run(pkgutil.resolve_name, _VERSION, on_error="return")
        for worker, version in versions.items():
            _same_version(worker, version if isinstance(version, str) else "none", __version__)
        answers = client.run(_introduce, backend, workers=list(versions))
        for worker, answer in answers.items():
            if isinstance(answer, str):
                raise BackendError(f"on worker {worker}, {answer}")
        names: list[str] = sorted({name for name, _ in answers.values()})
        if len(names) != 1:
            raise BackendError(
                f"the workers have different back ends, {names}; name one in backend"
            )
        self._client, self.backend = client, names[0]
        self._capacities = {
            precision: min(Capacity(*sizes[precision]) for _, sizes in answers.values())
            for precision in _PRECISIONS
        }
        self.width = max(2, sum(client.nthreads().values()))

    def capacity(self, precision: str) -> Capacity:
        return self._capacities[precision]

    def map(self, tasks: Iterable[Task]) -> Iterator[Reply]:
        from distributed import KilledWorker

        def submit(task: Task) -> Any:
            return self._client.submit(_Errand(task, self.backend, __version__), pure=False)

        try:
            yield from self._in_order(submit, tasks, 8 * self.width)
        except KilledWorker as error:
            raise BackendError(f"workers keep dying ({error}); see their logs") from error


def _introduce(wanted: str) -> tuple[str, dict[str, Any]] | str:
    """A worker's back end and its capacities, or else why it has none."""
    try:
        backend = get_backend(wanted)
        return backend.name, {name: list(backend.capacity(name)) for name in _PRECISIONS}
    except Exception as error:  # CuPy's errors cannot be unpickled where there is no driver
        return str(error)


def _same_version(worker: str, theirs: str, ours: str) -> None:
    if theirs != ours:
        raise BackendError(
            f"worker {worker} has gpumc version {theirs}, but this is {ours}; "
            "install the same version on both"
        )


class _Errand:
    """Opaque to Dask, which would take a tuple apart. A worker may join late, so it checks
    again."""

    def __init__(self, task: Task, backend: str, version: str) -> None:
        self.task, self.backend, self.version = task, backend, version

    def __call__(self) -> Reply:
        _same_version("in the cluster", pkgutil.resolve_name(_VERSION), self.version)
        try:
            backend = get_backend(self.backend)
            return self.task.on(backend, backend.current_device())
        except PoisonedGpuError as error:
            # Alive, it would fail every later task. Dask restarts it and sends this one elsewhere.
            print(f"gpumc: {error}", file=sys.stderr, flush=True)
            os._exit(1)
        except InputError:
            raise
        except Exception as error:  # CuPy's errors cannot be unpickled where there is no driver
            raise BackendError(f"a worker failed: {type(error).__name__}: {error}") from None
