"""Prices a book, a portion at a time."""

from __future__ import annotations

import functools
import itertools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumc.adjoint.fields import ALL
from gpumc.book import totals
from gpumc.book.buckets import BucketTable, joined_buckets
from gpumc.book.files.cells import spelling
from gpumc.book.files.reading import split_sheet
from gpumc.book.flows import flow_table
from gpumc.book.inputs.tables import TABLES, BookOptions
from gpumc.book.inputs.vocabulary import ROW_OPTIONS
from gpumc.book.journal import Journal
from gpumc.book.ledger import Ledger
from gpumc.book.portions import Priced, PricedPortion, portions, priced_portion, unqualified
from gpumc.book.positions import Book, Positions, located
from gpumc.book.results import BookResult, BookTotal, ScenarioResult
from gpumc.book.scenarios import read_scenarios
from gpumc.engine.runners import Runner
from gpumc.engine.summing import Progress, no_progress
from gpumc.errors import InputError
from gpumc.greeks.parameters import STANDARD
from gpumc.reduction.methods import Methods
from gpumc.results import warn
from gpumc.terms.kinds import suggestion
from gpumc.terms.record import fields
from gpumc.valuation.options import taking
from gpumc.version import __version__


@taking(BookOptions)
def price_book(book: Any, **options: Any) -> BookResult:
    """Prices a book: a path, an open file, an iterable of dicts, a pandas, polars or Arrow table,
    or a dict of columns, in which a single value stands for every row.

    A bad row gets an `error`, and the rest are priced.

    Args:
        book: The trades, one a row.
        market: A second table, joined on the column `underlying`.
        scenarios: A table of shifts, under each of which the book is priced again on the same
            draws.
        surfaces, curves, dividends: Long tables of quotes, of zero rates and of dividends, by
            underlying.
        fixings: A long table of past fixings, for trades that have begun.
        cashflows: Also work out each trade's expected payments, as a table in the result.
        valuation_date: Today, for times that are written as dates.
        encoding: Of text files with no byte-order mark, if not UTF-8 or Windows-1252.
        decimal, date_order: "." or ","; "dmy" or "mdy". They settle what is ambiguous.
        columns: A dict from a heading of yours to gpumc's name for it, or to None to ignore it.
        sheet: Of a workbook, if several could be the book. Any path may also be written FILE:SHEET.
        strict: Refuse the run if a column is renamed or unused, or a market input takes its
            default.
        classes: Your own products and models, which rows name in snake case.
        convergence: Keep each trade's running estimate.
        paths, tolerance, relative_tolerance, confidence, seed, sampler: As in `gpumc.price`.
        greeks, greek_method, buckets, upper_bound, bias, copula: As in `gpumc.price`.
        precision, variance_reduction, steps_per_year: As in `gpumc.price`.
        backend, threads, devices, client: As in `gpumc.price`.

    >>> book = gm.price_book("examples/book.csv", paths=2**13)
    >>> table = book.to_frame()
    """
    chosen = BookOptions(**options)
    result = BookRun(book, chosen).priced(chosen.runner())
    more = len(result.warnings) - 5
    warn([*result.warnings[:5], *[f"{more:,} more warnings are in the result"] * (more > 0)])
    return result


class BookRun:
    def __init__(self, source: Any, options: BookOptions) -> None:
        self.book, self.options = Book(source, options), options
        self.scenarios = read_scenarios(self.book)
        if options.strict:
            self.book.account.refuse_all(self.book.size)
        self.inputs = tuple(
            s
            for s, _ in map(split_sheet, (source, *(getattr(options, name) for name in TABLES)))
            if isinstance(s, str | os.PathLike) or hasattr(s, "fileno")
        )
        known = self.book.vocabulary.parameters
        for option, own in (("greeks", STANDARD), ("buckets", (ALL,))):
            for name in getattr(options, option):
                if name not in own and spelling(unqualified(name)) not in known:
                    hint = suggestion(name, [*own, *sorted(known)])
                    raise InputError(f"{option}: {name!r} is unknown; {hint}")

    @property
    def size(self) -> int:
        """In valuations."""
        return self.book.size * (1 + len(self.scenarios))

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
            "sampler": getattr(options.sampler, "name", "auto"),
            "variance_reduction": "auto" if methods.auto else ",".join(named) or "none",
            "greeks": list(options.greeks),
            **({"buckets": list(options.buckets)} if options.buckets else {}),
            "valuation_date": self.book.tables.today and self.book.tables.today.isoformat(),
        }

    def priced(
        self, runner: Runner, progress: Progress = no_progress, journal: Journal | None = None
    ) -> BookResult:
        def price(numbered: tuple[int, Positions]) -> PricedPortion:
            number, positions = numbered
            run = functools.partial(
                priced_portion, self.book, self.scenarios, positions, progress=progress
            )
            found, kept = journal.portion(number, run, runner) if journal else (run(runner), False)
            progress(kept * len(positions.rows) * (1 + len(self.scenarios)))
            return found

        book, confidence = self.book, self.options.confidence
        progress(len(book.errors) * (1 + len(self.scenarios)))
        batches, errors = list[Priced](), dict(book.errors)
        for found in runner.overlapped(price, list(enumerate(portions(book)))):
            batches += found.batches
            errors |= found.errors
        errors = {row: located(row, errors[row], book.vocabulary) for row in sorted(errors)}
        freedom = totals.shared_freedom([b.results.freedom.min() for b in batches])
        whole = totals.sum_estimate(
            sum((b.total for b in batches), np.zeros(totals.WIDTH)), confidence, freedom
        )
        greeks = totals.greek_estimates(
            totals.joined_sums([b.greeks for b in batches]), confidence, freedom
        )
        ledger = Ledger(book.ids, book.quantities, book.carried, batches, errors)
        flows, left_out = flow_table(book, ledger, runner) if self.options.cashflows else (None, [])
        sums = joined_buckets([batch.buckets for batch in batches])
        return BookResult(
            ledger,
            BookTotal(whole.value, whole.stderr, whole.ci, len(errors), greeks),
            {name: self._scenario(name, batches, freedom) for name in self.scenarios},
            self.settings(runner.backend),
            (*self._warnings(batches), *left_out),
            self.inputs,
            (*book.account.assumptions(book.size), *book.account.remarks),
            book.account.document(),
            flows,
            BucketTable(sums, confidence, freedom, book.tables.today)
            if self.options.buckets
            else None,
        )

    def _scenario(self, name: str, batches: Sequence[Priced], freedom: float) -> ScenarioResult:
        changes = [batch.changes[name] for batch in batches]
        if failed := min((pair for c in changes for pair in c.errors.items()), default=None):
            return ScenarioResult(None, located(*failed, self.book.vocabulary))
        total = sum((change.total for change in changes), np.zeros(totals.WIDTH))
        return ScenarioResult(totals.sum_estimate(total, self.options.confidence, freedom), None)

    def _warnings(self, batches: Sequence[Priced]) -> list[str]:
        own = {
            int(batch.rows[place]): texts
            for batch in batches
            for place, texts in batch.results.warnings.items()
            if place not in batch.results.errors
        }
        found = [*self.book.account.warnings]
        found += [f"row {row + 1}: {text}" for row in sorted(own) for text in own[row]]
        given = {risk.name for batch in batches for risk in batch.results.risks} | {ALL}
        found += [
            f"no priced trade has the field {name}, so it has no buckets"
            for name in self.options.buckets
            if name not in given
        ]
        for name, scenario in self.scenarios.items():
            changes = [batch.changes[name] for batch in batches]
            for row, texts in sorted(itertools.chain(*(c.warnings.items() for c in changes))):
                found += [f"row {row + 1}, in the scenario {name!r}: {text}" for text in texts]
            if scenario.shifts and not any(change.touched for change in changes):
                found.append(f"the scenario {name!r} shifts no trade")
        return found
