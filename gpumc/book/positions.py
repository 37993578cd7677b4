"""Turns a book's columns into stacks of products and models, and says why any row is refused."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import Floats, Indices, split_by
from gpumc.book.files.cells import Cells, distinct, objects, spelling
from gpumc.book.inputs.account import listed
from gpumc.book.inputs.fields import BLANK, Field, read_field, read_numbers
from gpumc.book.inputs.long_tables import EVERY
from gpumc.book.inputs.scrutiny import DASHES, Strays, levels_in_percent, remark_on
from gpumc.book.inputs.sizes import sizes_of
from gpumc.book.inputs.tables import BookOptions, Tables
from gpumc.book.inputs.vocabulary import OWN_COLUMNS, ROW_OPTIONS, Vocabulary
from gpumc.book.market import Market, Underlyings
from gpumc.errors import InputError
from gpumc.market.history import History
from gpumc.models.model import Model, count_assets
from gpumc.terms.record import checked_defaults, fields
from gpumc.terms.stack import Stack, made_by_their_class
from gpumc.valuation.options import Options, Targets
from gpumc.valuation.setting import Trades

MARKET_INPUTS = "rate", "dividend_yield"  # whose defaults a run reports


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
        self.options, self.tables = options, Tables(source, options)
        self.vocabulary, self.account = self.tables.vocabulary, self.tables.account
        self._source = book = self.tables.sources.pop("book")
        self.size, self.errors, self._sound = book.size, dict[int, str](), np.ones(book.size, bool)
        self._refuse(None, book.problems)
        self.ids, self._strays = book.cells("id"), Strays(book, self.vocabulary, self.account)
        self.quantities, errors = sizes_of(book, self.vocabulary.parameters)
        self._refuse(None, errors)
        self.quantities[list(book.problems)] = np.nan
        if "quantity" in book.columns and (
            blank := np.count_nonzero(~book.cells("quantity").filled)
        ):
            self.account.remarks.append(f"book: {blank:,} trades have no quantity, and count as 1")
        self.underlyings = Underlyings.read(book.cells("underlying"))
        self._refuse(None, self.underlyings.errors)
        self._market = None
        if (market := self.tables.sources.get("market")) or self.tables.long:
            self._market = Market(
                market, self.tables.long, self.underlyings, "market" in self.tables.found
            )
        self.positions = list(self._positions())
        if self.tables.series and len(bare := self.underlyings.names.values[self._series < 0]):
            self.account.remarks.append(
                f"fixings: there are none for {listed(list(dict.fromkeys(bare)))}, whose trades "
                "count as new unless they list a past date"
            )
        self.carried = self._strays.carried()
        remark_on(book, self.account)
        if self._market:
            self._market.account_for(self.account)
        del self._source, self._strays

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
        numbers, errors = read_numbers(
            name, self._source.cells(name), kind, self._source.notation(name), default
        )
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
        products, product_codes = self._classes("product", self._source.cells("product"))
        named = self._source.cells("model")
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
            self._refuse(None, self._strays.errors(rows, product, model))
            for chosen, terms, market in self._stacks(rows, product, model):
                yield Positions(
                    chosen,
                    Trades(
                        terms, market, targets.take(chosen), history=self._history(chosen, market)
                    ),
                )

    @functools.cached_property
    def _series(self) -> Indices:
        """Beside the underlyings' names."""
        known = self.tables.series
        return np.fromiter(
            map(known.get, self.underlyings.keys, itertools.repeat(known.get(EVERY, -1))), int
        )

    def _history(self, rows: Indices, model: Stack) -> History | None:
        """A trade has the fixings of its underlyings, if it names one for each asset."""
        if not self.tables.is_dated:
            return None
        assets, own = (
            count_assets(model.columns["spot"]),
            self.underlyings.names.take(self.underlyings.labels[rows]),
        )
        series = np.full(
            (len(rows), assets), self.tables.series.get(EVERY, -1) if assets == 1 else -1
        )
        names, named = (
            np.full(series.shape, "an underlying that the row does not name", object),
            own.sizes == assets,
        )
        places = own.starts[named, None] + np.arange(assets)
        series[named], names[named] = self._series[places], own.values[places]
        return self.tables.history._replace(series=series, names=names, shared=True)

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
            terms_, market_ = stacks
            self._refuse(
                rows[chosen], levels_in_percent(self._source, rows[chosen], terms_, market_)
            )
            parts, errors = made_by_their_class(terms_, market_)
            self._refuse(rows[chosen], errors)
            for kept, (one, other) in parts:
                if len(good := np.flatnonzero(self._sound[rows[chosen[kept]]])):
                    yield rows[chosen[kept[good]]], one.take(good), other.take(good)

    def _fields(self, rows: Indices, cls: type[Any], market: Market | None) -> dict[str, Field]:
        labels, defaults, found = self.underlyings.labels[rows], checked_defaults(cls), {}
        if market:
            self._refuse(rows, market.misspelt(cls, labels))
        for name, (kind, _) in fields(cls).items():
            field, cells = Field(len(rows)), self._source.columns.get(column := spelling(name))
            if cells:
                optional = name in defaults and defaults[name] in (None, ())
                cells = cells.take(rows).without(DASHES if optional else frozenset())
                field = read_field(name, cells, kind, self._source.notation(column))
            if market:
                market.fill(field, cls, column, labels)
            blank = np.flatnonzero(field.codes == BLANK)
            if name in MARKET_INPUTS and defaults.get(name) == 0 and issubclass(cls, Model):
                self.account.defaults[name] += len(blank)
            if name in defaults:
                field.add(blank, kind.column(defaults[name]), 1, 0)
            else:
                field.refuse(blank, f"{name} is missing; {cls.__name__} needs it")
            self._refuse(rows, field.errors)
            found[name] = field
        return found
