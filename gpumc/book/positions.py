"""Turns a book's columns into stacks of products and models, and says why any row is refused."""

from __future__ import annotations

import datetime
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np

from gpumc import limits
from gpumc.arrays import Floats, Indices, split_by
from gpumc.book.fields import BLANK, Field, read_field, read_numbers
from gpumc.book.files.cells import Cells, distinct, objects, spelling
from gpumc.book.files.notation import Notation, as_date
from gpumc.book.files.reading import read_table
from gpumc.book.files.table import Table
from gpumc.book.market import Market, Underlyings
from gpumc.book.vocabulary import OWN_COLUMNS, ROW_OPTIONS, Vocabulary, columns_of, resembled
from gpumc.errors import InputError
from gpumc.terms.kinds import Number, items, shown
from gpumc.terms.record import checked_defaults, fields
from gpumc.terms.stack import Stack, made_by_their_class
from gpumc.valuation.options import Opaque, Options, Targets
from gpumc.valuation.setting import Trades


class BookOptions(Options):
    market: Annotated[Any, Opaque()] = None
    scenarios: Annotated[Any, Opaque()] = None
    valuation_date: Annotated[Any, Opaque()] = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    classes: Annotated[Any, Opaque()] = ()
    convergence: bool = False


class Positions(NamedTuple):
    """The trades of one structure, and their rows in the book."""

    rows: Indices
    trades: Trades

    def take(self, chosen: Indices) -> Positions:
        return Positions(self.rows[chosen], self.trades.take(chosen))


def located(row: int, message: str, vocabulary: Vocabulary) -> str:
    """As in "row 2, vol: must not be negative, got -0.2"."""
    first, _, rest = message.partition(" ")
    field = re.sub(r"\[.*|:", "", first)
    if field in vocabulary.parameters or field in OWN_COLUMNS or first.endswith(":"):
        return f"row {row + 1}, {first.rstrip(':')}: {rest}"
    return f"row {row + 1}: {message}"


class Book:
    """A book that has been read and checked. Each row is among the `positions` or the `errors`."""

    def __init__(self, source: Any, options: BookOptions) -> None:
        self.options, self.today = options, _valuation_date(options)
        self.vocabulary = Vocabulary(items("classes", options.classes, limits.TERMS, "[MyProduct]"))
        self.digests: list[str] = []
        table, self._notation = self.read(source, "book", "product")
        self.size, (self._columns, problems) = table.size, table.spelt
        self.errors, self._sound = dict[int, str](), np.ones(table.size, bool)
        self._refuse(None, problems)
        self.ids, self.carried = self._cells("id"), self._carried(table)
        self.quantities = self._numbers("quantity", Number(), 1)
        self.quantities[list(problems)] = np.nan
        self.underlyings = Underlyings.read(self._cells("underlying"))
        self._refuse(None, self.underlyings.errors)
        self._market = None
        if options.market is not None:
            market = self.read(options.market, "market", "underlying")
            self._market = Market(*market, self.vocabulary.parameters, self.underlyings)
        self.positions = list(self._positions())
        del self._columns

    def read(self, source: Any, role: str, key: str) -> tuple[Table, Notation]:
        """One of the run's tables, and how it writes its numbers. Its digest is kept."""
        table, digest = read_table(source, role, key, self.options.encoding)
        self.digests.append(digest)
        read = {*self.vocabulary.parameters, "quantity", *ROW_OPTIONS}
        cells = (c for n, c in table.spelt[0].items() if n.removesuffix("_relative") in read)
        return table, Notation(cells, self.options.decimal, self.options.date_order, self.today)

    def _cells(self, name: str) -> Cells:
        return self._columns.get(name) or Cells.blank(self.size)

    def _carried(self, table: Table) -> dict[str, Cells]:
        read = {*self.vocabulary.parameters, *OWN_COLUMNS} - {"underlying"}
        return {
            n: c for n, c in table.columns.items() if spelling(n) not in read and c.filled.any()
        }

    def _refuse(self, rows: Indices | None, errors: Mapping[int, str]) -> None:
        """`errors` are by place among `rows`, or by row. A row keeps its first error."""
        refused = list(errors) if rows is None else rows[list(errors)].tolist()
        self.errors = (
            dict(zip(refused, errors.values(), strict=True)) | self.errors
            if errors
            else self.errors
        )
        self._sound[refused] = False

    def _numbers(self, name: str, kind: Any, default: float) -> Floats:
        numbers, errors = read_numbers(name, self._cells(name), kind, self._notation, default)
        self._refuse(None, errors)
        return numbers

    def _classes(self, role: str, cells: Cells) -> tuple[list[type[Any]], Indices]:
        """The classes that a column names, and which of them each row has."""
        values = cells.or_none()
        (chosen, which), classes = distinct(values), dict[type[Any], int]()
        codes, messages = np.full(len(chosen), -1), objects(itertools.repeat("", len(chosen)))
        for label, cell in enumerate(values[chosen]):
            try:
                codes[label] = classes.setdefault(self.vocabulary.named(role, cell), len(classes))
            except InputError as error:
                messages[label] = str(error)
        unknown = np.flatnonzero(codes[which] < 0)
        self._refuse(unknown, dict(enumerate(messages[which[unknown]])))
        return list(classes), codes[which]

    def _positions(self) -> Iterator[Positions]:
        products, product_codes = self._classes("product", self._cells("product"))
        named = self._cells("model")
        if self._market:
            self._refuse(None, self._market.missing())
            values, filled = self._market.models()
            named = Cells(np.where(named.filled, named.values, values), named.filled | filled)
        models, model_codes = self._classes("model", named)
        own = (
            self._numbers(name, fields(Options)[name].kind, getattr(self.options, name) or 0)
            for name in ROW_OPTIONS
        )
        targets = Targets(np.nan_to_num(next(own)).astype(int), *own)
        sound = np.flatnonzero(self._sound)
        for alike in split_by(product_codes[sound], model_codes[sound]):
            rows = sound[alike]
            product, model = products[product_codes[rows[0]]], models[model_codes[rows[0]]]
            self._refuse_strays(rows, product, model)
            for chosen, terms, market in self._stacks(rows, product, model):
                yield Positions(chosen, Trades(terms, market, targets.take(chosen)))

    def _stacks(
        self, rows: Indices, product: type[Any], model: type[Any]
    ) -> Iterator[tuple[Indices, Stack, Stack]]:
        terms, market = self._fields(rows, product, None), self._fields(rows, model, self._market)
        sound = np.flatnonzero(self._sound[rows])
        for alike in split_by(*(f.codes[sound] for f in (*terms.values(), *market.values()))):
            chosen = sound[alike]
            stacks = (
                Stack(cls, len(chosen), {name: f.column(chosen) for name, f in read.items()})
                for cls, read in ((product, terms), (model, market))
            )
            parts, errors = made_by_their_class(*stacks)
            self._refuse(rows[chosen], errors)
            yield from ((rows[chosen[kept]], one, other) for kept, (one, other) in parts)

    def _fields(self, rows: Indices, cls: type[Any], market: Market | None) -> dict[str, Field]:
        labels, defaults, found = self.underlyings.labels[rows], checked_defaults(cls), {}
        if market:
            self._refuse(rows, market.misspelt(cls, labels))
        for name, (kind, _) in fields(cls).items():
            cells = self._columns.get(column := spelling(name))
            field = (
                read_field(name, cells.take(rows), kind, self._notation)
                if cells
                else Field(len(rows))
            )
            if market:
                market.fill(field, cls, column, labels)
            blank = np.flatnonzero(field.codes == BLANK)
            if name in defaults:
                field.add(blank, kind.column(defaults[name]), 1, 0)
            else:
                field.refuse(blank, f"{name} is missing; {cls.__name__} needs it")
            self._refuse(rows, field.errors)
            found[name] = field
        return found

    def _refuse_strays(self, rows: Indices, product: type[Any], model: type[Any]) -> None:
        """A cell that was meant to change the price must never be ignored."""
        for column, cells in self._columns.items():
            if column in (*columns_of(product), *columns_of(model), *OWN_COLUMNS):
                continue
            near = resembled(column, product, model)
            if not near and column not in self.vocabulary.parameters:
                continue
            stray = rows[cells.take(rows).without_nan().filled]
            if near:
                meant = stray if near[1] else stray[~self._cells(near[0]).filled[stray]]
                message = (
                    f"{column}: is unknown; did you mean {near[0]!r}? If not, rename the column"
                )
                self._refuse(None, dict.fromkeys(meant.tolist(), message))
            if column in self.vocabulary.parameters:
                takers = f"{spelling(product.__name__)} nor {spelling(model.__name__)}"
                start, end = (
                    f"{column}: is used by neither {takers}, got ",
                    "; clear the cell, or rename the column",
                )
                self._refuse(
                    None, {row: start + shown(cells.values[row]) + end for row in stray.tolist()}
                )


def _valuation_date(options: BookOptions) -> datetime.date | None:
    given = options.valuation_date
    try:
        date = (
            as_date(given, options.date_order) if isinstance(given, str | datetime.date) else None
        )
    except InputError as error:
        raise InputError(f"valuation_date {error}") from None
    if date is None and given is not None:
        raise InputError(f"valuation_date must be a date such as 2027-03-04, got {shown(given)}")
    return date
