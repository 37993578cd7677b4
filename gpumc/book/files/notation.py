"""Reads a cell as a number, a time, a word or a list. What could be read in two ways is refused."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
import functools
import itertools
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumc.arrays import Floats, Mask
from gpumc.book.files.cells import Percent, objects, of_type, spelling, trimmed, where_true
from gpumc.book.files.evidence import Evidence, proved
from gpumc.book.files.numbers import is_dash, looks_listed, readings, typed_list
from gpumc.errors import InputError
from gpumc.terms.annotations import core
from gpumc.terms.calendars import worded
from gpumc.terms.columns import Continuous
from gpumc.terms.dates import as_date, as_tenor, date_in_number, years_between
from gpumc.terms.kinds import TIMES, Choice, Kind, Number, Whole, is_list
from gpumc.terms.resolving import is_time
from gpumc.terms.series import Dates

_DIGITS = re.compile("[-+.0-9eE]*+")
_PLAIN = {
    mark: re.compile(rf"[-+]?(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][-+]?\d{{1,3}})?", re.ASCII)
    for mark in ".,"
}
_JSON_NUMBER = r" *-?(?:0|[1-9][0-9]{0,17})(?:\.[0-9]+)?(?:[eE][-+]?[0-9]{1,3})? *"
_JSON_LIST = rf" *\[{_JSON_NUMBER}(?:,{_JSON_NUMBER})*+\] *"
_PLAIN_LIST = re.compile(rf"{_JSON_LIST}|\[{_JSON_LIST}(?:,{_JSON_LIST})*+\]")
_TRUTHS = dict.fromkeys(["true", "yes", "y", "1"], True) | dict.fromkeys(
    ["false", "no", "n", "0"], False
)
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_SHORT = {"c": "call", "p": "put", "calls": "call", "puts": "put", "ko": "out", "ki": "in"}
_SHORT |= {"knock_out": "out", "knock_in": "in", "float": "floating"}


@dataclasses.dataclass(frozen=True, eq=False)
class Given:
    """A cell whose value has been read already."""

    value: Any


@dataclasses.dataclass(frozen=True)
class Dialect:
    """How one file writes. `tiers` hold its own cells, the other files', and those only carried."""

    tiers: Sequence[Evidence] = ()
    separator: str = ""
    given_mark: str | None = None
    given_order: str | None = None

    @functools.cached_property
    def marks(self) -> tuple[str, str]:
        """The decimal mark by which to read 1.234, and that for 1,234. Empty where unsettled."""
        if self.given_mark:
            return self.given_mark, self.given_mark
        if not self.tiers:
            return ".", ""
        doubtful = self.separator == ";" or (
            self.separator == "\t" and self.tiers[0].shows("dotted dates")
        )
        if not (doubtful or any(tier.has_commas for tier in self.tiers[:2])):
            return ".", ""
        found = proved(self.tiers, ".", ",")
        mark = found[0] if len(found) == 1 else ""
        foreign = self.separator not in (";", "\t", "|") and not self.tiers[0].shows(",")
        return "." if foreign or not (found or doubtful) else mark, mark

    @functools.cached_property
    def order(self) -> str | None:
        found = [self.given_order] if self.given_order else proved(self.tiers, "dmy", "mdy")
        return found[0] if len(found) == 1 else None

    def date(self, value: Any) -> datetime.date | None:
        """The files are searched for the order only if it matters."""
        try:
            return as_date(value, self.given_order)
        except InputError:
            return as_date(value, self.order)


@dataclasses.dataclass(frozen=True)
class Notation:
    """How one column is written. A number with no unit of its own is divided by `per_one`."""

    dialect: Dialect
    today: datetime.date | None
    per_one: float = 1

    def plain_numbers(self, cells: Any, kind: Kind) -> tuple[Mask, Floats]:
        """Which cells are numbers that need no more reading, and their values."""
        plain, numbers = self._plain_numbers(cells, kind)
        return plain, numbers if self.per_one == 1 else self._in_ones(numbers)

    def _plain_numbers(self, cells: Any, kind: Kind) -> tuple[Mask, Floats]:
        if cells.dtype != object:
            return np.ones(len(cells), bool), cells.astype(float)
        mark = self.dialect.marks[0]
        if mark == "." and not kind.textual:
            with contextlib.suppress(TypeError, ValueError):  # unless all are the plainest text
                if _DIGITS.fullmatch("".join(cells)):
                    return np.ones(len(cells), bool), cells.astype(float)
        plain = of_type(cells, float, int, np.integer) & ~of_type(
            cells, bool, np.timedelta64, Percent
        )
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
        if self.per_one != 1:
            return np.full(len(cells), None)
        listed, cells = of_type(cells, str) & (not kind.textual), cells.copy()
        listed[listed] = where_true(_PLAIN_LIST.fullmatch, cells[listed])
        cells[listed] = objects(json.loads(f"[{','.join(cells[listed])}]"))
        return cells

    def value(self, name: str, cell: Any, kind: Kind) -> Any:
        """What the cell holds, for the kind to check."""
        if kind.textual or isinstance(cell, Given):
            return cell.value if isinstance(cell, Given) else cell
        try:
            return self._value(cell, kind, 0, 0)
        except InputError as error:
            raise InputError(f"{name} {error}") from None

    def _value(self, cell: Any, kind: Kind, depth: int, place: int) -> Any:
        """`depth` counts the lists around the cell, and `place` is its index in the innermost."""
        if is_list(cell):
            deeper = (self._value(item, kind, depth + 1, i) for i, item in enumerate(cell))
            return list(deeper) if depth < 4 else cell
        cell = trimmed(cell).translate(_FULL_WIDTH) if isinstance(cell, str) else cell
        if isinstance(cell, str) and cell.startswith("["):
            return self._value(typed_list(cell), kind, depth, place)
        schedule, timed = isinstance(core(kind), Dates) and not depth, is_time(kind, depth, place)
        if schedule and (given := self._worded(cell)) is not None:
            if isinstance(given, Continuous):
                ends = {part: self._value(t, TIMES, 0, 0) for part, t in vars(given).items()}
                return Continuous(**ends)
            return list(map(self._until, given))
        short = not isinstance(cell, str) or len(cell) <= 64
        if short and (timed or schedule) and (years := self._years(cell, schedule)) is not None:
            return [years] if schedule else years
        if isinstance(cell, str):
            found = self._text(cell, kind, timed) if short else cell
            many = (
                found is cell and not depth and not isinstance(core(kind), Number | Whole | Choice)
            )
            entries = typed_list(cell) if many and looks_listed(cell) else ()
            values = self._value(entries, kind, 0, 0) if len(entries) > 1 else [cell]
            return found if any(isinstance(value, str) for value in values) else values
        if type(cell).__name__ == "Decimal" or type(cell) is Percent:
            return float(cell) if type(cell) is Percent else self._in_ones(float(cell))
        plain = isinstance(cell, int | float) and not isinstance(cell, bool)
        return self._number(cell, timed) if plain else cell

    def _worded(self, cell: Any) -> list[Any] | Continuous | None:
        if isinstance(cell, str):
            return worded(cell, self.dialect.date)
        return cell if isinstance(cell, Continuous) else None

    def _text(self, text: str, kind: Kind, timed: bool) -> Any:
        word = spelling(text)
        if isinstance(kind, Choice):
            if any(option is True for option in kind.options):
                return _TRUTHS.get(word, text)
            words = {spelling(option): option for option in kind.options if isinstance(option, str)}
            if found := words.get(word) or words.get(_SHORT.get(word, "")):
                return found
        if is_dash(text):
            return 0.0
        by_mark, suffixed = readings(text)
        if not by_mark:
            return "continuous" if word == "continuous" else text
        number = self._settled(text, by_mark)
        return number if suffixed else self._number(number, timed)

    def _number(self, number: Any, timed: bool) -> Any:
        """A heading's unit is not that of the times in a curve."""
        if timed and abs(number) < 1e15 and (date := date_in_number(number)):
            return self._until(date)
        unscaled = (
            self.per_one == 1 or abs(number) > 1e300 or (timed and self.per_one in (100, 1e4))
        )
        return number if unscaled else self._in_ones(number)

    def _in_ones(self, numbers: Any) -> Any:
        return numbers / self.per_one if self.per_one >= 1 else numbers * round(1 / self.per_one)

    def _settled(self, text: str, by_mark: dict[str, float]) -> float:
        if (given := self.dialect.given_mark) and given not in by_mark:
            raise InputError(f"must be a number with the decimal mark {given!r}, got {text!r}")
        if len(set(by_mark.values())) == 1:
            return next(iter(by_mark.values()))
        if mark := self.dialect.marks["," in text]:
            return by_mark[mark]
        raise InputError(
            f"is ambiguous: {text!r} could be {by_mark['.']:g} or {by_mark[',']:g}; give the "
            "decimal mark with --decimal . or --decimal ,"
        )

    def _years(self, cell: Any, schedule: bool) -> float | None:
        if tenor := as_tenor(cell):
            if schedule:
                raise InputError(
                    f"is ambiguous: {cell!r} could be one date or a frequency; write [{cell}] for "
                    "one date, or else give the count of dates"
                )
            return tenor.years(self.today)
        date = self.dialect.date(cell)
        return None if date is None else self._until(date)

    def _until(self, date: datetime.date) -> float:
        if self.today is None:
            raise InputError(f"is a date, {date}, but today's is unknown; give --valuation-date")
        return years_between(self.today, date)
