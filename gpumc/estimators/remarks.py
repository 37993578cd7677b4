"""What a result says about itself: notes on its method, and warnings about its error bar."""

import math
from collections.abc import Iterator
from typing import Any

from gpumc.estimators.problem import Problem
from gpumc.estimators.running import Run
from gpumc.models.curve import Curve
from gpumc.models.model import Model
from gpumc.terms.record import fields

DOMINANT = 0.5  # of the variance, from one path
FLOAT32_ROUNDING = 2e-6  # of the price


def notes(problem: Problem, run: Run) -> Iterator[str]:
    trade, options = problem.trade, problem.options
    if options.paths and not options._adaptive and run.paths != options.paths:
        yield f"paths was rounded up from {options.paths:,} to {run.paths:,}, a balanced count"
    if trade.script.exercise:
        yield "the price is a lower bound, since the rule for exercise is an estimate"
    if trade.script.bridged and trade.model._jumps:
        yield f"the model jumps, so continuous monitoring was refined to {trade.steps:,} steps"
    elif not trade.exact and trade.steps:
        yield f"the interval leaves out the bias of {trade.steps:,} time steps"
    methods = options.variance_reduction
    if methods.control and not methods.auto and not run.fit.controls:
        yield "no control variate was used: none is offered, or the sample could not fit one safely"


def warnings(problem: Problem, run: Run) -> Iterator[str]:
    yield from _percentages(problem.trade.model)
    options, moments = problem.options, run.moments
    price, half = float(run.combined.values[0]), run.half_width(options.confidence)
    if run.meets(options) is False:
        yield (
            f"the tolerance of {options._allowed(price):.3g} was not met: the error is {half:.3g} "
            f"at the cap of {run.paths:,} paths; raise paths"
        )
    if run.unseen and moments.paying:
        yield "every path paid the same, though the payoff can differ; raise paths to see how"
    elif run.rare:
        yield (
            f"only {moments.paying} of {run.paths:,} paths pay, too few to trust the interval; "
            "raise paths, or use importance sampling"
        )
    elif _dominated(run):
        yield "one path dominates the sample, so the interval may be too narrow; raise paths"
    if options.precision == "float32" and 0 < half < FLOAT32_ROUNDING * abs(price):
        yield "the interval is narrower than the rounding of float32; use precision 'float64'"


def _percentages(model: Model) -> Iterator[str]:
    for name, field in fields(type(model)).items():
        if (
            field.kind.unusual < math.inf
            and (size := _largest(getattr(model, name))) > field.kind.unusual
        ):
            yield (
                f"{name} is {size:g}, which is {size:.0%}; if you meant {size:g}%, write "
                f"{size / 100:g}"
            )


def _largest(value: Any) -> float:
    if isinstance(value, tuple):
        return max(map(_largest, (v for _, v in value) if isinstance(value, Curve) else value))
    return abs(value) if isinstance(value, float) else float(abs(value).max())


def _dominated(run: Run) -> bool:
    moments = run.moments
    farthest = max(moments.high - moments.mean[0], moments.mean[0] - moments.low)
    total = moments.count * moments.covariance[0, 0]
    return bool(moments.count >= 100 and total > 0 and farthest**2 > DOMINANT * total)
