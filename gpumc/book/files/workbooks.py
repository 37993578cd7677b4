"""Reads .xlsx, .xls and .ods workbooks. No formula is run: its saved value is read."""

from __future__ import annotations

import dataclasses
import functools
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from gpumc import limits
from gpumc.book.files.cells import Percent, is_blank, spelling
from gpumc.book.files.extras import extra, refuse_past_limit
from gpumc.book.files.table import TITLE_ROWS, Table, Wanted, from_grid, header_among
from gpumc.errors import InputError
from gpumc.terms.kinds import suggestion

ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_KEYS = "product", "scenario"  # a sheet with one of these is of that table alone
Rows = list[list[Any]]
Merged = Sequence[tuple[int, int, int, int]]  # the first row and column and the last, from zero


class Sheet(NamedTuple):
    title: str
    hidden: bool
    top: Rows
    read: Callable[[], tuple[Rows, list[str]]]  # all its rows, and warnings


def is_workbook(content: bytes) -> bool:
    return content.startswith((ZIP, OLD_EXCEL))


def workbook_table(content: bytes, wanted: Wanted, *, unasked: bool = False) -> Table | None:
    """From the one sheet that fits. If it is looked for `unasked`, the sheet must fit in full."""
    try:
        excel = content.startswith(ZIP) and "xl/workbook.xml" in _parts(content)
        sheets = list(_excel_sheets(content) if excel else _other_sheets(content))
        if (sheet := _chosen(sheets, wanted, unasked)) is None:
            return None
        rows, warnings = sheet.read()
    except (InputError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a damaged workbook fails in many ways, and some are panics
        raise InputError(
            f"it is not a readable workbook ({error}); save it again as .xlsx"
        ) from None
    width = max((i + 1 for row in rows for i, c in enumerate(row) if not is_blank(c)), default=0)
    padded = (row[:width] + [None] * (width - len(row)) for row in rows)
    if (table := from_grid(padded, wanted, ragged=True)) is None:
        return None
    notes = (f"read from the sheet {sheet.title!r}",) * (len(sheets) > 1) + table.notes
    return dataclasses.replace(table, formats_known=excel, notes=notes, warnings=tuple(warnings))


def _parts(content: bytes) -> list[str]:
    parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
    refuse_past_limit(sum(part.file_size for part in parts))
    return [part.filename for part in parts]


def _chosen(sheets: list[Sheet], wanted: Wanted, unasked: bool) -> Sheet | None:
    """Summaries and lookup lists have few of the known columns, and other tables their own key."""
    if wanted.sheet is not None:
        titles = {spelling(sheet.title): sheet for sheet in sheets}
        if spelling(wanted.sheet) not in titles:
            hint = suggestion(wanted.sheet, (sheet.title for sheet in sheets))
            raise InputError(f"it has no sheet {wanted.sheet!r}; {hint}")
        return titles[spelling(wanted.sheet)]
    found = []
    for sheet in sheets:
        score, place = header_among(sheet.top, wanted)
        names = {wanted.meaning(c) for c in sheet.top[place] if isinstance(c, str)} if score else ()
        others = any(key in names for key in _KEYS[: (*_KEYS, wanted.key).index(wanted.key)])
        filled = any(not all(map(is_blank, row)) for row in sheet.top[place + 1 :])
        whole = "expiry" in names if wanted.role == "book" else score > 1
        rank = not others, filled, whole, not sheet.hidden
        found += [(rank, sheet)] * bool(score and (all(rank) or not unasked))
    best = [sheet for rank, sheet in found if rank == max(rank for rank, _ in found)]
    if len(best) > 1 and wanted.role != "book":
        best = [sheet for sheet in best if wanted.role[:-1] in sheet.title.lower()] or best
    if len(best) > 1:
        flag = "--sheet NAME" if wanted.role == "book" else f"--{wanted.role} FILE:SHEET"
        raise InputError(
            f"the sheets {[s.title for s in best]} could each be it; choose with {flag}"
        )
    return best[0] if best else None


def _with_merged(rows: Rows, merged: Merged) -> Rows:
    """A merged cell fills the rows below it. Only a number also fills those beside it."""
    for top, left, bottom, right in merged:
        value = rows[top][left] if top < len(rows) and left < len(rows[top]) else None
        stop = min(right if isinstance(value, int | float) else left, limits.COLUMNS) + 1
        for row in rows[top : bottom + 1] if value is not None else ():
            row += [None] * (stop - len(row))
            row[left:stop] = [value] * (stop - left)
    return rows


def _excel_sheets(content: bytes) -> Iterator[Sheet]:
    openpyxl = extra("openpyxl")
    saved, typed = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
        for values in (True, False)
    )
    for values, formulas in zip(saved.worksheets, typed.worksheets, strict=True):
        values.reset_dimensions()
        formulas.reset_dimensions()
        top = list(map(list, itertools.islice(values.values, TITLE_ROWS)))
        read = functools.partial(_excel_rows, content, values, formulas)
        yield Sheet(values.title, values.sheet_state != "visible", top, read)


def _excel_rows(content: bytes, values: Any, formulas: Any) -> tuple[Rows, list[str]]:
    # Reading by stream, openpyxl tells neither merged cells nor hidden rows.
    xml = zipfile.ZipFile(io.BytesIO(content)).read(values._worksheet_path)  # noqa: SLF001
    bounds = extra("openpyxl.utils").range_boundaries
    spans = (bounds(ref.decode()) for ref in re.findall(rb'mergeCell ref="([A-Z\d:]+)"', xml))
    hidden = len(re.findall(rb'<(?:\w+:)?row [^>]*hidden="(?:1|true)"[^>]*(?<!/)>', xml))
    computed = re.search(rb"<(?:\w+:)?f[ >]", xml) is not None
    results: list[Any] = []
    pairs: Iterable[Any] = ((row, row) for row in values.rows)
    pairs = zip(values.rows, formulas.rows, strict=True) if computed else pairs
    rows = [[_excel_cell(a, b, results) for a, b in zip(*pair, strict=True)] for pair in pairs]
    warnings = [f"{hidden:,} hidden rows are read too; delete any that are not wanted"] * bool(
        hidden
    )
    if results and all(result == 0 for result in results):
        warnings.append(
            "every formula has the saved value 0, so they may never have been calculated; open the "
            "file in a spreadsheet and save it"
        )
    return _with_merged(rows, [(b - 1, a - 1, d - 1, c - 1) for a, b, c, d in spans]), warnings


def _excel_cell(cell: Any, formula: Any, results: list[Any]) -> Any:
    value, computed = cell.value, formula.data_type == "f"
    if value is None:
        return "a formula with no saved value" if computed and cell.data_type != "str" else None
    results += [value] * computed
    if type(value) not in (int, float):
        return value
    if "%" in re.sub(r'"[^"]*"|\\.', "", form := cell.number_format or ""):
        return Percent(value)
    if "%" in form:  # the sign is only text there, so the number is as it is shown
        return Percent(value / 100)
    return f"{value:0{len(form)}d}" if type(value) is int and re.fullmatch("00+", form) else value


def _other_sheets(content: bytes) -> Iterator[Sheet]:
    calamine = extra("python_calamine")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    for about in book.sheets_metadata:
        sheet = book.get_sheet_by_name(about.name)
        top = sheet.to_python(skip_empty_area=False, nrows=TITLE_ROWS)
        hidden = about.visible != calamine.SheetVisibleEnum.Visible
        yield Sheet(about.name, hidden, top, functools.partial(_other_rows, sheet))


def _other_rows(sheet: Any) -> tuple[Rows, list[str]]:
    rows = [
        [int(c) if type(c) is float and c.is_integer() and abs(c) < 1e15 else c for c in row]
        for row in sheet.to_python(skip_empty_area=False)
    ]
    return _with_merged(
        rows, [(*first, *last) for first, last in sheet.merged_cell_ranges or ()]
    ), []
