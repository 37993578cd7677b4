"""Trains the rules for early exercise of a batch, on a stream of their own.

The regression itself is in kernels/training.h. Its paths stay in the back end's memory, and only
the rules come back.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from gpumc import limits
from gpumc.arrays import (
    Floats,
    Indices,
    Mask,
    Ragged,
    power_of_two_below,
    ranges,
    slices_within,
    split_by,
)
from gpumc.backends.base import Backend
from gpumc.backends.interpreted.regression import ALLOWED, NEVER, PAID, VALUE
from gpumc.backends.launch import BLOCK, Launch, Regression, Stream, Training
from gpumc.codegen.lowering import Lowered, lower
from gpumc.engine.batch import Batch
from gpumc.engine.binding import bind
from gpumc.engine.composition import compose
from gpumc.engine.runners import Runner, Task
from gpumc.engine.summing import path_costs, sum_paths, task_work
from gpumc.engine.tasks import out_of_memory
from gpumc.engine.timelines import Pattern
from gpumc.errors import refuse_rows
from gpumc.exercise.rule import Shape, as_columns, regression_for
from gpumc.graph.functions import maximum
from gpumc.graph.node import leaf
from gpumc.graph.recurrence import Recurrence, Rule
from gpumc.payoff.script import MAY_LOSE, Key, Script
from gpumc.samplers.generators import PHILOX
from gpumc.samplers.source import PILOT, TRAINING
from gpumc.statistics.moments import Moments

FEWEST, MOST = 2**13, 2**15  # paths; between them, about an eighth of the pricing run's
CLEAR_GAIN = 2.0  # standard errors by which a rule must beat never exercising
# Against finite differences and the dual bound, a rule on many dates loses about this share of the
# standard error of its training paths' hedged value. One on few dates, with one regressor, loses
# less.
LOSS, MANY_DATES = 0.55, 128
GAIN, WITH_RULE, WITHOUT = range(3)  # the verdicts of kernels/training.h


def exercise_schedule(script: Script) -> Key:
    """The schedule on which the right may be used."""
    assert script.exercise, "only a right to exercise has dates"
    return script.stages[script.exercise.stage].schedule


class Rules(NamedTuple):
    """The rules [row, entry] of a batch, and what the training paths say of each trade."""

    entries: Floats
    at_once: Mask  # whether it is exercised today
    useful: Mask  # or else the rule is never to exercise
    losses: Floats  # what the rule is expected to leave behind
    now: Floats  # what exercise today would give, or NaN
    values: Floats


def with_rules(batch: Batch, seed: int, priced_paths: Indices, runner: Runner) -> Batch:
    """The batch with its rules for exercise, if it has the right."""
    if not batch.script.exercise:
        return batch
    batch = with_losses_found(batch, seed, runner)
    rules = trained_rules(batch, seed, training_paths(priced_paths), runner)
    return batch.given(as_columns(rules.entries, batch.timelines.sizes))


def training_paths(priced_paths: Indices) -> Indices:
    found: Indices = np.minimum(np.maximum(power_of_two_below(priced_paths // 4 - 1), FEWEST), MOST)
    return found


def with_losses_found(batch: Batch, seed: int, runner: Runner) -> Batch:
    """Whether each trade can lose by waiting, so that a value of zero may be worth taking."""
    if not (batch.script.exercise and batch.script.exercise.may_lose):
        return batch
    lowered = _left_to_come(batch.script, batch.timelines.patterns)
    unknown = batch.given({MAY_LOSE.key: np.zeros(batch.size)})
    launch = bind(lowered, unknown, PHILOX, Stream(seed, PILOT), "float64").changed(paths=FEWEST)
    moments = Moments(sum_paths(runner, launch, PHILOX, 1), 1, False)
    return batch.given({MAY_LOSE.key: 1.0 * (moments.low < -1e-9 * abs(moments.high))})


def trained_rules(
    batch: Batch,
    seed: int,
    paths: Indices,
    runner: Runner,
    stride: int = 1,
    like: Rules | None = None,
) -> Rules:
    """They are trained in float64. On a continuous schedule, only every `stride`-th step counts.
    Rules that are `like` others are used wherever those are, so that the two differ smoothly."""
    shape, timelines, key = Shape.of(batch.script), batch.timelines, exercise_schedule(batch.script)
    moved = frozenset(key for key in batch.data if getattr(key, "fact", "") == "shift")
    lowered = _never_exercising(batch.script, timelines.patterns, moved)
    launch = bind(lowered, batch, PHILOX, Stream(seed, TRAINING), "float64")
    working = 8 * 3 * (shape.width + shape.notes)  # bytes a path, for one date's regression
    paths = np.minimum(paths, max(limits.TRAINING_BYTES // (2 * working * BLOCK), 1) * BLOCK)
    dates = timelines.dates(key, after_today=True, stride=stride)
    fitted, verdicts = _trained(launch.changed(paths=paths), regression_for(shape), dates, runner)
    rules = np.tile(shape.constant(), (len(timelines.times), 1))
    rules[timelines.starts.repeat(dates.sizes) + dates.values] = fitted
    sound = np.logical_and.reduceat(np.isfinite(rules).all(axis=1), timelines.starts)
    refuse_rows(
        ~(sound & np.isfinite(verdicts).all(axis=(1, 2))),
        lambda _: (
            "a path, an exercise value or a regressor became NaN or infinite while the exercise "
            "rule was trained; check the payoff and the model's parameters"
        ),
    )
    means, errors = verdicts[:, :, 0], np.sqrt(np.maximum(verdicts[:, :, 1], 0))
    useful = means[:, GAIN] > CLEAR_GAIN * errors[:, GAIN]
    useful |= like.useful if like else False
    rules[~useful.repeat(timelines.sizes)] = shape.constant()
    today = launch.inputs[:, lowered.program.recorded]
    may = timelines.fires[key][timelines.starts] & (today[:, ALLOWED] > 0.5)
    now = np.where(may, today[:, PAID] + today[:, VALUE], np.nan)
    # If it may be done on the next step too, waiting in doubt costs next to nothing.
    waiting = means + CLEAR_GAIN * errors * batch.script.exercises_any_time
    at_once = now >= np.where(useful, waiting[:, WITH_RULE], waiting[:, WITHOUT])
    rules[timelines.starts[at_once]] = shape.constant(-NEVER)
    share = np.minimum(np.sqrt(dates.sizes / MANY_DATES) * (1 if shape.regressors == 1 else 3), 1)
    losses = LOSS * share * errors[:, WITH_RULE] * ~at_once
    hidden = np.maximum(means[:, GAIN] + errors[:, GAIN], 0)  # a gain too small to tell from noise
    losses = np.where(useful, losses, np.minimum(losses, hidden))
    return Rules(rules, at_once, useful, losses, now, means[:, WITH_RULE])


@functools.lru_cache(maxsize=64)
def _left_to_come(script: Script, patterns: tuple[Pattern, ...]) -> Lowered:
    """The least that a path pays after any of its dates."""
    composed, peak = compose(script, patterns), leaf("state", "most paid")
    rules, (cash, *_) = composed.recurrence.rules, composed.recurrence.outputs
    paid = rules[composed.exercise[PAID]]
    rules = {**rules, peak: Rule(paid.initial, maximum(peak, paid.update))}
    return lower(Recurrence(rules, (cash - peak,)), len(script.step.draws))


@functools.lru_cache(maxsize=64)
def _never_exercising(
    script: Script, patterns: tuple[Pattern, ...], moved: frozenset[Hashable]
) -> Lowered:
    """It gives the cash and the final martingales, and records the notes."""
    composed = compose(script, patterns)
    outputs = composed.recurrence.outputs[0], *composed.controls.get("underlying", ())
    return lower(
        composed.recurrence.giving(*outputs),
        len(script.step.draws),
        recorded=composed.exercise,
        moved=moved,
    )


def _trained(
    launch: Launch, regression: Regression, dates: Ragged, runner: Runner
) -> tuple[Floats, Floats]:
    """The rules [date, entry] of each trade in turn, and the verdicts [trade, which, 2]."""
    each = launch.simulations
    walking, _ = path_costs(launch.program, PHILOX, 0, each["dates"] - 1, 1)
    costs = each["paths"] * (walking + (dates.sizes + 1) * (regression.program.outputs**2 + 100))
    work = task_work(runner.capacity("float64"), runner.width, costs.sum())
    parts = [
        alike[part]
        for alike in split_by(each["paths"])
        for part in slices_within(costs[alike], work)
    ]
    threads = 1 if runner.shared else max(1, runner.threads // len(parts))
    jobs = (
        Task(
            train,
            (launch.take(part).compact(), regression, dates.take(part).compact(), threads),
            costs[part].sum(),
            len(part),
        )
        for part in parts
    )
    rules, verdicts = np.empty((len(dates.values), regression.width)), np.empty((len(each), 3, 2))
    for part, reply in zip(parts, runner.map(jobs), strict=True):
        rules[ranges(dates.starts[part], dates.sizes[part])], verdicts[part] = reply
    return rules, verdicts


def train(
    backend: Backend, launch: Launch, regression: Regression, dates: Ragged, threads: int
) -> tuple[Floats, Floats]:
    """The task. If memory runs out it starts again with less at a time, to the same bits."""
    date_bytes = 8 * len(launch.program.recorded) * int(launch.simulations["paths"][0])
    window = max(1, limits.TRAINING_BYTES // (2 * date_bytes))  # dates of one trade
    together = (
        max(backend.launch_bytes(), limits.TRAINING_BYTES // 4) // date_bytes
    )  # dates of several
    while True:
        try:
            return _in_waves(backend, launch, regression, dates, threads, window, together)
        except MemoryError as error:
            if max(window, together) <= 1:
                raise out_of_memory(backend, "one date of exercise training", error) from None
        backend.release()
        together = min(together, int(dates.sizes.sum()) + 8 * len(dates.sizes)) // 2
        window = min(window, max(together, 1))


def _in_waves(
    backend: Backend,
    launch: Launch,
    regression: Regression,
    dates: Ragged,
    threads: int,
    window: int,
    together: int,
) -> tuple[Floats, Floats]:
    """Dates that do not fit in a window are walked to again. Nothing waits for the device."""
    ends = np.append(0, dates.sizes.cumsum())
    rules = backend.empty((int(ends[-1]), regression.width), float)
    verdicts = backend.empty((len(dates.sizes), 3, 2), float)
    spare = 8  # a trade's other arrays, in dates
    shares = np.where(dates.sizes > window, together + 1, dates.sizes + spare)
    for wave in slices_within(shares, together):
        part, (_, starts, sizes), future = launch.take(wave), dates.take(wave), None
        slots = ends[wave.start : wave.stop + 1] - ends[wave.start]
        for stop in range(longest := max(*sizes.tolist(), 1), 0, -window):
            start = max(stop - window, 0)
            kept = Ragged(dates.values, starts + start, np.minimum(sizes, stop) - start)
            finals, notes = backend.store(part, None, kept, threads)
            future = backend.empty(finals.shape, float) if future is None else future
            own = slots if longest <= window else np.array([0, stop - start])
            arrays = notes, finals, future, rules[int(ends[wave.start]) + start :], verdicts[wave]
            backend.train(regression, Training(own, *arrays, stop == longest, not start), threads)
            del notes, arrays  # before the next walk allocates its own
    return backend.to_host(rules), backend.to_host(verdicts)
