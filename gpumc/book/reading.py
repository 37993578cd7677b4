"""Opens a table, whatever it is given as. A file's form is told from its content."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from typing import Any

from gpumc import limits
from gpumc.book.binary import excel_rows, frame_rows, parquet_rows
from gpumc.book.table import Row, Table, from_mapping, limited
from gpumc.book.text import decoded, text_rows
from gpumc.errors import InputError
from gpumc.terms.kinds import shown


def read_table(source: Any, role: str, key: str, encoding: str | None = None) -> Table:
    """`source` is a path, an open file, a DataFrame or an iterable of dicts, with a column
    `key`."""
    is_path = isinstance(source, str | os.PathLike)
    try:
        digest = ""
        if is_path or hasattr(source, "read"):
            content = _content(source) if is_path else _bounded(source)
            rows, digest = _file_rows(content, key, encoding), hashlib.sha256(content).hexdigest()
        elif hasattr(source, "notna"):
            rows = frame_rows(source, key)
        elif isinstance(source, Iterable) and not isinstance(source, Mapping | bytes):
            rows = limited(map(from_mapping, source))
        else:
            raise InputError(
                f"it must be a path, a DataFrame or a list of dicts, got {shown(source)}"
            )
        if rows is None:
            raise InputError(
                f"it has no header row with a column named {key!r}, and does not start as "
                "JSON does; add a header, or remove what precedes the JSON"
            )
        if not rows:
            raise InputError("it has no rows")
    except InputError as error:
        raise InputError(f"{role}{f' {source}' * is_path}: {error}") from None
    return Table(rows, digest)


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


def _file_rows(content: bytes, key: str, encoding: str | None) -> list[Row] | None:
    if content.startswith(b"PK\x03\x04"):
        return excel_rows(content, key)
    if content.startswith(b"PAR1"):
        return parquet_rows(content, key)
    return text_rows(decoded(content, encoding), key)
