"""Andersen and Broadie's dual bound: how much the exercise rule can be leaving behind.

With h the value of exercise, C that of waiting under the rule, and L the one that the rule takes,
the gap is the mean over paths of the largest h(k) - L(k) - sum over j < k of (L(j) - C(j)).
"""

from __future__ import annotations

import functools

import numpy as np

from gpumc.arrays import Floats, Ragged, owners_of, ranges, slices_within
from gpumc.backends.base import Backend
from gpumc.backends.interpreted.regression import ALLOWED, PAID, VALUE
from gpumc.backends.launch import Launch, Stream
from gpumc.codegen.lowering import Lowered, lower
from gpumc.engine.batch import Batch
from gpumc.engine.binding import bind
from gpumc.engine.composition import compose
from gpumc.engine.runners import Runner, Task
from gpumc.engine.summing import sum_paths
from gpumc.engine.timelines import Pattern
from gpumc.exercise.rule import Shape, as_data, continuation
from gpumc.exercise.training import exercise_schedule
from gpumc.payoff.script import Script
from gpumc.samplers.generators import PHILOX
from gpumc.samplers.source import INNER, OUTER
from gpumc.statistics.moments import Moments

OUTER_PATHS = 256
INNER_PAIRS = 512  # from each outer path, on each date where it may be exercised
MOST_DATES = 512  # of all the trades that are bounded together


def duality_gaps(batch: Batch, seed: int, precision: str, runner: Runner) -> tuple[Floats, Floats]:
    """Each trade's gap and its standard error, for a batch that has its rules."""
    dates = batch.timelines.dates(exercise_schedule(batch.script))
    parts = slices_within((dates.sizes + 1) * Shape.of(batch.script).notes, 8 * MOST_DATES)
    trades = (np.arange(part.start, part.stop) for part in parts)
    gaps = np.concatenate([_gaps(batch.take(t), seed, precision, runner) for t in trades])
    return gaps.mean(axis=1), gaps.std(axis=1, ddof=1) / np.sqrt(OUTER_PATHS)


@functools.lru_cache(maxsize=16)
def _programs(script: Script, patterns: tuple[Pattern, ...]) -> tuple[Lowered, Lowered]:
    """The outer one records the notes, and then the states that the inner one starts from."""
    composed = compose(script, patterns, continuation(script))
    side = script.exercise.side if script.exercise else 1
    outputs = side * composed.recurrence.outputs[0], *composed.controls.get("underlying", ())
    recurrence, factors = composed.recurrence.giving(*outputs), len(script.step.draws)
    inner = lower(recurrence, factors, paired=True)
    return lower(recurrence, factors, recorded=[*composed.exercise, *inner.states]), inner


def _recorded(backend: Backend, launch: Launch, dates: Ragged) -> tuple[Floats]:
    return (backend.to_host(backend.store(launch, None, dates).records).astype(float),)


def _gaps(batch: Batch, seed: int, precision: str, runner: Runner) -> Floats:
    """[trade, outer path]."""
    shape, timelines = Shape.of(batch.script), batch.timelines
    outer, inner = _programs(batch.script, timelines.patterns)
    dates = timelines.dates(exercise_schedule(batch.script))
    never = as_data(np.tile(shape.constant(), (len(timelines.times), 1)), timelines.sizes)
    launch = bind(outer, batch.given(never), PHILOX, Stream(seed, OUTER), precision)
    ((records,),) = runner.map([Task(_recorded, (launch.changed(paths=OUTER_PATHS), dates))])

    slots, paths = np.nonzero(records[:, ALLOWED] > 0.5)
    trades, date, seen = (
        owners_of(dates.sizes)[slots],
        dates.values[slots],
        records[slots, :, paths],
    )
    notes, rows = seen[:, : shape.notes].T, timelines.starts[trades] + date
    launch = bind(inner, batch, PHILOX, Stream(seed, INNER), precision).take(trades)
    launch.inputs[:, : inner.program.states] = seen[:, shape.notes :]
    first, left = (date * OUTER_PATHS + paths) * INNER_PAIRS, timelines.sizes[trades] - date
    launch = launch.changed(first=first, paths=INNER_PAIRS, mirrored=1, row=rows, dates=left)
    waiting = _waiting(launch, notes[VALUE + shape.inputs :], runner)
    rule = [batch.data["rule", j].flat()[rows] for j in range(shape.width)]
    now = notes[VALUE] + notes[PAID]
    chosen = np.where(notes[VALUE] > shape.waiting(rule, notes[VALUE:]), now, waiting)

    # Each path's dates lie along the last axis, and padding adds only zeros to its running sum.
    places = trades, paths, ranges(0, dates.sizes)[slots]
    gains = np.zeros((batch.size, OUTER_PATHS, dates.sizes.max() + 1))
    regrets = np.full(gains.shape, -np.inf)
    gains[places], regrets[places], regrets[:, :, -1] = chosen - waiting, now - chosen, 0
    leads = np.concatenate([np.zeros_like(gains[:, :, :1]), gains.cumsum(axis=2)[:, :, :-1]], 2)
    gaps: Floats = (regrets - leads).max(axis=2)
    return gaps


def _waiting(launch: Launch, martingales: Floats, runner: Runner) -> Floats:
    """C for each simulation, with the stopped martingales as controls."""
    if not len(launch.simulations):
        return np.zeros(0)
    outputs = launch.program.outputs
    moments = Moments(sum_paths(runner, launch, PHILOX, outputs), outputs, False)
    moments.mean[:, 1:] -= martingales.T
    table = moments.table
    for control in range(1, outputs):
        table = moments.controlled(table, control, moments.finite[:, control])
    return moments.estimates(table, 1).values[:, 0]
