"""Opens a table, whatever it is given as. A file's form is told from its content."""

import hashlib
import os
from collections.abc import Iterable
from typing import Any

from gpumc import limits
from gpumc.book.files.binary import excel_table, parquet_table
from gpumc.book.files.frames import frame_table, is_frame
from gpumc.book.files.table import Table, from_records
from gpumc.book.files.text import decoded, text_table
from gpumc.errors import InputError
from gpumc.terms.kinds import shown


def read_table(source: Any, role: str, key: str, encoding: str | None = None) -> tuple[Table, str]:
    """A table with a column `key`, and the digest of its file if it is one.

    `source` is a path, an open file, a frame, a dict of columns or an iterable of dicts.
    """
    is_path = isinstance(source, str | os.PathLike)
    try:
        digest = ""
        if is_frame(source):
            table = frame_table(source, key)
        elif is_path or hasattr(source, "read"):
            content = _content(source) if is_path else _bounded(source)
            table, digest = _file_table(content, key, encoding), hashlib.sha256(content).hexdigest()
        elif isinstance(source, Iterable) and not isinstance(source, bytes):
            table = from_records(source)
        else:
            raise InputError(
                "it must be a path, a DataFrame, a dict of columns or a list of dicts, "
                f"got {shown(source)}"
            )
        if table is None:
            raise InputError(
                f"it has no header row with a column named {key!r}, and does not start as "
                "JSON does; add a header, or remove what precedes the JSON"
            )
        if not table.size:
            raise InputError("it has no rows")
    except InputError as error:
        raise InputError(f"{role}{f' {source}' if is_path else ''}: {error}") from None
    return table, digest


def _content(path: Any) -> bytes:
    try:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > limits.FILE_BYTES:
                raise _too_large()
            return _bounded(file)
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror or error}); check the path") from None


def _bounded(file: Any) -> bytes:
    parts, size = [], 0
    while part := file.read(2**24):
        parts.append(part.encode() if isinstance(part, str) else part)
        if (size := size + len(part)) > limits.FILE_BYTES:
            raise _too_large()
    return b"".join(parts)


def _too_large() -> InputError:
    return InputError(f"it must have at most {limits.FILE_BYTES:,} bytes; split it")


def _file_table(content: bytes, key: str, encoding: str | None) -> Table | None:
    if content.startswith(b"PK\x03\x04"):
        return excel_table(content, key)
    if content.startswith(b"PAR1"):
        return parquet_table(content, key)
    return text_table(decoded(content, encoding), key)
