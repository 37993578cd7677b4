"""Runs calls in order on this machine: in place, on threads, or on a thread for each GPU."""

from __future__ import annotations

import collections
import functools
import itertools
import os
import queue
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol, TypeAlias

from gpumc.backends.base import Backend
from gpumc.backends.selection import get_backend
from gpumc.errors import InputError

Reply: TypeAlias = tuple[Any, ...] | InputError  # arrays on the host, or why there are none


class Call(NamedTuple):
    """function(backend, *arguments), whose reply depends on nothing else."""

    function: Callable[..., tuple[Any, ...]]
    arguments: tuple[Any, ...]

    def on(self, backend: Backend) -> Reply:
        try:
            return self.function(backend, *self.arguments)
        except InputError as error:
            return error


class Runner(Protocol):
    backend: str
    width: int  # calls that run at once

    def map(self, calls: Iterable[Call]) -> Iterator[Reply]: ...


def in_order(submit: Callable[[Call], Any], calls: Iterable[Call], ahead: int) -> Iterator[Reply]:
    """The results of futures, of which only a few exist at a time."""
    waiting: collections.deque[Any] = collections.deque()
    try:
        for call in calls:
            waiting.append(submit(call))
            if len(waiting) >= ahead:
                yield waiting[0].result()
                waiting.popleft()
        while waiting:
            yield waiting[0].result()
            waiting.popleft()
    finally:
        for future in waiting:
            future.cancel()


class LocalRunner:
    def __init__(
        self, backend: str, threads: int | None, devices: str | Sequence[int] | None
    ) -> None:
        self._backend = get_backend(
            "cuda" if devices is not None and backend == "auto" else backend
        )
        self.backend = self._backend.name
        self._devices = () if devices is None else _chosen(self._backend, devices)
        cores = 1 if self._backend.devices else threads or usable_cores()
        self.width = len(self._devices) or cores

    def map(self, calls: Iterable[Call]) -> Iterator[Reply]:
        calls = iter(calls)
        first = list(itertools.islice(calls, 2))
        calls = itertools.chain(first, calls)
        if not self._devices and (self.width == 1 or len(first) < 2):
            return (call.on(self._backend) for call in calls)
        pool = _pool(os.getpid(), self._backend, self.width, self._devices)
        return in_order(lambda call: pool.submit(call.on, self._backend), calls, 4 * self.width)


def _chosen(backend: Backend, devices: str | Sequence[int]) -> tuple[int, ...]:
    if not backend.devices:
        raise InputError(f"devices needs the cuda back end, got {backend.name!r}; leave one out")
    chosen = tuple(range(backend.devices) if isinstance(devices, str) else dict.fromkeys(devices))
    if not chosen or max(chosen) >= backend.devices:
        raise InputError(
            f"devices must be 'all' or numbers from 0 to {backend.devices - 1}, got {list(chosen)}"
        )
    return chosen


@functools.lru_cache(maxsize=8)
def _pool(
    process: int, backend: Backend, width: int, devices: tuple[int, ...]
) -> ThreadPoolExecutor:
    """One for each process, since a fork has none of its parent's threads."""
    free: queue.SimpleQueue[int] = queue.SimpleQueue()
    for device in devices:
        free.put(device)
    claim = (lambda: backend.use_device(free.get())) if devices else None
    return ThreadPoolExecutor(width, "gpumc", claim)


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
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return min(cores, _quota() or cores)
