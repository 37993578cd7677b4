"""Reads Excel workbooks and Parquet files."""

from __future__ import annotations

import importlib
import io
import re
import zipfile
from typing import Any

from gpumc import limits
from gpumc.book.files.frames import frame_table
from gpumc.book.files.table import Table, from_grid, limit_rows
from gpumc.errors import InputError


def extra(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"this needs {module.partition('.')[0]}; install gpumc with the tables extra"
        ) from None


def _refuse_past_limit(unpacked: int) -> None:
    if unpacked > limits.FILE_BYTES:
        raise InputError(
            f"it must unpack to at most {limits.FILE_BYTES:,} bytes, got {unpacked:,}; split it"
        )


def excel_table(content: bytes, key: str) -> Table | None:
    """From the one sheet that has the heading. No formula is run: its saved value is read."""
    openpyxl = extra("openpyxl")
    try:
        _refuse_past_limit(
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        )
        books = [
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=saved)
            for saved in (True, False)
        ]
        found = {}
        for values, formulas in zip(*(book.worksheets for book in books), strict=True):
            values.reset_dimensions()
            formulas.reset_dimensions()
            grid = (
                list(map(_excel_cell, *pair))
                for pair in zip(values.rows, formulas.rows, strict=True)
            )
            if (table := from_grid(grid, key, ragged=True)) and table.size:
                found[values.title] = table
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise InputError(
            f"it is not a readable workbook ({error}); save it again as .xlsx"
        ) from None
    if len(found) > 1:
        raise InputError(
            f"the sheets {list(found)} all have a {key!r} column; keep one in the file"
        )
    return next(iter(found.values()), None)


def _excel_cell(cell: Any, formula: Any) -> Any:
    if cell.value is None:
        return (
            "a formula with no saved value"
            if formula.data_type == "f" and cell.data_type != "str"
            else None
        )
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return f"{cell.value:0{len(cell.number_format)}d}"
    return cell.value


def parquet_table(content: bytes, key: str) -> Table | None:
    parquet, arrow = extra("pyarrow.parquet"), extra("pyarrow")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        limit_rows(file.metadata.num_rows)
        _refuse_past_limit(
            sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups))
        )
        table = file.read()
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"it is not a readable Parquet file ({error}); write it again") from None
    return frame_table(table, key)
