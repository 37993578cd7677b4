"""The options of a book's run, and all of its tables, read."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from gpumc import limits
from gpumc.book.files.cells import spelling, trimmed
from gpumc.book.files.reading import read_table
from gpumc.book.files.workbooks import workbook_table
from gpumc.book.inputs.account import Account
from gpumc.book.inputs.headings import Headings
from gpumc.book.inputs.long_tables import LAYOUTS, fixings_of, market_of
from gpumc.book.inputs.sources import Role, Source, settle_dialects
from gpumc.book.inputs.vocabulary import OWN_COLUMNS, SIZING, Vocabulary
from gpumc.errors import InputError
from gpumc.market.history import history_of
from gpumc.terms.dates import date_in_number
from gpumc.terms.kinds import Kind, items, shown, suggestion
from gpumc.valuation.options import Opaque, Options


class _Renames(Kind):
    def check(self, name: str, value: Any) -> dict[str, str | None]:
        given = {} if value is None else value
        if not isinstance(given, Mapping) or not all(
            isinstance(v, str | None) for v in given.values()
        ):
            raise InputError(f"{name} must be a dict such as {{'Px': 'spot'}}, got {shown(value)}")
        ignoring = None, "", "-", "ignore"
        return {str(t): None if ours in ignoring else spelling(ours) for t, ours in given.items()}


class BookOptions(Options):
    market: Annotated[Any, Opaque()] = None
    scenarios: Annotated[Any, Opaque()] = None
    valuation_date: Annotated[Any, Opaque()] = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    classes: Annotated[Any, Opaque()] = ()
    convergence: bool = False
    columns: Annotated[Any, _Renames()] = None
    sheet: str | None = None
    strict: bool = False
    surfaces: Annotated[Any, Opaque()] = None
    curves: Annotated[Any, Opaque()] = None
    dividends: Annotated[Any, Opaque()] = None
    fixings: Annotated[Any, Opaque()] = None
    cashflows: bool = False


TABLES = "market", "scenarios", *LAYOUTS  # the options that name one


class Tables:
    """`sources` has the book and each other table by its role. Those that were `found` on other
    sheets of the book's workbook were not asked for."""

    def __init__(self, book: Any, options: BookOptions) -> None:
        self.account, self.found = Account(), set[str]()
        self.vocabulary = Vocabulary(items("classes", options.classes, limits.TERMS, "[MyProduct]"))
        first, *others = roles = self._roles(options.columns)
        read = read_table(book, first.wanted(options.sheet), options.encoding)
        self.sources, self.digests = (
            {"book": Source(read.table, first, self.account)},
            [read.digest],
        )
        for role in others:
            if (given := getattr(options, role.name)) is not None:
                table, digest, _ = read_table(given, role.wanted(), options.encoding)
                self.sources[role.name] = Source(table, role, self.account)
                self.digests.append(digest)
            elif read.workbook and role.name not in LAYOUTS:
                self._look_beside(read.workbook, role)
        self._check_renames(options.columns, {name for r in roles for name in r.headings.names})
        settle_dialects(list(self.sources.values()), options.decimal, options.date_order)
        self.today = self._valuation_date(options.valuation_date)
        for source in self.sources.values():
            source.today = self.today
        fixings = self.sources.pop("fixings", None)
        self.series, self.history = (
            fixings_of(fixings) if fixings else ({}, history_of([], self.today))
        )
        self.is_dated = bool(fixings or self.today)
        self.long = [market_of(self.sources[r], self.account) for r in LAYOUTS if r in self.sources]

    def _roles(self, given: Mapping[str, str | None]) -> list[Role]:
        models, is_product = self.vocabulary.model_parameters, self.vocabulary.is_product
        shifts = {*models, *(f"{name}_relative" for name in models)}
        names = {
            "book": {*self.vocabulary.parameters, *OWN_COLUMNS, *SIZING},
            "market": {*models, "underlying", "model", "product", "scenario"},
            "scenarios": {*shifts, "underlying", "scenario", "product"},
        }
        keys = {"book": "product", "market": "underlying", "scenarios": "scenario"}
        long = [
            Role(role, key, Headings(role, {key, "underlying", "product", *others}, given, usual))
            for role, (key, others, usual) in LAYOUTS.items()
        ]
        short = [
            Role(
                role,
                keys[role],
                Headings(role, known, given),
                is_product if role == "book" else None,
            )
            for role, known in names.items()
        ]
        return short + long

    def _look_beside(self, workbook: bytes, role: Role) -> None:
        if role.key == "underlying" and role.key not in self.sources["book"].columns:
            return
        try:
            if table := workbook_table(workbook, role.wanted(), unasked=True):
                self.sources[role.name] = Source(table, role, self.account)
                self.found.add(role.name)
        except InputError as error:
            self.account.warnings.append(f"no sheet was used as the {role.name}, since {error}")

    def _check_renames(self, given: Mapping[str, str | None], known: set[str]) -> None:
        headings = [name for source in self.sources.values() for name in source.table.columns]
        for theirs, ours in given.items():
            if spelling(theirs) not in map(spelling, headings):
                hint = suggestion(theirs, headings[:50])
                raise InputError(f"--column: no table has a column {shown(theirs)}; {hint}")
            if ours is not None and ours not in known:
                raise InputError(
                    f"--column: {ours!r} is unknown; {suggestion(ours, sorted(known))}"
                )

    def _valuation_date(self, given: Any) -> datetime.date | None:
        try:
            date = self.sources["book"].dialect.date(
                trimmed(given) if type(given) is str else given
            )
            date = date or (date_in_number(given) if type(given) is int else None)
        except InputError as error:
            raise InputError(f"valuation_date {error}") from None
        if date is None and given is not None:
            raise InputError(
                f"valuation_date must be a date such as 2027-03-04, got {shown(given)}"
            )
        return date
