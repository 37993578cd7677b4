"""Runs tasks in order on this machine: in place, on threads, or on threads for each GPU."""

from __future__ import annotations

import collections
import functools
import itertools
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeAlias, TypeVar

from gpumc.backends.base import Backend, Capacity
from gpumc.backends.selection import get_backend
from gpumc.errors import InputError

T = TypeVar("T")
Reply: TypeAlias = tuple[Any, ...]  # arrays on the host
THREADS_A_GPU = 2  # one prepares a launch while the other's runs
MOST_BATCHES = 8  # that are under way at once


class Task(NamedTuple):
    """function(backend, *arguments), whose reply depends on nothing else, and its rough work
    for so many trades. A task that is never long may leave those out."""

    function: Callable[..., Reply]
    arguments: tuple[Any, ...]
    work: float = 0
    trades: int = 1

    def on(self, backend: Backend, device: int) -> Reply:
        with backend.on_device(device):
            return self.function(backend, *self.arguments)


class Runner(ABC):
    backend: str
    width: int  # tasks that run at once
    threads = 1  # that one task may use, when it is the only one
    shared = False  # whether several batches are sending it tasks
    cancelled = False

    @abstractmethod
    def capacity(self, precision: str) -> Capacity: ...

    @abstractmethod
    def map(self, tasks: Iterable[Task]) -> Iterator[Reply]:
        """The reply to each task, in order."""

    def overlapped(self, function: Callable[[Any], T], batches: Sequence[Any]) -> Iterator[T]:
        """function(batch) for each batch, in order. The next is prepared while one's tasks run."""
        if self.width == 1 or len(batches) < 2:
            yield from map(function, batches)
            return
        self.shared, together = True, min(self.width + 1, MOST_BATCHES)
        with ThreadPoolExecutor(together, "gpumc-batch") as pool:
            try:
                yield from self._in_order(
                    lambda batch: pool.submit(function, batch), batches, together
                )
            except BaseException:
                self.cancelled = True  # the other batches end at their next task
                raise
        self.shared = False

    def _in_order(self, submit: Callable[[Any], Any], items: Iterable[Any], ahead: int) -> Any:
        """The results of futures, of which only a few exist at a time."""
        waiting: collections.deque[Any] = collections.deque()
        items = iter(items)
        try:
            while not self.cancelled:
                waiting.extend(map(submit, itertools.islice(items, ahead - len(waiting))))
                if not waiting:
                    return
                yield waiting[0].result()
                waiting.popleft()
            raise CancelledError
        finally:
            for future in waiting:
                future.cancel()


class LocalRunner(Runner):
    def __init__(
        self, backend: str, threads: int | None, devices: str | Sequence[int] | None
    ) -> None:
        if devices is None:
            self._backend = get_backend(backend)
            self._devices: tuple[int, ...] = (self._backend.current_device(),)
        else:
            backend = "cuda" if backend == "auto" else backend
            self._devices = _chosen(get_backend(backend, ()), devices)
            self._backend = get_backend(backend, self._devices)
        self.backend = self._backend.name
        if self._backend.devices:
            self.width = THREADS_A_GPU * len(self._devices)
        else:
            self.width = self.threads = threads or usable_cores()

    def capacity(self, precision: str) -> Capacity:
        if not self._backend.devices:
            return self._backend.capacity(precision)
        found = []
        for device in self._devices:
            with self._backend.on_device(device):
                found.append(self._backend.capacity(precision))
        return min(found)

    def map(self, tasks: Iterable[Task]) -> Iterator[Reply]:
        tasks = iter(tasks)
        first = list(itertools.islice(tasks, 2))
        tasks = itertools.chain(first, tasks)
        if self.width == 1 or (len(first) < 2 and not self.shared):
            return (task.on(self._backend, self._devices[0]) for task in tasks)
        pool = _pool(os.getpid(), self.width, self._devices)
        return self._in_order(  # type: ignore[no-any-return]
            lambda task: pool.submit(_on_own_device, task, self._backend), tasks, 4 * self.width
        )


def _chosen(backend: Backend, devices: str | Sequence[int]) -> tuple[int, ...]:
    if not backend.devices:
        raise InputError(f"devices needs the cuda back end, got {backend.name!r}; leave one out")
    chosen = tuple(range(backend.devices) if isinstance(devices, str) else dict.fromkeys(devices))
    if not chosen or max(chosen) >= backend.devices:
        raise InputError(
            f"devices must be 'all' or numbers from 0 to {backend.devices - 1}, got {list(chosen)}"
        )
    return chosen


_thread = threading.local()


def _on_own_device(task: Task, backend: Backend) -> Reply:
    return task.on(backend, _thread.device)


@functools.lru_cache(maxsize=8)
def _pool(process: int, width: int, devices: tuple[int, ...]) -> ThreadPoolExecutor:
    """One for each process, since a fork has none of its parent's threads."""
    turns = itertools.cycle(devices)
    return ThreadPoolExecutor(width, "gpumc", lambda: setattr(_thread, "device", next(turns)))


@functools.cache
def _quota() -> int | None:
    """A container's share of the cores."""
    try:
        with open("/sys/fs/cgroup/cpu.max") as file:
            allowed, period = map(int, file.read().split())
    except (OSError, ValueError):
        return None
    return -(-allowed // period)


def usable_cores() -> int:
    """The cores that this process may use."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return min(cores, _quota() or cores)
