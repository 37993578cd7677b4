"""Named shifts of the models' parameters."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpumc import limits
from gpumc.arrays import Floats, Indices, Mask, Ragged, leaders, owners_of, split_by
from gpumc.book.inputs.account import listed
from gpumc.book.inputs.shifts import Shift, read_shifts
from gpumc.book.inputs.vocabulary import columns_of
from gpumc.book.market import Underlyings
from gpumc.book.positions import Book
from gpumc.errors import InputError
from gpumc.market.matrices import CorrelationMatrix
from gpumc.models.model import count_assets, is_per_asset
from gpumc.terms.annotations import core
from gpumc.terms.columns import Column, Knots, Tables
from gpumc.terms.kinds import suggestion
from gpumc.terms.record import fields
from gpumc.terms.stack import Stack

_VOLS = frozenset({"vol", "vols", "implied_vols", "sigma", "alpha", "v0"})


class Move(NamedTuple):
    """What a scenario does to one parameter: x becomes x * factor + term.

    `whole` holds (factor, term) for each list of underlyings in the book, and `each` for each name
    in those lists. A list is `apart` if a shift names one of its several underlyings.
    """

    whole: Floats
    each: Ragged
    apart: Mask


class Scenario(NamedTuple):
    shifts: list[Shift]
    moves: Mapping[str, Move]  # by column


def read_scenarios(book: Book) -> dict[str, Scenario]:
    """Rows of one name make one scenario."""
    if (source := book.tables.sources.get("scenarios")) is None:
        return {}
    try:
        found = read_shifts(source, book.vocabulary, set(book.underlyings.keys), book.account)
    except InputError as error:
        if "scenarios" not in book.tables.found:
            raise
        book.account.warnings.append(f"the sheet of scenarios was not used, since {error}")
        return {}
    if len(found) * book.size > limits.SCENARIO_PRICES or len(found) > limits.SCENARIOS:
        raise InputError(
            f"scenarios must number at most {limits.SCENARIOS:,}, and {limits.SCENARIO_PRICES:,} "
            f"times the rows, got {len(found):,}; split them"
        )
    places = _places_of_each(
        book.underlyings, {s.underlying for each in found.values() for s in each}
    )
    for name, shifts in found.items():
        book.account.warnings += _idle(name, shifts, book, places)
    return {n: Scenario(s, _moves(s, book.underlyings.names, places)) for n, s in found.items()}


def _idle(
    name: str, shifts: list[Shift], book: Book, places: Mapping[str, list[int]]
) -> Iterator[str]:
    """Warnings of the shifts that touch no trade, and of the trades that a shift of vol misses."""
    names, labels = book.underlyings.names, book.underlyings.labels
    owners, aimed, moved = owners_of(names.sizes), *np.zeros((2, book.size), bool)
    for target, column, _, relative in shifts:
        if target is not None and target not in places:
            hint = suggestion(target, itertools.islice(dict.fromkeys(book.underlyings.keys), 20))
            yield f"the scenario {name!r} shifts {target.upper()!r}, which no trade is on; {hint}"
            continue
        on, touched = np.zeros(len(names.sizes), bool), False
        on[slice(None) if target is None else owners[places[target]]] = True
        for rows, trades in book.positions:
            field, hit = _shifted_fields(trades.model.cls).get(column), rows[on[labels[rows]]]
            takes = field is not None and _holds_numbers(trades.model.columns[field])
            touched |= takes and bool(len(hit))
            aimed[hit] |= column in _VOLS
            moved[hit] |= column in _VOLS and takes
        if not touched:
            yield (
                f"in the scenario {name!r}, the shift of {column}{'_relative' * relative} "
                "touches no trade"
            )
    if len(missed := np.flatnonzero(aimed & ~moved)):
        ids = (book.ids.values[row] if book.ids.filled[row] else f"row {row + 1}" for row in missed)
        yield (
            f"the scenario {name!r} shifts a vol, but leaves {listed(ids, len(missed))} unmoved; "
            "shift their model's own parameter too, such as v0, sigma or alpha"
        )


def _places_of_each(underlyings: Underlyings, wanted: set[str | None]) -> dict[str, list[int]]:
    """Where each of the wanted underlyings stands among all the names."""
    keys, places = underlyings.keys, collections.defaultdict(list)
    for place in np.flatnonzero(np.fromiter(map(wanted.__contains__, keys), bool)).tolist():
        places[keys[place]].append(place)
    return places


def _moves(shifts: list[Shift], names: Ragged, places: Mapping[str, list[int]]) -> dict[str, Move]:
    moves, owners = {}, np.arange(len(names.sizes)).repeat(names.sizes)
    for target, column, amount, relative in shifts:
        if column not in moves:
            whole, each = (np.tile([1.0, 0.0], (len(a), 1)) for a in (names.sizes, names.values))
            moves[column] = Move(whole, names._replace(values=each), np.zeros(len(whole), bool))
        named: Any = slice(None) if target is None else places.get(target, [])
        lists, move = slice(None) if target is None else owners[named], moves[column]
        for values, rows in ((move.whole, lists), (move.each.values, named)):
            values[rows] = values[rows] * (1 + amount) if relative else values[rows] + [0, amount]
        move.apart[lists] |= target is not None and names.sizes[lists] > 1
    return moves


def shifted(model: Stack, labels: Indices, scenario: Scenario) -> Iterator[tuple[Indices, Stack]]:
    """The trades that a scenario moves, in stacks that have yet to be checked. `labels` are those
    of the trades' underlyings."""
    taken = _shifted_fields(model.cls)
    moves = {taken[column]: move for column, move in scenario.moves.items() if column in taken}
    moves = {name: move for name, move in moves.items() if _holds_numbers(model.columns[name])}
    touched, assets = np.zeros(model.size, bool), count_assets(model.columns["spot"])
    apart = {}
    for name, move in moves.items():
        apart[name] = move.apart[labels] & is_per_asset(fields(model.cls)[name].kind)
        touched |= apart[name] | (move.whole[labels] != [1, 0]).any(axis=1)
    (moved,) = np.nonzero(touched)
    for alike in split_by(moved * 0, *(mask[moved] for mask in apart.values())):
        part, own = model.take(rows := moved[alike]), labels[moved[alike]]
        changed = dict(part.columns)
        for name, move in moves.items():
            column, kind = changed[name], fields(model.cls)[name].kind
            if apart[name][rows[0]]:
                lists, each = (
                    move.each.take(own),
                    column if type(column) is tuple else [column] * assets,
                )
                places = (lists.starts + np.minimum(i, lists.sizes - 1) for i in range(len(each)))
                changed[name] = tuple(
                    _moved(c, lists.values[p]) for c, p in zip(each, places, strict=True)
                )
            elif isinstance(core(kind), CorrelationMatrix):
                changed[name] = tuple(
                    tuple(x if i == j else _moved(x, move.whole[own]) for j, x in enumerate(row))
                    for i, row in enumerate(column)
                )
            else:
                changed[name] = _moved(column, move.whole[own])
        yield rows, Stack(model.cls, len(rows), changed)


def _shifted_fields(cls: type[Any]) -> Mapping[str, str]:
    """The field that each column shifts. Under a fitted model, a shift of vol moves the quotes."""
    taken = columns_of(cls)
    return {"vol": "implied_vols", **taken} if "implied_vols" in taken else taken


def _holds_numbers(column: Column) -> bool:
    if type(column) is tuple:
        return any(map(_holds_numbers, column))
    return isinstance(column, np.ndarray | Knots | Tables)


def _moved(column: Column, by: Floats) -> Column:
    """By (factor, term) for each trade. Curves and grids move in parallel."""
    if type(column) is np.ndarray:
        return column * by[:, 0] + by[:, 1]
    if type(column) is tuple:
        return tuple(_moved(part, by) for part in column)
    if not isinstance(column, Knots | Tables):
        return column
    lists = column.values  # which trades share, and go on sharing if they move alike
    same = leaders(np.column_stack([lists.starts, lists.sizes, by]))
    kept, which = np.unique(same, return_inverse=True)
    values = _moved(lists.take(kept).flat(), by[kept].repeat(lists.sizes[kept], axis=0))
    return column._replace(values=Ragged.of(values, lists.sizes[kept]).take(which))
