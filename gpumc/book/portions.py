"""Prices one portion of a book: some trades of one structure, under every scenario."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gpumc.adjoint.fields import ALL, holds_numbers
from gpumc.arrays import Floats, Indices, slices_within
from gpumc.book import totals
from gpumc.book.buckets import BucketSums, bucket_sums
from gpumc.book.positions import Book, Positions
from gpumc.book.scenarios import Scenario, shifted
from gpumc.engine.runners import Runner
from gpumc.engine.summing import Progress
from gpumc.greeks.parameters import STANDARD
from gpumc.models.model import count_assets
from gpumc.statistics.intervals import replicate_stderrs
from gpumc.statistics.stopping import with_rare_jumps
from gpumc.terms.columns import Schedules
from gpumc.terms.stack import made_by_their_class
from gpumc.valuation.options import Options
from gpumc.valuation.results import Results
from gpumc.valuation.setting import Trades, in_batches
from gpumc.valuation.stages import Valued, value, valued_in_batches

FEWEST_TRADES, MOST_TRADES = 256, 8192  # a ladder of strikes shares its walks within a portion
MOST_STEPS = 2**33  # of all their paths, roughly, so that an interruption loses little


class Change(NamedTuple):
    """Of a batch under one scenario. `pnl` is [trade, value and standard error], and NaN where the
    shifted trade has an error."""

    pnl: Floats
    total: Floats
    touched: bool
    errors: Mapping[int, str]  # by row of the book, as are the warnings
    warnings: Mapping[int, tuple[str, ...]]


class Priced(NamedTuple):
    """The results of a batch, its rows in the book, and what it adds to the totals."""

    rows: Indices
    results: Results
    seconds: float  # for each trade
    total: Floats
    greeks: totals.GreekSums
    changes: Mapping[str, Change]
    buckets: BucketSums


class PricedPortion(NamedTuple):
    batches: list[Priced]
    errors: Mapping[int, str]  # by row of the book


def portions(book: Book) -> Iterator[Positions]:
    """The cuts depend on the book alone, so that its totals have the same bits on any machine."""
    for positions in book.positions:
        product, targets = positions.trades.product, positions.trades.targets
        dates = sum(c.sizes for c in product.columns.values() if isinstance(c, Schedules))
        asked = np.where(targets.paths, targets.paths, 2**18)
        paths = np.where(
            targets.tolerance + targets.relative_tolerance, np.minimum(asked, 2**16), asked
        )
        shares = np.clip(
            paths * np.maximum(dates, 8.0) / MOST_STEPS, 1 / MOST_TRADES, 1 / FEWEST_TRADES
        )
        for part in slices_within(shares, 1):
            yield positions.take(np.arange(part.start, part.stop))


def priced_portion(
    book: Book,
    scenarios: Mapping[str, Scenario],
    positions: Positions,
    runner: Runner,
    progress: Progress,
) -> PricedPortion:
    """`progress` takes counts of valuations, which add up to the trades times their scenarios."""
    trades, options, reported = positions.trades, book.options, 0.0
    greeks = tuple(n for n in options.greeks if n in STANDARD or _applies(n, trades))
    buckets = tuple(n for n in options.buckets if n == ALL or _applies(n, trades))
    if (greeks, buckets) != (options.greeks, options.buckets):
        options = dataclasses.replace(options, greeks=greeks, buckets=buckets)

    def advance(trades: int, share: float) -> None:
        nonlocal reported
        reported += trades * share
        progress(trades * share)

    def valued(part: Trades) -> Valued:
        watch = functools.partial(advance, part.model.size)
        return value(part, options, runner, history=options.convergence, progress=watch)

    batches, errors = [], dict[int, str]()
    for chosen, found in valued_in_batches(valued, trades):
        rows = positions.rows[chosen]
        if isinstance(found, str):
            errors |= dict.fromkeys(rows.tolist(), found)
            continue
        errors |= {int(rows[i]): message for i, message in found.results.errors.items()}
        batch, changes = positions.take(chosen), {}
        for name, scenario in scenarios.items():
            changes[name] = _change(book, batch, found, scenario, runner)
            advance(len(rows), 1)
        batches.append(_priced(book, batch, found, changes))
    progress(len(positions.rows) * (1 + len(scenarios)) - reported)
    return PricedPortion(batches, errors)


def unqualified(greek: str) -> str:
    return greek.removeprefix("model.").removeprefix("product.")


def _applies(greek: str, trades: Trades) -> bool:
    """A Greek by name, or a bucket, is left blank for a trade that has no such number."""
    owners = {"product": [trades.product], "model": [trades.model]}
    stacks = owners.get(greek.partition(".")[0], [trades.product, trades.model])
    columns = (stack.columns.get(unqualified(greek)) for stack in stacks)
    return any(map(holds_numbers, columns))


def _without_errors(results: Results) -> Indices:
    return np.delete(np.arange(len(results.paths)), list(results.errors))


def _priced(book: Book, batch: Positions, valued: Valued, changes: dict[str, Change]) -> Priced:
    results, sound = valued.results, _without_errors(valued.results)
    rows, assets = batch.rows[sound], count_assets(batch.trades.model.columns["spot"])
    columns = [a[sound] for a in (results.values, results.stderrs, valued.influences)]
    total = totals.terms(book.quantities[rows], *(column[:, 0] for column in columns)).sum(axis=0)
    names = book.underlyings.names.take(book.underlyings.labels[rows])
    greeks = totals.greek_sums(
        results.method.greeks, assets, names, [book.quantities[rows], *columns]
    )
    risks = [risk.take(sound) for risk in results.risks]
    buckets = bucket_sums(risks, assets, names, book.quantities[rows])
    results = results._replace(risks=tuple(risk._replace(shares=None) for risk in results.risks))
    return Priced(batch.rows, results, valued.seconds, total, greeks, changes, buckets)


def _change(
    book: Book, batch: Positions, base: Valued, scenario: Scenario, runner: Runner
) -> Change:
    """Each trade that the scenario moves is run again, on its own draws and by its own plan."""
    options: Options = dataclasses.replace(
        book.options, greeks=(), buckets=(), upper_bound=False, bias=False
    )
    pnl, total, touched = np.zeros((len(batch.rows), 2)), np.zeros(totals.WIDTH), False
    errors, warnings = dict[int, str](), dict[int, tuple[str, ...]]()
    for places, found in _revalued(book, batch, base, scenario, options, runner):
        touched, rows = True, batch.rows[places]
        failed = (
            dict.fromkeys(range(len(rows)), found)
            if isinstance(found, str)
            else found.results.errors
        )
        errors |= {int(rows[i]): message for i, message in failed.items()}
        pnl[places[list(failed)]] = np.nan
        if isinstance(found, str):
            continue
        sound, results = _without_errors(found.results), found.results
        before = places[sound]
        influences = found.influences[sound, 0] - base.influences[before, 0]
        pnl[before, 0] = results.values[sound, 0] - base.results.values[before, 0]
        pnl[before, 1] = with_rare_jumps(replicate_stderrs(influences), base.jumps[before])
        quantities = book.quantities[rows[sound]]
        total += totals.terms(quantities, pnl[before, 0], pnl[before, 1], influences).sum(axis=0)
        fresh = (
            i
            for i in results.warnings
            if places[i] not in base.results.warnings and i not in failed
        )
        warnings |= {int(rows[i]): results.warnings[i] for i in fresh}
    return Change(pnl, total, touched, errors, warnings)


def _revalued(
    book: Book, batch: Positions, base: Valued, scenario: Scenario, options: Options, runner: Runner
) -> Iterator[tuple[Indices, Valued | str]]:
    sound = _without_errors(base.results)
    trades = batch.trades._replace(plan=base.plan, splits=base.splits).take(sound)
    labels = book.underlyings.labels[batch.rows[sound]]
    for moved, model in shifted(trades.model, labels, scenario):
        parts, errors = made_by_their_class(model, unchecked=True)
        yield from ((sound[moved[i : i + 1]], message) for i, message in errors.items())
        for kept, (checked,) in parts:
            part = trades.take(moved[kept])._replace(model=checked)
            for chosen, found in in_batches(lambda t: value(t, options, runner), part):
                yield sound[moved[kept[chosen]]], found
