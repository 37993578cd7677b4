"""Importance sampling by a Girsanov drift: the transform, and the search for a good drift."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np

from gpumc.arrays import Floats, Indices, slices_within
from gpumc.backends.launch import Launch
from gpumc.engine.batch import Batch
from gpumc.engine.runners import Runner
from gpumc.engine.summing import stored_outputs
from gpumc.graph.functions import exp, maximum, sqrt
from gpumc.graph.node import ZERO, Node, leaf, make
from gpumc.graph.recurrence import Recurrence, Rule
from gpumc.market.correlation import dot
from gpumc.models.process import BEFORE, TIME
from gpumc.samplers.generators import PHILOX

REACH = (3.0, 6.0, 9.0)  # standard deviations at which the search looks
SCOUTS, REFINERS = 256, 2048  # paths for each drift tried, and for the best
MOST_ROUNDS = 5  # of refining, each of which can reach about two standard deviations further
GRAIN = 0.5  # a drift is rounded, so that neighbouring trades share one simulation
WORTH_IT = 1.5  # the least gain in variance
MOST_CELLS = 2**22  # scores that the search holds at once

_SHARE = sqrt((TIME - BEFORE) / maximum(make("last", TIME), 1e-30))


def drift_terms(draws: int) -> list[Node]:
    """The leaves that hold the drift of each draw of a step."""
    return [leaf("term", ("drift", k)) for k in range(draws)]


def drifted(recurrence: Recurrence, draws: int) -> tuple[Recurrence, Node, list[Node]]:
    """The recurrence under the drift, the weight that undoes it, and each undrifted final score."""
    drifts = drift_terms(draws)
    normals = [leaf("draw", k) for k in range(draws)]
    scores = [leaf("state", ("score", k)) for k in range(draws)]
    moved = recurrence.substituted(
        {z: z + d * _SHARE for z, d in zip(normals, drifts, strict=True)}
    )
    rules = {s: Rule(ZERO, s + _SHARE * z) for s, z in zip(scores, normals, strict=True)}
    weight = exp(-dot(drifts, scores) - 0.5 * dot(drifts, drifts) * make("total", _SHARE * _SHARE))
    return Recurrence({**moved.rules, **rules}, moved.outputs), weight, scores


def as_terms(drifts: Floats) -> dict[Hashable, Floats]:
    """A batch's data, from drifts [trade, draw]."""
    return {("drift", k): column for k, column in enumerate(drifts.T)}


def best_drifts(batch: Batch, bind: Callable[[Batch], Launch], runner: Runner) -> Floats:
    """For each trade the drift [trade, draw] of least variance, or zeros if none is worth it.

    The search rests on a mixture of far-flung pilots, so both tails of a payoff count.
    """
    draws = batch.script.model_draws
    lines = np.vstack([np.eye(draws)[: 8 * (draws > 1)], np.full(draws, draws**-0.5)])
    scouted = np.vstack([np.zeros(draws), *(sign * r * lines for r in REACH for sign in (1, -1))])
    paths = len(scouted) * SCOUTS + MOST_ROUNDS * REFINERS
    cells = paths * draws + len(scouted) * 16 * batch.timelines.sizes
    found = np.zeros((batch.size, draws))
    for part in slices_within(cells, MOST_CELLS):
        trades = np.arange(part.start, part.stop)
        found[part] = _searched(batch.take(trades), scouted, bind, runner)
    return found


def _searched(
    batch: Batch, scouted: Floats, bind: Callable[[Batch], Launch], runner: Runner
) -> Floats:
    def sample(trades: Indices, drifts: Floats, first: int, paths: int) -> tuple[Floats, Floats]:
        """Payoffs [trade, path] and final scores [trade, draw, path], with their drift, from
        `paths` paths for each of the drifts [trade, drift, draw]."""
        count, tries, draws = drifts.shape
        launch = bind(batch.take(trades.repeat(tries)).given(as_terms(drifts.reshape(-1, draws))))
        launch = launch.changed(first=first + np.tile(np.arange(tries), count) * paths, paths=paths)
        scores = range(launch.program.outputs - draws, launch.program.outputs)
        values = stored_outputs(runner, launch, PHILOX, [0, *scores]).reshape(
            count, tries, -1, paths
        )
        plain, moved = values[:, :, 1:], drifts[..., None]
        payoffs = values[:, :, 0] * np.exp((moved * (plain + 0.5 * moved)).sum(axis=2))
        return payoffs.reshape(count, -1), (plain + moved).swapaxes(1, 2).reshape(count, draws, -1)

    active, counts = np.arange(batch.size), [SCOUTS] * len(scouted)
    tried = np.tile(scouted, (batch.size, 1, 1))
    payoffs, scores = sample(active, tried, 0, SCOUTS)
    drifts, gains = _least_variance(payoffs, scores, tried, counts)
    going = drifts.any(axis=1)
    for _ in range(MOST_ROUNDS):
        if not len(active := active[going]):
            break
        latest = drifts[active, None]
        more = sample(active, latest, payoffs.shape[1], REFINERS)
        payoffs, scores = (
            np.concatenate([a[going], b], -1) for a, b in zip((payoffs, scores), more, strict=True)
        )
        tried, counts = np.concatenate([tried[going], latest], 1), [*counts, REFINERS]
        drifts[active], gains[active] = _least_variance(payoffs, scores, tried, counts)
        going = abs(drifts[active] - latest[:, 0]).max(axis=1) > GRAIN
    return np.where(gains[:, None] > WORTH_IT, drifts, 0)


def _tilts(scores: Floats, drifts: Floats) -> Floats:
    """The density of each path under a drift [trade, draw], over that under none."""
    exponent = -0.5 * (drifts * drifts).sum(axis=1, keepdims=True)
    for draw in range(drifts.shape[1]):
        exponent = exponent + drifts[:, draw, None] * scores[:, draw]
    tilts: Floats = np.exp(exponent)
    return tilts


def _least_variance(
    payoffs: Floats, scores: Floats, tried: Floats, counts: list[int]
) -> tuple[Floats, Floats]:
    """Newton's method on the log of the second moment, which is convex; and the gain."""
    payoffs = np.where(np.isfinite(payoffs), payoffs, 0)
    enough, drifts = np.count_nonzero(payoffs, axis=1) >= 8, np.zeros(scores.shape[:2])
    payoffs = payoffs / abs(payoffs).max(axis=1, keepdims=True)
    weights = 1 / sum(count * _tilts(scores, tried[:, k]) for k, count in enumerate(counts))
    squares, squared_mean = payoffs * payoffs * weights, (payoffs * weights).sum(axis=1) ** 2
    (going,) = np.nonzero(enough)
    for _ in range(20):
        if not len(going):
            break
        shares = squares[going] / _tilts(own := scores[going], drifts[going])
        shares /= shares.sum(axis=1, keepdims=True)
        centre = (own * shares[:, None]).sum(axis=2)
        centred = own - centre[:, :, None]
        spread = [(centred * (row * shares)[:, None]).sum(axis=2) for row in centred.swapaxes(0, 1)]
        curvature = np.eye(len(spread)) + np.stack(spread, axis=1)
        step = np.linalg.solve(curvature, (centre - drifts[going])[..., None])[..., 0]
        longest = abs(step).max(axis=1)
        drifts[going] += step / np.maximum(longest / 2, 1)[:, None]
        going = going[longest >= 0.01]
    drifts = np.round(np.nan_to_num(drifts) / GRAIN) * GRAIN + 0.0
    after = (squares / _tilts(scores, drifts)).sum(axis=1) - squared_mean
    gains = (squares.sum(axis=1) - squared_mean) / np.maximum(after, 0.01 * squared_mean + 1e-300)
    return drifts, np.where(enough, gains, 1)
