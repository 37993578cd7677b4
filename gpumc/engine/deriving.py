"""Works out a fitted model's tables, once for each distinct underlying among a stack's trades."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from gpumc.arrays import Indices, Ragged, leaders
from gpumc.errors import InputError, RowsRefusedError
from gpumc.market.surfaces.derived import Derived, Simulator
from gpumc.market.surfaces.quotes import Values
from gpumc.models.fitted import derive
from gpumc.models.model import per_asset_fields
from gpumc.terms.columns import Column, Knots, Tables, value_of
from gpumc.terms.record import hashable
from gpumc.terms.stack import Stack

KEPT = 256  # fits, so that the trades of a book, and calls that repeat a model, share them
# A fit may need paths, which need tables in turn, so `particles` enters itself here.
SIMULATOR: list[Simulator] = []
_fits: dict[Hashable, Derived] = {}
_lock = threading.RLock()


def own_column(model: Stack, name: str, asset: int) -> Column:
    """A field's column for one asset."""
    column = model.columns[name]
    listed = type(column) is tuple and column and name in per_asset_fields(model.cls)
    return column[asset] if listed else column


def fit_of(cls: type[Any], values: Values) -> Derived:
    """The same object for the same values."""
    key: Any = cls, *map(hashable, values.values())
    with _lock, np.errstate(all="ignore"):
        found = _fits.pop(key, None) or derive(cls, values, *SIMULATOR)
        _fits[key] = found
        if len(_fits) > KEPT:
            del _fits[next(iter(_fits))]
    return found


def fits_of(model: Stack, asset: int) -> tuple[list[Derived], Indices]:
    """The distinct fits of one asset, and which of them each trade has."""
    if asset not in model.derived:
        columns = {name: own_column(model, name, asset) for name in model.cls.inputs}
        keys = [np.zeros(model.size), *(key for c in columns.values() for key in _keys(c))]
        rows, which = np.unique(leaders(np.column_stack(keys)), return_inverse=True)
        fits, refused = [], dict[int, str]()
        for number, row in enumerate(rows.tolist()):
            try:
                fits.append(fit_of(model.cls, {n: value_of(c, row) for n, c in columns.items()}))
            except InputError as error:
                refused |= dict.fromkeys(np.flatnonzero(which == number).tolist(), str(error))
        if refused:
            raise RowsRefusedError(refused)
        model.derived[asset] = fits, which
    found: tuple[list[Derived], Indices] = model.derived[asset]
    return found


def derived_table(model: Stack, asset: int, name: Hashable) -> Ragged:
    if (asset, name) not in model.derived:
        fits, which = fits_of(model, asset)
        with np.errstate(all="ignore"):
            model.derived[asset, name] = Ragged.from_lists([fit.table(name) for fit in fits]).take(
                which
            )
    found: Ragged = model.derived[asset, name]
    return found


def _keys(column: Column) -> Iterator[Any]:
    """Trades that share a table point at the same entries."""
    if isinstance(column, np.ndarray):
        yield column
    elif isinstance(column, Knots | Tables):
        yield from (key for part in column for key in (part.starts, part.sizes))
