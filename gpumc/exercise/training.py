"""Trains the rules for early exercise of a batch, on a stream of their own.

The regression itself is in kernels/training.h. Its paths stay in the back end's memory, and only
the rules come back.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from gpumc import limits
from gpumc.arrays import (
    Floats,
    Indices,
    Mask,
    Ragged,
    power_of_two_below,
)
from gpumc.backends.interpreted.regression import ALLOWED, NEVER, PAID, VALUE
from gpumc.backends.launch import BLOCK, Stream
from gpumc.codegen.host import HostProgram
from gpumc.codegen.lowering import Lowered, lower
from gpumc.engine.batch import Batch
from gpumc.engine.binding import bind
from gpumc.engine.composition import compose
from gpumc.engine.runners import Runner
from gpumc.engine.summing import sum_paths
from gpumc.engine.timelines import Pattern
from gpumc.errors import refuse_rows
from gpumc.exercise.regressing import regressed
from gpumc.exercise.rule import Shape, as_data, regression_for, rule_columns
from gpumc.graph.functions import floor, maximum, minimum
from gpumc.graph.node import Node, leaf
from gpumc.graph.recurrence import Recurrence, Rule
from gpumc.payoff.script import MAY_LOSE, Key, Script
from gpumc.samplers.generators import PHILOX
from gpumc.samplers.source import PILOT, TRAINING
from gpumc.statistics.moments import Moments
from gpumc.terms.stack import UnlikeRowsError
from gpumc.terms.traced import owned_by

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
    return batch.given(as_data(rules.entries, batch.timelines.sizes))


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
    shape, timelines, right = Shape.of(batch.script), batch.timelines, batch.script.exercise
    working = 8 * 3 * (shape.width + shape.notes)  # bytes a path, for one date's regression
    paths = np.minimum(paths, max(limits.TRAINING_BYTES // (2 * working * BLOCK), 1) * BLOCK)
    dates = timelines.dates(exercise_schedule(batch.script), after_today=True, stride=stride)
    train = functools.partial(_fitted, seed=seed, paths=paths, dates=dates, runner=runner)
    share = np.minimum(np.sqrt(dates.sizes / MANY_DATES) * (1 if shape.regressors == 1 else 3), 1)
    if right and right.rights is not None:
        return _for_each_right(batch, right.rights, dates, train, LOSS * share)
    rules, means, errors, now = train(batch)
    useful = means[:, GAIN] > CLEAR_GAIN * errors[:, GAIN]
    useful |= like.useful if like else False
    rules[~useful.repeat(timelines.sizes)] = shape.constant()
    # If it may be done on the next step too, waiting in doubt costs next to nothing.
    waiting = means + CLEAR_GAIN * errors * batch.script.exercises_any_time
    at_once = now >= np.where(useful, waiting[:, WITH_RULE], waiting[:, WITHOUT])
    rules[timelines.starts[at_once]] = shape.constant(-NEVER)
    losses = LOSS * share * errors[:, WITH_RULE] * ~at_once
    hidden = np.maximum(means[:, GAIN] + errors[:, GAIN], 0)  # a gain too small to tell from noise
    losses = np.where(useful, losses, np.minimum(losses, hidden))
    return Rules(rules, at_once, useful, losses, now, means[:, WITH_RULE])


def _for_each_right(
    batch: Batch,
    rights: Node,
    dates: Ragged,
    train: Callable[[Batch], Sequence[Floats]],
    loss: Floats,
) -> Rules:
    """A right is used when the value beats what one more right is worth. That worth solves a
    problem with a single right, whose value is capped at the worth of the right before it."""
    shape, timelines = Shape.of(batch.script), batch.timelines
    counts = np.minimum(batch.evaluate(HostProgram([floor(rights)]))[0][0], dates.sizes + 1)
    refuse_rows(
        (counts < 0) | (counts * timelines.sizes * shape.width > limits.GRID_CELLS),
        lambda row: (
            f"rights times the steps must lie in [0, {limits.GRID_CELLS // shape.width:,}], got "
            f"{counts[row] * timelines.sizes[row]:,.0f}; use fewer dates, or lower steps_per_year"
        ),
    )
    most = max(int(counts.max()), 1)
    if batch.size > 1 and most * len(timelines.times) * shape.width > 16 * limits.GRID_CELLS:
        raise UnlikeRowsError(np.arange(batch.size) >= batch.size // 2)
    levels, (values, losses) = (
        [np.tile(shape.constant(), (len(timelines.times), 1))],
        np.zeros((2, batch.size)),
    )
    for level in range(most):
        rules, means, errors, _ = train(batch.given(as_data(levels[-1], timelines.sizes, "cap")))
        rules[rules[:, 2 * shape.inputs] == NEVER] = 0  # a right that nothing is known of is used
        rules[timelines.starts, 2 * shape.inputs] = means[:, WITH_RULE]
        values += means[:, WITH_RULE] * (level < counts)
        losses += errors[:, WITH_RULE] * (level < counts) * loss
        levels.append(rules)
    never = np.zeros(batch.size, bool)
    return Rules(np.stack(levels[1:], axis=1), never, ~never, losses, values + np.nan, values)


def _fitted(
    batch: Batch, *, seed: int, paths: Indices, dates: Ragged, runner: Runner
) -> tuple[Floats, Floats, Floats, Floats]:
    """The rules [row, entry]; the means and the errors of the verdicts; and what exercise today
    would give, or NaN."""
    shape, timelines, key = Shape.of(batch.script), batch.timelines, exercise_schedule(batch.script)
    moved = frozenset(key for key in batch.data if getattr(key, "fact", "") == "shift")
    lowered = _never_exercising(batch.script, timelines.patterns, moved)
    launch = bind(lowered, batch, PHILOX, Stream(seed, TRAINING), "float64")
    fitted, verdicts = regressed(launch.changed(paths=paths), regression_for(shape), dates, runner)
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
    today = launch.inputs[:, lowered.program.recorded]
    may = timelines.fires[key][timelines.starts] & (today[:, ALLOWED] > 0.5)
    now = np.where(may, today[:, PAID] + today[:, VALUE], np.nan)
    return rules, verdicts[:, :, 0], np.sqrt(np.maximum(verdicts[:, :, 1], 0)), now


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
    right, shape, rules = script.exercise, Shape.of(script), dict(composed.recurrence.rules)
    cash = composed.recurrence.outputs[0] * (right.side if right and not shape.several else 0)
    if shape.several:
        inputs = [rules[note] for note in composed.exercise[VALUE : VALUE + shape.inputs]]
        cap = shape.waiting(
            [owned_by(c, "cap") for c in rule_columns(shape)], [r.update for r in inputs]
        )
        initial, value = inputs[0]
        rules[composed.exercise[VALUE]] = Rule(initial, maximum(minimum(value, cap), 0))
    whole = Recurrence(rules, (cash, *composed.controls.get("underlying", ())))
    return lower(whole, len(script.step.draws), recorded=composed.exercise, moved=moved)
