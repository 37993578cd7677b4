"""The stages of a valuation, from a batch of trades to the columns of their results."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import Floats, Indices, Ragged
from gpumc.engine.batch import stacks_of
from gpumc.engine.runners import Runner
from gpumc.engine.summing import Checkpoint, Progress, no_progress
from gpumc.errors import InputError, RowsRefusedError
from gpumc.exercise.duality import duality_gaps
from gpumc.statistics.moments import Moments
from gpumc.valuation import remarks
from gpumc.valuation.bias import step_biases
from gpumc.valuation.options import Options
from gpumc.valuation.planning import chosen_plan
from gpumc.valuation.results import Method, Results
from gpumc.valuation.running import Sample, broken_paths, replicated, run
from gpumc.valuation.setting import Plan, Trades, Valuation, set_up


class Valued(NamedTuple):
    """The results, and what a book needs to add them up or to repeat them under a scenario."""

    results: Results
    influences: Floats  # [trade, price or Greek, replicate]
    plan: Plan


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
    valuation = set_up(trades, options, runner)
    plan = trades.plan or chosen_plan(valuation)
    sample, passed = run(valuation, plan, history, progress)
    moments, found = sample.moments, sample.estimates
    units = moments.count.astype(int)
    plan, paths = Plan(*plan[:-1], units), units << plan.mirrored
    met = upper_bounds = biases = None
    if valuation.adaptive:
        met = sample.half_widths(options.confidence) <= trades.targets.allowed(found.values[:, 0])
    if options.upper_bound and valuation.batch.script.exercise:
        gaps, errors = duality_gaps(valuation.batch, options.seed, options.precision, runner)
        upper_bounds = np.column_stack(
            [found.values[:, 0] + gaps, np.hypot(found.stderrs[:, 0], errors)]
        )
    if options.bias:
        biases = step_biases(valuation, trades._replace(plan=plan), found.stderrs[:, 0])
    drifted = plan.drifted
    results = Results(
        _method(valuation),
        found.values + 0.0,
        found.stderrs,
        found.freedom,
        paths,
        0 * paths if valuation.adaptive else trades.targets.paths,
        valuation.batch.timelines.steps,
        plan.sobol,
        plan.mirrored,
        sample.fit.controls,
        drifted,
        _variance_ratios(valuation, sample, paths, plan.mirrored | drifted),
        met,
        upper_bounds,
        biases,
        _convergence(valuation, plan, sample, passed) if history else None,
        remarks.warnings(valuation, sample, paths, met),
        broken_paths(valuation, plan, moments) if moments.broken else {},
    )
    return Valued(results, found.influences, plan)


def value_one(product: Any, model: Any, options: Options, runner: Runner, history: bool) -> Valued:
    """One trade as a batch of one. It raises `InputError` if the trade is refused."""
    market, (terms,) = stacks_of(model, [product])
    try:
        valued = value(Trades(terms, market, options.targets(1)), options, runner, history=history)
    except RowsRefusedError as refusal:
        raise InputError(str(refusal)) from None
    if errors := valued.results.errors:
        raise InputError(errors[0])
    return valued


def _method(valuation: Valuation) -> Method:
    options, methods, script = (
        valuation.options,
        valuation.options.variance_reduction,
        valuation.batch.script,
    )
    return Method(
        valuation.runner.backend,
        options.precision,
        options.seed,
        options.confidence,
        options.source.name,
        valuation.kernel.greeks,
        bool(methods.moment_matching),
        bool(methods.control and not methods.auto),
        script.exercise is not None,
        valuation.batch.exact,
        bool(script.bridged and script.process.jumps),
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
