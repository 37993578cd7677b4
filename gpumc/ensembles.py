"""Keeps each path's value or spots, in the back end's memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpumc.arrays import Array, Indices, Ragged
from gpumc.backends.launch import Stored, Stream
from gpumc.codegen.lowering import Lowered
from gpumc.engine.batch import Batch, Steps
from gpumc.engine.binding import bind
from gpumc.engine.runners import LocalRunner
from gpumc.engine.seasoning import prepare
from gpumc.errors import InputError
from gpumc.exercise.training import with_rules
from gpumc.graph.node import PATH
from gpumc.greeks.methods import GreekRequest
from gpumc.models.model import Model
from gpumc.payoff.product import Product
from gpumc.samplers.choice import Randomness, chunks
from gpumc.samplers.source import PRICING
from gpumc.terms.annotations import Positive
from gpumc.valuation.kernel import Features, kernel_for
from gpumc.valuation.options import Dated, Precision


class PathOptions(Dated, Randomness):
    _title = "simulation"

    precision: Precision = "float64"
    steps_per_year: Positive | None = None

    def batch(self, products: Sequence[Product], model: Model) -> Batch:
        """One trade, with all the products walked on the same paths."""
        market, terms, history = self.stacks(model, products)
        return prepare(market, terms, Steps(np.array([self.steps_per_year or 0.0])), history)


class Ensemble(NamedTuple):
    lowered: Lowered
    batch: Batch
    options: PathOptions

    @classmethod
    def paying(
        cls, products: Sequence[Product], model: Model, options: PathOptions, paths: int
    ) -> Ensemble:
        """Each product's present value is an output."""
        known = {("known", number): np.zeros(1) for number in range(len(products))}
        batch, runner = (
            options.batch(products, model).given(known),
            LocalRunner(options.backend, 1, None),
        )
        with np.errstate(all="ignore"):
            batch = with_rules(batch, options.seed, np.array([paths]), runner)
        kernel = kernel_for(batch.script, batch.timelines.patterns, Features(), GreekRequest())
        return cls(kernel.lowered, batch, options)

    def stored(self, runs: Sequence[tuple[int, int]], dates: Indices | None) -> Iterator[Stored]:
        """For each (first path, count): the outputs, and the recorded states on the `dates`."""
        options, batch, source = self.options, self.batch, self.options.source
        source.check(batch.timelines.steps, batch.factors, np.array([sum(runs[-1])]))
        launch = bind(self.lowered, batch, source, Stream(options.seed, PRICING), options.precision)
        backend, kept = (
            options.started_backend(),
            None if dates is None else Ragged.from_rows(dates[None]),
        )
        for first, paths in runs:
            part = launch.changed(first=first, paths=paths)
            yield backend.store(part, source.draws(backend, part), kept)

    def outputs(self, paths: int) -> Array:
        """[output, path]."""
        shape = self.lowered.program.outputs, paths
        found = self.options.started_backend().xp.empty(shape, self.options.precision)
        for part, stored in self._chunks(paths, None):
            found[:, part] = stored.values[0]
        return found

    def records(self, paths: int, dates: Indices) -> Array:
        """[path, date, recorded state]."""
        shape = paths, len(dates), len(self.lowered.program.recorded)
        found = self.options.started_backend().xp.empty(shape, self.options.precision)
        for part, stored in self._chunks(paths, dates):
            found[part] = stored.records.transpose(2, 0, 1)
        return found

    def _chunks(self, paths: int, dates: Indices | None) -> Iterator[tuple[slice, Stored]]:
        backend, draws = (
            self.options.started_backend(),
            self.batch.timelines.steps * self.batch.factors,
        )
        width = max(int(draws[0]), self.lowered.program.outputs)
        runs = list(chunks(0, paths, width, max(backend.launch_bytes() // 32, 2**19)))
        for (first, size), stored in zip(runs, self.stored(runs, dates), strict=True):
            if not all(bool(backend.xp.isfinite(part).all()) for part in stored):
                known = [pair for pair in self.batch.script.suspects if not pair[0].varies & PATH]
                raise InputError(
                    self.batch.first_that_holds(known).get(0)
                    or f"a path from {first} to {first + size - 1} became NaN or infinite; "
                    "check the model's parameters and the payoff, or raise steps_per_year"
                )
            yield slice(first, first + size), stored
