"""Turns a book's rows into products, models and options."""

from __future__ import annotations

import dataclasses
import datetime
import functools
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple

from gpumc import limits
from gpumc.book.market import Market
from gpumc.book.notation import Notation, as_date
from gpumc.book.reading import read_table
from gpumc.book.table import Row, Table, spelling, trimmed
from gpumc.book.text import parsed_json
from gpumc.book.vocabulary import OWN_COLUMNS, ROW_OPTIONS, Vocabulary, columns_of, resembled
from gpumc.errors import InputError
from gpumc.estimators.options import Opaque, Options
from gpumc.models.model import Model
from gpumc.products.product import Product
from gpumc.terms.kinds import Kind, Number, is_list, items, shown
from gpumc.terms.record import fields


class BookOptions(Options):
    market: Annotated[Any, Opaque()] = None
    scenarios: Annotated[Any, Opaque()] = None
    valuation_date: Annotated[Any, Opaque()] = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    classes: Annotated[Any, Opaque()] = ()
    convergence: bool = False


class Position(NamedTuple):
    product: Product
    model: Model
    options: Options
    underlyings: tuple[str, ...]


class Entry(NamedTuple):
    """One row: its position, or else why it is refused."""

    number: int
    id: Any
    quantity: float | None
    carried: Mapping[str, Any]
    position: Position | InputError


def located(number: int, error: InputError, vocabulary: Vocabulary) -> str:
    """As in "row 2, vol: must not be negative, got -0.2"."""
    first, _, rest = str(error).partition(" ")
    field = re.sub(r"\[.*|:", "", first)
    if field in vocabulary.parameters or field in OWN_COLUMNS or first.endswith(":"):
        return f"row {number}, {first.rstrip(':')}: {rest}"
    return f"row {number}: {error}"


class Book:
    """The rows, and all that is needed to read one."""

    def __init__(self, source: Any, options: BookOptions) -> None:
        self.options, self.today = options, _valuation_date(options)
        self.vocabulary = Vocabulary(items("classes", options.classes, limits.TERMS, "[MyProduct]"))
        self.digests: list[str] = []
        self.table, self.notation = self.read(source, "book", "product")
        self.market = None
        if options.market is not None:
            market = self.read(options.market, "market", "underlying")
            self.market = Market(*market, self.vocabulary.parameters)
        self._options = functools.lru_cache(256)(
            lambda own: dataclasses.replace(options, **dict(own)) if own else options
        )

    def read(self, source: Any, role: str, key: str) -> tuple[Table, Notation]:
        """One of the run's tables, and how it writes its numbers. Its digest is kept."""
        table = read_table(source, role, key, self.options.encoding)
        self.digests.append(table.digest)
        read = {*self.vocabulary.parameters, "quantity", *ROW_OPTIONS}
        cells = (
            c
            for row in table.rows
            for n, c in row.cells.items()
            if spelling(n).removesuffix("_relative") in read
        )
        return table, Notation(cells, self.options.decimal, self.options.date_order, self.today)

    def entry(self, number: int, row: Row) -> Entry:
        cells = {spelling(name): cell for name, cell in row.cells.items()}
        known = self.vocabulary.parameters
        carried = {
            n: trimmed(c) if isinstance(c, str) else c
            for n, c in row.cells.items()
            if (s := spelling(n)) == "underlying" or (s not in known and s not in OWN_COLUMNS)
        }
        name, quantity = cells.get("id", str(number)), None
        try:
            if row.problem or len(cells) < len(row.cells):
                raise InputError(
                    row.problem or "two of its fields differ only in spelling; remove one"
                )
            quantity = Number().check(
                "quantity", self.notation.value("quantity", cells.get("quantity", 1.0), Kind())
            )
            position: Position | InputError = self._position(cells)
        except InputError as error:
            position = error
        return Entry(
            number, trimmed(name) if isinstance(name, str) else name, quantity, carried, position
        )

    def _position(self, cells: dict[str, Any]) -> Position:
        names = _underlyings(cells.get("underlying"))
        product = self.vocabulary.named("product", cells.get("product"))
        model = self.vocabulary.named(
            "model", cells.get("model") or (self.market and self.market.model_name(names))
        )
        self._refuse_strays(cells, product, model)
        terms, market = (self._values(cells, cls, columns_of(cls)) for cls in (product, model))
        if self.market and names:
            market |= self.market.values(names, model, market)
        own = self._values(cells, Options, {name: name for name in ROW_OPTIONS})
        own = {name: fields(Options)[name].kind.check(name, value) for name, value in own.items()}
        return Position(product(**terms), model(**market), self._options(tuple(own.items())), names)

    def _values(
        self, cells: dict[str, Any], cls: type[Any], columns: Mapping[str, str]
    ) -> dict[str, Any]:
        known = fields(cls)
        return {
            n: self.notation.value(n, cells[c], known[n].kind)
            for c, n in columns.items()
            if c in cells
        }

    def _refuse_strays(
        self, cells: dict[str, Any], product: type[Product], model: type[Model]
    ) -> None:
        """A cell that was meant to change the price must never be ignored."""
        for column, cell in cells.items():
            if (
                column in columns_of(product)
                or column in columns_of(model)
                or column in OWN_COLUMNS
            ):
                continue
            if isinstance(cell, float) and cell != cell:
                continue
            near = resembled(column, product, model)
            if near and (near[1] or near[0] not in cells):
                raise InputError(
                    f"{column}: is unknown; did you mean {near[0]!r}? If not, rename the column"
                )
            if column in self.vocabulary.parameters:
                takers = f"{spelling(product.__name__)} nor {spelling(model.__name__)}"
                raise InputError(
                    f"{column}: is used by neither {takers}, got {shown(cell)}; clear the "
                    "cell, or rename the column"
                )


def _underlyings(cell: Any) -> tuple[str, ...]:
    if isinstance(cell, str) and trimmed(cell).startswith("["):
        try:
            cell = parsed_json(cell)
        except ValueError:
            raise InputError(
                f'underlying must be a name or a list such as ["A", "B"], got {shown(cell)}'
            ) from None
    names: Sequence[Any] = (
        ()
        if cell is None
        else items("underlying", cell, limits.ASSETS)
        if is_list(cell)
        else [cell]
    )
    return tuple(trimmed(str(name)) for name in names)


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
