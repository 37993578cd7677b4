"""Chooses how to run each trade, from pilots and a model of cost; never from a clock."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpumc import limits
from gpumc.arrays import Floats, Indices, Mask, filled, some
from gpumc.backends.launch import BLOCK
from gpumc.backends.records import record_size
from gpumc.engine.summing import path_costs, sum_paths
from gpumc.errors import InputError
from gpumc.greeks.methods import GreekRequest
from gpumc.reduction.controls import Fit, fitted
from gpumc.reduction.importance import best_drifts
from gpumc.samplers.generators import PHILOX
from gpumc.samplers.nets import SOBOL
from gpumc.samplers.source import PILOT
from gpumc.statistics.moments import Moments, is_lumpy
from gpumc.statistics.stopping import FEW_PAYING
from gpumc.valuation.kernel import kernel_for
from gpumc.valuation.setting import Plan, Valuation

WORTH_A_PILOT = 8 * BLOCK  # paths
SELDOM = 0.1  # of paths that pay, below which a drift is sought
SOBOL_HEAD_START = 4  # a net's error falls faster than on its pilot
PLAIN, MIRRORED, NET = range(3)  # the candidates for a trade, with or without a drift


class Scores(NamedTuple):
    """What the pilots found, as arrays [trade, candidate]."""

    scores: Floats  # variance times cost; infinite if the pilot cannot tell, NaN if none was run
    paying: Floats
    control_gain: Floats
    heavy: Floats  # 1 where the pilot has missed a tail


def chosen_plan(valuation: Valuation) -> Plan:
    """By the methods that the caller named, or else by those that do best on a pilot."""
    return (_automatic if valuation.options.variance_reduction.auto else _as_asked)(valuation)


def _sobol_is_open(valuation: Valuation) -> Mask:
    options, methods, batch = (
        valuation.options,
        valuation.options.variance_reduction,
        valuation.batch,
    )
    compatible = methods.auto or not (methods.antithetic or methods.moment_matching)
    if not (options.sampler == "auto" and valuation.adaptive and compatible):
        return np.zeros(batch.size, bool)
    draws = batch.timelines.steps * batch.factors
    return (
        (draws > 0) & (draws <= limits.DRAW_ROWS // 8) & (valuation.budget(SOBOL) >= WORTH_A_PILOT)
    )


def _as_asked(valuation: Valuation) -> Plan:
    methods, size = valuation.options.variance_reduction, valuation.batch.size
    plan = Plan(_sobol_is_open(valuation), filled(size, methods.antithetic, bool))
    if methods.importance and (given := methods.importance.drift) is not None:
        draws = valuation.batch.script.model_draws
        drift = given if isinstance(given, tuple) else (given, *[0.0] * (draws - 1))
        if len(drift) != draws:
            raise InputError(
                f"drift must have {draws} entries, one for each draw of a step, got {len(drift)}"
            )
        plan = plan._replace(drifts=np.tile(drift, (size, 1)))
    elif methods.importance:
        plan = plan._replace(drifts=_drifts(valuation, valuation.batch.timelines.steps > 0))
    if methods.control and methods.control.fit == "pilot":
        pilot, kernel = plan._replace(sobol=np.zeros(size, bool)), valuation.kernel
        moments, fit = _pilot(valuation, pilot, np.arange(size), filled(size, WORTH_A_PILOT, int))
        weights = moments.weights(fit.table)[
            :, : kernel.reported, kernel.controls.underlying.start :
        ]
        plan = plan._replace(weights=weights)
    return plan


def _drifts(valuation: Valuation, wanting: Mask) -> Floats:
    drifts = np.zeros((len(wanting), valuation.batch.script.model_draws))
    if some(wanting):
        drifts[wanting] = best_drifts(
            valuation.take(wanting.nonzero()[0]).batch,
            lambda batch: valuation._replace(batch=batch).launch(PHILOX, PILOT),
            valuation.runner,
        )
    return drifts


def _automatic(valuation: Valuation) -> Plan:
    sampler, features, size = (
        valuation.options.source,
        valuation.kernel.features,
        valuation.batch.size,
    )
    budget, no = valuation.budget(sampler), np.zeros(size, bool)
    if not (features.paired or features.drifted) or not some(piloted := budget >= WORTH_A_PILOT):
        return Plan(no, no)
    even = (budget % 2 == 0) & (not sampler.replicated)
    open_ = np.column_stack([~no, even, _sobol_is_open(valuation)])
    open_ &= (piloted & (valuation.batch.timelines.steps > 0))[:, None]
    paths = BLOCK << np.searchsorted([2**16, 2**17, 2**18], budget, "right")
    paths = filled(size, 4 * BLOCK, int) if valuation.adaptive else paths
    scores, paying, gain, heavy = _scored(valuation, open_, paths, None)
    wanting = (paying[:, PLAIN] < SELDOM) & ((gain[:, PLAIN] < 50) | np.isinf(scores[:, PLAIN]))
    drifts, process = None, valuation.batch.script.process
    if features.drifted and process.lognormal and process.assets == 1:  # a drift tames that tail
        wanting |= (missed := (heavy == 1).any(axis=1))
        scores[missed] = np.where(open_[missed], np.inf, np.nan)
    if features.drifted and some(wanting):
        drifts = _drifts(valuation, wanting)
        moved = _scored(valuation, open_ & drifts.any(axis=1, keepdims=True), paths, drifts)
        scores = np.hstack([moved.scores, scores])  # so that a drift wins a tie
    best = np.nan_to_num(scores, nan=np.inf).argmin(axis=1)
    if drifts is not None:
        drifts[best > NET] = 0
    return Plan(best % 3 == NET, best % 3 == MIRRORED, drifts)


def _pilot(
    valuation: Valuation, plan: Plan, trades: Indices, paths: Indices
) -> tuple[Moments, Fit]:
    """`plan` has the drift of each trade, and the other choices for each of `trades`."""
    kernel, options = valuation.kernel, valuation.options
    records = np.empty((len(trades), record_size(kernel.summed)))
    for sampler, chosen in ((PHILOX, ~plan.sobol), (SOBOL, plan.sobol)):
        if some(chosen):
            source, mirrored = valuation.source(sampler), plan.mirrored[chosen]
            launch = valuation.launch(source, PILOT, plan.drifts).take(trades[chosen])
            launch = launch.changed(paths=paths[trades[chosen]] >> mirrored, mirrored=mirrored)
            records[chosen] = sum_paths(valuation.runner, launch, source, kernel.summed)
    moments = Moments(records, kernel.summed, plan.sobol)
    return moments, fitted(
        moments, kernel.controls, options.precision, valuation.controlled(plan, trades)
    )


def _scored(valuation: Valuation, open_: Mask, paths: Indices, drifts: Floats | None) -> Scores:
    found, (trades, candidates) = np.full((4, *open_.shape), np.nan), open_.nonzero()
    if not len(trades):
        return Scores(*found)
    plan = Plan(candidates == NET, candidates == MIRRORED, drifts)
    moments, fit = _pilot(valuation, plan, trades, paths)
    values, variances, stderrs, _, influences = moments.estimates(fit.table, 1, fit.controls)
    variance = variances[:, 0]
    score = stderrs[:, 0] ** 2 * moments.count * _costs(valuation, plan, trades)
    doubtful = is_lumpy(influences[:, 0]) | (variance <= 1e-12 * values[:, 0] ** 2)
    score = np.where(plan.sobol, score / SOBOL_HEAD_START, np.where(doubtful, np.inf, score))
    sound = moments.finite[:, 0]
    found[:, trades, candidates] = (
        np.where(sound & (moments.paying >= FEW_PAYING), score, np.inf),
        np.where(sound, moments.paying / moments.count, 1),
        np.where(variance > 0, moments.variances[:, 0] / variance, 1),
        0 * variance + fit.heavy,
    )
    return Scores(*found)


def _costs(valuation: Valuation, plan: Plan, trades: Indices) -> Floats:
    """Of the price alone, so that asking for Greeks changes no choice."""
    batch, walks = valuation.batch, 1 + plan.mirrored
    bare = kernel_for(
        batch.script, batch.timelines.patterns, valuation.kernel.features, GreekRequest()
    )
    sobol, philox = (
        np.add(
            *path_costs(
                bare.lowered.program,
                valuation.source(sampler),
                bare.summed,
                batch.timelines.steps[trades],
                walks,
            )
        )
        for sampler in (SOBOL, PHILOX)
    )
    return np.where(plan.sobol, sobol, philox)
