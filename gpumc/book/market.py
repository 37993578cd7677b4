"""The underlyings of a book's rows, and market data that is joined on them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpumc import limits
from gpumc.arrays import Indices, Ragged, split_by
from gpumc.book.files.cells import (
    Cells,
    all_trimmed,
    distinct,
    name_in,
    objects,
    of_type,
    spelling,
    where_true,
)
from gpumc.book.files.notation import Dialect, Given, Notation
from gpumc.book.files.numbers import typed_list
from gpumc.book.inputs.account import Account, listed
from gpumc.book.inputs.fields import BLANK, REFUSED, Field, read_field
from gpumc.book.inputs.long_tables import EVERY, LongMarket
from gpumc.book.inputs.scrutiny import DASHES
from gpumc.book.inputs.sources import Source
from gpumc.book.inputs.vocabulary import columns_of, resembled
from gpumc.errors import InputError
from gpumc.models.model import Model, is_per_asset
from gpumc.terms import columns
from gpumc.terms.kinds import Kind, is_list, items, shown, suggestion
from gpumc.terms.record import fields
from gpumc.terms.stack import labels_of

_PLAIN = Notation(Dialect(), None)


class Underlyings(NamedTuple):
    """Row i of a book has the list of `names` numbered `labels[i]`, unless it has an error."""

    labels: Indices
    names: Ragged
    errors: dict[int, str]

    @classmethod
    def read(cls, cells: Cells) -> Underlyings:
        values = cells.shown()
        chosen, labels = distinct(values)
        found, errors = objects(zip(values[chosen]), len(chosen)), dict[int, str]()
        single = of_type(values[chosen], str)
        single[single] = ~where_true(str.startswith, values[chosen][single], "[")
        single[single] = ~where_true(str.endswith, values[chosen][single], ".0")
        for label in np.flatnonzero(~single).tolist():
            try:
                found[label] = _names(values[chosen[label]])
            except InputError as error:
                found[label] = ()
                errors |= dict.fromkeys(np.flatnonzero(labels == label).tolist(), str(error))
        sizes = np.fromiter(map(len, found), int, len(found))
        names = list(itertools.chain.from_iterable(found))
        spelt = objects(
            map(dict[str, str]().setdefault, map(str.casefold, names), names)
        )  # as each first is
        return cls(labels, Ragged.of(spelt, sizes), errors)

    @property
    def keys(self) -> Any:
        """Beside the values of `names`."""
        return objects(map(str.casefold, self.names.values))


def _names(cell: Any) -> tuple[str, ...]:
    if isinstance(cell, str) and cell.startswith("["):
        try:
            cell = typed_list(cell)
        except InputError:
            raise InputError(
                f'underlying must be a name or a list such as ["A", "B"], got {shown(cell)}'
            ) from None
    names: Sequence[Any] = () if cell is None else [cell]
    names = items("underlying", cell, limits.ASSETS) if is_list(cell) else names
    return tuple(map(name_in, names))


class Market:
    """A row may hold the parameters of several models. A trade takes those that it leaves blank."""

    def __init__(
        self,
        source: Source | None,
        long: Sequence[LongMarket],
        underlyings: Underlyings,
        unasked: bool,
    ) -> None:
        """A market that was found `unasked` need not have every underlying."""
        self._source, self.underlyings = source, underlyings
        self._fields, self._used = dict[tuple[str, Kind], Field](), set[str]()
        self._keys = _row_of_each(source.cells("underlying"), source.problems) if source else {}
        self._long, self._replaced = _merged(long), set[str]()
        self.columns = self._with_long_tables(
            dict(source.columns) if source else {}, unasked or not source
        )
        found = np.fromiter(map(self._keys.get, underlyings.keys, itertools.repeat(-1)), int)
        self.rows = underlyings.names._replace(values=found)  # of the market, for each label
        if unasked:
            self.rows = self.rows._replace(
                sizes=self.rows.sizes * (self.rows.reduce(np.minimum, 0) >= 0)
            )

    def _with_long_tables(self, columns: dict[str, Cells], open_: bool) -> dict[str, Cells]:
        """What they give takes the place of a cell. An `open_` market gains the book's
        underlyings."""
        named = [name for name in self._long if name != EVERY]
        named += [*self.underlyings.keys] if open_ and EVERY in self._long else []
        fresh = [name for name in dict.fromkeys(named) if name not in self._keys]
        self._keys |= zip(fresh, itertools.count(len(self._keys)))
        self.size = len(self._keys)
        if not self._long:
            return columns
        given = ["underlying", "model", *(name for own in self._long.values() for name in own)]
        found = {name: np.full(self.size, None) for name in (*columns, *given)}
        for name, cells in columns.items():
            found[name][: len(cells.values)] = cells.or_none()
        found["underlying"][self.size - len(fresh) :] = fresh
        for key, row in self._keys.items():
            for name, value in (self._long.get(EVERY, {}) | self._long.get(key, {})).items():
                self._replaced |= {name} if found[name][row] is not None else set()
                found[name][row] = Given(value)
                if name == "implied_vols" and found["model"][row] is None:
                    found["model"][row] = "dupire"
        return {name: Cells.of(values) for name, values in found.items()}

    def account_for(self, account: Account) -> None:
        """What of the market no trade uses."""
        names = np.delete(
            self.columns["underlying"].shown(), self.rows.values[self.rows.values >= 0]
        )
        for name in sorted(self._replaced):
            account.remarks.append(f"market: {name} is taken from the table that gives it in full")
        unused = (
            {name for own in self._long.values() for name in own}
            - self._used
            - {"expiries", "strikes"}
        )
        if unused and self._used:
            account.warnings.append(
                f"no trade uses the {listed(sorted(unused))} from the tables, since the trades "
                "give their own, or their models take none"
            )
        if not self._used:
            why = (
                "give all their inputs"
                if len(names) < self.size
                else "name none of its underlyings"
            )
            account.warnings.append(f"no trade uses the market, since the trades {why}")
        elif len(names):
            account.remarks.append(f"market: no trade is on {listed(names, len(names))}")
        account.warnings += [
            f"the market's column {name!r} is not used, but looks as if it bears on prices; map it "
            f"with --column '{name}=FIELD', or ignore it with --column '{name}='"
            for name in (self._source.telling(self.columns.keys()) if self._source else ())
        ]

    def missing(self) -> dict[int, str]:
        """The errors of the book's rows that name an underlying which the market lacks."""
        labels, lacking = self.underlyings.labels, self.rows.reduce(np.minimum, 0) < 0
        messages = {}
        for label in np.flatnonzero(lacking).tolist():
            name = self.underlyings.names.row(label)[self.rows.row(label).argmin()]
            hint = suggestion(name, itertools.islice(self._keys, 20))
            messages[label] = f"underlying is not in the market, got {shown(name)}; {hint}"
        return {row: messages[labels[row]] for row in np.flatnonzero(lacking[labels]).tolist()}

    def models(self) -> Cells:
        """For each row of the book, the model of its first underlying."""
        rows = self.rows.take(self.underlyings.labels)
        first = np.where(rows.sizes > 0, np.append(rows.values, -1)[rows.starts], -1)
        values, filled = self.columns.get("model", Cells.blank(self.size)).take(first)
        return Cells(values, filled & (first >= 0))

    def misspelt(self, cls: type[Model], labels: Indices) -> dict[int, str]:
        """The errors of the trades whose market rows fill a column that looks like a parameter."""
        rows, errors = self.rows.take(labels), dict[int, str]()
        for column, cells in self._source.others.items() if self._source else ():
            near = (
                None
                if self._source and self._source.settled(column)
                else resembled(spelling(column), cls)
            )
            if near in columns_of(cls):
                hit = rows._replace(
                    values=1.0 * np.append(cells.filled, np.zeros(self.size))[rows.values]
                )
                message = f"{spelling(column)} is unknown in the market; did you mean {near!r}?"
                errors |= dict.fromkeys(np.flatnonzero(hit.reduce(np.maximum, 0)).tolist(), message)
        return errors

    def fill(self, field: Field, cls: type[Model], column: str, labels: Indices) -> None:
        """Fills the blank rows of a field of some trades, whose underlyings have these labels."""
        if column not in self.columns:
            return
        kind, default = fields(cls)[name := columns_of(cls)[column]]
        if (name, kind) not in self._fields:
            cells = self.columns[column].without(DASHES if default in (None, ()) else frozenset())
            read = read_field(
                f"{name} (in the market)",
                cells,
                kind,
                self._source.notation(column) if self._source else _PLAIN,
            )
            self._fields[name, kind] = read
        blank = np.flatnonzero((field.codes == BLANK) & (self.rows.sizes[labels] > 0))
        self._used |= {column} if len(blank) else set()
        for alike in split_by(self.rows.sizes[labels[blank]]):
            rows, own = blank[alike], self._fields[name, kind]
            theirs = self.rows.take(labels[rows]).flat().reshape(len(rows), -1)
            if theirs.shape[1] == 1:
                field.fill_from(rows, own, theirs[:, 0])
            else:
                self._fill_several(field, rows, theirs, labels, (name, kind, default))

    def _fill_several(
        self,
        field: Field,
        rows: Indices,
        theirs: Indices,
        labels: Indices,
        what: tuple[str, Kind, Any],
    ) -> None:
        """For trades on the market's rows `theirs` [trade, asset]."""
        name, kind, default = what
        own = Field(self.size)
        own.fill_from(every := np.arange(self.size), self._fields[name, kind], every)
        given = (own.codes[theirs] != BLANK).any(axis=1)
        if isinstance(default, float) or (default in (None, ()) and is_per_asset(kind)):
            own.add(own.codes == BLANK, kind.column(default), 1, 0)
        rows, theirs, codes = rows[given], theirs[given], own.codes[theirs[given]]
        bad = (codes == REFUSED).any(axis=1)
        field.fill_from(rows[bad], own, theirs[bad, codes[bad].argmin(axis=1)])
        rows, theirs, codes = rows[~bad], theirs[~bad], codes[~bad]
        if not is_per_asset(kind):
            same = _identities(own)[theirs]
            wrong = (same != same[:, :1]).any(axis=1)
            field.fill_from(rows[~wrong], own, theirs[~wrong, 0])
            problem = "{} differs among {} in the market; give it in the book"
        else:
            lists = [
                c
                for c in np.unique(codes[codes >= 0])
                if type(own.whole(c)) is tuple and own.whole(c)
            ]
            wrong = ((codes == BLANK) | np.isin(codes, lists)).any(axis=1)
            for alike in split_by(*codes[~wrong].T):
                each = tuple(map(own.column, theirs[~wrong][alike].T))
                field.add(rows[~wrong][alike], each, len(alike), np.arange(len(alike)))
            problem = "{} is missing in the market for some of {}, or is a list there"
        for row in rows[wrong].tolist():
            names = self.underlyings.names.row(labels[row]).tolist()
            field.refuse(np.array([row]), problem.format(name, names))


def _merged(tables: Sequence[LongMarket]) -> LongMarket:
    found: LongMarket = {}
    for name, fields_ in (pair for table in tables for pair in table.items()):
        found.setdefault(name.casefold(), {}).update(fields_)
    return found


def _identities(field: Field) -> Indices:
    """A number for each row, which rows with equal values share."""
    found = field.codes.copy()
    for code in np.unique(field.codes[field.codes >= 0]).tolist():
        column = field.column(rows := np.flatnonzero(field.codes == code))
        if type(column) is np.ndarray:
            labels: Indices = np.unique(column, return_inverse=True)[1]
        else:
            values = (columns.value_of(column, row) for row in range(len(rows)))
            labels = labels_of(v.tobytes() if isinstance(v, np.ndarray) else v for v in values)
        found[rows] = code * len(found) + labels
    return found


def _row_of_each(names: Cells, problems: dict[int, str]) -> dict[str, int]:
    for row in sorted([*problems, *np.flatnonzero(~names.filled)[:1].tolist()])[:1]:
        raise InputError(f"market row {row + 1}: {problems.get(row, 'underlying is missing')}")
    values = names.values.astype(object)
    other = ~of_type(values, str)
    other[~other] = where_true(str.endswith, values[~other], ".0")
    values[other] = objects(map(name_in, values[other]))
    keys = list(map(str.casefold, all_trimmed(values)))
    rows: dict[str, int] = {}
    first = np.fromiter(map(rows.setdefault, keys, itertools.count()), int)
    for row in np.flatnonzero(first != np.arange(len(keys)))[:1].tolist():
        raise InputError(f"market row {row + 1}: {shown(values[row])} appears twice; remove one")
    return rows
