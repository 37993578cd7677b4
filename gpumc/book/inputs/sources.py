"""Gives the columns of a run's tables gpumc's names, and settles how they are written."""

from __future__ import annotations

import datetime
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Set
from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import some
from gpumc.book.files.cells import Cells, objects, of_type, spelling, trimmed
from gpumc.book.files.evidence import Evidence
from gpumc.book.files.notation import Dialect, Notation
from gpumc.book.files.numbers import is_dash, readings
from gpumc.book.files.table import Table, Wanted
from gpumc.book.inputs.account import Account
from gpumc.book.inputs.headings import Heading, Headings, may_bear_on_the_price
from gpumc.book.inputs.stray_rows import without_stray_rows
from gpumc.errors import InputError

SIGNS = dict.fromkeys(["buy", "b", "bought", "long", "l", "+", "1", "+1", "1.0", "purchase"], 1)
SIGNS |= dict.fromkeys(["sell", "s", "sold", "short", "_", "_1", "_1.0", "sale", "write"], -1)
SIGNS |= {"written": -1, "sell_short": -1, "short_sell": -1}
_SIDES = frozenset({"c", "p", "call", "put", "calls", "puts"})
_MISSING = frozenset({"NaN", "nan", "NAN", "NaT", "<NA>", "NA", "NULL", "null", "None"})
_WORDS = frozenset({"id", "underlying", "scenario"})  # in which any word is a name
_NUMBERS = frozenset({"quantity", "multiplier", "spot", "vol", "rate", "dividend_yield", "cash"})
_CONTAINERS = frozenset({"market", "market_data", "marketdata", "terms", "parameters", "params"})
_CONTAINERS |= {"model_parameters", "model_params", "contract", "option", "position", "details"}


class Role(NamedTuple):
    """One of the tables that a run takes."""

    name: str
    key: str
    headings: Headings
    is_entry: Callable[[Any], bool] | None = None

    def wanted(self, sheet: str | None = None) -> Wanted:
        return Wanted(self.name, self.key, self.headings.meaning, sheet)


class Source:
    """A table's `columns` under gpumc's names. `theirs` has the heading of each that was renamed,
    and `others` the columns that are not read."""

    dialect: Dialect
    today: datetime.date | None = None

    def __init__(self, table: Table, role: Role, account: Account) -> None:
        self.role, self._headings = role.name, role.headings
        keys = [name for name in table.columns if role.headings.meaning(name) == role.key]
        key = min(keys, key=lambda name: spelling(name) != role.key, default=None)
        self.table, units = without_stray_rows(table, key, role.is_entry)
        if not self.table.size:
            raise InputError(f"{role.name}: it has no rows, but for totals or notes")
        self.size, self.problems = self.table.size, dict(self.table.problems)
        self.columns: dict[str, Cells] = {}
        self.theirs: dict[str, str] = {}
        self.others: dict[str, Cells] = {}
        self._units: dict[str, float] = {}
        given = dict(self.table.columns) | dict(_nested(self.table.columns))
        found = {name: self._heading(name, cells) for name, cells in given.items()}
        for name in sorted(given, key=lambda name: self._rank(name, found[name])):
            if not self._take(name, given[name], found[name], units.get(name, 1)):
                self.others |= {name: given[name]} if name in table.columns else {}
        self.others = {n: c for n in table.columns if (c := self.others.get(n)) and some(c.filled)}
        account.remarks += [f"{role.name}: {note}" for note in self.table.notes]
        account.warnings += [f"{role.name}: {text}" for text in self.table.warnings]
        others = {t: n for n, t in self.theirs.items() if (spelling(t), n) != ("date", "time")}
        account.renamed[role.name] = {t: n for t, n in others.items() if not self.settled(t)}
        account.carried[role.name] = [name for name in self.others if not self.settled(name)]

    def settled(self, heading: str) -> bool:
        """Whether the caller said what to do with it."""
        return spelling(heading) in self._headings.given

    def cells(self, name: str) -> Cells:
        return self.columns.get(name) or Cells.blank(self.size)

    def notation(self, name: str) -> Notation:
        return Notation(self.dialect, self.today, self._units.get(name, 1))

    def telling(self, read: Set[str]) -> list[str]:
        """The headings of the unread columns that look as if they bear on the price."""
        return [
            name
            for name, cells in self.others.items()
            if not self.settled(name)
            and self._headings.meaning(name) not in read
            and (may_bear_on_the_price(name, read) or self._holds_terms(cells, read))
        ]

    def _holds_terms(self, cells: Cells, read: Set[str]) -> bool:
        """A column of buys and sells, or of objects with known fields, does whatever its name."""
        first = _sample(cells)
        if all(isinstance(cell, dict) for cell in first):
            names = {self._headings.meaning(str(name)) for cell in first for name in cell}
            return bool(names - {None, "theta", "rho", "id", "type"} - set(read))
        words = {spelling(str(cell)[:20]) for cell in first}
        return (
            "side" not in read and words <= SIGNS.keys() and bool(words & {"sell", "short", "sold"})
        )

    def _rank(self, name: str, heading: Heading | None) -> int:
        return 0 if self.settled(name) else 1 if heading and heading.exact else 2

    def _heading(self, name: str, cells: Cells) -> Heading | None:
        """Another name counts only if the cells are of the field's kind."""
        found = self._headings.read(
            name.rpartition("/")[2] if name not in self.table.columns else name
        )
        if found and name not in self.table.columns:
            found = found._replace(exact=False)
        if found is None or self.settled(name) or not (first := _sample(cells)):
            return found if found and (found.exact or self.settled(name)) else None
        words = {spelling(str(cell)[:20]) for cell in first}
        if found.name == "side" or (
            spelling(name) == "position" and words <= SIGNS.keys() - {"1", "_1", "1.0", "_1.0"}
        ):
            if words <= _SIDES:
                return Heading("type")
            return found._replace(name="side") if words & SIGNS.keys() else None
        if (
            found.name == "foreign_rate"
            and self.role in ("book", "market")
            and "fx_vol" not in map(self._headings.meaning, self.table.columns)
        ):
            return Heading("dividend_yield", found.per_one)  # as in Garman and Kohlhagen's formula
        if found.exact:
            return found
        if found.name in _NUMBERS and not any(map(_is_numeric, first)):
            return None
        if found.name == "type" and not words & _SIDES:
            return None
        if (
            found.name == "dividend_yield"
            and spelling(name) in ("div", "dividend")
            and not all(map(_is_a_yield, first))
        ):
            raise InputError(
                f"{self.role}: {name!r} could be a yield or cash; settle it with --column "
                f"'{name}=dividend_yield' or '{name}=dividends', or ignore it with --column "
                f"'{name}='"
            )
        return found

    def _take(self, name: str, cells: Cells, heading: Heading | None, unit: float) -> bool:
        """Another name yields to the field's own."""
        if heading is None:
            return False
        ours, unit = heading.name, heading.per_one if heading.per_one != 1 else unit
        cells = cells if ours in _WORDS else cells.without(_MISSING)
        if (earlier := self.columns.get(ours)) is None:
            self.columns[ours], self._units[ours] = cells, unit
            self.theirs |= {} if heading.exact or ours == spelling(name) else {ours: name}
            return True
        clash, rival = earlier.filled & cells.filled, self.theirs.get(ours)
        if rival is None and not heading.exact and self.table.typed and some(earlier.filled):
            return False
        if rival is not None and (self.settled(rival) or ours in _WORDS or ours == "product"):
            return False
        if rival is not None and (some(clash) or unit != self._units[ours]):
            if all(earlier.values[clash] == cells.values[clash]) and unit == self._units[ours]:
                return False
            raise InputError(
                f"{self.role}: both {rival!r} and {name!r} could be the {ours}; choose with "
                f"--column '{rival}={ours}' or --column '{name}={ours}'"
            )
        if (
            not heading.exact
            and (some(clash) or unit != self._units[ours])
            and some(earlier.filled)
        ):
            return False
        for row in np.flatnonzero(clash).tolist():
            self.problems.setdefault(row, "two of its fields differ only in spelling; remove one")
        values = np.where(cells.filled, cells.values, earlier.values)
        self.columns[ours], self._units[ours] = Cells(values, cells.filled | earlier.filled), unit
        self.theirs |= {} if heading.exact else {ours: name}
        return True

    def rows(self) -> Iterator[tuple[dict[str, Any], str]]:
        """For a small table: each row's cells that are not blank, and its problem if it has one."""
        listed = {n: (c.values.tolist(), c.filled.tolist()) for n, c in self.columns.items()}
        for row in range(self.size):
            cells = {name: values[row] for name, (values, filled) in listed.items() if filled[row]}
            yield cells, self.problems.get(row, "")


def settle_dialects(sources: list[Source], mark: str | None, order: str | None) -> None:
    """A file's own cells speak first, then the other files', and last the columns that none
    reads."""
    read = [[c for name, c in s.columns.items() if name not in _WORDS] for s in sources]
    unread = Evidence(cells for source in sources for cells in source.others.values())
    for source, own in zip(sources, read, strict=True):
        others = Evidence(cells for columns in read if columns is not own for cells in columns)
        source.dialect = Dialect(
            (Evidence(own), others, unread), source.table.separator, mark, order
        )


def _nested(columns: Mapping[str, Cells]) -> Iterator[tuple[str, Cells]]:
    """The fields of objects such as "market", as more columns."""
    for name, cells in columns.items():
        if spelling(name) in _CONTAINERS and cells.values.dtype == object:
            inner = np.where(of_type(cells.values, dict), cells.values, objects([{}]))
            for field in dict.fromkeys(itertools.chain.from_iterable(inner)):
                values = objects(map(dict.get, inner, itertools.repeat(field)), len(inner))
                yield f"{name}/{field}", Cells.of(values).without_nan()


def _sample(cells: Cells) -> list[Any]:
    found: list[Any] = cells.values[np.flatnonzero(cells.filled)[:32]].tolist()
    return found


def _is_numeric(cell: Any) -> bool:
    if not isinstance(cell, str):
        return not isinstance(cell, dict | bool | datetime.date)
    text = trimmed(cell)
    return (
        bool(re.match(r"\[|\W{0,2}\d", text)) or is_dash(text) or bool(readings(text[:64]).by_mark)
    )


def _is_a_yield(cell: Any) -> bool:
    numbers = readings(trimmed(str(cell))[:64]).by_mark.values()
    return is_dash(str(cell)) or (bool(numbers) and min(map(abs, numbers)) <= 0.15)
