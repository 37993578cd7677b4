"""Looks for cells of a book that were meant to change a price, and would not, or not as meant."""

from __future__ import annotations

import collections
from typing import Any

import numpy as np

from gpumc.arrays import Indices, some
from gpumc.book.files.cells import Cells, of_type, spelling, where_true
from gpumc.book.inputs.account import Account, listed
from gpumc.book.inputs.sources import Source
from gpumc.book.inputs.vocabulary import (
    LATER,
    OWN_COLUMNS,
    REPORTED,
    SIZING,
    Vocabulary,
    columns_of,
    resembled,
)
from gpumc.terms.kinds import shown
from gpumc.terms.stack import Stack, is_built_in

DASHES = frozenset({"-", "--", "\u2013", "\u2014"})
_NOT_APPLICABLE = DASHES | {"n/a", "N/A", "n.a."}
_LEVELS = "strike", "lower_barrier", "upper_barrier", "running_extremum"
_REPAIR = "map it with --column '{0}=FIELD', or ignore it with --column '{0}='"


class Strays:
    """The cells of a book that the classes of their rows do not take."""

    def __init__(self, book: Source, vocabulary: Vocabulary, account: Account) -> None:
        self._book, self._vocabulary, self._account = book, vocabulary, account
        self._unused = collections.defaultdict[str, set[str]](set)  # by column, the classes' names
        self._used: set[str] = set()
        self._telling = book.telling(book.columns.keys())
        self._disagreeing: set[str] = set()

    def errors(self, rows: Indices, product: type[Any], model: type[Any]) -> dict[int, str]:
        """By row, for some rows that have these classes."""
        book, found = self._book, dict[int, str]()
        taken = {*columns_of(product), *columns_of(model)}
        for heading, cells in book.others.items():
            filled = rows[cells.filled[rows]]
            if not book.settled(heading) and (near := resembled(spelling(heading), product, model)):
                message = (
                    f"{spelling(heading)}: is unknown; did you mean {near!r}? If so, give --column "
                    f"'{heading}={near}', and if not, --column '{heading}='"
                )
                found = dict.fromkeys(filled.tolist(), message) | found
            if heading in self._telling and not _names_the_product(cells.values[filled], product):
                self._disagreeing.add(heading)
        for column, cells in book.columns.items():
            if column in taken and some(cells.filled[rows]):
                self._used.add(column)
            if column in (*taken, *OWN_COLUMNS, *SIZING):
                continue
            stray = rows[cells.take(rows).without(_NOT_APPLICABLE).filled]
            if column in book.theirs or column in REPORTED or column in LATER:
                self._unused[column] |= {spelling(product.__name__)} if len(stray) else set()
                continue
            takers = f"{spelling(product.__name__)} nor {spelling(model.__name__)}"
            fix = "clear the cell, or rename the column"
            fix = (
                "give the size as quantity, with --column notional=quantity"
                if column == "notional"
                else fix
            )
            for row in stray.tolist():
                message = (
                    f"{column}: is used by neither {takers}, got {shown(cells.values[row])}; {fix}"
                )
                found.setdefault(row, message)
        return found

    def carried(self) -> dict[str, Cells]:
        """The columns that go to the output as they are. It also accounts for them."""
        book, account = self._book, self._account
        headings = {spelling(name): name for name in book.table.columns} | book.theirs
        for column, products in self._unused.items():
            if products and column not in self._used and not book.settled(headings[column]):
                account.renamed["book"].pop(headings[column], None)
                account.carried["book"].append(headings[column])
            if products and (column not in REPORTED or column in self._used):
                account.warnings.append(
                    f"the column {headings[column]!r} is only carried on the "
                    f"{listed(sorted(products))} "
                    f"trades whose classes take no {column}"
                )
        account.warnings += [
            f"the column {name!r} is only carried, but looks as if it bears on the price; "
            + _REPAIR.format(name)
            for name in self._telling
            if name in self._disagreeing
        ]
        kept = {headings[column] for column, products in self._unused.items() if products}
        kept |= {
            *book.others,
            *book.theirs.values(),
            *(headings.get(name, "") for name in ("underlying", *SIZING)),
        }
        return {n: c for n, c in book.table.columns.items() if n in kept and some(c.filled)}


def _names_the_product(cells: Any, product: type[Any]) -> bool:
    """As a style of European does, on a European. Empty columns and zeros say nothing either."""
    own = spelling(product.__name__)
    early = "exercise" in columns_of(product) or own == "american"
    agreeing = {
        own,
        own[0],
        "0",
        "0.0",
        "no",
        "none",
        "false",
        *(() if early else ("european", "e")),
    }
    return set(map(spelling, set(map(str, cells[:10_000])))) <= agreeing


def levels_in_percent(book: Source, rows: Indices, product: Stack, model: Stack) -> dict[int, str]:
    """By place among `rows`. A level is a price, so a percentage is right only if the spot is 1."""
    spots, found = model.columns["spot"], dict[int, str]()
    if (
        type(spots) is not np.ndarray
        or not is_built_in(product.cls)
        or "weights" in product.columns
    ):
        return found
    for name in _LEVELS:
        if type(levels := product.columns.get(name)) is np.ndarray and name in book.columns:
            percent = book.cells(name).take(rows).percentages() | (
                book.notation(name).per_one == 100
            )
            percent |= (levels < 3) & (levels > 0) & (spots > 10) & (not book.table.formats_known)
            for place in np.flatnonzero(percent & (spots != 1)).tolist():
                found[place] = (
                    f"{name} must be a price, got {100 * levels[place]:g}%; for that share of the "
                    f"spot, write {levels[place] * spots[place]:.10g}"
                )
    return found


def remark_on(book: Source, account: Account) -> None:
    """What is priced as it stands, but may not have been meant."""
    ids = book.cells("id")
    names = ids.values[ids.filled].tolist()
    if set(map(type, names)) <= {str, int} and len(set(names)) < len(names):
        twice = [name for name, count in collections.Counter(names).items() if count > 1]
        account.remarks.append(f"book: several trades have the id {listed(twice)}")
    first = next((cells.values for cells in book.table.columns.values()), np.empty(0))
    if first.dtype == object and book.table.typed:
        marked = np.count_nonzero(where_true(str.startswith, first[of_type(first, str)], "#"))
        if 0 < marked < book.size:
            account.warnings.append(f"{marked:,} rows start with #, and are priced like the others")
