"""Runs the sweep for a batch, and takes its sums back to the fields."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpumc.adjoint.buckets import SAMPLES
from gpumc.adjoint.entries import gathered
from gpumc.adjoint.fields import Field, fitted_fields
from gpumc.adjoint.kernel import AdjointKernel
from gpumc.adjoint.widths import widths_for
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
        stuck, each = np.zeros(batch.size, bool), np.arange(batch.size)
        self.source.check(batch.timelines.steps, batch.factors, paths)
        if not self.kernel.survey:
            (sums,), counts = self._sums(batch, each, 0 * paths, paths)
            shares = self._taken_back(batch, [sums / paths.repeat(counts)[:, None]], counts)
            return [np.pad(own, ((0, 0), (0, 0), (0, SAMPLES - TILE))) for own in shares], stuck
        survey = bind(self.kernel.survey, batch, PHILOX, Stream(self.seed, PILOT), self.precision)
        grains = _grains(batch, self.fields)
        widths = widths_for(batch, self.kernel.jumps, survey, paths, grains, self.runner)
        batch = batch.given(widths.data)
        few = np.minimum(BLOCK * np.maximum(paths // (CHECKED * BLOCK), 1), paths)
        twice = np.tile(each, 2), np.append(0 * few, few), np.append(few, paths - few)
        (first, rest), counts = self._sums(batch, *twice)
        (wider,), _ = self._sums(batch.given(widths.doubled()), each, 0 * few, few)
        means = (first + rest) / paths.repeat(counts)[:, None]
        changes = (wider - first) / few.repeat(counts)[:, None]
        return self._taken_back(batch, [means, changes], counts), widths.stuck

    def _sums(
        self, batch: Batch, trades: Indices, first: Indices, paths: Indices
    ) -> tuple[list[Floats], Indices]:
        """Over some ranges of paths, with all the trades in each; and each trade's count of
        sums."""
        stream = Stream(self.seed, PRICING)
        launch = bind(self.kernel.sweep.lowered, batch, self.source, stream, self.precision)
        sums = sweep_paths(
            self.runner, launch.take(trades).changed(first=first, paths=paths), self.source
        )
        return np.split(sums, len(trades) // batch.size), sum_counts(launch)

    def _taken_back(self, batch: Batch, runs: Sequence[Floats], counts: Indices) -> list[Floats]:
        lowered, trade_targets, row_targets = self.kernel.sweep
        starts, dates = starts_of(counts), batch.timelines.sizes

        def section(first: Indices, sizes: Indices) -> list[Floats]:
            rows = ranges(first, sizes)
            return [run[rows] for run in runs]

        own = np.hstack(section(starts, 0 * starts + len(trade_targets)))
        samples, starts = own.shape[1], starts + len(trade_targets)
        dated = np.hstack(section(starts, dates * len(row_targets)))
        seeds = [
            *zip(trade_targets, own.reshape(batch.size, -1, samples).swapaxes(0, 1), strict=True),
            *zip(row_targets, dated.reshape(dates.sum(), -1, samples).swapaxes(0, 1), strict=True),
        ]
        adjoints = self.kernel.host.run(batch, seeds)
        if lowered.program.retreat and lowered.program.retreat.credits_grids:
            sizes = {p: int(batch.column(p).sizes[0]) for p in tables_read(lowered.host)}
            parts = section(starts + dates * len(row_targets), 0 * dates + sum(sizes.values()) + 1)
            cells = np.hstack([part.reshape(batch.size, TILE, -1) for part in parts])
            tables = np.split(cells.swapaxes(1, 2), np.cumsum(list(sizes.values())), axis=1)
            for place, table in zip(sizes, tables, strict=False):
                key = Place(place.owner, place.path)
                adjoints[key] = adjoints.get(key, 0) + np.ascontiguousarray(table)
        return gathered(batch, self.fields, adjoints, samples)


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
