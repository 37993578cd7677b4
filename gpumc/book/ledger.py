"""The trades of a priced book, kept as columns. A `TradeResult` is made when it is asked for."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpumc.arrays import Floats, split_by
from gpumc.book.files.cells import Cells, objects
from gpumc.book.portions import Priced
from gpumc.book.totals import shared_freedom
from gpumc.results import Result, measures_of
from gpumc.statistics.intervals import Estimate, estimate, half_widths


@dataclass(frozen=True, slots=True)
class TradeResult:
    """One priced row of a book.

    Attributes:
        id, quantity: Those of the row.
        result: The price and the Greeks per unit, or None if the row was refused.
        error: Why the row was refused, and how to repair it.
        columns: The row's cells that gpumc does not read.
        pnl: The change per unit in each scenario, or None where the shifted trade was refused.

    >>> book = gm.price_book("examples/book.csv", paths=2**13)
    >>> book.trades[0].id
    'call'
    """

    id: Any
    quantity: float | None
    result: Result | None
    error: str | None
    columns: Mapping[str, Any]
    pnl: Mapping[str, Estimate | None]


class Ledger(Sequence[TradeResult]):
    """It behaves as a list that cannot be changed."""

    def __init__(
        self,
        ids: Cells,
        quantities: Floats,
        carried: Mapping[str, Cells],
        batches: Sequence[Priced],
        errors: Mapping[int, str],
    ) -> None:
        self._ids, self._quantities, self._carried = ids, quantities, carried
        self._batches, self.errors = batches, errors
        self._homes = np.zeros((len(quantities), 2), np.int32)  # each row's batch, and its place
        for number, batch in enumerate(batches):
            self._homes[batch.rows, 0], self._homes[batch.rows, 1] = number, range(len(batch.rows))

    def __len__(self) -> int:
        return len(self._quantities)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self._trade(row) for row in range(len(self))[index]]
        return self._trade(range(len(self))[operator.index(index)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ledger | list) and list(self) == list(other)

    def __add__(self, other: Sequence[TradeResult]) -> list[TradeResult]:
        return [*self, *other]

    def __radd__(self, other: Sequence[TradeResult]) -> list[TradeResult]:
        return [*other, *self]

    def __repr__(self) -> str:
        return repr(self[:]) if len(self) <= 20 else f"<{len(self):,} trades>"

    @functools.cached_property
    def ids(self) -> Any:
        """By default a row's number."""
        ids, blank = self._ids.shown(), np.flatnonzero(~self._ids.filled)
        ids[blank] = objects(map(str, (blank + 1).tolist()))
        return ids

    @functools.cached_property
    def carried(self) -> dict[str, Any]:
        """The cells that gpumc does not read, with None for a blank."""
        return {name: cells.shown() for name, cells in self._carried.items()}

    def noted(self, text: str) -> int:
        """How many trades have a note that starts so."""
        notes = (note for batch in self._batches for note in batch.results.own_notes.values())
        return sum(map(str.startswith, notes, itertools.repeat(text)))

    def bounds(self, side: int) -> int:
        """How many prices are those of the holder's (1) or the issuer's (-1) rule for exercise."""
        early = (batch for batch in self._batches if batch.results.method.exercise == side)
        return sum(len(batch.rows) - len(batch.results.errors) for batch in early)

    def _trade(self, row: int) -> TradeResult:
        carried = {n: cells[row] for n, cells in self.carried.items() if cells[row] is not None}
        quantity = None if np.isnan(self._quantities[row]) else float(self._quantities[row])
        if row in self.errors:
            return TradeResult(self.ids[row], quantity, None, self.errors[row], carried, {})
        number, place = self._homes[row].tolist()
        batch = self._batches[number]
        confidence, result = (
            batch.results.method.confidence,
            batch.results.result(place, batch.seconds),
        )
        freedom = shared_freedom(batch.results.freedom[place])
        pnl = {
            name: None
            if row in change.errors
            else estimate(*change.pnl[place], confidence, freedom)  # type: ignore[call-arg]
            for name, change in batch.changes.items()
        }
        return TradeResult(self.ids[row], quantity, result, None, carried, pnl)

    def columns(self) -> dict[str, Any]:
        """What is written of the results. A blank is NaN in an array of floats, and else None."""
        found: dict[str, Any] = {}
        for batch in self._batches:
            for name, values in _batch_columns(batch):
                plain = values.ndim == 1 and values.dtype.kind == "f"
                if name not in found:
                    found[name] = np.full(len(self), np.nan if plain else None)
                if not plain and found[name].dtype != object:
                    found[name] = Cells(found[name], np.isfinite(found[name])).or_none()
                found[name][batch.rows] = values if plain else objects(values.tolist())
        for column in found.values():
            column[list(self.errors)] = None if column.dtype == object else np.nan
        errors = np.full(len(self), None)
        errors[list(self.errors)] = objects(self.errors.values())
        return found | {"id": self.ids, "quantity": self._quantities, "error": errors}


def _batch_columns(batch: Priced) -> Iterator[tuple[str, Any]]:
    results = batch.results
    prices, stderrs = results.values[:, 0], results.stderrs[:, 0]
    half = half_widths(stderrs, results.method.confidence, results.freedom)
    yield from {"price": prices, "stderr": stderrs, "paths": results.paths}.items()
    yield from {"ci_low": prices - half, "ci_high": prices + half}.items()
    for name, _, places in results.method.greeks:
        yield name, results.values.take(places, axis=1)
        yield f"{name}_stderr", results.stderrs.take(places, axis=1)
    pairs = {"upper_bound": results.duals, "bias": results.biases}
    if results.method.exercise < 0 and results.duals is not None:
        pairs |= {"upper_bound": np.column_stack([prices, stderrs]), "lower_bound": results.duals}
    for name, pair in (pairs | {f"pnl_{n}": c.pnl for n, c in batch.changes.items()}).items():
        if pair is not None:
            yield from {name: pair[:, 0] + 0.0, f"{name}_stderr": pair[:, 1]}.items()
    methods, notes, warnings = np.full((3, len(prices)), None)
    rounded = np.where(results.asked > 0, results.asked != results.paths, 0) * results.asked
    steps = results.steps * (not results.method.exact)
    fits, seen = np.zeros(len(prices), int), dict[str, int]()
    fits[list(results.own_notes)] = list(
        map(seen.setdefault, results.own_notes.values(), itertools.count(1))
    )
    for rows in split_by(*results.choices(), rounded, steps, fits):
        methods[rows] = "+".join([results.sampler(rows[0]), *results.variance_reduction(rows[0])])
        notes[rows] = "; ".join(results.notes(rows[0])) or None
    warnings[list(results.warnings)] = objects(map("; ".join, results.warnings.values()))
    yield from {"method": methods, "notes": notes, "warning": warnings}.items()


def columns_of_trades(trades: Sequence[TradeResult]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The results' columns and the carried ones. The trades may also be a plain list, as they are
    in a result that the caller has filtered, or has kept from an earlier release."""
    if isinstance(trades, Ledger):
        return trades.columns(), trades.carried
    own, carried = (
        {name: objects(row.get(name) for row in rows) for name in {n: 0 for r in rows for n in r}}
        for rows in (list(map(_cells_of, trades)), [trade.columns for trade in trades])
    )
    return own, carried


def _cells_of(trade: TradeResult) -> dict[str, Any]:
    row = {"id": trade.id, "quantity": trade.quantity, "error": trade.error}
    if result := trade.result:
        row |= interval_cells("price", result.price, result) | {"paths": result.paths}
        row |= measure_cells(measures_of(result) | {f"pnl_{n}": e for n, e in trade.pnl.items()})
        row["method"] = "+".join([result.sampler, *result.variance_reduction])
        row["notes"], row["warning"] = (
            "; ".join(t) or None for t in (result.notes, result.warnings)
        )
    return row


def interval_cells(name: str, value: Any, found: Any) -> dict[str, Any]:
    """A value under a name, with the error bar of `found` if there is one."""
    stderr, (low, high) = (found.stderr, found.ci) if found else (None, (None, None))
    return {name: value, "stderr": stderr, "ci_low": low, "ci_high": high}


def measure_cells(estimates: Mapping[str, Estimate | None]) -> dict[str, Any]:
    """Each estimate's value and standard error."""
    pairs = ((name, found) for name, found in estimates.items() if found)
    return {
        key: part
        for name, e in pairs
        for key, part in ((name, e.value), (f"{name}_stderr", e.stderr))
    }
