"""The result of pricing a book."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpumc.book.buckets import BucketTable
from gpumc.book.files import writing
from gpumc.book.files.extras import extra
from gpumc.book.ledger import TradeResult as TradeResult
from gpumc.book.ledger import columns_of_trades, interval_cells, measure_cells
from gpumc.statistics.intervals import Estimate

FORMAT = 1  # of the JSON document


@dataclass(frozen=True, slots=True)
class BookTotal:
    """The sum of quantity times price, without the `refused` trades, and
    `greeks[underlying][name]`.

    Attributes:
        price, stderr, ci: The total, its standard error, and the (low, high) ends of its interval.
        refused: How many trades were left out.
        greeks: The totals of the Greeks, by underlying and then by name.

    >>> book = gm.price_book("examples/book.csv", paths=2**13)
    >>> book.total.refused
    0
    """

    price: float
    stderr: float
    ci: tuple[float, float]
    refused: int
    greeks: Mapping[str, Mapping[str, Estimate]]


@dataclass(frozen=True, slots=True)
class ScenarioResult:
    """The book's profit or loss, or else the `error` of a trade that could not be shifted.

    Attributes:
        pnl: The change in the book's value, as an `Estimate`, or None.
        error: Why there is none.

    >>> files = {"market": "examples/market.csv", "scenarios": "examples/scenarios.csv"}
    >>> book = gm.price_book("examples/desk.csv", **files, valuation_date="2026-12-18", paths=2**13)
    >>> profit = book.scenarios["crash"].pnl
    """

    pnl: Estimate | None
    error: str | None


@dataclass(frozen=True, repr=False)
class BookResult:
    """A priced book.

    Attributes:
        trades: A `TradeResult` for each row, in the book's order.
        total: The sum over the trades, with their quantities.
        scenarios: The results under each scenario, by its name.
        settings: The options of the run, which are enough to repeat it.
        warnings: The reasons to doubt an input or an error bar.
        notes: What was assumed about the input, in words.
        assumed: The same as data: the columns that were "renamed" and "carried", by table, and how
            many trades took each of the "defaults".
        cashflows: If they were asked for, the expected payments per unit. It is a long table as a
            dict of columns, which `pandas.DataFrame` takes.
        buckets: If they were asked for, a long table of the book's sensitivities by underlying and
            bucket, with the quantities applied. Its method `sum(weights)` adds up some of its rows,
            with an error bar.

    >>> book = gm.price_book("examples/book.csv", paths=2**13)
    >>> len(book.trades)
    7
    """

    trades: Sequence[TradeResult]
    total: BookTotal
    scenarios: Mapping[str, ScenarioResult]
    settings: Mapping[str, Any]
    warnings: tuple[str, ...]
    _inputs: tuple[Any, ...] = ()
    notes: tuple[str, ...] = ()
    assumed: Mapping[str, Any] | None = None
    cashflows: Mapping[str, Any] | None = None
    buckets: BucketTable | None = None

    def __repr__(self) -> str:
        total = self.total
        refused = f", leaving out {total.refused:,} refused" * bool(total.refused)
        return (
            f"{len(self.trades):,} trades, total "
            f"{Estimate(total.price, total.stderr, total.ci)}{refused}"
        )

    def to_dict(self) -> dict[str, Any]:
        """The document that `gpumc price --format json` prints."""
        report = report_of(self)
        tables = {table.name: list(table.rows()) for table in (report, *report.more)}
        return tables | report.summary

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each trade."""
        return extra("pandas").DataFrame(report_of(self).lists(slice(None)))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Writes .csv, .tsv, .json, .jsonl, .xlsx or .parquet atomically, and never over an
        input. A format that holds only one table gets its buckets in NAME.buckets.SUFFIX."""
        writing.check_target(path, self._inputs)
        form = writing.format_of(path)
        if self.buckets and (beside := buckets_beside(path, form)):
            writing.check_target(beside, self._inputs)
            write_table(self, self.buckets, "buckets", beside)
        with writing.atomically(path) as file:
            writing.WRITERS[form](report_of(self), file)


def buckets_beside(path: str | os.PathLike[str], form: str) -> str | None:
    """The file for the buckets of a result whose own file has no room for them."""
    if form in ("json", "xlsx") or writing.is_stream(target := Path(path)):
        return None
    return str(
        target.with_name(f"{target.stem}.buckets.{form if form in writing.WRITERS else 'csv'}")
    )


def write_table(result: BookResult, columns: Mapping[str, Any], name: str, path: str) -> None:
    """One of a result's long tables, in the format of the path's suffix."""
    report = writing.Report(columns, (), {"settings": {**result.settings, "format": FORMAT}}, name)
    with writing.atomically(path) as file:
        writing.WRITERS[writing.format_of(path)](report, file)


def asked_measures(result: BookResult) -> list[str]:
    """The names of what has an error bar in each trade's result, besides its price."""
    return [*result.settings["greeks"], *(n for n in ("upper_bound", "bias") if result.settings[n])]


def report_of(result: BookResult) -> writing.Report:
    """All that is written of a result. A carried column never overwrites one of its own."""
    (found, carried), blank = columns_of_trades(result.trades), np.full(len(result.trades), None)
    measures = asked_measures(result) + [f"pnl_{name}" for name in result.scenarios]
    names = [
        *("id", "price", "stderr", "ci_low", "ci_high", "paths"),
        *(column for name in measures for column in (name, f"{name}_stderr")),
        *("quantity", "method", "notes", "warning", "error"),
        *(
            name
            for name in ("bias", "bias_stderr", "lower_bound", "lower_bound_stderr")
            if name in found and name not in carried
        ),
    ]
    own = {name: found.get(name, blank) for name in names}
    carried = {f"input_{name}" if name in own else name: cells for name, cells in carried.items()}
    more = (writing.Report(result.buckets, (), {}, "buckets"),) if result.buckets else ()
    return writing.Report(own | carried, list(carried), _summary(result), more=more)


def _summary(result: BookResult) -> dict[str, Any]:
    total = result.total
    summary = interval_cells("price", total.price, total) | {"refused": total.refused}
    left_out = f"leaves out {total.refused:,} refused of {len(result.trades):,} trades"
    summary["note"] = left_out if total.refused else None
    summary["greeks"] = {name: measure_cells(greeks) for name, greeks in total.greeks.items()}
    scenarios = [
        {
            "scenario": name,
            **interval_cells("pnl", each.pnl and each.pnl.value, each.pnl),
            "error": each.error,
        }
        for name, each in result.scenarios.items()
    ]
    settings = {**result.settings, "format": FORMAT}
    said: dict[str, Any] = {"assumed": dict(result.assumed or {}), "notes": list(result.notes)}
    said["warnings"] = [text for text in result.warnings if not text.startswith("row ")]
    return {"total": summary, "scenarios": scenarios, "settings": settings, **said}
