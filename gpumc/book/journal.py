"""Keeps the replies of a run as they come, so that a run that was cut off can go on.

An entry is found by the hash of its call, so a stale one is never used. The file is scratch, for
one version of gpumc: a line with the run's fingerprint, then entries of key, size, checksum,
arrays.
"""

from __future__ import annotations

import collections
import dataclasses
import hashlib
import io
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpumc.backends.program import Program
from gpumc.engine.runners import Call, Reply, Runner
from gpumc.errors import InputError

_ENTRY = struct.Struct("<32sQI")


class Journal:
    """A runner that answers from its file what it can, and passes the rest on."""

    def __init__(self, runner: Runner, path: Path, fingerprint: str, resume: bool) -> None:
        self.runner, self.path, self.backend, self.width = (
            runner,
            path,
            runner.backend,
            runner.width,
        )
        self._places: dict[bytes, tuple[int, int]] = {}
        header, resume = (
            f"gpumc journal {fingerprint}\n".encode(),
            resume and path.exists() and path.stat().st_size > 0,
        )
        self._file = open(path, "r+b" if resume else "w+b")  # noqa: SIM115
        if not resume:
            self._file.write(header)
            self._file.flush()
        elif self._file.read(len(header)) == header:
            self._index()
        else:
            self._file.close()
            raise InputError(
                f"--resume is refused: the book, the settings or gpumc have changed since {path} "
                "was begun; restore them, or run without --resume"
            )

    @property
    def kept(self) -> int:
        return len(self._places)

    def _index(self) -> None:
        """A last entry that was cut off is dropped."""
        file, end, total = self._file, self._file.tell(), self.path.stat().st_size
        while len(head := file.read(_ENTRY.size)) == _ENTRY.size:
            key, size, checksum = _ENTRY.unpack(head)
            if size > total or zlib.crc32(key + file.read(size)) != checksum:
                break
            self._places[key], end = (end + _ENTRY.size, size), file.tell()
        file.truncate(end)

    def map(self, calls: Iterable[Call]) -> Iterator[Reply]:
        keys: collections.deque[bytes] = collections.deque()

        def fresh() -> Iterator[Call]:
            for call in calls:
                keys.append(_key(call))
                if keys[-1] not in self._places:
                    yield call

        for reply in self.runner.map(fresh()):
            while (key := keys.popleft()) in self._places:
                yield self._read(key)
            if not isinstance(reply, InputError):
                self._write(key, reply)
            yield reply
        yield from map(self._read, keys)

    def _read(self, key: bytes) -> Reply:
        start, size = self._places[key]
        self._file.seek(start)
        content, arrays = io.BytesIO(self._file.read(size)), []
        while content.tell() < size:
            arrays.append(np.load(content, allow_pickle=False))
        return tuple(arrays)

    def _write(self, key: bytes, reply: tuple[Any, ...]) -> None:
        content = io.BytesIO()
        for array in reply:
            np.save(content, array, allow_pickle=False)
        body = content.getvalue()
        self._file.seek(0, io.SEEK_END)
        self._file.write(_ENTRY.pack(key, len(body), zlib.crc32(key + body)) + body)
        self._file.flush()

    def discard(self) -> None:
        self._file.close()
        self.path.unlink(missing_ok=True)


def _key(call: Call) -> bytes:
    digest = hashlib.sha256(call.function.__qualname__.encode())

    def feed(part: Any) -> None:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype.str}{part.shape}".encode())
            digest.update(part.tobytes())
        elif isinstance(part, Program):
            digest.update(part.digest.encode())
        elif dataclasses.is_dataclass(part):
            feed((type(part).__name__, *(getattr(part, f.name) for f in dataclasses.fields(part))))
        elif isinstance(part, tuple):
            for item in part:
                feed(item)
        else:
            digest.update(f"{part!r},".encode())

    feed(call.arguments)
    return digest.digest()
