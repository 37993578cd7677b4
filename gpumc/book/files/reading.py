"""Opens a table, whatever it is given as. A file's form is told from its content."""

import hashlib
import io
import os
from collections.abc import Iterable
from typing import Any, NamedTuple

from gpumc import limits
from gpumc.book.files.extras import extra, refuse_past_limit
from gpumc.book.files.frames import frame_table, is_frame
from gpumc.book.files.table import Table, Wanted, from_records, limit_rows
from gpumc.book.files.text import decoded, text_table
from gpumc.book.files.workbooks import is_workbook, workbook_table
from gpumc.errors import InputError
from gpumc.terms.kinds import shown


class Read(NamedTuple):
    table: Table
    digest: str  # of its file, if it is one
    workbook: bytes | None  # which may hold other tables


def split_sheet(source: Any) -> tuple[Any, str | None]:
    """FILE:SHEET names a sheet, unless a file has that very name."""
    if isinstance(source, str | os.PathLike) and not os.path.exists(source):
        file, _, sheet = os.fsdecode(source).rpartition(":")
        if sheet and os.path.isfile(file):
            return file, sheet
    return source, None


def read_table(source: Any, wanted: Wanted, encoding: str | None = None) -> Read:
    """`source` is a path, an open file, a frame, a dict of columns or an iterable of dicts."""
    (source, sheet), content = split_sheet(source), None
    wanted, is_path = (
        wanted._replace(sheet=sheet or wanted.sheet),
        isinstance(source, str | os.PathLike),
    )
    try:
        if is_frame(source):
            table = frame_table(source, wanted)
        elif is_path or hasattr(source, "read"):
            content = _content(source) if is_path else _bounded(source)
            table = _file_table(content, wanted, encoding)
        elif isinstance(source, Iterable) and not isinstance(source, bytes):
            table = from_records(source)
        else:
            raise InputError(
                "it must be a path, a DataFrame, a dict of columns or a list of dicts, "
                f"got {shown(source)}"
            )
        workbook = content if content and is_workbook(content) else None
        if wanted.sheet is not None and not workbook:
            raise InputError(f"it is not a workbook, so it has no sheet {wanted.sheet!r}")
        if table is None:
            raise InputError(
                f"it has no header row with a column named {wanted.key!r}, and does not start as "
                f"JSON does; add a header, or name that column with --column THEIRS={wanted.key}"
            )
        if not table.size:
            raise InputError("it has no rows")
    except InputError as error:
        raise InputError(f"{wanted.role}{f' {source}' if is_path else ''}: {error}") from None
    digest = hashlib.sha256(content).hexdigest() + (wanted.sheet or "") if content else ""
    return Read(table, digest, workbook)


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


def _file_table(content: bytes, wanted: Wanted, encoding: str | None) -> Table | None:
    if is_workbook(content):
        return workbook_table(content, wanted)
    if content.startswith(b"PAR1"):
        return _parquet_table(content, wanted)
    return text_table(decoded(content, encoding), wanted)


def _parquet_table(content: bytes, wanted: Wanted) -> Table | None:
    parquet, arrow = extra("pyarrow.parquet"), extra("pyarrow")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        limit_rows(file.metadata.num_rows)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        refuse_past_limit(sum(group.total_byte_size for group in groups))
        return frame_table(file.read(), wanted)
    except (arrow.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise InputError(f"it is not a readable Parquet file ({error}); write it again") from None
