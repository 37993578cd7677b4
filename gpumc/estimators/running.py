"""The pricing run: a fixed number of paths, or as many as a tolerance needs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from gpumc.backends.base import Backend
from gpumc.backends.launch import BLOCK, TILE, Floats, groups
from gpumc.engine.runners import Call
from gpumc.engine.scheduling import Extend, Job, Task
from gpumc.engine.tally import Tally
from gpumc.engine.work import Work, outputs_of
from gpumc.errors import PathError
from gpumc.estimators.controls import Fit, fitted, with_baselines
from gpumc.estimators.matching import matched_draws, matched_forwards
from gpumc.estimators.moments import Combined, Moments, student
from gpumc.estimators.options import Options
from gpumc.estimators.problem import Plan, Problem
from gpumc.estimators.stopping import FEW_PAYING, first_rung, guarded, next_rung
from gpumc.sampling.choice import PHILOX
from gpumc.sampling.sampler import PRICING

STRESS = 9.0  # standard deviations at which a payoff that has not varied is tried


@dataclass(frozen=True, eq=False)
class Run:
    """`unseen` is the range of a payoff that varied under stress, though not on any path."""

    plan: Plan
    tally: Tally
    moments: Moments
    fit: Fit
    combined: Combined
    unseen: float

    @property
    def paths(self) -> int:
        return self.moments.count * self.plan.legs

    @property
    def rare(self) -> bool:
        """Whether too few paths pay, or differ, for the sample's own variance to be trusted."""
        moments = self.moments
        return self.unseen > 0 or (
            moments.high > moments.low and moments.paying < min(FEW_PAYING, moments.count / 2)
        )

    def half_width(self, confidence: float) -> float:
        """On which to stop. For a rare payoff, as if a few more of its largest had been missed."""
        moments = self.moments
        half = float(self.combined.stderrs[0]) * student(confidence, self.combined.freedom)
        return max(
            half,
            self.rare * FEW_PAYING * max(self.unseen, moments.high - moments.low) / moments.count,
        )

    def meets(self, options: Options) -> bool | None:
        """Whether it is within the tolerance, if there is one."""
        if not options._adaptive:
            return None
        return self.half_width(options.confidence) <= options._allowed(
            float(self.combined.values[0])
        )


def balanced_units(problem: Problem, plan: Plan) -> int:
    """The paths or pairs to run; with a tolerance, the most."""
    down = problem.options._adaptive
    paths = plan.sampler._balanced(problem.budget(plan.sampler), down=down)
    grain = TILE if problem.options.variance_reduction.moment_matching else 1
    units = paths // (plan.legs * grain) if down else groups(paths, plan.legs * grain)
    return max(units, 2) * grain


def run(problem: Problem, plan: Plan, history: bool) -> Task[Run]:
    options, most = problem.options, balanced_units(problem, plan)
    if not options._adaptive:
        return (yield from run_units(problem, plan, most, Tally(), history, share=1))
    doubling = plan.sampler._replicated or bool(options.variance_reduction.moment_matching)
    units, tally = min(first_rung(doubling), most), Tally()
    while True:
        found = yield from run_units(problem, plan, units, tally, history)
        half, allowed = (
            found.half_width(options.confidence),
            options._allowed(found.combined.values[0]),
        )
        if half <= allowed or units == most:
            return found
        units = min(next_rung(units, half / allowed if allowed else math.inf, doubling), most)


def run_units(
    problem: Problem, plan: Plan, units: int, tally: Tally, history: bool = False, share: float = 0
) -> Task[Run]:
    """Carries the tally on. Matched moments depend on the count, so they start afresh."""
    job = plain = problem.job(plan, PRICING)
    job.source._check(job.layout, units)
    if matching := problem.options.variance_reduction.moment_matching:
        tally = Tally()
        if matching.draws:
            job = replace(
                job, source=(yield from matched_draws(job, matching.draws == "covariance", units))
            )
        if matching.forward:
            arguments = job.source, job.stream, job.precision, job.legs, units
            job = replace(job, trade=(yield from matched_forwards(job.trade, *arguments)))
    yield [Extend(job, tally, units, share, history)]
    moments = Moments.of(tally, bool(matching) or plain.source._replicated)
    if not all(moments.finite[: problem.design.reported]):
        raise (yield from _broken(job, moments))
    fit, combined = (
        (plan.fit, plan.fit.applied(moments))
        if plan.fit
        else fitted(moments, problem.design, job.precision)
    )
    if problem.design.baselines and not plan.drift:
        combined = (fit := with_baselines(fit, moments, problem.design)).applied(moments)
    unseen = 0.0
    if moments.high == moments.low and job.layout.dimensions:
        work, _ = replace(job, source=PHILOX, legs=1).work()
        ((stressed,),) = yield [Call(_stressed, (work,))]
        unseen = float(np.abs(stressed[np.isfinite(stressed)] - moments.high).max(initial=0))
        unseen *= unseen > 1e-6 * abs(moments.high)
    return Run(plan, tally, moments, fit, guarded(combined, moments, unseen), unseen)


def _stressed(backend: Backend, work: Work) -> tuple[Floats]:
    """The payoff on paths that are pushed far out, in many directions."""
    layout, paths = work.layout, 2 * TILE
    pushes = np.random.default_rng(0).standard_normal((layout.factors, paths))
    pushes *= (
        np.linspace(1, STRESS, paths) / np.linalg.norm(pushes, axis=0) / math.sqrt(layout.steps)
    )
    draws = PHILOX._normals(backend, layout, 0, paths)
    rows = np.tile(pushes, (layout.steps, 1)).reshape(-1, 2, TILE).swapaxes(0, 1)
    draws[:, : layout.dimensions] += backend.xp.asarray(rows.astype(layout.precision))
    values = backend.store(work.launch._replace(paths=paths), draws).values
    return (backend.to_host(values[0, 0]).astype(float),)


def _broken(job: Job, moments: Moments) -> Task[PathError]:
    output = moments.finite.index(False)
    ((values,),) = yield [Call(outputs_of, (job.work()[0], 0, min(moments.count, 16 * BLOCK)))]
    (bad,) = np.nonzero(~np.isfinite(values[0, output]))
    what = "a Greek" if output else "the payoff or the model"
    fix = (
        "try greek_method 'central_difference'"
        if output
        else "look for a logarithm, a root or a quotient out of range, or a step that is too long"
    )
    where = f"path {bad[0]}, which gpumc.replay shows" if len(bad) else "some path"
    return PathError(f"{what} became NaN or infinite on {where}; {fix}")
