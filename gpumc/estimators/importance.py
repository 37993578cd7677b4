"""Importance sampling by a Girsanov drift: the transform, and the search for a good drift."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from gpumc.backends.launch import Floats
from gpumc.engine.runners import Call
from gpumc.engine.scheduling import Job, Task
from gpumc.engine.work import outputs_of
from gpumc.graph.functions import exp, maximum, sqrt
from gpumc.graph.node import ZERO, Node, leaf, make
from gpumc.graph.recurrence import Recurrence, Rule
from gpumc.models.correlation import dot
from gpumc.models.model import BEFORE, TIME

REACH = (3.0, 6.0, 9.0)  # standard deviations at which the search looks
SCOUTS, REFINERS = 256, 2048  # paths for each drift tried, and for the best
MOST_ROUNDS = 5  # of refining, each of which can reach about two standard deviations further
GRAIN = 0.5  # a drift is rounded, so that neighbouring trades share one simulation
WORTH_IT = 1.5  # the least gain in variance

_SHARE = sqrt((TIME - BEFORE) / maximum(make("last", TIME), 1e-30))


def drifted(recurrence: Recurrence, draws: int) -> tuple[Recurrence, Node, list[Node]]:
    """The recurrence under the drift, the weight that undoes it, and each undrifted final score."""
    drifts = [leaf("term", ("drift", k)) for k in range(draws)]
    normals = [leaf("draw", k) for k in range(draws)]
    scores = [leaf("state", ("score", k)) for k in range(draws)]
    moved = recurrence.substituted(
        {z: z + d * _SHARE for z, d in zip(normals, drifts, strict=True)}
    )
    rules = {s: Rule(ZERO, s + _SHARE * z) for s, z in zip(scores, normals, strict=True)}
    weight = exp(-dot(drifts, scores) - 0.5 * dot(drifts, drifts) * make("total", _SHARE * _SHARE))
    return Recurrence({**moved.rules, **rules}, moved.outputs), weight, scores


def as_terms(drift: Sequence[float]) -> dict[Hashable, float]:
    return {("drift", k): float(value) for k, value in enumerate(drift)}


def best_drift(job: Job) -> Task[tuple[float, ...] | None]:
    """Minimises the variance on a mixture of far-flung pilots, so both tails of a payoff count."""
    draws = job.trade.script.model_draws
    lines = np.vstack([np.eye(draws)[: 8 * (draws > 1)], np.full(draws, draws**-0.5)])
    tried = np.vstack([np.zeros(draws), *(sign * r * lines for r in REACH for sign in (1, -1))])
    counts = np.full(len(tried), SCOUTS)
    payoffs, scores = yield from _sample(job, tried, 0, SCOUTS)
    drift, gain = _least_variance(payoffs, scores, tried, counts)
    for _ in range(MOST_ROUNDS if drift.any() else 0):
        more = yield from _sample(job, drift[None], len(payoffs), REFINERS)
        payoffs, scores = np.append(payoffs, more[0]), np.vstack([scores, more[1]])
        tried, counts = np.vstack([tried, drift]), np.append(counts, REFINERS)
        drift, gain = _least_variance(payoffs, scores, tried, counts)
        if abs(drift - tried[-1]).max() <= GRAIN:
            break
    return tuple(drift.tolist()) if gain > WORTH_IT else None


def _sample(job: Job, drifts: Floats, first: int, paths: int) -> Task[tuple[Floats, Floats]]:
    """Each path's payoff and its final scores, with their drift."""
    work, order = job.work([job.trade.given(as_terms(drift)) for drift in drifts])
    work = replace(work, launch=work.launch._replace(path_stride=paths))
    ((values,),) = yield [Call(outputs_of, (work, first, paths))]
    drifts = drifts[order][:, :, None]
    plain = values[:, values.shape[1] - drifts.shape[1] :]
    with np.errstate(all="ignore"):
        payoffs = values[:, 0] * np.exp((drifts * (plain + 0.5 * drifts)).sum(axis=1))
    return payoffs.ravel(), (plain + drifts).swapaxes(1, 2).reshape(-1, drifts.shape[1])


def _least_variance(
    payoffs: Floats, scores: Floats, tried: Floats, counts: Floats
) -> tuple[Floats, float]:
    """Newton's method on the log of the second moment, which is convex; and the gain."""
    drift, paying = np.zeros(scores.shape[1]), np.isfinite(payoffs) & (payoffs != 0)
    if paying.sum() < 8:
        return drift, 1.0
    payoffs, scores = payoffs[paying] / abs(payoffs[paying]).max(), scores[paying]
    weights = 1 / (np.exp(scores @ tried.T - 0.5 * (tried * tried).sum(axis=1)) @ counts)
    squares, squared_mean = payoffs * payoffs * weights, float(payoffs @ weights) ** 2

    def terms(at: Floats) -> Floats:
        found: Floats = squares * np.exp(0.5 * at @ at - scores @ at)
        return found

    for _ in range(20):
        shares = terms(drift)
        shares /= shares.sum()
        centred = scores - (centre := shares @ scores)
        step = np.linalg.solve(np.eye(len(drift)) + centred.T * shares @ centred, centre - drift)
        drift += step / max(1.0, float(abs(step).max()) / 2)
        if abs(step).max() < 0.01:
            break
    drift = np.round(drift / GRAIN) * GRAIN + 0.0
    after = max(terms(drift).sum() - squared_mean, 0.01 * squared_mean, 1e-300)
    return drift, float((squares.sum() - squared_mean) / after)
