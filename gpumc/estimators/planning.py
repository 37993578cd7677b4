"""Chooses how to run a valuation, from pilots and a model of cost; never from a clock."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from gpumc import limits
from gpumc.backends.launch import BLOCK
from gpumc.engine.scheduling import Extend, Task
from gpumc.engine.tally import Tally
from gpumc.errors import InputError
from gpumc.estimators.controls import Fit, fitted
from gpumc.estimators.importance import best_drift
from gpumc.estimators.moments import Moments, is_lumpy
from gpumc.estimators.problem import Plan, Problem
from gpumc.estimators.stopping import FEW_PAYING
from gpumc.sampling.choice import PHILOX, SOBOL
from gpumc.sampling.sampler import PILOT

WORTH_A_PILOT = 8 * BLOCK  # paths
SELDOM = 0.1  # of paths that pay, below which a drift is sought
SOBOL_HEAD_START = 4  # a net's error falls faster than on its pilot


class Trial(NamedTuple):
    plan: Plan
    score: float  # variance times cost; infinite if the pilot cannot tell
    paying: float
    control_gain: float
    fit: Fit


def chosen_plan(problem: Problem) -> Task[Plan]:
    plan: Plan = yield from (_automatic if problem.options.variance_reduction.auto else _as_asked)(
        problem
    )
    return plan


def _sobol_is_open(problem: Problem) -> bool:
    options, methods = problem.options, problem.options.variance_reduction
    compatible = methods.auto or not (methods.antithetic or methods.moment_matching)
    fits = 0 < problem.trade.steps * problem.trade.factors <= limits.DRAW_ROWS // 8
    return (
        options.sampler == "auto"
        and options._adaptive
        and compatible
        and fits
        and problem.budget(SOBOL) >= WORTH_A_PILOT
    )


def _as_asked(problem: Problem) -> Task[Plan]:
    methods, draws = problem.options.variance_reduction, problem.trade.script.model_draws
    plan = Plan(
        SOBOL if _sobol_is_open(problem) else problem.options._sampler, 1 + methods.antithetic
    )
    if methods.importance and (given := methods.importance.drift) is not None:
        drift = given if isinstance(given, tuple) else (given, *[0.0] * (draws - 1))
        if len(drift) != draws:
            raise InputError(
                f"drift must have {draws} entries, one for each draw of a step, got {len(drift)}"
            )
        plan = replace(plan, drift=drift)
    elif methods.importance and problem.trade.steps:
        plan = replace(plan, drift=(yield from best_drift(problem.job(Plan(PHILOX), PILOT))))
    if methods.control and methods.control.fit == "pilot":
        (trial,) = yield from _tried(problem, [replace(plan, sampler=PHILOX)], WORTH_A_PILOT)
        plan = replace(plan, fit=trial.fit._replace(in_sample=False))
    return plan


def _automatic(problem: Problem) -> Task[Plan]:
    sampler, features = problem.options._sampler, problem.features
    budget = problem.budget(sampler)
    if (
        budget < WORTH_A_PILOT
        or not problem.trade.steps
        or not (features.paired or features.drifted)
    ):
        return Plan(sampler)
    paths = 4 * BLOCK if problem.options._adaptive else BLOCK << min((budget >> 16).bit_length(), 3)
    plans = [Plan(PHILOX)]
    if not sampler._replicated and budget % 2 == 0:
        plans.append(Plan(PHILOX, legs=2))
    if _sobol_is_open(problem):
        plans.append(Plan(SOBOL))
    trials = yield from _tried(problem, plans, paths)
    plain = trials[0]
    wanting = plain.paying < SELDOM and (plain.control_gain < 50 or plain.score == math.inf)
    if (
        features.drifted
        and wanting
        and (drift := (yield from best_drift(problem.job(plain.plan, PILOT))))
    ):
        moved = [replace(plan, drift=drift, controlled=False) for plan in plans]
        trials += yield from _tried(problem, moved, paths)
    best = min(trials, key=lambda trial: (trial.score, not trial.plan.drift)).plan
    return best if best.sampler is SOBOL else replace(best, sampler=sampler)


def _tried(problem: Problem, plans: Sequence[Plan], paths: int) -> Task[list[Trial]]:
    requests = [Extend(problem.job(plan, PILOT), Tally(), paths // plan.legs) for plan in plans]
    yield list(requests)
    return [_judged(problem, plan, request) for plan, request in zip(plans, requests, strict=True)]


def _judged(problem: Problem, plan: Plan, request: Extend) -> Trial:
    job, design = request.job, problem.design
    moments = Moments.of(request.tally, plan.sampler._replicated)
    if not all(moments.finite[: design.reported]):
        return Trial(plan, math.inf, 1.0, 1.0, Fit.on(moments, design, []))
    fit, combined = fitted(moments, design, job.precision)
    variance, bare = float(combined.variances[0]), float(moments.covariance[0, 0])
    score = float(combined.stderrs[0]) ** 2 * moments.count * problem.cost(plan)
    if plan.sampler._replicated:
        score /= SOBOL_HEAD_START
    elif is_lumpy(combined.influences[0]) or variance <= 1e-12 * moments.mean[0] ** 2:
        score = math.inf
    elif fit.controls and bare * problem.cost(replace(plan, controlled=False)) < score:
        plan = replace(plan, controlled=False)
    if moments.paying < FEW_PAYING:
        score = math.inf
    return Trial(
        plan, score, moments.paying / moments.count, bare / variance if variance else 1.0, fit
    )
