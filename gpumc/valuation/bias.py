"""The bias of the time step, from two runs on the same Brownian paths."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from gpumc.arrays import Floats
from gpumc.backends.launch import TILE
from gpumc.engine.summing import sum_paths
from gpumc.errors import RowsRefusedError
from gpumc.reduction.methods import Importance, Methods
from gpumc.samplers.derived import Coarsened
from gpumc.samplers.generators import PHILOX
from gpumc.samplers.source import PRICING
from gpumc.statistics.intervals import replicate_stderrs
from gpumc.statistics.moments import Moments
from gpumc.valuation.options import Targets
from gpumc.valuation.running import Sample
from gpumc.valuation.setting import Trades, Valuation, in_batches, set_up


def step_biases(valuation: Valuation, trades: Trades, sample: Sample) -> Floats:
    """For trades with the plan that they were run by: the fields [trade, field] of a `Bias`,
    without its interval. A run to a tolerance has measured it already."""
    timelines, plan = valuation.batch.timelines, trades.plan
    assert plan and plan.units is not None, "the trades have been run"
    per_year = timelines.steps / np.where(timelines.horizons > 0, timelines.horizons, 1)
    values: Floats = np.zeros(len(per_year))
    errors, stderrs = values, sample.estimates.stderrs[:, 0]
    if sample.biases and valuation.kernel.features.levels > 1:
        values, errors, _ = sample.biases
    elif not valuation.batch.exact:
        whole, half = (_means(valuation, trades, splits) for splits in (1, 2))
        values, errors = 2 * (whole - half)[:, 0], replicate_stderrs(2 * (whole - half)[:, 1:])
    # bias^2 + variance is least, for fixed steps times paths, where bias^2 is half the variance.
    size = np.maximum(abs(values), errors)
    factor = np.where(size * stderrs > 0, np.cbrt(2 * size**2 / stderrs**2), 1)
    paths = np.maximum(2, np.round((plan.units << plan.mirrored) / factor))
    return np.column_stack([values, errors, per_year * factor, paths])


def _means(valuation: Valuation, trades: Trades, splits: int) -> Floats:
    """Each trade's mean payoff and then its influences, with each step cut into `splits`."""
    found, refused = np.zeros((trades.model.size, 1 + TILE)), dict[int, str]()
    for rows, part in in_batches(functools.partial(_batch_means, valuation, splits), trades):
        if isinstance(part, str):
            refused |= dict.fromkeys(rows.tolist(), part)
        else:
            found[rows] = part
    if refused:
        raise RowsRefusedError(refused)
    return found


def _batch_means(priced: Valuation, splits: int, trades: Trades) -> Floats:
    plan = trades.plan
    assert plan and plan.units is not None, "the trades have been run"
    drifted = Importance() if priced.kernel.features.drifted else None
    methods = Methods(antithetic=True, importance=drifted)
    options = replace(
        priced.options, variance_reduction=methods, greeks=(), buckets=(), sampler="philox"
    )
    none, cuts = np.zeros(len(plan.units)), np.full(len(plan.units), splits)
    paths = priced.options.source.default_paths if priced.adaptive else trades.targets.paths
    targets = Targets(none.astype(int) + paths, none, none, trades.targets.steps_per_year)
    valuation = set_up(trades._replace(targets=targets, splits=cuts), options, priced.runner)
    source, batch = Coarsened() if splits == 1 else PHILOX, valuation.batch
    source.check(batch.timelines.steps, batch.factors, plan.units)
    launch = valuation.launch(source, PRICING, plan.drifts)
    launch = launch.changed(paths=np.maximum(plan.units, 8 * TILE), mirrored=plan.mirrored)
    moments = Moments(sum_paths(priced.runner, launch, source, 1), 1, True)
    found = moments.estimates(moments.table, 1)
    return np.column_stack([found.values, found.influences[:, 0]])
