"""A book's expected payments, as a long table."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpumc.book.files.cells import objects
from gpumc.book.ledger import Ledger
from gpumc.book.portions import portions
from gpumc.book.positions import Book, Positions
from gpumc.engine.runners import Runner
from gpumc.terms.dates import date_at
from gpumc.valuation.cashflows import MEASURES, expected_flows
from gpumc.valuation.setting import in_batches


def flow_table(book: Book, ledger: Ledger, runner: Runner) -> tuple[dict[str, Any], list[str]]:
    """The columns, with a row for each date of each priced trade, and a warning for each trade that
    is left out."""
    options, refused = book.options, np.fromiter(ledger.errors, int)

    def measured(positions: Positions) -> list[tuple[Any, Any]]:
        sound = positions.take(np.flatnonzero(~np.isin(positions.rows, refused)))
        targets = sound.trades.targets  # beside a tolerance, paths is only a cap
        fixed = targets._replace(
            paths=targets.paths * (targets.tolerance + targets.relative_tolerance == 0)
        )
        batches = in_batches(
            lambda trades: expected_flows(
                trades, options.source, options.seed, options.precision, runner
            ),
            sound.trades._replace(targets=fixed),
        )
        return [
            (sound.rows[chosen], found) for chosen, found in (batches if len(sound.rows) else ())
        ]

    parts, warnings = [np.zeros((0, 2 + 2 * len(MEASURES)))], []
    for rows, found in (
        pair for pairs in runner.overlapped(measured, list(portions(book))) for pair in pairs
    ):
        if isinstance(found, str):
            warnings += [f"row {row + 1}: it has no cash flows, since {found}" for row in rows]
        else:
            numbers = np.stack([found.values, found.stderrs], 2).reshape(-1, 2 * len(MEASURES))
            parts.append(np.column_stack([rows[found.trades], found.times, numbers]))
    table = np.concatenate(parts)
    rows, times, *columns = table[table[:, 0].argsort(kind="stable")].T
    rows, today = rows.astype(int), book.tables.today
    dates = {"date": objects(date_at(today, times).astype(str).tolist())} if today else {}
    names = (name for measure in MEASURES for name in (measure, f"{measure}_stderr"))
    own = {"id": ledger.ids[rows], **dates, "time": times, "quantity": book.quantities[rows]}
    return own | dict(zip(names, columns, strict=True)), warnings
