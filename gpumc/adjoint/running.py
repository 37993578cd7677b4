"""Runs the sweep for a batch, and takes its sums back to the fields."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpumc.adjoint.buckets import shows_bias
from gpumc.adjoint.entries import gathered
from gpumc.adjoint.fields import Field, fitted_fields
from gpumc.adjoint.kernel import AdjointKernel
from gpumc.adjoint.widths import widened, widths_for
from gpumc.arrays import Floats, Indices, Mask, ranges, slices_within, split_by, starts_of
from gpumc.backends.launch import BLOCK, TILE, Stream
from gpumc.backends.sweeps import sum_counts
from gpumc.codegen.host import HostProgram
from gpumc.engine.batch import Batch, tables_read
from gpumc.engine.binding import bind
from gpumc.engine.deriving import fits_of
from gpumc.engine.runners import Runner
from gpumc.engine.sweeping import sweep_paths
from gpumc.greeks.parameters import rough_vols
from gpumc.payoff.script import Script
from gpumc.samplers.generators import PHILOX
from gpumc.samplers.source import PILOT, PRICING, Source
from gpumc.terms.columns import Tables
from gpumc.terms.traced import Place

CHECKED = 8  # one path in so many is walked again, with its jumps smoothed twice as widely
MOST_HALVINGS = 5
MOST_SUMS = 2**17  # for each replicate, of the trades that are taken back together


class Sweeper(NamedTuple):
    """How the trades of one kernel and one sampler are swept."""

    kernel: AdjointKernel
    fields: Sequence[Field]
    source: Source
    seed: int
    precision: str
    runner: Runner

    def shares(self, batch: Batch, paths: Indices) -> tuple[list[Floats], Mask]:
        """Those [trade, entry, sample] of each field, and the trades with a jump that could not be
        read. The paths are whole tiles."""
        program = self.kernel.sweep.lowered.program
        tables = [batch.column(p).sizes for p in tables_read(self.kernel.sweep.lowered.host)]
        sums = batch.timelines.sizes * (len(self.kernel.sweep.row_targets) + 8)
        sums += sum(tables) + program.inputs + program.states
        groups = [
            rows[part]
            for rows in split_by(0 * paths, *tables)
            for part in slices_within(sums[rows], MOST_SUMS)
        ]
        if len(groups) == 1:
            return self._alike(batch, paths)
        found, stuck = zip(*(self._alike(batch.take(r), paths[r]) for r in groups), strict=True)
        order = np.concatenate(groups).argsort()
        shares = [np.concatenate(parts)[order] for parts in zip(*found, strict=True)]
        return shares, np.concatenate(stuck)[order]

    def _alike(self, batch: Batch, paths: Indices) -> tuple[list[Floats], Mask]:
        """For trades whose tables have the same sizes."""
        self.source.check(batch.timelines.steps, batch.factors, paths)
        if not self.kernel.survey:
            sums, counts = self._sums(batch, 0 * paths, paths)
            shares = self._taken_back(batch, sums / paths.repeat(counts)[:, None], counts)
            return [np.concatenate([own, 0 * own], 2) for own in shares], np.zeros(batch.size, bool)
        survey = bind(self.kernel.survey, batch, PHILOX, Stream(self.seed, PILOT), self.precision)
        grains = _grains(batch, self.fields)
        widths, stuck = widths_for(batch, self.kernel.jumps, survey, paths, grains, self.runner)
        return self._smoothed(batch.given(widths), paths, MOST_HALVINGS), stuck

    def _smoothed(
        self, batch: Batch, paths: Indices, halvings: int, wider: Floats | None = None
    ) -> list[Floats]:
        """The first paths are walked at two widths, unless the `wider` sums are known. Where that
        shows a bias, the widths halve."""
        # A net's error falls so fast that a bias which hides in its first points would show in all.
        blocks = np.maximum(paths // (CHECKED * BLOCK), 1)
        few = paths if self.source.replicated else np.minimum(BLOCK * blocks, paths)
        first, counts = self._sums(batch, 0 * few, few)
        if wider is None:
            wider, _ = self._sums(widened(batch, self.kernel.jumps, 2), 0 * few, few)
        changes = self._taken_back(batch, (wider - first) / few.repeat(counts)[:, None], counts)
        biased = shows_bias(changes) & (halvings > 0)
        found = [np.concatenate([own, own], 2) for own in changes]
        if len(rows := np.flatnonzero(~biased)):
            kept = batch if len(rows) == batch.size else batch.take(rows)
            sums = (
                first[~biased.repeat(counts)] + self._sums(kept, few[rows], (paths - few)[rows])[0]
            )
            sums /= paths[rows].repeat(counts[rows])[:, None]
            shares = self._taken_back(kept, sums, counts[rows])
            for whole, own in zip(found, shares, strict=True):
                whole[rows, :, :TILE] = own
        if len(rows := np.flatnonzero(biased)):
            narrower = widened(batch.take(rows), self.kernel.jumps, 0.5)
            shares = self._smoothed(
                narrower, paths[rows], halvings - 1, first[biased.repeat(counts)]
            )
            for whole, own in zip(found, shares, strict=True):
                whole[rows] = own
        return found

    def _sums(self, batch: Batch, first: Indices, paths: Indices) -> tuple[Floats, Indices]:
        """Over a range of each trade's paths; and each trade's count of sums."""
        stream = Stream(self.seed, PRICING)
        launch = bind(self.kernel.sweep.lowered, batch, self.source, stream, self.precision)
        launch = launch.changed(first=first, paths=paths)
        return sweep_paths(self.runner, launch, self.source), sum_counts(launch)

    def _taken_back(self, batch: Batch, sums: Floats, counts: Indices) -> list[Floats]:
        """From the kernel's sums [sum, TILE] to those [trade, entry, TILE] of each field."""
        lowered, trade_targets, row_targets = self.kernel.sweep
        starts, dates = starts_of(counts), batch.timelines.sizes
        own = sums[starts + np.arange(len(trade_targets))[:, None]]
        starts += len(trade_targets)
        dated = sums[ranges(starts, dates * len(row_targets))].reshape(dates.sum(), -1, TILE)
        seeds = zip((*trade_targets, *row_targets), (*own, *dated.swapaxes(0, 1)), strict=True)
        adjoints = self.kernel.host.run(batch, seeds)
        if lowered.program.retreat and lowered.program.retreat.credits_grids:
            sizes = {p: int(batch.column(p).sizes[0]) for p in tables_read(lowered.host)}
            rows = ranges(starts + dates * len(row_targets), 0 * dates + sum(sizes.values()) + 1)
            cells = sums[rows].reshape(batch.size, TILE, -1).swapaxes(1, 2)
            tables = np.split(cells, np.cumsum(list(sizes.values())), axis=1)
            for place, table in zip(sizes, tables, strict=False):
                key = Place(place.owner, place.path)
                adjoints[key] = adjoints.get(key, 0) + np.ascontiguousarray(table)
        return gathered(batch, self.fields, adjoints, TILE)


def _grains(batch: Batch, fields: Sequence[Field]) -> Floats:
    """A kernel that spanned several strikes would blur their buckets together."""
    found = np.full(batch.size, np.inf)
    columns = (batch.model.columns[name] for name in fitted_fields(batch.model.cls, fields))
    if any(isinstance(c[0] if type(c) is tuple and c else c, Tables) for c in columns):
        for asset, vol in enumerate(batch.evaluate(_vols(batch.script))[0]):
            fits, which = fits_of(batch.model, asset)
            found = np.fmin(found, np.array([fit.grain for fit in fits])[which] / vol)
    return found


@functools.lru_cache(maxsize=64)
def _vols(script: Script) -> HostProgram:
    return HostProgram(rough_vols(script))
