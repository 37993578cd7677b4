"""The pricing run: a fixed number of paths, or as many as each trade's tolerance needs."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import Floats, Indices, Mask, groups, some, split_by
from gpumc.backends.launch import BLOCK, TILE, Launch, Stream
from gpumc.backends.records import record_size
from gpumc.engine.summing import Checkpoint, Progress, extend, no_progress, stored_outputs
from gpumc.graph.node import PATH
from gpumc.reduction.controls import Fit, fitted, with_baselines
from gpumc.reduction.matching import matched
from gpumc.samplers.derived import STRESSED_PATHS, Stressed
from gpumc.samplers.source import PRICING, Layout, Source
from gpumc.statistics.intervals import half_widths
from gpumc.statistics.moments import Estimates, Moments
from gpumc.statistics.stopping import FEW_PAYING, first_rung, guarded, next_rung
from gpumc.valuation.errors import Biases, biases_of, finer_splits, out_of_reach, whole_stderrs
from gpumc.valuation.setting import Plan, Valuation


class Sample(NamedTuple):
    """What the paths so far say of each trade.

    `unseen` is the range of a payoff that varied under stress, though not on any path.
    """

    moments: Moments
    fit: Fit
    estimates: Estimates
    unseen: Floats | None
    biases: Biases | None

    @property
    def rare(self) -> Mask:
        """Whether too few paths pay, or differ, for the sample's own variance to be trusted."""
        moments = self.moments
        few: Mask = moments.paying < np.minimum(0.5 * moments.count, FEW_PAYING)
        few &= moments.high > moments.low
        return few if self.unseen is None else few | (self.unseen > 0)

    def stderrs(self, confidence: float) -> Floats:
        """Of the prices, with their biases."""
        plain, freedom = self.estimates.stderrs[:, 0], self.estimates.freedom
        return whole_stderrs(plain, freedom, self.biases, confidence) if self.biases else plain

    def half_widths(self, confidence: float) -> Floats:
        """On which to stop. For a rare payoff, as if a few more of its largest had been missed."""
        moments, found = self.moments, self.estimates
        size = np.maximum(0 if self.unseen is None else self.unseen, moments.high - moments.low)
        plain = half_widths(self.stderrs(confidence), confidence, found.freedom)
        widths: Floats = np.maximum(plain, self.rare * FEW_PAYING * size / moments.count)
        return widths


def run(
    valuation: Valuation, plan: Plan, history: bool, progress: Progress
) -> tuple[Sample, list[Checkpoint]]:
    """With `history`, also the records at each power of two of paths."""
    size, parts = valuation.batch.size, split_by(plan.sobol)
    if len(parts) == 1:
        records, passed = _run_alike(valuation, plan, history, progress)
    else:
        records, passed = np.empty((size, record_size(valuation.kernel.summed))), []
        for rows in parts:
            part = valuation.take(rows), plan.take(rows)
            records[rows], points = _run_alike(*part, history, no_progress)
            passed += [Checkpoint(rows[point.trades], point.records) for point in points]
    return _assessed(valuation, plan, records, None), passed


def _run_alike(
    valuation: Valuation, plan: Plan, history: bool, progress: Progress
) -> tuple[Floats, list[Checkpoint]]:
    """For trades with one sampler."""
    sampler = valuation.sampler(plan.sobol[0])
    source, matching = (
        valuation.source(sampler),
        valuation.options.variance_reduction.moment_matching,
    )
    most = _balanced_units(valuation, plan, sampler) if plan.units is None else plan.units
    launch = valuation.launch(source, PRICING, plan.drifts)
    launch.simulations["mirrored"] = plan.mirrored
    doubling, adaptive = (
        sampler.replicated or bool(matching),
        valuation.adaptive and plan.units is None,
    )
    units = np.minimum(first_rung(doubling), most) if adaptive else most
    source.check(valuation.batch.timelines.steps, valuation.batch.factors, units)
    records, passed = _extended(
        valuation,
        plan,
        launch,
        source,
        None,
        None,
        units,
        history,
        no_progress if adaptive else progress,
    )
    active = np.arange(len(units))
    while adaptive:
        sample = _assessed(valuation, plan, records[active], active)
        allowed = valuation.targets.take(active).allowed(sample.estimates.values[:, 0])
        half, reported = sample.half_widths(valuation.options.confidence), valuation.kernel.reported
        going = (half > allowed) & (units[active] < most[active])
        going &= sample.moments.finite[:, :reported].all(axis=1)
        if sample.biases:
            noise = sample._replace(biases=None).half_widths(valuation.options.confidence)
            hopeless = out_of_reach(sample.biases, allowed)
            going &= ~(hopeless & (noise <= allowed))
            half = np.where(hopeless, noise, half)
        if sample.biases and valuation.splits is not None:
            part = valuation.take(active)
            going &= finer_splits(part, sample.biases, allowed, valuation.splits[active]) == 0
        if not len(active := active[going]):
            break
        rungs = next_rung(units[active], (half / allowed)[going], doubling)
        units[active] = np.minimum(rungs, most[active])
        source.check(valuation.batch.timelines.steps, valuation.batch.factors, units)
        records[active], points = _extended(
            valuation,
            plan,
            launch,
            source,
            active,
            records[active],
            units[active],
            history,
            no_progress,
        )
        if matching:  # its earlier records were of other draws
            passed = [_without(point, active) for point in passed]
        passed += [Checkpoint(active[point.trades], point.records) for point in points]
    return records, passed


def _without(point: Checkpoint, trades: Indices) -> Checkpoint:
    kept = ~np.isin(point.trades, trades)
    return Checkpoint(point.trades[kept], point.records[kept])


def _balanced_units(valuation: Valuation, plan: Plan, sampler: Source) -> Indices:
    """The paths or pairs to run; with a tolerance, the most."""
    paths = sampler.balanced(valuation.budget(sampler), down=valuation.adaptive)
    grain = TILE if valuation.options.variance_reduction.moment_matching else 1
    each = np.where(plan.mirrored, 2 * grain, grain)
    units: Indices = np.maximum(paths // each if valuation.adaptive else groups(paths, each), 2)
    return units * grain


def _extended(
    valuation: Valuation,
    plan: Plan,
    launch: Launch,
    source: Source,
    trades: Indices | None,
    records: Floats | None,
    units: Indices,
    history: bool,
    progress: Progress,
) -> tuple[Floats, list[Checkpoint]]:
    """Carries some records on. Matched moments depend on the count, so they start afresh."""
    options, runner, outputs = valuation.options, valuation.runner, valuation.kernel.summed
    if not (matching := options.variance_reduction.moment_matching):
        launch = launch if trades is None else launch.take(trades)
        return extend(
            runner, launch, source, outputs, records, units, history=history, progress=progress
        )
    found, passed = np.empty((len(units), record_size(outputs))), []
    layout = Layout(Stream(options.seed, PRICING), 0, valuation.batch.factors, options.precision)
    for rows in split_by(units):
        chosen, mirrored = rows if trades is None else trades[rows], bool(plan.mirrored[0])
        part, count = valuation.take(chosen), int(units[rows[0]])
        batch, own = matched(part.batch, matching, source, layout, count, mirrored, runner)
        launch = part._replace(batch=batch).launch(own, PRICING, plan.take(chosen).drifts)
        launch = launch.changed(mirrored=mirrored)
        found[rows], points = extend(
            runner, launch, own, outputs, None, units[rows], history=history
        )
        passed += [Checkpoint(rows[point.trades], point.records) for point in points]
    return found, passed


def replicated(valuation: Valuation, plan: Plan) -> Mask | bool:
    """For each trade, whether only its replicates are independent."""
    options = valuation.options
    if options.variance_reduction.moment_matching or options.source.replicated:
        return True
    return valuation.adaptive and plan.sobol


def _assessed(valuation: Valuation, plan: Plan, records: Floats, trades: Indices | None) -> Sample:
    """From the records of some `trades`, or of all."""
    kernel, own = valuation.kernel, plan if trades is None else plan.take(trades)
    moments = Moments(records, kernel.summed, replicated(valuation, own))
    if own.weights is None:
        allowed = valuation.controlled(own)
        fit = fitted(moments, kernel.controls, valuation.options.precision, allowed)
        if kernel.controls.baselines:
            kept = [0, kernel.reported - 1][: min(kernel.features.levels, 2)]
            fit = with_baselines(fit, moments, kernel.controls, ~own.drifted, kept)
    else:
        weights = np.tile(np.eye(kernel.reported, kernel.summed), (len(records), 1, 1))
        weights[:, :, kernel.controls.underlying.start :] = own.weights[:, : kernel.reported]
        fit = Fit(moments.weighted(weights), np.count_nonzero(own.weights[:, 0], axis=1), False)
    found = moments.estimates(fit.table, kernel.reported, fit.controls if fit.in_sample else 0)
    unseen = None
    if some(flat := moments.high == moments.low):
        chosen, unseen = flat.nonzero()[0], np.zeros(len(records))
        rows = chosen if trades is None else trades[chosen]
        unseen[chosen] = _unseen(valuation.take(rows), plan.take(rows), moments.high[chosen])
    found, biases = guarded(found, moments, unseen, valuation.batch.script.jumps), None
    if kernel.features.levels > 1 or valuation.batch.script.exercise:
        biases = biases_of(valuation if trades is None else valuation.take(trades), found)
    return Sample(moments, fit, found, unseen, biases)


def _unseen(valuation: Valuation, plan: Plan, paid: Floats) -> Floats:
    """How far from what every path paid the payoff gets, on paths that are pushed far out."""
    ranges = np.zeros(len(paid))
    if some(moving := valuation.batch.timelines.steps > 0):
        launch = valuation.launch(Stressed(), PRICING, plan.drifts).take(moving)
        values = stored_outputs(
            valuation.runner, launch.changed(paths=STRESSED_PATHS), Stressed(), [0]
        )
        gaps = abs(values[:, 0] - paid[moving, None])
        ranges[moving] = np.where(np.isfinite(gaps), gaps, 0).max(axis=1)
    return ranges * (ranges > 1e-6 * abs(paid))


def broken_paths(valuation: Valuation, plan: Plan, moments: Moments) -> dict[int, str]:
    """The error of each trade whose price or Greek is not finite."""
    finite, errors = moments.finite[:, : valuation.kernel.reported], {}
    (broken,) = np.nonzero(~finite.all(axis=1))
    suspects = valuation.batch.script.suspects
    known = [(test, text) for test, text in suspects if not test.varies & PATH]
    causes = valuation.batch.first_that_holds(known) if known else {}
    perhaps = "".join(f"\nOr perhaps: {text}" for test, text in suspects if test.varies & PATH)
    outputs, paths = finite[broken].argmin(axis=1), np.minimum(moments.count[broken], 16 * BLOCK)
    for part in split_by(outputs, paths, plan.sobol[broken]):
        rows, output = broken[part], int(outputs[part[0]])
        source = valuation.source(valuation.sampler(plan.sobol[rows[0]]))
        launch = valuation.take(rows).launch(source, PRICING, plan.take(rows).drifts)
        launch = launch.changed(paths=paths[part[0]], mirrored=plan.mirrored[rows])
        bad: Any = ~np.isfinite(stored_outputs(valuation.runner, launch, source, [output])[:, 0])
        what = "a Greek" if output else "the payoff or the model"
        fix = (
            "try greek_method 'central_difference'"
            if output
            else "look for a logarithm, a root or a quotient out of range, or a step that is "
            "too long"
        )
        for row, seen, first in zip(
            rows.tolist(), bad.any(axis=1), bad.argmax(axis=1), strict=True
        ):
            where = f"path {first}, which gpumc.replay shows" if seen else "some path"
            errors[row] = f"{what} became NaN or infinite on {where}; {fix}{perhaps}"
            errors[row] = causes.get(row, errors[row]) if not output else errors[row]
    return errors
