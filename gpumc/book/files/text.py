"""Reads CSV, TSV, JSON and JSON Lines, however they were saved."""

from __future__ import annotations

import codecs
import contextlib
import csv
import dataclasses
import io
import itertools
import json
import re
import warnings
from collections.abc import Iterator
from typing import Any

from gpumc import limits
from gpumc.book.files.frames import frame_table
from gpumc.book.files.table import (
    ROWS_AT_ONCE,
    TITLE_ROWS,
    Table,
    Wanted,
    from_grid,
    from_records,
    header_among,
    limit_rows,
)
from gpumc.errors import InputError
from gpumc.terms.kinds import shown

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Only the bytes that are not UTF-8, so that one stray byte does not garble the rest.
_CODE_PAGE = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_NOT_A_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[^\[\]{}"]++')


def decoded(content: bytes, encoding: str | None) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    if encoding is None and 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding must be one such as cp1251, got {shown(encoding)}") from None
    except UnicodeError:
        if encoding:
            raise InputError(f"it is not valid {encoding}; save it again as UTF-8") from None
        text = content.decode("utf-8", "surrogateescape").translate(_CODE_PAGE)
        warnings.warn(
            "a table is not UTF-8, and is read as Windows-1252; --encoding names another",
            UnicodeWarning,
            stacklevel=2,
        )
    if "\0" in text:
        raise InputError("it is not text; save it as CSV, JSON, .xlsx or Parquet")
    return text.lstrip("\ufeff").rstrip("\x1a")


def text_table(text: str, wanted: Wanted) -> Table | None:
    if text.isspace() or not text:
        raise InputError("it is empty")
    if text.startswith("```"):  # pasted from Markdown
        text = text.partition("\n")[2].rstrip().removesuffix("```")
    return (
        _json_table(text, wanted)
        if re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]"\d])', text)
        else _delimited_table(text, wanted)
    )


def _delimited_table(text: str, wanted: Wanted) -> Table | None:
    declared = re.match(r'"?sep=(.)"?[^\r\n]{0,1000}[\r\n]+', text, re.IGNORECASE)
    csv.field_size_limit(max(csv.field_size_limit(), limits.CELL_CHARACTERS))
    content = text[declared.end() if declared else 0 :].encode("utf-8", "surrogatepass")

    def rows(separator: str) -> Iterator[list[str]]:
        lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", "surrogatepass", newline="")
        return itertools.chain.from_iterable(_records(lines, separator))

    def header(separator: str) -> tuple[int, int]:
        top: list[list[str]] = []
        with contextlib.suppress(InputError):  # which is raised again if this separator is the one
            top += itertools.islice(rows(separator), TITLE_ROWS)
        return header_among(top, wanted)

    separator = max(declared[1] if declared else ",;\t|", key=lambda each: header(each)[0])
    if max(content.count(b"\n"), content.count(b"\r")) > limits.ROWS:  # count before any is kept
        below = itertools.islice(rows(separator), header(separator)[1] + 1, None)
        limit_rows(sum(itertools.islice(filter(None, map(any, below)), limits.ROWS + 1)))
    table = from_grid(rows(separator), wanted)
    return table and dataclasses.replace(table, separator=separator)


def _records(lines: Iterator[str], separator: str) -> Iterator[list[list[str]]]:
    """The rows, many at a time after the first few."""
    reader, width = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for size in itertools.chain([1] * TITLE_ROWS, itertools.repeat(ROWS_AT_ONCE)):
            line = reader.line_num
            if not (rows := list(itertools.islice(reader, size))):
                return
            width = max(width, *map(len, rows))
            if reader.line_num - line > len(rows):
                _refuse_open_quotes(rows, line, separator, width)
            yield rows
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num} cannot be read ({error}); check its quotes"
        ) from None


def _refuse_open_quotes(rows: list[list[str]], line: int, separator: str, width: int) -> None:
    """An open quote swallows the rows after it, which must not vanish."""
    for cells in rows:
        line += 1 + sum(cell.count("\n") for cell in cells)
        for cell in cells:
            if cell.partition("\n")[2].count(separator) >= width - 1 > 3 and "[" not in cell:
                raise InputError(f"a quote before line {line} is never closed; close it")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        seen: set[str] = set()
        twice = next(name for name, _ in pairs if name in seen or seen.add(name))  # type: ignore[func-returns-value]
        raise InputError(f"the field {shown(twice)} appears twice in one object; remove one")
    return found


def parsed_json(text: str) -> Any:
    """Raises ValueError."""
    brackets = _NOT_A_BRACKET.sub("", text)
    for _ in range(limits.NESTING):
        brackets = re.sub(r"\[\]|\{\}", "", brackets)
    if re.search(r"\[\]|\{\}", brackets) or len(brackets) > 100:
        raise InputError(
            f"lists must nest at most {limits.NESTING} deep, and every bracket must close"
        )
    return json.loads(text, object_pairs_hook=_unique)


def _json_table(text: str, wanted: Wanted) -> Table | None:
    limit_rows(text.count(f'"{wanted.key}"') - 1)
    lines = [line for line in re.split(r"[\r\n]+", text) if line.strip()]
    if len(lines) > 1 and re.fullmatch(r"\s*\{.*\}\s*", lines[0]):
        limit_rows(len(lines))
        return from_records(map(_json_line, lines))
    try:
        document = parsed_json(text)
    except ValueError as error:
        raise InputError(f"it is not valid JSON: {error}") from None
    return _unwrapped(document, wanted) if isinstance(document, dict) else from_records(document)


def _unwrapped(document: dict[str, Any], wanted: Wanted) -> Table | None:
    """One row, a list of rows under some name, or one of the layouts that pandas writes."""
    lists = {
        name: rows
        for name, rows in document.items()
        if isinstance(rows, list) and rows and isinstance(rows[0], dict)
    }
    fitting = [name for name, rows in lists.items() if wanted.score(list(rows[0]))]
    named = [n for n in (wanted.role, "trades") if isinstance(document.get(n), list)]
    if len(chosen := named[:1] or fitting) > 1:
        raise InputError(f"the lists {chosen} could each be it; name one {wanted.role!r}")
    if chosen:
        return from_records(document[chosen[0]])
    header, rows = document.get("columns"), document.get("data")
    if isinstance(header, list) and isinstance(rows, list) and all(type(r) is list for r in rows):
        return from_grid([header, *rows], wanted)
    parts = list(document.values())
    if parts and all(isinstance(part, dict) for part in parts):
        if wanted.score(list(document)):
            return from_records({n: c.get(row) for n, c in document.items()} for row in parts[0])
        label = "id" if wanted.role == "book" else wanted.key
        return from_records({label: name} | row for name, row in document.items())
    if parts and all(isinstance(part, list) for part in parts):
        return frame_table(document, wanted)
    return from_records([document])


def _json_line(line: str) -> Any:
    try:
        return parsed_json(line)
    except ValueError as error:
        return InputError(f"it is not valid JSON: {error}")
