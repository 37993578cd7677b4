"""Keeps each path's value or spots, in the back end's memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from gpumc.backends.launch import Array, Indices, Stored, Stream
from gpumc.backends.lowering import Lowered
from gpumc.engine.runners import LocalRunner
from gpumc.engine.scheduling import Job, finish
from gpumc.engine.trade import Trade, prepare
from gpumc.engine.work import Work
from gpumc.errors import PathError
from gpumc.estimators.design import Features, design
from gpumc.estimators.greeks import GreekRequest
from gpumc.estimators.options import Precision
from gpumc.estimators.training import trained
from gpumc.models.model import Model
from gpumc.products.product import Product
from gpumc.sampling.choice import Randomness, chunks
from gpumc.sampling.sampler import PRICING
from gpumc.terms.annotations import Positive


class PathOptions(Randomness):
    _title = "simulation"

    precision: Precision = "float64"
    steps_per_year: Positive | None = None


@dataclass(frozen=True, eq=False)
class Ensemble:
    lowered: Lowered
    trade: Trade
    options: PathOptions

    @classmethod
    def paying(
        cls, products: Sequence[Product], model: Model, options: PathOptions, paths: int
    ) -> Ensemble:
        """Each product's present value is an output."""
        known = {("known", leg): 0.0 for leg in range(len(products))}
        trade = prepare(model, products, options.steps_per_year).given(known)
        runner = LocalRunner(options.backend, 1, None)
        trade = finish(trained(trade, options.seed, options.precision, paths), runner)
        return cls(
            design(trade.script, trade.timeline.patterns, Features(), GreekRequest()).lowered,
            trade,
            options,
        )

    def work(self, paths: int) -> Work:
        options = self.options
        job = Job(
            self.lowered,
            self.trade,
            options._sampler,
            Stream(options.seed, PRICING),
            options.precision,
        )
        job.source._check(job.layout, paths)
        return job.work()[0]

    def outputs(self, paths: int) -> Array:
        """[output, path]."""
        found = self.options._backend.xp.empty(
            (self.lowered.program.outputs, paths), self.options.precision
        )
        for part, stored in self._chunks(paths, None):
            found[:, part] = stored.values[0]
        return found

    def records(self, paths: int, rows: Indices) -> Array:
        """[path, row, recorded state]."""
        shape = paths, len(rows), len(self.lowered.program.recorded)
        found = self.options._backend.xp.empty(shape, self.options.precision)
        for part, stored in self._chunks(paths, rows):
            found[part] = stored.records.transpose(2, 0, 1)
        return found

    def _chunks(self, paths: int, rows: Indices | None) -> Iterator[tuple[slice, Stored]]:
        backend, work = self.options._backend, self.work(paths)
        width = max(work.layout.dimensions, self.lowered.program.outputs)
        for first, size in chunks(0, paths, width, max(backend.unit_bytes // 8, 2**19)):
            stored = work.stored(backend, first, size, rows)
            if not all(bool(backend.xp.isfinite(part).all()) for part in stored):
                raise PathError(
                    f"a path from {first} to {first + size - 1} became NaN or infinite; check the "
                    "model's parameters and the payoff, or raise steps_per_year"
                )
            yield slice(first, first + size), stored
