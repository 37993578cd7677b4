"""The results of a batch as columns, from which one trade's `Result` is made when it is wanted."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpumc.adjoint.buckets import Risk
from gpumc.arrays import Floats, Indices, Mask, Ragged
from gpumc.backends.launch import TILE
from gpumc.greeks.methods import Sensitivity
from gpumc.results import Bias, Result
from gpumc.statistics.intervals import estimate


class Method(NamedTuple):
    """What all the trades of a batch have in common."""

    backend: str
    precision: str
    seed: int
    confidence: float
    sampler: str  # unless a trade was given Sobol
    greeks: tuple[Sensitivity, ...]
    matched: bool
    asked_for_controls: bool
    exercise: int  # 1 if the holder has a right, and -1 if the issuer has
    exact: bool  # whether the steps add no bias
    bridges_jumps: bool
    counts_bias: bool  # whether the intervals include the steps' bias
    notes: tuple[str, ...]  # on the payoff


class Results(NamedTuple):
    """`values` and `stderrs` hold the price and then the Greeks' outputs. Trades that have an
    entry in `errors` have no result."""

    method: Method
    values: Floats
    stderrs: Floats
    freedom: Indices
    paths: Indices
    asked: Indices  # paths, or zero where the count was not the caller's
    steps: Indices
    sobol: Mask
    mirrored: Mask
    controls: Indices
    drifted: Mask
    variance_ratios: Floats
    met: Mask | None
    duals: Floats | None  # the bounds from the other side [trade, value and standard error]
    biases: Floats | None  # [trade, value, standard error, steps a year and paths]
    convergence: Ragged | None  # (paths, price, standard error) before the end
    warnings: Mapping[int, tuple[str, ...]]
    errors: Mapping[int, str]
    own_notes: Mapping[int, str]  # on the trade's past, and on the fit to its quotes
    risks: tuple[Risk, ...] = ()

    def take(self, trades: Indices) -> Results:
        def part(field: Any) -> Any:
            if isinstance(field, Mapping):
                kept = np.flatnonzero(np.isin(trades, list(field))).tolist()
                return {place: field[trades[place]] for place in kept}
            if field is self.risks:
                return tuple(risk.take(trades) for risk in field)
            if isinstance(field, np.ndarray):
                return field[trades]
            return field.take(trades) if isinstance(field, Ragged) else field

        return Results._make(map(part, self))

    def sampler(self, row: int) -> str:
        return "sobol" if self.sobol[row] else self.method.sampler

    def choices(self) -> tuple[Mask, ...]:
        """All in which the trades' samplers and methods differ."""
        return self.sobol, self.mirrored, self.controls > 0, self.drifted

    def variance_reduction(self, row: int) -> tuple[str, ...]:
        """The names of the methods that one trade was run with."""
        used = self.mirrored[row], self.controls[row], self.drifted[row], self.method.matched
        names = "antithetic", "control", "importance", "moment_matching"
        return tuple([name for name, on in zip(names, used, strict=True) if on])

    def notes(self, row: int) -> tuple[str, ...]:
        """They depend only on the trade's `asked`, `paths`, `steps`, `choices` and fit."""
        method, asked, paths, steps = self.method, self.asked[row], self.paths[row], self.steps[row]
        notes = [*method.notes, *filter(None, [self.own_notes.get(row)])]
        if asked and asked != paths:
            notes.append(f"paths was rounded up from {asked:,} to {paths:,}, a balanced count")
        if method.exercise:
            bound, whose = (
                ("a lower", "the") if method.exercise > 0 else ("an upper", "the issuer's")
            )
            notes.append(
                f"the price is {bound} bound, since {whose} rule for exercise is an estimate"
            )
        if method.counts_bias:
            notes.append(f"the interval includes the measured bias of {steps:,} time steps")
        elif method.bridges_jumps:
            notes.append(
                f"the model jumps, so continuous monitoring was refined to {steps:,} steps"
            )
        elif not method.exact and steps:
            notes.append(f"the interval leaves out the bias of {steps:,} time steps")
        if method.asked_for_controls and not self.controls[row]:
            notes.append(
                "no control variate was used: none is offered, or the sample could not fit one "
                "safely"
            )
        return tuple(notes)

    def result(self, row: int, seconds: float) -> Result:
        """Of one trade that has no error."""
        method, freedom, paths = self.method, self.freedom[row].item(), int(self.paths[row])
        pairs = zip(self.values[row].tolist(), self.stderrs[row].tolist(), strict=True)
        found = [estimate(*pair, method.confidence, freedom) for pair in pairs]
        price, dual, bias, convergence = found[0], None, None, []
        if self.duals is not None:
            value, stderr = self.duals[row]
            dual = estimate(value, stderr, method.confidence, freedom)
        if self.biases is not None:
            value, stderr, per_year, best = self.biases[row].tolist()
            ci = estimate(value, stderr, method.confidence, TILE - 1).ci
            bias = Bias(value, stderr, ci, per_year, int(best))
        if self.convergence is not None:
            convergence = [(int(n), p, e) for n, p, e in self.convergence.row(row).tolist()]
            convergence.append((paths, price.value, price.stderr))
        return Result(
            price=price.value,
            stderr=price.stderr,
            ci=price.ci,
            confidence=method.confidence,
            greeks={greek.name: greek.greek(found) for greek in method.greeks},
            paths=paths,
            steps=int(self.steps[row]),
            backend=method.backend,
            precision=method.precision,
            seed=method.seed,
            sampler=self.sampler(row),
            variance_reduction=self.variance_reduction(row),
            variance_ratio=float(self.variance_ratios[row]),
            tolerance_met=None if self.met is None else bool(self.met[row]),
            is_lower_bound=method.exercise > 0,
            is_upper_bound=method.exercise < 0,
            upper_bound=dual and (dual if method.exercise > 0 else price),
            lower_bound=dual if method.exercise < 0 else None,
            bias=bias,
            convergence=tuple(convergence),
            notes=self.notes(row),
            warnings=self.warnings.get(row, ()),
            seconds=seconds,
            buckets={risk.name: risk.buckets(row, method.confidence) for risk in self.risks},
        )
