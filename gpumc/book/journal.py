"""Keeps the progress of a run, so that a run that was cut off can go on.

It holds the results of each finished portion of the book, and the replies to the long tasks of the
portions under way. A reply is found by the hash of its task, so a stale one is never used. The file
is scratch, for one version of gpumc: a line with the run's fingerprint, and then the entries.
"""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import hashlib
import io
import pickle
import struct
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpumc.adjoint.buckets import Risk
from gpumc.arrays import Ragged
from gpumc.backends.base import Capacity
from gpumc.book.buckets import BucketSums
from gpumc.book.portions import Change, Priced, PricedPortion
from gpumc.codegen.program import Program
from gpumc.engine.runners import Reply, Runner, Task
from gpumc.errors import InputError
from gpumc.greeks.methods import Sensitivity
from gpumc.valuation.results import Method, Results

WORTH_KEEPING = 5e7  # work for each trade of a task; less is quicker to do again than to store
SLACK = 2**18  # bytes of entries that are no longer needed, before the file is written anew
_ENTRY = struct.Struct("<Q32sQI")  # portion, key, size, checksum
_FINISHED = bytes(32)
_CLASSES = {
    cls.__name__: cls
    for cls in (
        PricedPortion,
        Priced,
        Change,
        Results,
        Method,
        Sensitivity,
        Ragged,
        Risk,
        BucketSums,
    )
}


class Journal:
    def __init__(self, path: Path, fingerprint: str, resume: bool) -> None:
        self.path, self._header = path, f"gpumc journal {fingerprint}\n".encode()
        self._lock, self._dead = threading.Lock(), 0
        self._entries: dict[int, dict[bytes, bytes]] = collections.defaultdict(dict)
        if resume and path.exists() and (content := path.read_bytes()):
            if not content.startswith(self._header):
                raise InputError(
                    f"--resume is refused: the book, the settings or gpumc have changed since "
                    f"{path} was begun; restore them, or run without --resume"
                )
            self._load(content)
        self._rewrite()

    @property
    def kept(self) -> int:
        return sum(map(len, self._entries.values()))

    def _load(self, content: bytes) -> None:
        """A last entry that was cut off is dropped."""
        at = len(self._header)
        while at + _ENTRY.size <= len(content):
            portion, key, size, _ = _ENTRY.unpack_from(content, at)
            body = content[at + _ENTRY.size : at + _ENTRY.size + size]
            if content[at : at + _ENTRY.size] != _head(portion, key, body):
                break
            self._note(portion, key, body)
            at += _ENTRY.size + size

    def _note(self, portion: int, key: bytes, body: bytes) -> None:
        if key == _FINISHED:
            self._dead += sum(map(len, self._entries.pop(portion, {}).values()))
        self._entries[portion][key] = body

    @contextlib.contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"{self.path}, which keeps the run's progress, cannot be written "
                f"({error.strerror or error}); make room for it"
            ) from None

    def _rewrite(self) -> None:
        draft = self.path.with_name(f".{self.path.name}.tmp")
        with self._naming_errors(), open(draft, "wb") as file:
            file.write(self._header)
            for portion, entries in self._entries.items():
                file.writelines(_head(portion, key, body) + body for key, body in entries.items())
        draft.replace(self.path)
        self._dead = 0

    def get(self, portion: int, key: bytes) -> Any:
        """None if it is not there."""
        body = self._entries.get(portion, {}).get(key)
        return body and _Reader(io.BytesIO(zlib.decompress(body))).load()

    def put(self, portion: int, key: bytes, value: Any) -> None:
        _Writer(content := io.BytesIO()).dump(value)
        body = zlib.compress(content.getbuffer(), 1)
        with self._lock:
            self._note(portion, key, body)
            if self._dead > SLACK and 4 * self._dead > self.path.stat().st_size:
                self._rewrite()
            else:
                with self._naming_errors(), open(self.path, "ab") as file:
                    file.write(_head(portion, key, body) + body)

    def portion(
        self, number: int, price: Callable[[Runner], PricedPortion], runner: Runner
    ) -> tuple[PricedPortion, bool]:
        """The results of a portion, and whether they were there already."""
        if found := self.get(number, _FINISHED):
            return found, True
        self.put(number, _FINISHED, found := price(_Recording(runner, self, number)))
        return found, False

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)


def _head(portion: int, key: bytes, body: bytes) -> bytes:
    return _ENTRY.pack(portion, key, len(body), zlib.crc32(body, zlib.crc32(key, portion)))


class _Recording(Runner):
    """Answers from the journal what it can, and passes the rest on."""

    def __init__(self, runner: Runner, journal: Journal, portion: int) -> None:
        self._runner, self._journal, self._portion = runner, journal, portion
        self.backend, self.width = runner.backend, runner.width
        self.threads, self.shared = runner.threads, runner.shared

    def capacity(self, precision: str) -> Capacity:
        return self._runner.capacity(precision)

    def map(self, tasks: Iterable[Task]) -> Iterator[Reply]:
        waiting: collections.deque[tuple[bytes, Reply | None]] = collections.deque()

        def fresh() -> Iterator[Task]:
            for task in tasks:
                worth = task.work and task.work >= WORTH_KEEPING * task.trades
                key = _key(task) if worth else b""
                waiting.append((key, known := self._journal.get(self._portion, key)))
                if known is None:
                    yield task

        for reply in self._runner.map(fresh()):
            while (next_ := waiting.popleft())[1] is not None:
                yield next_[1]
            if next_[0]:
                self._journal.put(self._portion, next_[0], reply)
            yield reply
        yield from (known for _, known in waiting if known is not None)


def _key(task: Task) -> bytes:
    digest = hashlib.sha256(task.function.__qualname__.encode())

    def feed(part: Any) -> None:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype.str}{part.shape}".encode())
            digest.update(part.tobytes())
        elif isinstance(part, Program):
            digest.update(part.digest.encode())
        elif dataclasses.is_dataclass(part):
            feed((type(part).__name__, *(getattr(part, f.name) for f in dataclasses.fields(part))))
        elif isinstance(part, tuple | Mapping):
            for item in part.items() if isinstance(part, Mapping) else part:
                feed(item)
        else:
            digest.update(f"{part!r},".encode())

    feed(task.arguments)
    return digest.digest()


class _Writer(pickle.Pickler):
    """Arrays and our own records go by a name that is no path to any code."""

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return "array", value.dtype.str, value.shape, value.tobytes()
        return (type(value).__name__, *value) if type(value) in _CLASSES.values() else None


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        raise InputError("--resume is refused: its file is damaged; run without --resume")

    def persistent_load(self, parts: Any) -> Any:
        if parts[0] == "array":
            return np.frombuffer(parts[3], parts[1]).reshape(parts[2]).copy()
        return _CLASSES[parts[0]](*parts[1:])
