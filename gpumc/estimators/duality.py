"""Andersen and Broadie's dual bound: how much the exercise rule can be leaving behind.

With h the value of exercise, C that of waiting under the rule, and L the one that the rule takes,
the gap is the mean over paths of the largest h(k) - L(k) - sum over j < k of (L(j) - C(j)).
"""

from __future__ import annotations

import functools

import numpy as np

from gpumc.backends.base import Backend
from gpumc.backends.launch import TILE, Floats, Indices, Stream
from gpumc.backends.lowering import Lowered, lower
from gpumc.engine.composition import compose
from gpumc.engine.runners import Call
from gpumc.engine.scheduling import Job, Task
from gpumc.engine.timeline import Pattern
from gpumc.engine.trade import Trade
from gpumc.engine.work import Work
from gpumc.estimators.exercise import NEVER, Shape, as_columns, continuation
from gpumc.estimators.moments import Moments, solve_normal
from gpumc.estimators.training import exercise_rows
from gpumc.products.script import Script
from gpumc.sampling.choice import PHILOX
from gpumc.sampling.sampler import INNER, OUTER

OUTER_PATHS = 256
INNER_PAIRS = 512  # from each outer path, on each date where it may be exercised


def duality_gap(trade: Trade, seed: int, precision: str) -> Task[tuple[float, float]]:
    """The gap and its standard error, for a trade that has its rule."""
    assert trade.script.exercise, "only a right to exercise has a gap"
    shape, (outer, inner) = (
        Shape.of(trade.script.exercise),
        _programs(trade.script, trade.timeline.patterns),
    )
    rules = np.array([trade.data["rule", j] for j in range(shape.width)]).T
    waiting = trade.given(as_columns(np.tile(shape.constant(NEVER), (len(rules), 1))))
    outer_work, _ = Job(outer, waiting, PHILOX, Stream(seed, OUTER), precision).work()
    outputs = inner.program.outputs
    inner_work, _ = Job(inner, trade, PHILOX, Stream(seed, INNER), precision, outputs, 2).work()
    shared = outer_work, inner_work, shape, rules, exercise_rows(trade)
    replies = yield [Call(gaps, (*shared, first)) for first in range(0, OUTER_PATHS, TILE)]
    found = np.concatenate([reply[0] for reply in replies])
    return float(found.mean()), float(found.std(ddof=1) / np.sqrt(len(found)))


@functools.lru_cache(maxsize=16)
def _programs(script: Script, patterns: tuple[Pattern, ...]) -> tuple[Lowered, Lowered]:
    """The outer one records the notes, and then the states that the inner one starts from."""
    composed = compose(script, patterns, continuation(script))
    outputs = composed.recurrence.outputs[0], *composed.controls.get("underlying", ())
    recurrence, factors = composed.recurrence.giving(*outputs), len(script.step.draws)
    inner = lower(recurrence, factors, paired=True)
    return lower(recurrence, factors, recorded=[*composed.exercise, *inner.states]), inner


def gaps(
    backend: Backend,
    outer: Work,
    inner: Work,
    shape: Shape,
    rules: Floats,
    rows: Indices,
    first: int,
) -> tuple[Floats]:
    """Of one tile of outer paths."""
    records = backend.to_host(outer.stored(backend, first, TILE, rows).records).astype(float)
    gap, lead = np.full(TILE, -np.inf), np.zeros(TILE)
    for row, record in zip(rows.tolist(), records, strict=True):
        (live,) = np.nonzero(record[0] > 0.5)
        if not len(live):
            continue
        notes, states, rule, n = (
            record[: shape.notes, live],
            record[shape.notes :, live],
            rules[row],
            shape.inputs,
        )
        inputs = (np.vstack([notes[1], notes[3 : 2 + n]]) - rule[:n, None]) * rule[n : 2 * n, None]
        taken = notes[1] > rule[2 * n] + rule[2 * n + 1 :] @ np.array(shape.basis(inputs))
        origin = (row * OUTER_PATHS + first) * INNER_PAIRS
        waiting = _waiting(
            backend, inner, row, states, notes[len(notes) - shape.martingales :], origin
        )
        now = notes[1] + notes[2]
        chosen = np.where(taken, now, waiting)
        gap[live] = np.maximum(gap[live], now - chosen - lead[live])
        lead[live] += chosen - waiting
    return (np.maximum(gap, -lead),)


def _waiting(
    backend: Backend, inner: Work, row: int, states: Floats, martingales: Floats, origin: int
) -> Floats:
    """C for each column of `states`, with the stopped martingales as controls."""
    whole, count = inner.launch, states.shape[1]
    inputs = np.repeat(whole.inputs, count, axis=0)
    inputs[:, : len(states)] = states.T
    launch = whole._replace(
        inputs=inputs,
        table=whole.table[:, row:],
        terms=np.repeat(whole.terms, count, axis=0),
        offsets=np.arange(count + 1),
        first_path=origin,
        paths=INNER_PAIRS,
        path_stride=INNER_PAIRS,
    )
    shifts = np.vstack([np.zeros(count), martingales]).T.copy()
    values = []
    for record in backend.to_host(backend.reduce(launch, None, shifts))[:, 0]:
        moments = Moments(record, np.zeros(inner.outputs), INNER_PAIRS, False)
        slopes = solve_normal(moments.covariance[1:, 1:], moments.covariance[1:, 0])
        values.append(moments.mean[0] - slopes @ moments.mean[1:])
    return np.array(values)
