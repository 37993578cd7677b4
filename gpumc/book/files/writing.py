"""Writes results. Text stays text, and a file appears whole or not at all."""

from __future__ import annotations

import contextlib
import csv
import functools
import io
import itertools
import json
import math
import os
import re
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from gpumc import limits
from gpumc.book.files.cells import Cells, objects, of_type, where_true
from gpumc.book.files.extras import extra
from gpumc.errors import InputError

EXCEL_ROWS, EXCEL_CHARACTERS = 1_048_575, 32_767
ROWS_AT_ONCE = 2**15
_FORMULA, _SIGNED_NUMBER = re.compile(r"\s*[=+\-@]|[\t\r]"), re.compile(r"[-+]\d+(\.\d*)?")


_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")


class Report(NamedTuple):
    """A blank is NaN in a column of floats, and None in one of objects. JSON leaves out the
    blanks of the `sparse` columns."""

    columns: Mapping[str, Any]
    sparse: Sequence[str]
    summary: dict[str, Any]
    name: str = "trades"  # of its rows
    more: tuple[Any, ...] = ()  # reports that JSON and Excel hold beside this one

    def parts(self) -> Iterator[slice]:
        size = len(next(iter(self.columns.values())))
        return (slice(start, start + ROWS_AT_ONCE) for start in range(0, size, ROWS_AT_ONCE))

    def lists(self, rows: slice, *changes: Callable[[Any], Any]) -> dict[str, list[Any]]:
        """Each column as JSON can hold it, after some `changes` to those that are not numbers."""
        found = {}
        for name, whole in self.columns.items():
            cells = _plain_column(whole[rows])
            for change in changes if whole.dtype == object else ():
                cells = change(cells)
            found[name] = cells.tolist()
        return found

    def printable(self) -> Report:
        """Without the characters that a terminal would act on."""

        def cleaned(column: Any) -> Any:
            text = of_type(column, str) if column.dtype == object else np.zeros(len(column), bool)
            if not _CONTROL.search("".join(column[text])):
                return column
            return _changed(column.copy(), text, functools.partial(_CONTROL.sub, "?"))

        return self._replace(
            columns={_CONTROL.sub("?", n): cleaned(c) for n, c in self.columns.items()}
        )

    def rows(self) -> Iterator[dict[str, Any]]:
        for part in self.parts():
            columns = self.lists(part)
            cells = zip(*columns.values(), strict=True)
            rows = list(map(dict, map(zip, itertools.repeat(columns), cells)))
            for name in self.sparse:
                for row in np.flatnonzero(of_type(self.columns[name][part], type(None))).tolist():
                    del rows[row][name]
            yield from rows

    def grid(self, *changes: Callable[[Any], Any]) -> Iterator[Sequence[Any]]:
        """The header and each row, with lists written as JSON."""
        header = Report({"": objects(self.columns)}, (), {}).lists(slice(None), *changes)[""]
        parts = (self.lists(part, _lists_as_text, *changes).values() for part in self.parts())
        return itertools.chain(
            [header], itertools.chain.from_iterable(itertools.starmap(zip, parts))
        )


def _changed(cells: Any, chosen: Any, change: Callable[[Any], Any]) -> Any:
    cells[chosen] = objects(map(change, cells[chosen]))
    return cells


def _plain_column(column: Any) -> Any:
    if column.dtype != object:
        return Cells(column, np.isfinite(column)).or_none()
    return _changed(column.copy(), ~of_type(column, str, int, type(None)), plain)


def _lists_as_text(cells: Any) -> Any:
    return _changed(cells, of_type(cells, list, dict), json.dumps)


def plain(cell: Any, depth: int = 0) -> Any:
    """As JSON can hold it."""
    cell = cell.tolist() if isinstance(cell, np.ndarray | np.generic) else cell
    if cell is None or isinstance(cell, str | int):
        return cell
    if isinstance(cell, float):
        return cell if math.isfinite(cell) else None
    if isinstance(cell, list | tuple) and depth < limits.NESTING:
        return [plain(item, depth + 1) for item in cell]
    if isinstance(cell, Mapping) and depth < limits.NESTING:
        return {str(name): plain(item, depth + 1) for name, item in cell.items()}
    return str(cell)


def _inert(cells: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. A plain number is safe."""
    risky = of_type(cells, str)
    risky[risky] = where_true(_FORMULA.match, cells[risky])
    risky[risky] = ~where_true(_SIGNED_NUMBER.fullmatch, cells[risky])
    return _changed(cells, risky, "'{}".format)


@contextlib.contextmanager
def _text(file: IO[bytes]) -> Iterator[io.TextIOWrapper]:
    text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
    try:
        yield text
    finally:
        text.detach()


def _delimited(separator: str) -> Callable[[Report, IO[bytes]], None]:
    def write(report: Report, file: IO[bytes]) -> None:
        with _text(file) as text:
            csv.writer(text, delimiter=separator).writerows(report.grid(_inert))

    return write


def _json(report: Report, file: IO[bytes]) -> None:
    with _text(file) as text:
        for opening, table in zip(
            ["{", *[",\n "] * len(report.more)], (report, *report.more), strict=True
        ):
            text.write(f'{opening}"{table.name}": [')
            text.writelines(
                f"{',' * (i > 0)}\n  {json.dumps(row)}" for i, row in enumerate(table.rows())
            )
            text.write("\n ]")
        text.writelines(f',\n "{key}": {json.dumps(part)}' for key, part in report.summary.items())
        text.write("}\n")


def _json_lines(report: Report, file: IO[bytes]) -> None:
    with _text(file) as text:
        text.writelines(f"{json.dumps(row)}\n" for row in report.rows())


def _excel(report: Report, file: IO[bytes]) -> None:
    openpyxl = extra("openpyxl")
    book = openpyxl.Workbook(write_only=True)

    def add(title: str, rows: Iterable[Iterable[Any]]) -> None:
        sheet = book.create_sheet(title)
        for number, row in enumerate(rows):
            if number > EXCEL_ROWS:
                raise InputError(f"a sheet holds at most {EXCEL_ROWS:,} rows; write CSV or Parquet")
            sheet.append([text(sheet, cell) if isinstance(cell, str) else cell for cell in row])

    def text(sheet: Any, value: str) -> Any:
        legal = re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", value)
        cell = openpyxl.cell.WriteOnlyCell(sheet, legal[:EXCEL_CHARACTERS])
        cell.data_type = "s"
        return cell

    for table in (report, *report.more):
        add(table.name, table.grid())
    add("summary", _flattened(report.summary))
    book.save(file)


def _flattened(part: Any, *path: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(part, dict | list):
        for key, inner in part.items() if isinstance(part, dict) else enumerate(part):
            yield from _flattened(inner, *path, key)
    else:
        yield ".".join(map(str, path)), part


def _parquet(report: Report, file: IO[bytes]) -> None:
    arrow, columns = extra("pyarrow"), {}
    for name, cells in report.lists(slice(None), _lists_as_text).items():
        try:
            columns[name] = arrow.array(cells)
        except (arrow.ArrowException, OverflowError, UnicodeError):  # of mixed types
            columns[name] = arrow.array(
                [c if c is None else str(c).encode(errors="replace").decode() for c in cells]
            )
    table = arrow.table(columns, metadata={"gpumc": json.dumps(report.summary)})
    extra("pyarrow.parquet").write_table(table, file)


WRITERS = {
    "csv": _delimited(","),
    "tsv": _delimited("\t"),
    "json": _json,
    "jsonl": _json_lines,
    "xlsx": _excel,
    "parquet": _parquet,
}


def format_of(path: str | os.PathLike[str]) -> str:
    form = Path(path).suffix.lower().lstrip(".")
    if form not in WRITERS:
        raise InputError(
            f"output must end in one of .{', .'.join(WRITERS)}, got {os.fspath(path)!r}"
        )
    if form in ("xlsx", "parquet"):
        extra("openpyxl" if form == "xlsx" else "pyarrow")
    return form


def check_target(path: str | os.PathLike[str], inputs: Iterable[Any]) -> None:
    """Before any work is done."""
    target = Path(path)
    if any(_same_file(target, source) for source in inputs):
        raise InputError(f"{target} is an input, and will not be overwritten; choose another name")
    if not is_stream(target) and (
        target.is_dir() or not os.access(target.resolve().parent, os.W_OK)
    ):
        raise InputError(
            f"{target} cannot be written; name a file in a folder that exists and is writable"
        )


def _same_file(target: Path, source: Any) -> bool:
    try:
        known = os.stat(source if isinstance(source, str | os.PathLike) else source.fileno())
        return target.is_file() and os.path.samestat(known, target.stat())
    except (OSError, ValueError, AttributeError):
        return False


def is_stream(path: Path) -> bool:
    """A pipe or a device, which cannot be replaced."""
    return path.exists() and not (path.is_file() or path.is_dir())


@contextlib.contextmanager
def atomically(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    direct = is_stream(Path(path))
    target = Path(path) if direct else Path(path).resolve()
    draft = target if direct else target.with_name(f".gpumc-{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "wb") as file:
            yield file
            if not direct:
                file.flush()
                os.fsync(file.fileno())
        if not direct:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror or error})") from None
    finally:
        if not direct:
            draft.unlink(missing_ok=True)
