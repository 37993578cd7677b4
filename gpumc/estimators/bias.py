"""The bias of the time step, from two runs on the same Brownian paths."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from gpumc.backends.base import Backend
from gpumc.backends.launch import TILE, Array
from gpumc.engine.scheduling import Extend, Task
from gpumc.engine.tally import Tally
from gpumc.estimators.moments import Estimate, Moments, from_influences
from gpumc.estimators.problem import Plan, Problem
from gpumc.estimators.running import Run
from gpumc.sampling.choice import PHILOX
from gpumc.sampling.sampler import PRICING, Layout, Source, empty_buffer


@dataclass(frozen=True, slots=True)
class Bias(Estimate):
    """The price less its limit for short steps, taking the scheme to be of weak order 1.

    For the same work, `steps_per_year` and `paths` give the least total error. Where the bias is
    lost in its noise, they rest on its standard error.
    """

    steps_per_year: float
    paths: int


class Coarsened(Source):
    """Each draw is the scaled sum of those of two half steps."""

    _name = "bias"

    def _normals(self, backend: Backend, layout: Layout, first: int, paths: int) -> Array:
        rows, fine = layout.dimensions, layout._replace(steps=2 * layout.steps)
        halves = PHILOX._normals(backend, fine, first, paths)[:, : 2 * rows]
        halves = halves.reshape(len(halves), layout.steps, 2, layout.factors * TILE)
        buffer = empty_buffer(backend, paths, rows, layout.precision)
        buffer[:, :rows] = (halves[:, :, 0] + halves[:, :, 1]).reshape(-1, rows, TILE) * math.sqrt(
            0.5
        )
        return buffer


def step_bias(coarse: Problem, fine: Problem, run: Run) -> Task[Bias]:
    trade, confidence = coarse.trade, coarse.options.confidence
    per_year = trade.steps / (float(trade.timeline.times[-1]) or 1)
    if trade.exact or not trade.steps:
        return Bias(0.0, 0.0, (0.0, 0.0), per_year, run.paths)
    plan = Plan(PHILOX, run.plan.legs, False, run.plan.drift)
    jobs = replace(coarse.job(plan, PRICING), source=Coarsened()), fine.job(plan, PRICING)
    jobs[0].source._check(jobs[0].layout, 0)
    requests = [Extend(job, Tally(), max(run.moments.count, 8 * TILE)) for job in jobs]
    yield list(requests)
    whole, half = (Moments.of(request.tally, True) for request in requests)
    found = from_influences(
        2 * (whole.mean[0] - half.mean[0]),
        2 * (whole.influences[0] - half.influences[0]),
        confidence,
    )
    # bias^2 + variance is least, for fixed steps times paths, where bias^2 is half the variance.
    size, noise = max(abs(found.value), found.stderr), float(run.combined.stderrs[0])
    factor = (2 * size**2 / noise**2) ** (1 / 3) if size and noise else 1.0
    return Bias(
        found.value, found.stderr, found.ci, per_year * factor, max(2, round(run.paths / factor))
    )
