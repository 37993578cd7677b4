"""Moment matching. A first pass over the draws measures each replicate, in bounded memory."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from gpumc import limits
from gpumc.backends.base import Backend
from gpumc.backends.launch import TILE, Array, Floats, Stream
from gpumc.backends.lowering import Lowered, lower
from gpumc.engine.binding import values_for
from gpumc.engine.composition import SCALES, compose
from gpumc.engine.runners import Call
from gpumc.engine.scheduling import Job, Task
from gpumc.engine.timeline import Pattern
from gpumc.engine.trade import Trade
from gpumc.engine.work import Work
from gpumc.errors import InputError
from gpumc.graph.node import ZERO
from gpumc.graph.traversal import rewrite
from gpumc.models.model import TIME, TODAY
from gpumc.products.script import Script
from gpumc.sampling.choice import chunks
from gpumc.sampling.sampler import Layout, Source

COVARIANCE_DIMENSIONS = 512


@dataclass(frozen=True, eq=False)
class Matched(Source):
    """Another source's draws, less `means` [row, replicate] and times `scales`.

    Those are [row, replicate], or matrices [replicate, row, row].
    """

    base: Source
    means: Floats
    scales: Floats

    _name = "moment matching"
    _cost = 200

    @property
    def _replicated(self) -> bool:
        return True

    def _normals(self, backend: Backend, layout: Layout, first: int, paths: int) -> Array:
        buffer = self.base._normals(backend, layout, first, paths)
        draws = buffer[:, : layout.dimensions]
        centred = draws - backend.xp.asarray(self.means)
        if self.scales.ndim == 2:
            draws[...] = centred * backend.xp.asarray(self.scales)
            return buffer
        # A column at a time, so that no sum's order depends on the number of paths.
        columns, total = (
            backend.xp.asarray(self.scales.transpose(2, 1, 0)),
            backend.xp.zeros_like(centred),
        )
        for j in range(layout.dimensions):
            total += centred[:, j, None] * columns[j]
        draws[...] = total
        return buffer


def matched_draws(job: Job, full: bool, units: int) -> Task[Source]:
    most = COVARIANCE_DIMENSIONS if full else limits.DRAW_ROWS
    if job.layout.dimensions > most:
        raise InputError(
            f"moment_matching takes at most {most:,} draws a path here, got "
            f"{job.layout.dimensions:,}; use fewer steps, or another method"
        )
    ((means, scales),) = yield [Call(_measure, (job.source, job.layout, full, job.legs, units))]
    return Matched(job.source, means, scales)


def _measure(
    backend: Backend, source: Source, layout: Layout, full: bool, legs: int, units: int
) -> tuple[Floats, Floats]:
    """With two legs the mirror images count too, so the means are zero already."""
    rows, count = layout.dimensions, units // TILE
    sums, squares = np.zeros((rows, TILE)), np.zeros((TILE, rows, rows) if full else (rows, TILE))
    for first, paths in chunks(0, units if rows else 0, rows):
        z = source._normals(backend, layout, first, paths)[: paths // TILE, :rows].astype(
            np.float64
        )
        sums += backend.to_host(z.sum(axis=0))
        if full:
            squares += [
                backend.gram(part, part)
                for part in backend.xp.ascontiguousarray(z.transpose(2, 1, 0))
            ]
        else:
            squares += backend.to_host((z * z).sum(axis=0))
    means = sums / count * (legs == 1)
    if not full:
        return means, _inverse_root(squares / count - means * means)
    values, vectors = np.linalg.eigh(squares / count - means.T[:, :, None] * means.T[:, None])
    return means, vectors * _inverse_root(values)[:, None] @ vectors.swapaxes(1, 2)


def _inverse_root(variances: Floats) -> Floats:
    """A direction in which the sample does not vary is left alone."""
    return np.where(variances > 1e-9, variances, 1) ** -0.5


def matched_forwards(
    trade: Trade, source: Source, stream: Stream, precision: str, legs: int, units: int
) -> Task[Trade]:
    """The trade with a factor for each date, asset and replicate among its grids."""
    forwards = trade.script.model._forwards(TIME)
    if forwards is None:
        raise InputError(
            f"MomentMatching(forward=True) needs known forwards, which this "
            f"{type(trade.model).__name__} lacks; match the draws alone"
        )
    if (trade.steps + 1) * len(forwards) * TILE > limits.GRID_CELLS:
        raise InputError(
            f"MomentMatching(forward=True) takes at most {limits.GRID_CELLS // TILE:,} dates times "
            f"assets, got {(trade.steps + 1) * len(forwards):,}; match the draws alone"
        )
    work, _ = Job(
        recording_spots(trade.script, trade.timeline.patterns), trade, source, stream, precision
    ).work()
    ((means,),) = yield [Call(_mean_spots, (work, legs, units))]
    wanted = values_for(trade, rewrite(forwards, {TODAY: ZERO})).T[:, :, None]
    grids = np.concatenate([trade.grids, (wanted / np.where(means > 0, means, wanted)).ravel()])
    return trade._replace(grids=grids).given({SCALES.key: len(trade.grids)})


@functools.lru_cache(maxsize=64)
def recording_spots(script: Script, patterns: tuple[Pattern, ...]) -> Lowered:
    composed = compose(script, patterns)
    value = composed.recurrence.giving(composed.recurrence.outputs[0])
    return lower(value, len(script.step.draws), recorded=composed.spots)


def _mean_spots(backend: Backend, work: Work, legs: int, units: int) -> tuple[Floats]:
    """[date, asset, replicate]."""
    dates, assets = work.launch.steps + 1, len(work.launch.program.recorded)
    total = np.zeros((dates, assets, TILE))
    for first, paths in chunks(0, units, max(dates * assets, work.layout.dimensions)):
        launch, draws = (
            work.launch._replace(paths=paths),
            work.source._normals(backend, work.layout, first, paths),
        )
        for _ in range(legs):
            spots = backend.store(launch, draws, np.arange(dates)).records
            total += backend.to_host(
                spots.reshape(dates, assets, -1, TILE).sum(axis=2, dtype=np.float64)
            )
            draws *= -1
    return (total / (legs * units // TILE),)
