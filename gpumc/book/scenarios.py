"""Named shifts of the models' parameters."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from gpumc import limits
from gpumc.book.entries import Book, Position
from gpumc.book.market import is_per_asset, underlying_key
from gpumc.book.table import spelling, trimmed
from gpumc.book.vocabulary import columns_of
from gpumc.errors import InputError
from gpumc.models.curve import Curve
from gpumc.models.model import Model
from gpumc.sampling.matrices import CorrelationMatrix
from gpumc.terms.annotations import core
from gpumc.terms.kinds import Kind, Number, Pairs, suggestion
from gpumc.terms.record import fields


class Shift(NamedTuple):
    underlying: str | None  # None for all
    column: str
    amount: float
    relative: bool

    def applied(self, value: Any) -> Any:
        return value * (1 + self.amount) if self.relative else value + self.amount


def read_scenarios(book: Book) -> dict[str, list[Shift]]:
    """Rows of one name make one scenario."""
    if book.options.scenarios is None:
        return {}
    table, notation = book.read(book.options.scenarios, "scenarios", "scenario")
    known = sorted(
        {column for cls in book.vocabulary.classes["model"].values() for column in columns_of(cls)}
    )
    found: dict[str, list[Shift]] = {}
    for number, row in enumerate(table.rows, 1):
        cells = {spelling(name): cell for name, cell in row.cells.items()}
        try:
            if row.problem or "scenario" not in cells:
                raise InputError(row.problem or "scenario is missing; name it")
            shifts = found.setdefault(trimmed(str(cells.pop("scenario"))), [])
            target = underlying_key(cells.pop("underlying")) if "underlying" in cells else None
            for name, cell in cells.items():
                if (column := name.removesuffix("_relative")) not in known:
                    if isinstance(notation.value(name, cell, Kind()), str):
                        continue  # a remark
                    raise InputError(
                        f"{name} is not a model's parameter; {suggestion(column, known)}"
                    )
                if name == "spot" and "%" in str(cell):
                    raise InputError(
                        f"spot is added to the spot, got {cell!r}; name the column spot_relative"
                    )
                amount = Number().check(name, notation.value(name, cell, Kind()))
                shifts.append(Shift(target, column, amount, name != column))
        except InputError as error:
            raise InputError(f"scenarios row {number}: {error}") from None
    if len(found) * len(book.table.rows) > limits.SCENARIO_PRICES or len(found) > limits.SCENARIOS:
        raise InputError(
            f"scenarios must number at most {limits.SCENARIOS:,}, and {limits.SCENARIO_PRICES:,} "
            f"times the rows, got {len(found):,}; split them"
        )
    return found


def shifted(position: Position, shifts: list[Shift]) -> Model:
    """The same object, if no shift touches it."""
    model = position.model
    changes: dict[str, Any] = {}
    names = [underlying_key(name) for name in position.underlyings]
    for shift in shifts:
        name = columns_of(type(model)).get(shift.column)
        if name is None or shift.underlying not in (None, *names) or not shift.amount:
            continue
        kind, value = fields(type(model))[name].kind, changes.get(name, getattr(model, name))
        if shift.underlying is not None and len(names) > 1 and is_per_asset(kind):
            each = zip(names, model._each(value), strict=False)
            changes[name] = tuple(
                _moved(v, kind, shift) if n == shift.underlying else v for n, v in each
            )
        else:
            changes[name] = _moved(value, kind, shift)
    return dataclasses.replace(model, **changes) if changes else model


def _moved(value: Any, kind: Kind, shift: Shift) -> Any:
    """Curves, grids and correlations move in parallel."""
    move = shift.applied
    if isinstance(value, float | np.ndarray):
        return move(value)
    if not isinstance(value, tuple):
        return value
    if isinstance(core(kind), CorrelationMatrix):
        return tuple(
            tuple(x if i == j else move(x) for j, x in enumerate(row))
            for i, row in enumerate(value)
        )
    if isinstance(value, Curve) or isinstance(core(kind), Pairs):
        return Curve((time, move(amount)) for time, amount in value)
    return tuple(_moved(item, kind, shift) for item in value)
