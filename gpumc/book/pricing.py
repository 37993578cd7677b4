"""Prices a book, a wave of trades at a time."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

from gpumc.book.entries import Book, BookOptions, Entry, Position, located
from gpumc.book.results import BookResult, BookTotal, ScenarioResult, TradeResult
from gpumc.book.scenarios import Shift, read_scenarios, shifted
from gpumc.book.table import spelling
from gpumc.book.totals import Sum, Totals
from gpumc.book.vocabulary import ROW_OPTIONS
from gpumc.engine.runners import Runner
from gpumc.engine.scheduling import Progress, Task, drive
from gpumc.errors import InputError
from gpumc.estimators.methods import Methods
from gpumc.estimators.moments import Estimate, from_influences
from gpumc.estimators.options import taking
from gpumc.estimators.parameters import STANDARD
from gpumc.estimators.valuation import Valuation, valuation
from gpumc.results import Result, warn
from gpumc.terms.kinds import is_list, suggestion
from gpumc.terms.record import fields
from gpumc.version import __version__

WAVE = 2048  # trades that are under way together


@taking(BookOptions)
def price_book(book: Any, **options: Any) -> BookResult:
    """Prices a book: a path, an open file, a DataFrame or an iterable of dicts.

    A bad row gets an `error`, and the rest are priced. Besides the options of `price`:

    market: a second table, joined on the column `underlying`.
    scenarios: a table of shifts, under each of which the book is priced again on the same draws.
    valuation_date: today, for times that are written as dates.
    encoding: of text files with no byte-order mark, if not UTF-8 or Windows-1252.
    decimal, date_order: "." or ","; "dmy" or "mdy". They settle what is ambiguous.
    classes: your own products and models, which rows name in snake case.
    convergence: keep each trade's running estimate.
    """
    chosen = BookOptions(**options)
    result = BookRun(book, chosen).priced(chosen._runner())
    more = len(result.warnings) - 5
    warn([*result.warnings[:5], *[f"{more:,} more warnings are in the result"] * (more > 0)])
    return result


class BookRun:
    def __init__(self, source: Any, options: BookOptions) -> None:
        self.book, self.options = Book(source, options), options
        self.scenarios = read_scenarios(self.book)
        self.inputs = tuple(
            s
            for s in (source, options.market, options.scenarios)
            if not isinstance(s, Sequence) or isinstance(s, str)
        )
        known = self.book.vocabulary.parameters
        for name in options.greeks:
            if name not in STANDARD and spelling(_unqualified(name)) not in known:
                raise InputError(
                    f"greeks: {name!r} is unknown; {suggestion(name, [*STANDARD, *sorted(known)])}"
                )
        self.totals = Totals()
        self.warnings: list[str] = []
        self.changes = {name: Sum() for name in self.scenarios}
        self.failures: dict[str, str] = {}
        self.touched: set[str] = set()

    @property
    def size(self) -> int:
        """In valuations."""
        return len(self.book.table.rows) * (1 + len(self.scenarios))

    def settings(self, backend: str) -> dict[str, Any]:
        options, methods = self.options, self.options.variance_reduction
        named = [name for name in fields(Methods) if getattr(methods, name)]
        plain = (
            "precision",
            "seed",
            "confidence",
            *ROW_OPTIONS,
            "greek_method",
            "upper_bound",
            "bias",
        )
        return {
            "version": __version__,
            "backend": backend,
            **{name: getattr(options, name) for name in plain},
            "sampler": getattr(options.sampler, "_name", "auto"),
            "variance_reduction": "auto" if methods.auto else ",".join(named) or "none",
            "greeks": list(options.greeks),
            "valuation_date": self.book.today and self.book.today.isoformat(),
        }

    def priced(self, runner: Runner, progress: Progress = lambda _: None) -> BookResult:
        rows, trades = self.book.table.rows, []
        for first in range(0, len(rows), WAVE):
            entries = [
                self.book.entry(n, row)
                for n, row in enumerate(rows[first : first + WAVE], first + 1)
            ]
            trades += self._wave(entries, runner, progress)
        confidence, totals = self.options.confidence, self.totals
        greeks = {
            u: {n: total.estimate(confidence) for n, total in sums.items()}
            for u, sums in totals.greeks.items()
        }
        price, refused = (
            totals.price.estimate(confidence),
            sum(trade.result is None for trade in trades),
        )
        scenarios = {
            name: ScenarioResult(
                None if name in self.failures else change.estimate(confidence),
                self.failures.get(name),
            )
            for name, change in self.changes.items()
        }
        idle = [
            name
            for name, shifts in self.scenarios.items()
            if name not in self.touched and any(s.amount for s in shifts)
        ]
        self.warnings += [f"the scenario {name!r} shifts no trade" for name in idle]
        total = BookTotal(price.value, price.stderr, price.ci, refused, greeks)
        return BookResult(
            trades,
            total,
            scenarios,
            self.settings(runner.backend),
            tuple(self.warnings),
            self.inputs,
        )

    def _wave(self, entries: list[Entry], runner: Runner, progress: Progress) -> list[TradeResult]:
        start = time.perf_counter()
        found = drive([self._base(entry.position) for entry in entries], runner, progress)
        seconds = (time.perf_counter() - start) / len(entries)
        trades = [
            self._booked(*pair, runner.backend, seconds)
            for pair in zip(entries, found, strict=True)
        ]
        for name, shifts in self.scenarios.items():
            moved = drive(
                [
                    self._shifted(e.position, base, shifts)
                    for e, base in zip(entries, found, strict=True)
                ],
                runner,
                progress,
            )
            for entry, trade, base, after in zip(entries, trades, found, moved, strict=True):
                if isinstance(base, Valuation):
                    trade.pnl[name] = self._change(name, entry, base, after)  # type: ignore[index]
        return trades

    def _base(self, position: Position | InputError) -> Task[Valuation]:
        if isinstance(position, InputError):
            raise position
        product, model, options, _ = position
        greeks = tuple(name for name in options.greeks if _applies(name, position))
        if greeks != options.greeks:
            options = dataclasses.replace(options, greeks=greeks)
        return (yield from valuation(product, model, options, history=self.options.convergence))

    def _shifted(
        self, position: Position | InputError, base: Valuation | InputError, shifts: list[Shift]
    ) -> Task[Any]:
        if isinstance(position, InputError) or isinstance(base, InputError):
            return None
        if (model := shifted(position, shifts)) is position.model:
            return base
        options = position.options
        if options.greeks or options.upper_bound or options.bias:
            options = dataclasses.replace(options, greeks=(), upper_bound=False, bias=False)
        return (yield from valuation(position.product, model, options, like=base, history=False))

    def _booked(
        self, entry: Entry, found: Valuation | InputError, backend: str, seconds: float
    ) -> TradeResult:
        if isinstance(found, InputError):
            error = located(entry.number, found, self.book.vocabulary)
            return TradeResult(entry.id, entry.quantity, None, error, entry.carried, {})
        assert isinstance(entry.position, Position) and entry.quantity is not None
        self.totals.add(entry.quantity, entry.position, found)
        result = Result(**found.fields, backend=backend, seconds=seconds)
        self.warnings += [f"row {entry.number}: {text}" for text in result.warnings]
        return TradeResult(entry.id, entry.quantity, result, None, entry.carried, {})

    def _change(
        self, name: str, entry: Entry, base: Valuation, after: Valuation | InputError
    ) -> Estimate | None:
        if after is not base:
            self.touched.add(name)
        if isinstance(after, InputError):
            self.failures.setdefault(name, located(entry.number, after, self.book.vocabulary))
            return None
        fresh = (text for text in after.fields["warnings"] if not base.fields["warnings"])
        self.warnings += [f"row {entry.number}, in the scenario {name!r}: {text}" for text in fresh]
        influences = after.influences[0] - base.influences[0]
        change = from_influences(
            after.values[0] - base.values[0], influences, self.options.confidence
        )
        self.changes[name].add(entry.quantity or 0, change.value, change.stderr, influences)
        return change


def _unqualified(name: str) -> str:
    return name.removeprefix("model.").removeprefix("product.")


def _applies(greek: str, position: Position) -> bool:
    """A Greek by name is left blank for a trade that has no such number."""
    owners: dict[str, list[Any]] = {"product": [position.product], "model": [position.model]}
    records = owners.get(greek.partition(".")[0], [position.product, position.model])
    values = (vars(record).get(_unqualified(greek)) for record in records)
    return greek in STANDARD or any(
        isinstance(v, float) or (is_list(v) and len(v) > 0) for v in values
    )
