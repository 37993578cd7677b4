"""Finds the rows of a typed table that hold no data: units, totals, notes and repeated headers."""

from __future__ import annotations

import collections
import dataclasses
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from gpumc.book.files.cells import trimmed
from gpumc.book.files.numbers import readings
from gpumc.book.files.table import Table
from gpumc.book.inputs.headings import unit_of

_TOTAL = re.compile(r"(?i)(?:grand |sub-? ?|net )?(?:totals?|sum|summe|gesamt)\b.*|.* totals?:?")


def without_stray_rows(
    table: Table, key: str | None, is_entry: Callable[[Any], bool] | None
) -> tuple[Table, dict[str, float]]:
    """And the unit of each column, if a row gives them. `key` is the heading that every entry
    fills.

    `is_entry` tells a good cell of that column, where only some are. A row that might be an entry
    stays, to be refused by name.
    """
    if not table.typed or key is None:
        return table, {}
    counts, keys = (
        sum(cells.filled.astype(int) for cells in table.columns.values()),
        table.columns[key],
    )
    doubtful = ~keys.filled | (2 * counts <= np.max(counts)) | (keys.values.astype(object) == key)
    doubtful[[0, -1, *table.problems]] = True
    kept, units, kinds = np.ones(table.size, bool), {}, collections.Counter[str]()
    if is_entry:  # most doubtful rows are trades with few terms, which one look at each word tells
        values = keys.or_none()[doubtful]
        words = {word for word in set(map(str, values)) if is_entry(word)}
        doubtful[doubtful] = ~np.fromiter(map(words.__contains__, map(str, values)), bool)
    for row in np.flatnonzero(doubtful).tolist():
        cells = {name: c.values[row] for name, c in table.columns.items() if c.filled[row]}
        if kind := _kind(cells, key, row, table, bool(is_entry)):
            kept[row] = False
            kinds[kind] += 1
            if kind == "units":
                units = {name: unit_of(cell) or 1 for name, cell in cells.items()}
    notes = (f"skipped {n} row{'s' * (n > 1)} of {kind}" for kind, n in kinds.items())
    return dataclasses.replace(table.keeping(kept), notes=(*table.notes, *notes)), units


def _kind(cells: dict[str, Any], key: str, row: int, table: Table, closed: bool) -> str:
    """With a `closed` set of keys, the row's own is known not to be among them."""
    texts = {
        name: trimmed(cell)
        for name, cell in cells.items()
        if isinstance(cell, str) and not readings(trimmed(cell)[:64]).by_mark
    }
    if len(texts) > 1 and all(name == text for name, text in texts.items()):
        return "repeated headings"
    words = list(texts.values())
    if len(texts) == len(cells) and all(re.fullmatch(r"[-=_ ]+|```\w*", text) for text in words):
        return "dashes"
    keyless, only_words = key not in cells, len(texts) == len(cells)
    units = [text for text in words if text != "-" and unit_of(text) is not None]
    if not row and only_words and units and (keyless or closed) and 2 * len(units) >= len(words):
        return "units"
    if words and _TOTAL.fullmatch(words[0]) and len(words) <= 2:
        return "totals" if keyless or closed else ""
    if closed and keyless and not words and len(cells) <= 3 and 0 < row == table.size - 1:
        return "totals" if next(iter(table.columns)) not in cells else ""
    sentence = bool(words) and re.search(r"^[#*(]|[:\s]|^[-=_]{3}", words[0]) is not None
    if (
        sentence
        and (words[0][0] == "#" or len(cells) <= 2)
        and (keyless or closed or row in table.problems)
    ):
        return "notes"
    return (
        "notes" if keyless and len(cells) == len(words) == 1 and row not in table.problems else ""
    )
