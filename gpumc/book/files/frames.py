"""Reads tables that are already columns: pandas, polars, Arrow, and a dict of columns."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpumc.book.files.cells import Cells, objects, spelling
from gpumc.book.files.table import Table, Wanted, checked_names, from_records, limit_rows
from gpumc.errors import InputError
from gpumc.market.curve import Curve
from gpumc.terms.kinds import is_list


def is_frame(source: Any) -> bool:
    """Told by its methods, so that no library is imported to ask."""
    marks = "notna", "get_columns", "column_names", "collect_schema"
    return isinstance(source, Mapping) or any(hasattr(type(source), mark) for mark in marks)


def frame_table(frame: Any, wanted: Wanted) -> Table | None:
    """A missing value is a blank cell. None if it lacks the wanted column."""
    if hasattr(type(frame), "notna") and frame.ndim == 1:  # one row of a DataFrame
        return from_records([frame.dropna().to_dict()])
    if isinstance(frame, Mapping):
        names, columns = list(frame), list(frame.values())
    elif hasattr(type(frame), "notna"):
        names, columns = _pandas_columns(frame)
    elif hasattr(type(frame), "column_names"):
        names, columns = frame.column_names, frame.columns
    else:
        frame = frame if hasattr(type(frame), "get_columns") else frame.collect()
        names, columns = frame.columns, frame.get_columns()
    if not wanted.score(names):
        return None
    names = checked_names(names, wanted)
    size = _common_length(dict(zip(names, columns, strict=True)))
    cells = {name: _cells(column, size) for name, column in zip(names, columns, strict=True)}
    return dataclasses.replace(Table.without_empty_rows(cells, size, {}), typed=True)


def _pandas_columns(frame: Any) -> tuple[list[Any], list[Any]]:
    """A named index is a column, and one of words with no name holds the ids."""
    if frame.index.names == [None] and frame.index.inferred_type == "string":
        taken = "id" in (spelling(str(name)) for name in frame.columns)
        frame = frame if taken else frame.rename_axis("id")
    if any(frame.index.names) and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()
    return list(frame.columns), [column for _, column in frame.items()]


def _is_column(value: Any) -> bool:
    return is_list(value) and not isinstance(value, Curve)


def _common_length(columns: Mapping[str, Any]) -> int:
    sizes = {name: len(c) for name, c in columns.items() if _is_column(c) and len(c) != 1}
    first, size = next(iter(sizes.items()), ("", 1))
    for name, other in sizes.items():
        if other != size:
            raise InputError(
                f"the column {name!r} has {other:,} entries, but {first!r} has {size:,}; give them "
                "one length, and put a list that all the trades share inside another list"
            )
    limit_rows(size)
    return size


def _cells(column: Any, size: int) -> Cells:
    """One value, or a list of one, stands for every row."""
    cells = _as_given(column if _is_column(column) else [column]).without_nan()
    return cells if len(cells.values) == size else cells.take(np.zeros(size, int))


def _as_given(column: Any) -> Cells:
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "iuf" and column.ndim == 1:
        return Cells(np.asarray(column), np.ones(len(column), bool))
    if hasattr(column, "notna"):
        values, filled = Cells.of(column.to_numpy(dtype=object))
        return Cells(values, filled & np.asarray(column.notna()))
    for method in ("to_pylist", "to_list"):
        if hasattr(column, method):
            return Cells.of(objects(getattr(column, method)(), len(column)))
    flat = isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind in "USb"
    return Cells.of(objects(column.tolist() if flat else column, len(column)))
