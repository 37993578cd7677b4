"""The stage after the price: its buckets, and the Greeks that are cheaper by the adjoint."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpumc.adjoint.buckets import SAMPLES, Risk, influences_of, measured
from gpumc.adjoint.entries import layout_of
from gpumc.adjoint.exercising import shares_with_exercise
from gpumc.adjoint.fields import Field
from gpumc.adjoint.kernel import adjoint_kernel
from gpumc.adjoint.running import Sweeper
from gpumc.adjoint.transform import BASELINE
from gpumc.arrays import Floats, Indices, Mask, split_by
from gpumc.backends.launch import TILE
from gpumc.greeks.methods import Sensitivity
from gpumc.reduction.importance import as_terms
from gpumc.statistics.intervals import half_widths
from gpumc.statistics.moments import REPLICATE_FREEDOM, is_lumpy
from gpumc.valuation.results import Results
from gpumc.valuation.setting import Plan, Valuation

_STUCK = (
    "a test of the payoff compares two values that are often exactly equal, so the buckets may "
    "miss part of its jump; compare the values before they are floored or capped"
)


class WithRisk(NamedTuple):
    results: Results
    influences: Floats


def with_adjoints(
    valuation: Valuation, plan: Plan, results: Results, influences: Floats
) -> WithRisk:
    """On the draws of the price, under its drift, but with no pairs and no controls."""
    batch, request = valuation.batch, valuation.request
    paths = np.maximum(results.paths // TILE, 1) * TILE
    replicated = plan.sobol | valuation.options.source.replicated
    freedom = np.where(replicated, REPLICATE_FREEDOM, TILE - 1)
    layouts = [layout_of(batch, field, freedom) for field in request.fields]
    shares = [np.empty((batch.size, len(layout.assets), SAMPLES)) for layout in layouts]
    prices, stuck = results.values[:, 0], np.zeros(batch.size, bool)
    for rows in split_by(plan.sobol, plan.drifted):
        found, stuck[rows] = _swept(
            valuation.take(rows), plan.take(rows), prices[rows], paths[rows]
        )
        for whole, own in zip(shares, found, strict=True):
            whole[rows] = own
    risks = {f: r.with_shares(s) for f, r, s in zip(request.fields, layouts, shares, strict=True)}
    results = results._replace(
        risks=tuple(risks[field]._replace(name=name) for name, field in request.buckets.items()),
        warnings=_warned(results, list(risks.values()), stuck),
    )
    if not request.greeks:
        return WithRisk(results, influences)
    return _with_greeks(valuation, WithRisk(results, influences), risks)


def _swept(
    valuation: Valuation, plan: Plan, prices: Floats, paths: Indices
) -> tuple[list[Floats], Mask]:
    batch, options, fields = valuation.batch, valuation.options, valuation.request.fields
    drifted = plan.drifts is not None and bool(plan.drifted[0])
    batch = batch.given({BASELINE.key: np.nan_to_num(prices) * (not drifted)})
    if drifted:
        batch = batch.given(as_terms(np.asarray(plan.drifts)))
    kernel = adjoint_kernel(batch.script, batch.timelines.patterns, fields, drifted)
    source = valuation.source(valuation.sampler(plan.sobol[0]))
    sweeper = Sweeper(kernel, fields, source, options.seed, options.precision, valuation.runner)
    if batch.script.exercise:
        return shares_with_exercise(sweeper, batch, paths)
    return sweeper.shares(batch, paths)


def _warned(results: Results, risks: Sequence[Risk], stuck: Mask) -> dict[int, tuple[str, ...]]:
    found, doubts = dict(results.warnings), [(stuck, _STUCK)]
    for risk in risks:
        text = (
            f"the sensitivity to {risk.name} is NaN, since the price has no finite derivative "
            "there on some path; move it off its bound, or use a Greek by 'central_difference'"
        )
        doubts.append((~np.isfinite(risk.estimates[:, -1, 0]), text))
        text = (
            f"a few paths hold most of the noise in the sensitivity to {risk.name}, so its error "
            "bars may be too narrow; use more paths, or a Greek by 'central_difference'"
        )
        total = np.sum(risk.shares, axis=1)  # type: ignore[arg-type]
        noisy = risk.estimates[:, -1, 1] > 1e-3 * abs(risk.estimates[:, :-1, 0]).sum(axis=1)
        doubts.append((is_lumpy(influences_of(total)) & noisy, text))
    for trades, text in doubts:
        found |= {row: (*found.get(row, ()), text) for row in np.flatnonzero(trades).tolist()}
    return found


def _with_greeks(valuation: Valuation, before: WithRisk, risks: dict[Field, Risk]) -> WithRisk:
    """A Greek is the sum of the buckets of a field, or of each item in its list."""
    (results, influences), batch, parts = before, valuation.batch, list[Floats]()
    greeks, first = {greek.name: greek for greek in results.method.greeks}, results.values.shape[1]
    for name, field in valuation.request.greeks.items():
        risk, listed = risks[field], risks[field].items.max(initial=-1) >= 0
        shares: Any = risk.shares
        if name == "vega" and batch.script.process.vega[1] == 2:
            shares = shares * (2 * np.sqrt(risk.axes[..., 2:]))
        count = len(field.column(batch)) if listed else 1
        np.add.at(sums := np.zeros((count, batch.size, SAMPLES)), risk.items, shares.swapaxes(0, 1))
        places = tuple(range(first, first + count)) if listed else first
        greeks[name], first = Sensitivity(name, "adjoint", places), first + count
        parts.append(sums.swapaxes(0, 1))
    values, stderrs = measured(shares := np.concatenate(parts, axis=1))
    # A trade's Greeks share its degrees of freedom, and these have fewer.
    confidence, ones = results.method.confidence, np.ones(batch.size)
    wider = half_widths(ones, confidence, risk.freedom) / half_widths(
        ones, confidence, results.freedom
    )
    return WithRisk(
        results._replace(
            method=results.method._replace(
                greeks=tuple(greeks[n] for n in valuation.options.greeks)
            ),
            values=np.hstack([results.values, values]),
            stderrs=np.hstack([results.stderrs, stderrs * wider[:, None]]),
        ),
        np.hstack([influences, influences_of(shares)]),
    )
