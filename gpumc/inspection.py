"""Looks at the paths themselves: many of a model, or one of a trade in full."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpumc import limits
from gpumc.backends.launch import BLOCK, Array, Floats
from gpumc.backends.lowering import Lowered, lower
from gpumc.engine.composition import compose
from gpumc.engine.timeline import Pattern
from gpumc.engine.trade import prepare
from gpumc.errors import InputError
from gpumc.estimators.ensembles import Ensemble, PathOptions
from gpumc.estimators.exercise import continuation
from gpumc.estimators.matching import recording_spots
from gpumc.estimators.options import taking
from gpumc.models.model import Model
from gpumc.products.instruments import Observer
from gpumc.products.product import Product
from gpumc.products.script import Script
from gpumc.sampling.choice import sample_size
from gpumc.terms.kinds import Dates, Whole, is_list, shown


@taking(PathOptions)
def simulate(model: Model, times: Sequence[float], paths: int = 10_000, **options: Any) -> Array:
    """The spots (paths, times), or (paths, times, assets) for several assets.

    On the cuda back end it is a CuPy array, and the paths never leave the GPU.
    """
    chosen = PathOptions(**options)
    dates: Any = Dates().check("times", times) if is_list(times) else ()
    if not dates:
        raise InputError(f"times must be a list such as [0.5, 1], got {shown(times)}")
    trade = prepare(model, [Observer(expiry=dates[-1], times=dates)], chosen.steps_per_year)
    paths = sample_size(paths, len(dates) * model._assets, "paths")
    lowered = recording_spots(trade.script, trade.timeline.patterns)
    spots = Ensemble(lowered, trade, chosen).records(paths, trade.timeline.rows[0, "times"])
    return spots if model._assets > 1 else spots[:, :, 0]


@taking(PathOptions)
def payoffs(product: Product, model: Model, paths: int = 10_000, **options: Any) -> Array:
    """The present value that each path pays, with no variance reduction."""
    chosen, paths = PathOptions(**options), sample_size(paths, 1, "paths")
    return Ensemble.paying([product], model, chosen, paths).outputs(paths)[0]


@dataclass(frozen=True, repr=False)
class Replay:
    """One path: on each of `times`, the `spots`, the product's `state` after its handlers have
    run, and the present value of the `cash` that they paid."""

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
    """
    chosen, index = PathOptions(**options), Whole(0, limits.PATHS).check("index", index)
    trade = Ensemble.paying([product], model, chosen, 2**18).trade
    script, backend, assets = trade.script, chosen._backend, model._assets
    work = Ensemble(_recording_all(script, trade.timeline.patterns), trade, chosen).work(index + 1)
    first = index if work.source._origin is not None else index // BLOCK * BLOCK
    stored = work.stored(backend, first, index - first + 1, np.arange(trade.steps + 1))
    final, records = (backend.to_host(part[..., -1]).astype(float) for part in stored)
    records[-1, assets:] = final[0]  # what happens at expiry runs after the last step
    cash = np.diff(records[:, assets], prepend=0)
    state = dict(zip(script.named, records[:, assets + 1 :].T, strict=True))
    return Replay(
        trade.timeline.times.copy(),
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
