"""Numbers and dates as people write them. What could be read in two ways is refused."""

from __future__ import annotations

import contextlib
import datetime
import functools
import itertools
import json
import operator
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from gpumc.arrays import Floats, Mask
from gpumc.book.files.cells import (
    Cells,
    all_trimmed,
    objects,
    of_type,
    spelling,
    trimmed,
    where_true,
)
from gpumc.book.files.text import parsed_json
from gpumc.errors import InputError
from gpumc.terms.kinds import Choice, Kind, is_list, shown

_GROUPED = r"[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_SPACED = "[ '\u2019\u00a0\u202f]"
_FORMS = {
    mark: re.compile(
        rf"([-+]?)(\d*|{_GROUPED.format(other)}|{_GROUPED.format(_SPACED)})(?:[{mark}](\d*))?"
        r"(?:[eE]([-+]?\d{1,3}))?\s?(%?)",
        re.ASCII,
    )
    for mark, other in ((".", ","), (",", r"\."))
}
_MIDNIGHT = r"(?:[T ]0?0:00(?::00(?:\.0+)?)?Z?)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_MIDNIGHT}")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.](\d\d?)[-/.](\d{{4}}){_MIDNIGHT}")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAMED_MONTH = re.compile(
    rf"(?:(\d\d?)[- ])?({'|'.join(_MONTHS)})[a-z]*\.?[- ](?:(\d\d?),? )?(\d{{4}})", re.I
)
_DIGITS = re.compile("[-+.0-9eE]*+")
_PLAIN = {
    mark: re.compile(rf"[-+]?(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][-+]?\d{{1,3}})?", re.ASCII)
    for mark in ".,"
}
_JSON_NUMBER = r" *-?(?:0|[1-9][0-9]{0,17})(?:\.[0-9]+)?(?:[eE][-+]?[0-9]{1,3})? *"
_JSON_LIST = rf" *\[{_JSON_NUMBER}(?:,{_JSON_NUMBER})*+\] *"
_PLAIN_LIST = re.compile(rf"{_JSON_LIST}|\[{_JSON_LIST}(?:,{_JSON_LIST})*+\]")
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@functools.lru_cache(maxsize=4096)
def _readings(text: str) -> dict[str, float]:
    """The number under each decimal mark that gives one."""
    text = re.sub(r"^\((\d.*)\)$", r"-\1", text.replace("\u2212", "-").replace("\u00a0%", "%"))
    found = {}
    for mark, form in _FORMS.items():
        if (match := form.fullmatch(text)) and (match[2] or match[3]):
            sign, whole, fraction, exponent, percent = match.groups()
            power, digits = int(exponent or 0) - 2 * bool(percent), re.sub(r"\D", "", whole)
            found[mark] = float(f"{sign}{digits or 0}.{fraction or 0}e{power}")
    return found


def as_date(value: Any, order: str | None) -> datetime.date | None:
    """None for what is not written as a date."""
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    if match := _YEAR_FIRST.fullmatch(value):
        year, month, day = map(int, match.groups())
    elif (match := _NAMED_MONTH.fullmatch(value)) and bool(match[1]) != bool(match[3]):
        year, month, day = (
            int(match[4]),
            _MONTHS.index(match[2].lower()) + 1,
            int(match[1] or match[3]),
        )
    elif match := _YEAR_LAST.fullmatch(value):
        day, month, year = map(int, match.groups())
        if not order and day != month and max(day, month) <= 12:
            raise InputError(
                f"is ambiguous: {value!r} could be day first or month first; write YYYY-MM-DD, or "
                "give --date-order dmy or mdy"
            )
        if order == "mdy" or (not order and month > 12):
            day, month = month, day
    else:
        return None
    try:
        return datetime.date(year, month, day)
    except ValueError:
        raise InputError(
            f"is not a date of the calendar, got {value!r}; write YYYY-MM-DD"
        ) from None


class Notation:
    """How one table writes its numbers. `columns` are those that gpumc will read from it."""

    def __init__(
        self,
        columns: Iterable[Cells],
        decimal: str | None,
        order: str | None,
        today: datetime.date | None,
    ) -> None:
        self.decimal, self.order, self.today = decimal, order, today
        self.seen: set[str] = set()  # the decimal marks that some cell proves, and "thousands"
        for values, _ in () if decimal else columns:
            texts = values[of_type(values, str)] if values.dtype == object else values[:0]
            if "," not in "".join(texts):
                continue
            texts = all_trimmed(texts[where_true(operator.contains, texts, ",")])
            texts = texts[np.fromiter(map(len, texts), int) < 64]
            texts = objects(
                map(
                    str.strip,
                    map(str.replace, texts, *map(itertools.repeat, "\u2212-")),
                    itertools.repeat("()"),
                )
            )
            point, comma = (where_true(_FORMS[mark].fullmatch, texts) for mark in ".,")
            proofs = {"thousands": point & ~comma, ",": comma & ~point}
            self.seen |= {name for name, proved in proofs.items() if proved.any()}

    def plain_numbers(self, cells: Any, kind: Kind) -> tuple[Mask, Floats]:
        """Which cells are numbers that need no more reading, and their values."""
        if cells.dtype != object:
            return np.ones(len(cells), bool), cells.astype(float)
        mark = self.decimal or ("," if self.seen == {","} else "" if "," in self.seen else ".")
        if mark == "." and not kind.textual:
            with contextlib.suppress(TypeError, ValueError):  # unless all are the plainest text
                if _DIGITS.fullmatch("".join(cells)):
                    return np.ones(len(cells), bool), cells.astype(float)
        plain = of_type(cells, float, int, np.integer) & ~of_type(cells, bool, np.timedelta64)
        if mark and not kind.textual:
            text = of_type(cells, str)
            plain[text] = where_true(_PLAIN[mark].fullmatch, cells[text])
            if mark == ",":
                cells, text = cells.copy(), text & plain
                cells[text] = objects(map(str.replace, cells[text], *map(itertools.repeat, ",.")))
        try:
            return plain, cells[plain].astype(float)
        except OverflowError:
            return plain & False, np.zeros(0)

    def plain_lists(self, cells: Any, kind: Kind) -> Any:
        """The cells, with those that are JSON lists of plain numbers read."""
        listed, cells = of_type(cells, str) & (not kind.textual), cells.copy()
        listed[listed] = where_true(_PLAIN_LIST.fullmatch, cells[listed])
        cells[listed] = objects(json.loads(f"[{','.join(cells[listed])}]"))
        return cells

    def value(self, name: str, cell: Any, kind: Kind) -> Any:
        """What the cell holds, for the kind to check."""
        try:
            return self._value(cell, kind, 0)
        except InputError as error:
            raise InputError(f"{name} {error}") from None

    def _value(self, cell: Any, kind: Kind, depth: int) -> Any:
        if kind.textual or type(cell) in (float, int):
            return cell
        if isinstance(cell, datetime.date):
            return self._years(cell, kind)
        if is_list(cell) and depth < 4:
            return [self._value(item, kind, depth + 1) for item in cell]
        if not isinstance(cell, str):
            return float(cell) if type(cell).__name__ == "Decimal" else cell
        text = trimmed(cell)
        if text.startswith("["):
            return self._value(_listed(text), kind, depth)
        if len(text) > 64:
            return text
        if isinstance(kind, Choice):
            word = spelling(text)
            if any(option is True for option in kind.options):
                return _TRUTHS.get(word, text)
            for option in kind.options:
                if isinstance(option, str) and spelling(option) == word:
                    return option
        if readings := _readings(text):
            return self._number(text, readings)
        return self._years(text, kind)

    def _number(self, text: str, readings: dict[str, float]) -> float:
        if self.decimal:
            if self.decimal not in readings:
                raise InputError(
                    f"must be a number with the decimal mark {self.decimal!r}, got {text!r}"
                )
            return readings[self.decimal]
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if "," not in self.seen and ("," not in text or self.seen):
            return readings["."]
        if self.seen == {","} and "," in text:
            return readings[","]
        raise InputError(
            f"is ambiguous: {text!r} could be {readings['.']:g} or {readings[',']:g}; give the "
            "decimal mark with --decimal . or --decimal ,"
        )

    def _years(self, value: Any, kind: Kind) -> Any:
        """Actual/365 Fixed."""
        date = as_date(value, self.order) if kind.dated else None
        if date is None:
            return (
                "continuous" if isinstance(value, str) and value.lower() == "continuous" else value
            )
        if self.today is None:
            raise InputError(f"is a date, {date}, but today's is unknown; give --valuation-date")
        if date < self.today:
            raise InputError(f"must not be before the valuation date, {self.today}, got {date}")
        return (date - self.today).days / 365


def _listed(text: str) -> Any:
    try:
        return parsed_json(text.translate({0x201C: '"', 0x201D: '"'}))
    except ValueError as error:
        raise InputError(
            f"must be a JSON list such as [0.5, 1], got {shown(text)} ({error})"
        ) from None
