"""The warnings of a batch: reasons to doubt a trade's error bar, or its inputs."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpumc.arrays import Floats, Indices, Mask, some
from gpumc.terms.columns import Column, Knots, Tables
from gpumc.terms.record import fields, per_class
from gpumc.terms.stack import Stack
from gpumc.valuation.running import Sample
from gpumc.valuation.setting import Valuation

DOMINANT = 0.5  # of the variance, from one path
FLOAT32_ROUNDING = 2e-6  # of the price

Doubts = Iterator[tuple[Mask, Callable[[int], str]]]


def warnings(
    valuation: Valuation, sample: Sample, paths: Indices, met: Mask | None
) -> dict[int, tuple[str, ...]]:
    """For the trades that have any."""
    found: dict[int, tuple[str, ...]] = {}
    for doubts in (_percentages(valuation.batch.model), _doubts(valuation, sample, paths, met)):
        for mask, message in doubts:
            for row in mask.nonzero()[0].tolist():
                found[row] = (*found.get(row, ()), message(row))
    return found


def _doubts(valuation: Valuation, sample: Sample, paths: Indices, met: Mask | None) -> Doubts:
    options, moments, prices = valuation.options, sample.moments, sample.estimates.values[:, 0]
    if met is not None:
        half, allowed = sample.half_widths(options.confidence), valuation.targets.allowed(prices)
        yield (
            ~met,
            lambda row: (
                f"the tolerance of {allowed[row]:.3g} was not met: the error is {half[row]:.3g} "
                f"at the cap of {paths[row]:,} paths; raise paths"
            ),
        )
    farthest = np.maximum(moments.high - moments.mean[:, 0], moments.mean[:, 0] - moments.low)
    dominated = farthest * farthest > DOMINANT * moments.count * moments.variances[:, 0]
    if some((rare := sample.rare) | dominated):
        same = rare & (moments.paying > 0) & (moments.high == moments.low)
        yield (
            same,
            lambda _: (
                "every path paid the same, though the payoff can differ; raise paths to see how"
            ),
        )
        yield (
            rare & ~same,
            lambda row: (
                f"only {moments.paying[row]:.0f} of {paths[row]:,} paths pay, too few to trust the "
                "interval; raise paths, or use importance sampling"
            ),
        )
        yield (
            dominated & ~rare & (moments.count >= 100) & (moments.variances[:, 0] > 0),
            lambda _: (
                "one path dominates the sample, so the interval may be too narrow; raise paths"
            ),
        )
    if options.precision == "float32":
        width = sample.half_widths(options.confidence)
        yield (
            (width > 0) & (width < FLOAT32_ROUNDING * abs(prices)),
            lambda _: (
                "the interval is narrower than the rounding of float32; use precision 'float64'"
            ),
        )


@per_class
def _usual_sizes(cls: type[Any]) -> list[tuple[str, float]]:
    return [(name, f.kind.unusual) for name, f in fields(cls).items() if f.kind.unusual < math.inf]


def _percentages(model: Stack) -> Doubts:
    for name, usual in _usual_sizes(model.cls):
        sizes = _largest(model.columns[name])
        yield sizes > usual, functools.partial(_in_percent, name, sizes)


def _in_percent(name: str, sizes: Floats, row: int) -> str:
    size = sizes[row]
    return f"{name} is {size:g}, which is {size:.0%}; if you meant {size:g}%, write {size / 100:g}"


def _largest(column: Column) -> Floats:
    if type(column) is np.ndarray:
        return abs(column)
    if isinstance(column, Knots | Tables):
        return np.maximum(column.values.reduce(np.maximum, 0), -column.values.reduce(np.minimum, 0))
    largest: Floats = np.maximum.reduce(list(map(_largest, column)))
    return largest
