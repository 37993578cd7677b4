"""Looks at the paths themselves: many of a model, or one of a trade in full."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpumc import limits
from gpumc.arrays import Array, Floats
from gpumc.backends.launch import BLOCK
from gpumc.codegen.lowering import Lowered, lower
from gpumc.engine.composition import compose
from gpumc.engine.timelines import Pattern
from gpumc.ensembles import Ensemble, PathOptions
from gpumc.errors import InputError
from gpumc.exercise.rule import continuation
from gpumc.models.model import Model
from gpumc.payoff.instruments import Observer
from gpumc.payoff.product import Product
from gpumc.payoff.script import Script
from gpumc.reduction.matching import recording_spots
from gpumc.samplers.choice import sample_size
from gpumc.samplers.generators import InlinePhilox
from gpumc.terms.kinds import YEARS, Whole, is_list, shown
from gpumc.terms.resolving import in_years
from gpumc.terms.series import Dates
from gpumc.valuation.options import taking


@taking(PathOptions)
def simulate(model: Model, times: Sequence[float], paths: int = 10_000, **options: Any) -> Array:
    """The spots (paths, times), or (paths, times, assets) for several assets.

    On the cuda back end it is a CuPy array, and the paths never leave the GPU.

    Args:
        model: How the spots move.
        times: When to read the spots, in years.
        paths: How many paths to return.
        seed, sampler, backend, precision, steps_per_year, valuation_date, history: As in
            `gpumc.price`.

    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> gm.simulate(model, [0.5, 1], 1000).shape
    (1000, 2)
    """
    chosen = PathOptions(**options)
    kind = Dates(time=YEARS)
    given = in_years("times", times, kind, chosen.valuation_date)
    dates: Any = kind.check("times", given) if is_list(given) else ()
    if not dates:
        raise InputError(f"times must be a list such as [0.5, 1], got {shown(times)}")
    batch = chosen.batch([Observer(expiry=dates[-1], times=dates)], model)
    assets, timelines = batch.script.process.assets, batch.timelines
    paths = sample_size(paths, len(dates) * assets, "paths")
    ensemble = Ensemble(recording_spots(batch.script, timelines.patterns), batch, chosen)
    spots = ensemble.records(paths, timelines.dates((0, "times")).values)
    return spots if assets > 1 else spots[:, :, 0]


@taking(PathOptions)
def payoffs(product: Product, model: Model, paths: int = 10_000, **options: Any) -> Array:
    """The present value that each path pays, with no variance reduction.

    Args:
        product: What is paid.
        model: How the spots move.
        paths: How many paths to return.
        seed, sampler, backend, precision, steps_per_year, valuation_date, history: As in
            `gpumc.price`.

    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> call = gm.European(type="call", strike=100, expiry=1)
    >>> gm.payoffs(call, model, 1000).shape
    (1000,)
    """
    chosen, paths = PathOptions(**options), sample_size(paths, 1, "paths")
    return Ensemble.paying([product], model, chosen, paths).outputs(paths)[0]


@dataclass(frozen=True, repr=False)
class Replay:
    """One path: on each of `times`, the `spots`, the product's `state` after its handlers have
    run, and the present value of the `cash` that they paid.

    Attributes:
        times: In years.
        spots: The spots at each time.
        state: The values of the product's own states at each time, by name.
        cash: The present value of what is paid at each time.

    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> call = gm.European(type="call", strike=100, expiry=1)
    >>> len(gm.replay(call, model, 7).times)
    2
    """

    times: Floats
    spots: Floats
    state: Mapping[str, Floats]
    cash: Floats

    @property
    def value(self) -> float:
        """The path's present value."""
        return float(self.cash.sum())

    def __repr__(self) -> str:
        spots = self.spots.reshape(len(self.times), -1).T
        names = ["spot"] if len(spots) == 1 else [f"spots[{i}]" for i in range(len(spots))]
        columns = [
            ("time", self.times),
            *zip(names, spots, strict=True),
            *self.state.items(),
            ("cash", self.cash),
        ]
        cells = [[name, *(f"{x:.6g}" for x in values)] for name, values in columns]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
        return "\n".join("  ".join(row) for row in zip(*padded, strict=True))


@taking(PathOptions)
def replay(product: Product, model: Model, index: int = 0, **options: Any) -> Replay:
    """The path of that index, as `price` walks it with variance_reduction="none".

    A rule for early exercise is the one trained for the default number of paths.

    Args:
        product: What is paid.
        model: How the spots move.
        index: The number of the path, from 0.
        seed, sampler, backend, precision, steps_per_year, valuation_date, history: As in
            `gpumc.price`.

    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> call = gm.European(type="call", strike=100, expiry=1)
    >>> path = gm.replay(call, model, 7)
    """
    chosen, index = PathOptions(**options), Whole(0, limits.PATHS).check("index", index)
    batch, backend = (
        Ensemble.paying([product], model, chosen, 2**18).batch,
        chosen.started_backend(),
    )
    script, times, assets = batch.script, batch.timelines.times, batch.script.process.assets
    ensemble = Ensemble(_recording_all(script, batch.timelines.patterns), batch, chosen)
    first = index if isinstance(chosen.source, InlinePhilox) else index // BLOCK * BLOCK
    (stored,) = ensemble.stored([(first, index - first + 1)], np.arange(len(times)))
    final, records = (backend.to_host(part[..., -1]).astype(float) for part in stored)
    records[-1, assets:] = final[0]  # what happens at expiry runs after the last step
    cash = np.diff(records[:, assets], prepend=0)
    state = dict(zip(script.named, records[:, assets + 1 :].T, strict=True))
    return Replay(
        times.copy(),
        records[:, :assets] if assets > 1 else records[:, 0],
        state,
        cash,
    )


@functools.lru_cache(maxsize=16)
def _recording_all(script: Script, patterns: tuple[Pattern, ...]) -> Lowered:
    composed = compose(script, patterns, continuation(script))
    outputs = composed.recurrence.outputs[0], *composed.named
    recorded = [*composed.spots, script.cash[0], *script.named.values()]
    return lower(composed.recurrence.giving(*outputs), len(script.step.draws), recorded=recorded)
