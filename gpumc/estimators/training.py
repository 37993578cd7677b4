"""Longstaff and Schwartz's backward regression, on a stream of its own."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from gpumc import limits
from gpumc.backends.base import Backend
from gpumc.backends.launch import BLOCK, Array, Floats, Indices, Stream
from gpumc.backends.lowering import Lowered, lower
from gpumc.engine.composition import compose
from gpumc.engine.runners import Call
from gpumc.engine.scheduling import Job, Task
from gpumc.engine.timeline import Pattern
from gpumc.engine.trade import Trade
from gpumc.engine.work import Work
from gpumc.errors import PathError
from gpumc.estimators.exercise import NEVER, Shape, as_columns
from gpumc.estimators.moments import solve_normal
from gpumc.products.script import Script
from gpumc.sampling.choice import PHILOX
from gpumc.sampling.sampler import TRAINING

FEWEST, MOST = 2**13, 2**15  # paths; between them, an eighth of the pricing run's
CLEAR_GAIN = 2.0  # standard errors by which a rule must beat never exercising


def exercise_rows(trade: Trade) -> Indices:
    script = trade.script
    assert script.exercise, "only a right to exercise has dates"
    return trade.timeline.rows[script.stages[script.exercise.stage].schedule]


def trained(trade: Trade, seed: int, precision: str, paths: int) -> Task[Trade]:
    """The trade with its rule for exercise, if it has the right."""
    if not trade.script.exercise:
        return trade
    shape, lowered = (
        Shape.of(trade.script.exercise),
        _waiting(trade.script, trade.timeline.patterns),
    )
    working = 8 * 3 * (shape.width + shape.notes)  # bytes a path, for one date's regression
    count = min(max(paths // 8, FEWEST), MOST, limits.TRAINING_BYTES // (2 * working))
    work, _ = Job(lowered, trade, PHILOX, Stream(seed, TRAINING), precision).work()
    ((rules,),) = yield [Call(train, (work, shape, exercise_rows(trade), count // BLOCK * BLOCK))]
    return trade.given(as_columns(rules))


@functools.lru_cache(maxsize=64)
def _waiting(script: Script, patterns: tuple[Pattern, ...]) -> Lowered:
    """Never exercises. It gives the cash and the final martingales, and records the notes."""
    composed = compose(script, patterns)
    outputs = composed.recurrence.outputs[0], *composed.controls.get("underlying", ())
    return lower(
        composed.recurrence.giving(*outputs), len(script.step.draws), recorded=composed.exercise
    )


def train(backend: Backend, work: Work, shape: Shape, rows: Indices, paths: int) -> tuple[Floats]:
    """Rules [date, entry]."""
    rules = np.tile(shape.constant(NEVER), (work.launch.steps + 1, 1))
    fit, today = None, None
    with np.errstate(all="ignore"):
        for row, finals, notes in _backwards(backend, work, shape, rows, paths):
            fit = fit or _Fit(backend, shape, finals)
            if row:
                rules[row] = fit.step(notes)
            else:
                today = backend.to_host(notes[:3, 0])
        if fit is not None:
            if not fit.gains():
                rules[:], fit = shape.constant(NEVER), _Fit(backend, shape, fit.finals)
            if today is not None and today[1] + today[2] >= fit.value():
                rules[0] = shape.constant(-NEVER)
    return (rules,)


def _backwards(
    backend: Backend, work: Work, shape: Shape, rows: Indices, paths: int
) -> Iterator[tuple[int, Array, Array]]:
    """Each date's notes, the last first. Dates that do not fit in memory are walked to again."""
    size = max(1, limits.TRAINING_BYTES // (2 * 8 * shape.notes * paths))
    for end in range(len(rows), 0, -size):
        kept = rows[max(end - size, 0) : end]
        values, records = work.stored(backend, 0, paths, kept)
        if not bool(backend.xp.isfinite(values[0, 0]).all()):
            raise PathError(
                "a path became NaN or infinite while the exercise rule was trained; check the "
                "payoff and the model's parameters"
            )
        for slot in reversed(range(len(kept))):
            yield int(kept[slot]), values[0], records[slot].astype(np.float64, copy=not slot)
        del records  # the last view of it was a copy, so it is freed before the next walk


class _Fit:
    """`future` holds each path's cash under the rules so far, then its stopped martingales.

    Those have a known mean, so as more regressors they take out noise and add no bias.
    """

    def __init__(self, backend: Backend, shape: Shape, finals: Array) -> None:
        self.backend, self.shape, self.finals = backend, shape, finals
        self.future = finals.astype(np.float64)

    def step(self, notes: Array) -> Floats:
        backend, xp, shape = self.backend, self.backend.xp, self.shape
        chosen = xp.nonzero(notes[0] > 0.5)[0]
        if len(chosen) < 4 * shape.width:
            return shape.constant(NEVER)
        notes, future = notes.take(chosen, axis=1), self.future.take(chosen, axis=1)
        value, paid, martingales = notes[1], notes[2], notes[len(notes) - shape.martingales :]
        raw = xp.concatenate([value[None], notes[3 : 2 + shape.inputs]])
        centres, spreads = backend.to_host(raw.mean(axis=1)), backend.to_host(raw.std(axis=1))
        scales = np.where(spreads > 1e-6 * abs(centres), 1 / spreads, 0)
        inputs = (raw - xp.asarray(centres)[:, None]) * xp.asarray(scales)[:, None]
        basis, gains = [xp.ones(len(chosen)), *shape.basis(inputs)], future[1:] - martingales
        hedges = [*gains, *(gains * inputs[0]), *(gains * inputs[0] ** 2)][
            : max(shape.martingales, 24)
        ]
        columns = xp.stack([*basis, *hedges, future[0] - paid])
        gram = backend.gram(columns[:-1], columns)
        if not np.isfinite(gram).all():
            raise PathError(
                "an exercise value or regressor became NaN or infinite; check the payoff"
            )
        coefficients = solve_normal(gram[:, :-1], gram[:, -1])[: len(basis)]
        taken = xp.nonzero(value > backend.combine(coefficients, columns[: len(basis)]))[0]
        self.future[:, chosen[taken]] = xp.concatenate([(paid + value)[None], martingales]).take(
            taken, axis=1
        )
        return np.concatenate([centres, scales, coefficients])

    def value(self) -> float:
        return self._hedged(self.future)[0]

    def gains(self) -> bool:
        mean, stderr = self._hedged(self.future - self.finals)
        return mean > CLEAR_GAIN * stderr

    def _hedged(self, rows: Array) -> tuple[float, float]:
        """The mean of the first row, and its standard error, with the others as controls."""
        means, count = rows.mean(axis=1), rows.shape[1]
        covariance = self.backend.gram(centred := rows - means[:, None], centred) / count
        weights = np.append(1, -solve_normal(covariance[1:, 1:], covariance[1:, 0]))
        variance = max(weights @ covariance @ weights, 0)
        return float(weights @ self.backend.to_host(means)), float(np.sqrt(variance / count))
