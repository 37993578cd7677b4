"""The warnings of a batch: reasons to doubt a trade's error bar, or its inputs."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpumc.arrays import Floats, Indices, Mask, some
from gpumc.codegen.host import HostProgram
from gpumc.engine.batch import Batch
from gpumc.engine.deriving import fits_of
from gpumc.engine.seasoning import ENDED, GUESSED, OWES
from gpumc.graph.functions import maximum
from gpumc.greeks.parameters import rough_vols
from gpumc.models.fitted import Fitted
from gpumc.statistics.tails import rests_on_few
from gpumc.terms.columns import Column, Knots, Tables
from gpumc.terms.record import fields, per_class
from gpumc.terms.stack import Stack
from gpumc.valuation.errors import out_of_reach
from gpumc.valuation.rules import EXERCISE_NOW
from gpumc.valuation.running import Sample
from gpumc.valuation.setting import Valuation

HAS_ENDED = "the trade has ended"
LONGEST_USUAL = 60  # years to expiry
FLOAT32_ROUNDING = 2e-6  # of the price
_HEAVY = (
    "one path dominates the sample, or could: the payoff has a heavy tail that {:,} paths do not "
    "cover, so the interval may be too narrow; raise paths, or use importance sampling"
)

Doubts = Iterator[tuple[Mask, Callable[[int], str]]]


def warnings(
    valuation: Valuation, sample: Sample, paths: Indices, met: Mask | None, sharp: Mask | None
) -> dict[int, tuple[str, ...]]:
    """For the trades that have any. `sharp` is [trade, output], for Greeks by differences."""
    found: dict[int, tuple[str, ...]] = {}
    batch = valuation.batch
    parts = [_percentages(batch.model), _percentages(batch.products[0])]
    parts += [_in_days(batch.products[0].columns["expiry"])]
    parts += [_guessed_starts(batch.data[GUESSED])] if batch.script.seasoned else []
    parts += [] if met is None else [_unmet(valuation, sample, paths, met)]
    parts += [_doubts(valuation, sample, paths)]
    parts += [] if sharp is None else [_sharp_greeks(valuation, sample, sharp)]
    found |= {row: (text,) for row, text in on_fits(batch, "warning").items()}
    for mask, message in itertools.chain.from_iterable(parts):
        for row in mask.nonzero()[0].tolist():
            found[row] = (*found.get(row, ()), message(row))
    return found


def own_notes(batch: Batch) -> dict[int, str]:
    """On each trade's past, or else on the fit to its quotes."""
    found = on_fits(batch, "note")
    if batch.script.seasoned:
        begun = "the trade has begun, and its state is from the past fixings"
        watched = any(batch.script.continuous.values())
        begun += ", between which a continuous schedule sees nothing" * watched
        texts = [
            begun,
            begun,
            HAS_ENDED,
            f"{HAS_ENDED}, but for a payment that is still to be made",
        ]
        kinds = (2 * batch.data[ENDED] + batch.data[OWES]).tolist()
        own = dict(enumerate(map(texts.__getitem__, kinds)))
        found = own | {row: f"{own[row]}; {text}" for row, text in found.items()}
    return found


def _guessed_starts(starts: Floats) -> Doubts:
    yield (
        np.isfinite(starts),
        lambda row: (
            f"the trade is taken to have begun with the first fixing, {-365 * starts[row]:.0f} "
            "days ago, and the price depends on that; give its history_start, which is 0 for a "
            "new trade"
        ),
    )


def on_fits(batch: Batch, what: str) -> dict[int, str]:
    """The "note" or the "warning" of each trade's first fit that has one."""
    found: dict[int, str] = {}
    for asset in range(batch.script.process.assets) if issubclass(batch.model.cls, Fitted) else ():
        fits, which = fits_of(batch.model, asset)
        texts = np.array([getattr(fit, what) for fit in fits], object)[which]
        found = dict(zip(texts.nonzero()[0].tolist(), texts[texts != ""], strict=True)) | found
    return found


def _unmet(valuation: Valuation, sample: Sample, paths: Indices, met: Mask) -> Doubts:
    half, biases = sample.half_widths(valuation.options.confidence), sample.biases
    allowed = valuation.targets.allowed(sample.estimates.values[:, 0])
    hopeless = out_of_reach(biases, allowed) if biases else np.zeros(len(met), bool)

    def cause(row: int) -> str:
        if half[row] <= allowed[row]:
            return "the bias of the time steps cannot be measured on draws that you give"
        if not (biases and hopeless[row]):
            return f"the error is {half[row]:.3g} at the cap of {paths[row]:,} paths; raise paths"
        if abs(biases.step[row]) < 2 * biases.rule[row]:
            return (
                f"the exercise rule alone may lose {2 * biases.rule[row]:.2g}; loosen the tolerance"
            )
        fix = "leave out steps_per_year" if valuation.targets.steps_per_year[row] else "loosen it"
        return f"the time steps leave a bias of {biases.step[row]:.2g}; {fix}"

    yield ~met, lambda row: f"the tolerance of {allowed[row]:.3g} was not met: {cause(row)}"


def _sharp_greeks(valuation: Valuation, sample: Sample, sharp: Mask) -> Doubts:
    for name, _, places in valuation.kernel.greeks:
        text = (
            f"{name} changes with the size of its bump, since the price bends sharply here; the "
            "interval includes that change, but may still be too narrow"
        )
        yield (
            np.logical_or.reduce(sharp[:, np.ravel(places)], axis=1),
            functools.partial(_same, text),
        )
    if (now := valuation.batch.data.get(EXERCISE_NOW)) is not None:
        text = (
            "the spot is within the error of the exercise boundary, across which the Greeks jump; "
            "they are those of a trade that is not exercised today"
        )
        side = right.side if (right := valuation.batch.script.exercise) else 1
        best = side * sample.estimates.values[:, 0] + 2 * sample.estimates.stderrs[:, 0]
        yield best < now + 1e-5 * abs(now), functools.partial(_same, text)


def _log_variances(batch: Batch) -> Floats:
    vols = batch.evaluate(HostProgram([maximum(rough_vols(batch.script))]))[0]
    found: Floats = vols[0] ** 2 * batch.timelines.horizons
    return found


def _same(text: str, _: int) -> str:
    return text


def _doubts(valuation: Valuation, sample: Sample, paths: Indices) -> Doubts:
    options, moments, prices = valuation.options, sample.moments, sample.estimates.values[:, 0]
    heavy = rests_on_few(moments, lambda: _log_variances(valuation.batch)) & (moments.count >= 100)
    heavy |= sample.fit.heavy
    if some((rare := sample.rare) | heavy):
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
        yield heavy & ~rare, lambda row: _HEAVY.format(paths[row])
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


def _percentages(terms: Stack) -> Doubts:
    for name, usual in _usual_sizes(terms.cls):
        if (column := terms.columns[name]) is not None:
            sizes = _largest(column)
            yield sizes > usual, functools.partial(_in_percent, name, sizes)


def _in_days(expiries: Floats) -> Doubts:
    yield (
        expiries >= LONGEST_USUAL,
        lambda row: (
            f"expiry is {expiries[row]:g} years; if you meant days, write {expiries[row]:g}D"
        ),
    )


def _in_percent(name: str, sizes: Floats, row: int) -> str:
    size = sizes[row]
    return f"{name} is {size:g}, which is {size:.0%}; if you meant {size:g}%, write {size / 100:g}"


def _largest(column: Column) -> Floats:
    if type(column) is np.ndarray:
        return abs(column)
    if isinstance(column, Knots | Tables):
        return np.maximum(column.values.reduce(np.fmax, 0), -column.values.reduce(np.fmin, 0))
    largest: Floats = functools.reduce(np.maximum, map(_largest, column or ()), np.zeros(1))
    return largest
