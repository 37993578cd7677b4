"""A trade with its options and its kernel, and a plan for how to run it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpumc.backends.launch import Stream
from gpumc.engine.scheduling import Job
from gpumc.engine.trade import Trade, check_types, prepare
from gpumc.errors import InputError
from gpumc.estimators.controls import Fit, control_legs, offered_controls
from gpumc.estimators.design import Design, Features, design
from gpumc.estimators.greeks import GreekRequest, request_for
from gpumc.estimators.importance import as_terms
from gpumc.estimators.options import TOLERANCE_CAP, Options
from gpumc.models.model import Model
from gpumc.products.product import Product
from gpumc.sampling.copulas import Joined
from gpumc.sampling.sampler import PRICING, Sampler, Source

MOST_DRIFTS = 16  # draws a step, for which `auto` considers a drift


@dataclass(frozen=True)
class Plan:
    sampler: Sampler
    legs: int = 1
    controlled: bool = True
    drift: tuple[float, ...] | None = None
    fit: Fit | None = None  # from a pilot


@dataclass(frozen=True, eq=False)
class Problem:
    trade: Trade
    options: Options
    features: Features
    design: Design

    def budget(self, sampler: Sampler) -> int:
        """The paths asked for; with a tolerance, the cap."""
        options = self.options
        return options.paths or (TOLERANCE_CAP if options._adaptive else sampler._default_paths())

    def source(self, sampler: Sampler) -> Source:
        copula = self.options.copula
        return sampler if copula is None else Joined(sampler, copula)

    def job(self, plan: Plan, stream: int) -> Job:
        trade, design, options = self.trade, self.design, self.options
        if plan.drift:
            trade = trade.given(as_terms(plan.drift))
        outputs = design.summed if plan.controlled else design.first_control
        source, seeded = self.source(plan.sampler), Stream(options.seed, stream)
        return Job(design.lowered, trade, source, seeded, options.precision, outputs, plan.legs)

    def cost(self, plan: Plan) -> float:
        """Of the price alone, so that asking for Greeks changes no choice."""
        bare = design(
            self.trade.script, self.trade.timeline.patterns, self.features, GreekRequest()
        )
        return replace(self, design=bare).job(plan, PRICING).cost

    def with_trade(self, trade: Trade) -> Problem:
        return self if trade is self.trade else replace(self, trade=trade)


def posed(product: Product, model: Model, options: Options, splits: int = 1) -> Problem:
    check_types(model, [product])
    methods = options.variance_reduction
    legs = control_legs(methods.control, product, model._each(model.spot)[0])
    trade = prepare(model, [product, *(leg for leg, _ in legs)], options.steps_per_year, splits)
    script, gaussian = trade.script, options.copula is None
    if options.copula is not None:
        _check_copula(trade, options)
    free = gaussian and options._sampler._gaussian  # for `auto` to mirror or shift the draws
    features = Features(
        offered_controls(methods, script, gaussian),
        methods.antithetic and (free or not methods.auto),
        methods.importance is not None
        and (not methods.auto or (free and script.model_draws <= MOST_DRIFTS)),
        bool(methods.moment_matching and methods.moment_matching.forward),
    )
    data: dict[Any, float] = {("known", i): known for i, (_, known) in enumerate(legs)}
    data |= as_terms([0.0] * script.model_draws * features.drifted)
    greeks = request_for(trade, options.greeks, options.greek_method, options.precision, gaussian)
    built = design(script, trade.timeline.patterns, features, greeks)
    return Problem(trade.given(data) if data else trade, options, features, built)


def _check_copula(trade: Trade, options: Options) -> None:
    model, methods = trade.model, options.variance_reduction
    if (
        not model._lognormal
        or model._assets < 2
        or trade.steps > 1
        or trade.script.exercise
        or trade.script.bridged
    ):
        raise InputError(
            "copula joins several BlackScholes assets on one date; use a Basket or a Rainbow with "
            "no exercise, or leave it out"
        )
    if (np.array(getattr(model, "correlation", 1)) != np.eye(model._assets)).any():
        raise InputError(
            "correlation must be the identity with a copula, which sets the dependence"
        )
    if options.bias or (
        not methods.auto and (methods.antithetic or methods.importance or methods.moment_matching)
    ):
        raise InputError(
            "copula works with variance_reduction 'auto', 'none' or 'control' alone, and without "
            "bias, since the others need independent normal draws"
        )
    if options.copula._size != model._assets:
        raise InputError(
            f"copula must have {model._assets} dimensions, one for each asset, got "
            f"{options.copula._size}"
        )
