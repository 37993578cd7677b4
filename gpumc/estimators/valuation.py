"""The stages of one valuation, from a product and a model to a result."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

from gpumc.backends.launch import Floats
from gpumc.engine.scheduling import Task
from gpumc.engine.tally import Tally
from gpumc.estimators import remarks
from gpumc.estimators.bias import step_bias
from gpumc.estimators.duality import duality_gap
from gpumc.estimators.methods import Importance, Methods
from gpumc.estimators.moments import Moments, estimate
from gpumc.estimators.options import Options
from gpumc.estimators.planning import chosen_plan
from gpumc.estimators.problem import Plan, Problem, posed
from gpumc.estimators.running import Run, run, run_units
from gpumc.estimators.training import trained
from gpumc.models.model import Model
from gpumc.products.product import Product


class Valuation(NamedTuple):
    """`fields` are those of a Result. The rest lets a book add trades up, or repeat one."""

    fields: dict[str, Any]
    values: Floats  # the price, then each Greek
    stderrs: Floats
    influences: Floats  # [value, replicate]
    places: dict[str, Any]  # of each Greek among them
    plan: Plan
    units: int


def valuation(
    product: Product,
    model: Model,
    options: Options,
    *,
    like: Valuation | None = None,
    history: bool = True,
) -> Task[Valuation]:
    """With `like`, on the draws and by the methods of an earlier valuation."""
    problem = yield from _with_rule(posed(product, model, options))
    if like is None:
        found = yield from run(problem, (yield from chosen_plan(problem)), history)
    else:
        found = yield from run_units(problem, like.plan, like.units, Tally(), share=1)
    fields, combined = _described(problem, found, history), found.combined
    if options.upper_bound and problem.trade.script.exercise:
        gap, error = yield from duality_gap(problem.trade, options.seed, options.precision)
        stderr = math.hypot(fields["stderr"], error)
        fields["upper_bound"] = estimate(
            fields["price"] + gap, stderr, options.confidence, combined.freedom
        )
    if options.bias:
        fields["bias"] = yield from step_bias(*(yield from _two_step_sizes(problem, found)), found)
    places = {greek.name: greek.places for greek in problem.design.greeks}
    return Valuation(
        fields,
        combined.values,
        combined.stderrs,
        combined.influences,
        places,
        found.plan,
        found.moments.count,
    )


def _with_rule(problem: Problem) -> Task[Problem]:
    options = problem.options
    paths = problem.budget(options._sampler)
    return problem.with_trade(
        (yield from trained(problem.trade, options.seed, options.precision, paths))
    )


def _two_step_sizes(problem: Problem, found: Run) -> Task[tuple[Problem, Problem]]:
    methods = Methods(antithetic=True, importance=Importance() if found.plan.drift else None)
    options = replace(problem.options, variance_reduction=methods, greeks=(), sampler="philox")
    product, model = problem.trade.products[0], problem.trade.model
    coarse = yield from _with_rule(posed(product, model, options))
    return coarse, (yield from _with_rule(posed(product, model, options, splits=2)))


def _described(problem: Problem, found: Run, history: bool) -> dict[str, Any]:
    options, combined, plan = problem.options, found.combined, found.plan
    pairs = zip(combined.values.tolist(), combined.stderrs.tolist(), strict=True)
    estimates = [estimate(*pair, options.confidence, combined.freedom) for pair in pairs]
    used = {
        "antithetic": plan.legs == 2,
        "control": found.fit.controls,
        "importance": plan.drift,
        "moment_matching": options.variance_reduction.moment_matching,
    }
    return {
        "price": estimates[0].value,
        "stderr": estimates[0].stderr,
        "ci": estimates[0].ci,
        "confidence": options.confidence,
        "greeks": {greek.name: greek.greek(estimates) for greek in problem.design.greeks},
        "paths": found.paths,
        "steps": problem.trade.steps,
        "precision": options.precision,
        "seed": options.seed,
        "sampler": plan.sampler._name,
        "variance_reduction": tuple(name for name, on in used.items() if on),
        "variance_ratio": _variance_ratio(problem, found),
        "tolerance_met": found.meets(options),
        "is_lower_bound": problem.trade.script.exercise is not None,
        "convergence": _convergence(found) if history else (),
        "notes": tuple(remarks.notes(problem, found)),
        "warnings": tuple(remarks.warnings(problem, found)),
    }


def _variance_ratio(problem: Problem, found: Run) -> float:
    moments, achieved = found.moments, float(found.combined.stderrs[0]) ** 2 * found.paths
    plain = moments.covariance[0, 0]
    if found.plan.legs == 2 or found.plan.drift:
        plain = moments.mean[problem.design.reported] - moments.mean[0] ** 2
    return float(plain / achieved) if achieved > 0 and 0 < plain < math.inf else 1.0


def _convergence(found: Run) -> tuple[tuple[int, float, float], ...]:
    """(paths, price, standard error) at each power of two, under the final fit, and at the end."""
    tally, fit, points = found.tally, found.fit, []
    price_alone = fit._replace(weights=fit.weights[:1], in_sample=False)
    for units in sorted(n for n in tally.history if n < tally.paths and n.bit_count() == 1):
        part = price_alone.applied(
            Moments(tally.history[units], tally.shifts, units, found.moments.replicated)
        )
        points.append((units * found.plan.legs, float(part.values[0]), float(part.stderrs[0])))
    return (
        *points,
        (found.paths, float(found.combined.values[0]), float(found.combined.stderrs[0])),
    )
