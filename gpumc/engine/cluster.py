"""Runs calls on the workers of a Dask cluster."""

from collections.abc import Iterable, Iterator
from typing import Any

from gpumc.backends.selection import get_backend
from gpumc.engine.runners import Call, Reply, in_order
from gpumc.errors import BackendError, InputError
from gpumc.terms.kinds import shown
from gpumc.version import __version__

PATIENCE = 30  # seconds to wait for a first worker


class ClusterRunner:
    def __init__(self, client: Any, backend: str) -> None:
        if not hasattr(client, "nthreads"):
            raise InputError(f"client must be a distributed.Client, got {shown(client)}")
        try:
            client.wait_for_workers(1, timeout=PATIENCE)
        except TimeoutError:
            raise BackendError("the cluster has no worker; start one with `dask worker`") from None
        self._client, self.backend = client, _common_backend(client, backend)
        self.width = max(1, sum(client.nthreads().values()))

    def map(self, calls: Iterable[Call]) -> Iterator[Reply]:
        from distributed import KilledWorker

        def submit(call: Call) -> Any:
            return self._client.submit(_Errand(call, self.backend, __version__), pure=False)

        try:
            yield from in_order(submit, calls, 8 * self.width)
        except KilledWorker as error:
            raise BackendError(f"workers keep dying ({error}); see their logs") from error


def _common_backend(client: Any, backend: str) -> str:
    def introduce(wanted: str) -> tuple[str, str]:
        # It travels by value, so that it runs under any version of gpumc, or none.
        try:
            import gpumc

            found = gpumc.__version__
        except ImportError:
            return "none", ""
        try:
            from gpumc.backends.selection import get_backend

            return found, get_backend(wanted).name
        except Exception as error:
            return found, f"! {error}"

    answers = client.run(introduce, backend)
    for worker, (version, name) in answers.items():
        _same_version(worker, version, __version__)
        if name.startswith("!"):
            raise BackendError(f"on worker {worker},{name[1:]}")
    names: list[str] = sorted({name for _, name in answers.values()})
    if len(names) != 1:
        raise BackendError(f"the workers have different back ends, {names}; name one in backend")
    return names[0]


def _same_version(worker: str, theirs: str, ours: str) -> None:
    if theirs != ours:
        raise BackendError(
            f"worker {worker} has gpumc version {theirs}, but this is {ours}; "
            "install the same version on both"
        )


class _Errand:
    """Opaque to Dask, which would take a tuple apart. A worker may join late, so it checks
    again."""

    def __init__(self, call: Call, backend: str, version: str) -> None:
        self.call, self.backend, self.version = call, backend, version

    def __call__(self) -> Reply:
        import gpumc

        _same_version("in the cluster", gpumc.__version__, self.version)
        try:
            return self.call.on(get_backend(self.backend))
        except Exception as error:  # CuPy's errors cannot be unpickled where there is no driver
            raise BackendError(f"a worker failed: {type(error).__name__}: {error}") from None
