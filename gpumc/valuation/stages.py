"""The stages of a valuation, from a batch of trades to the columns of their results."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import Floats, Indices, Ragged, some
from gpumc.engine.runners import Runner
from gpumc.engine.summing import Checkpoint, Progress, no_progress
from gpumc.errors import InputError
from gpumc.exercise.duality import duality_gaps
from gpumc.statistics.moments import Moments
from gpumc.valuation import remarks
from gpumc.valuation.adjoints import with_adjoints
from gpumc.valuation.bias import step_biases
from gpumc.valuation.errors import finer_splits, with_bump_biases
from gpumc.valuation.options import Options, TradeOptions
from gpumc.valuation.planning import chosen_plan
from gpumc.valuation.results import Method, Results
from gpumc.valuation.running import Sample, broken_paths, replicated, run
from gpumc.valuation.setting import Plan, Trades, Valuation, in_batches, set_up

_ROUGH = (
    "the payoff tests the spot only at the ends of the steps, so the bias falls slowly; "
    "path.survival and path.maximum look between them"
)


_UNBOUNDED = "there is no dual bound for several rights"


class Valued(NamedTuple):
    """The results, and what a book needs to add them up or to repeat them under a scenario."""

    results: Results
    influences: Floats  # [trade, price or Greek, replicate]
    plan: Plan
    splits: Indices | None
    jumps: Floats  # what one more path across a jump of the payoff would change
    finer: Indices | None  # the splits of the trades that must be run again, and else zero
    seconds: float  # for each trade

    def take(self, trades: Indices) -> Valued:
        parts = (part if part is None else part.take(trades, axis=0) for part in self[3:6])
        own = self.results.take(trades), self.influences[trades], self.plan.take(trades)
        return Valued._make([*own, *parts, self.seconds])


def valued_in_batches(
    function: Callable[[Trades], Valued], trades: Trades
) -> Iterator[tuple[Indices, Valued | str]]:
    """As `in_batches`, but trades whose steps prove too long are valued again on shorter ones."""
    for rows, found in in_batches(function, trades):
        if isinstance(found, str) or found.finer is None or not some(found.finer):
            yield rows, found
            continue
        if len(done := np.flatnonzero(found.finer == 0)):
            yield rows[done], found.take(done)
        again, splits = rows[found.finer > 0], found.finer[found.finer > 0]
        for part, later in valued_in_batches(function, trades.take(again)._replace(splits=splits)):
            yield again[part], later


@np.errstate(all="ignore")
def value(
    trades: Trades,
    options: Options,
    runner: Runner,
    *,
    history: bool = False,
    progress: Progress = no_progress,
) -> Valued:
    """Values one batch. With `history` it keeps each trade's running estimate."""
    start, valuation = time.perf_counter(), set_up(trades, options, runner)
    plan, batch, checks = (
        trades.plan or chosen_plan(valuation),
        valuation.batch,
        valuation.kernel.checks,
    )
    sample, passed = run(valuation, plan, history, progress)
    moments, found = sample.moments, sample.estimates
    units, steps = moments.count.astype(int), batch.timelines.steps
    plan, paths = Plan(*plan[:-1], units), units << plan.mirrored
    stderrs, sharp = (
        with_bump_biases(valuation, found, sample.biases) if checks else (found.stderrs, None)
    )
    if sample.biases:
        stderrs = np.column_stack([sample.stderrs(options.confidence), stderrs[:, 1:]])
    met = upper_bounds = biases = finer = None
    if valuation.adaptive:
        allowed = trades.targets.allowed(found.values[:, 0])
        met = sample.half_widths(options.confidence) <= allowed
        met &= batch.exact or valuation.splits is not None
    if valuation.adaptive and sample.biases and valuation.splits is not None:
        steps = steps >> (trades.targets.steps_per_year > 0)
        if trades.plan is None and met is not None:
            finer = finer_splits(valuation, sample.biases, allowed, valuation.splits) * ~met
    if options.upper_bound and (right := batch.script.exercise) and right.rights is None:
        gaps, errors = duality_gaps(batch, options.seed, options.precision, runner)
        upper_bounds = np.column_stack(
            [found.values[:, 0] + right.side * gaps, np.hypot(found.stderrs[:, 0], errors)]
        )
    if options.bias or valuation.kernel.features.levels > 1:
        biases = step_biases(valuation, trades._replace(plan=plan), sample)
    drifted = plan.drifted
    results = Results(
        _method(valuation),
        found.values + 0.0,
        stderrs,
        found.freedom,
        paths,
        0 * paths if valuation.adaptive else trades.targets.paths,
        steps,
        plan.sobol,
        plan.mirrored,
        sample.fit.controls,
        drifted,
        _variance_ratios(valuation, sample, paths, plan.mirrored | drifted),
        met,
        upper_bounds,
        biases,
        _convergence(valuation, plan, sample, passed) if history else None,
        remarks.warnings(valuation, sample, paths, met, sharp),
        broken_paths(valuation, plan, moments) if moments.broken else {},
        remarks.own_notes(batch),
    )
    influences = found.influences
    if valuation.request.fields:
        results, influences = with_adjoints(valuation, plan, results, influences)
    jumps = (moments.high - moments.low) * (batch.script.jumps / moments.count)
    seconds = (time.perf_counter() - start) / batch.size
    return Valued(results, influences, plan, valuation.splits, jumps, finer, seconds)


def value_one(
    product: Any, model: Any, options: TradeOptions, runner: Runner, history: bool
) -> Valued:
    """One trade as a batch of one. It raises `InputError` if the trade is refused."""
    market, (terms,), past = options.stacks(model, [product])
    function = functools.partial(value, options=options, runner=runner, history=history)
    ((_, valued),) = valued_in_batches(
        function, Trades(terms, market, options.targets(1), history=past)
    )
    if isinstance(valued, str) or valued.results.errors:
        raise InputError(valued if isinstance(valued, str) else valued.results.errors[0])
    return valued


def _method(valuation: Valuation) -> Method:
    options, methods, script = (
        valuation.options,
        valuation.options.variance_reduction,
        valuation.batch.script,
    )
    several = script.exercise is not None and script.exercise.rights is not None
    return Method(
        valuation.runner.backend,
        options.precision,
        options.seed,
        options.confidence,
        options.source.name,
        valuation.kernel.greeks,
        bool(methods.moment_matching),
        bool(methods.control and not methods.auto),
        script.exercise.side if script.exercise else 0,
        valuation.batch.exact,
        bool(script.bridged and script.process.jumps),
        valuation.kernel.features.levels > 1,
        (
            *dict.fromkeys(script.notes),
            *[_ROUGH] * script.rough,
            *[_UNBOUNDED] * (options.upper_bound and several),
        ),
    )


def _variance_ratios(valuation: Valuation, sample: Sample, paths: Indices, hidden: Any) -> Floats:
    """Where pairs or a drift hide the plain variance, it comes from the payoff's square."""
    moments, stderrs = sample.moments, sample.estimates.stderrs[:, 0]
    plain = moments.variances[:, 0]
    if np.count_nonzero(hidden):
        spread = moments.mean[:, valuation.kernel.reported] - moments.mean[:, 0] ** 2
        plain = np.where(hidden, spread, plain)
    ratios = plain / (stderrs * stderrs * paths)
    return np.where((ratios > 0) & (ratios < np.inf), ratios, 1)


def _convergence(
    valuation: Valuation, plan: Plan, sample: Sample, passed: list[Checkpoint]
) -> Ragged:
    """(paths, price, standard error) at each power of two before the end, under the final fit."""
    size, final = valuation.batch.size, sample.moments
    if not passed:
        return Ragged(np.zeros((0, 3)), none := np.zeros(size, int), none)
    trades, records = map(np.concatenate, zip(*passed, strict=True))
    early = records[:, 0] < final.count[trades]
    order = np.lexsort((records[early, 0], trades[early]))
    trades, records = trades[early][order], records[early][order]
    moments = Moments(records, final.outputs, replicated(valuation, plan.take(trades)))
    found = moments.estimates(moments.weighted(final.weights(sample.fit.table)[trades, :1]), 1)
    points = np.column_stack(
        [moments.count * (1 + plan.mirrored[trades]), found.values, found.stderrs]
    )
    return Ragged.of(points, np.bincount(trades, minlength=size))
