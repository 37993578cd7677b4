"""Moment matching. A first pass over the draws measures each replicate, in bounded memory."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from gpumc import limits
from gpumc.arrays import Array, Floats, Indices, Ragged, ranges, slices_within
from gpumc.backends.base import Backend
from gpumc.backends.launch import BLOCK, TILE, Buffer, Draws, Launch, Nets, Stream
from gpumc.codegen.host import HostProgram
from gpumc.codegen.lowering import Lowered, lower
from gpumc.engine.batch import Batch
from gpumc.engine.binding import bind
from gpumc.engine.composition import SCALES, compose
from gpumc.engine.runners import Runner, Task
from gpumc.engine.tasks import out_of_memory
from gpumc.engine.timelines import Pattern
from gpumc.errors import InputError, refuse_rows
from gpumc.graph.node import ZERO
from gpumc.graph.traversal import rewrite
from gpumc.models.process import TIME, TODAY
from gpumc.payoff.script import Script
from gpumc.reduction.methods import MomentMatching
from gpumc.samplers.choice import chunks
from gpumc.samplers.source import Layout, Source

COVARIANCE_DIMENSIONS = 512
MOST_SPOTS = 2**22  # of one block of paths, for all the trades of a task


@dataclass(frozen=True, eq=False)
class Matched(Source):
    """Another source's draws, less their means and times their scales, for each count of steps.

    The means are [row, replicate]. So are the scales, or they are matrices [replicate, row, row].
    """

    base: Source
    moments: Mapping[int, tuple[Floats, Floats]]

    name = "moment matching"
    cost = 200

    def normals(self, backend: Backend, layout: Layout, first: int, paths: int) -> Array:
        buffer, (means, scales) = (
            self.base.normals(backend, layout, first, paths),
            self.moments[layout.steps],
        )
        draws, xp = buffer[:, : layout.dimensions], backend.xp
        centred = draws - xp.asarray(means)
        if scales.ndim == 2:
            draws[...] = centred * xp.asarray(scales)
            return buffer
        # A column at a time, so that no sum's order depends on the number of paths.
        columns, total = xp.asarray(scales.transpose(2, 1, 0)), xp.zeros_like(centred)
        for j in range(layout.dimensions):
            total += centred[:, j, None] * columns[j]
        draws[...] = total
        return buffer


def check_matching(batch: Batch, matching: MomentMatching) -> None:
    """Refuses the trades that are too large to match."""
    dates, assets = batch.timelines.sizes, batch.script.process.assets
    most = COVARIANCE_DIMENSIONS if matching.draws == "covariance" else limits.DRAW_ROWS
    draws = (dates - 1) * batch.factors * bool(matching.draws)
    refuse_rows(
        draws > most,
        lambda row: (
            f"moment_matching takes at most {most:,} draws a path here, got {draws[row]:,}; "
            "use fewer steps, or another method"
        ),
    )
    if matching.forward and _forwards(batch.script) is None:
        raise InputError(
            "MomentMatching(forward=True) needs known forwards, which this "
            f"{batch.model.cls.__name__} lacks; match the draws alone"
        )
    refuse_rows(
        dates * assets * TILE * matching.forward > limits.GRID_CELLS,
        lambda row: (
            f"MomentMatching(forward=True) takes at most {limits.GRID_CELLS // TILE:,} dates times "
            f"assets, got {dates[row] * assets:,}; match the draws alone"
        ),
    )


def matched(
    batch: Batch,
    matching: MomentMatching,
    source: Source,
    layout: Layout,
    paths: int,
    mirrored: bool,
    runner: Runner,
) -> tuple[Batch, Source]:
    """The batch and its source, matched over so many paths or pairs."""
    if matching.draws:
        counts = np.unique(batch.timelines.steps).tolist()
        how = matching.draws == "covariance", mirrored, paths
        jobs = (Task(measure, (source, layout._replace(steps=n), *how)) for n in counts)
        source = Matched(source, dict(zip(counts, runner.map(jobs), strict=True)))
    if matching.forward:
        batch = _with_scales(
            batch, source, layout.stream, layout.precision, paths, mirrored, runner
        )
    return batch, source


def _tile_sums(
    backend: Backend, values: Callable[[int, int], Array], paths: int, cells: int
) -> Floats:
    """Sums values(first, count), an array [tile, ...], over the tiles of so many paths.

    The tiles are added along one binary tree, so the size of a chunk changes no bit.
    """

    def total(first: int, count: int) -> Array:
        if count <= BLOCK or 32 * cells * count <= backend.launch_bytes():
            try:
                parts = values(first, count)[: count // TILE].astype(np.float64, order="C")
                while len(parts) > 1:
                    parts, odd = parts[::2].copy(), parts[1::2]
                    parts[: len(odd)] += odd
                return parts[0]
            except MemoryError as error:
                if count <= BLOCK:
                    raise out_of_memory(backend, f"{BLOCK:,} matched paths", error) from None
            backend.release()
        half = 1 << (count - 1).bit_length() - 1
        return total(first, half) + total(first + half, count - half)

    sums: Floats = backend.to_host(total(0, paths))
    return sums


def measure(
    backend: Backend, source: Source, layout: Layout, full: bool, mirrored: bool, paths: int
) -> tuple[Floats, Floats]:
    """The means and scales of `Matched`. Mirror images count too, and make the means zero."""
    rows, count, xp = layout.dimensions, paths // TILE, backend.xp

    def powers(first: int, size: int) -> Array:
        z = source.normals(backend, layout, first, size)[:, :rows].astype(np.float64)
        return xp.stack([z, z * z], axis=1)

    sums, squares = _tile_sums(backend, powers, paths, rows)
    means = sums / count * (not mirrored)
    if not full:
        return means, _inverse_root(squares / count - means * means)
    products = np.zeros((TILE, rows, rows))
    for first, size in chunks(0, paths, rows, cells=2**16):  # on the host, since a GPU has no BLAS
        z = backend.to_host(source.normals(backend, layout, first, size)[: size // TILE, :rows])
        products += np.einsum("tir,tjr->rij", *[z.astype(float)] * 2, optimize=True)
    values, vectors = np.linalg.eigh(products / count - means.T[:, :, None] * means.T[:, None])
    return means, vectors * _inverse_root(values)[:, None] @ vectors.swapaxes(1, 2)


def _inverse_root(variances: Floats) -> Floats:
    """A direction in which the sample does not vary is left alone."""
    return np.where(variances > 1e-9, variances, 1) ** -0.5


@functools.lru_cache(maxsize=64)
def _forwards(script: Script) -> HostProgram | None:
    forwards = script.process.forwards(TIME)
    return None if forwards is None else HostProgram(rewrite(forwards, {TODAY: ZERO}))


def _with_scales(
    batch: Batch,
    source: Source,
    stream: Stream,
    precision: str,
    paths: int,
    mirrored: bool,
    runner: Runner,
) -> Batch:
    """The batch with a table of factors [date, asset, replicate] for each trade."""
    forwards, dates = _forwards(batch.script), batch.timelines.sizes
    assert forwards, "check_matching has refused a model with no forwards"
    wanted = np.column_stack(batch.evaluate(forwards)[0])[:, :, None]
    lowered = recording_spots(batch.script, batch.timelines.patterns)
    launch = bind(lowered, batch, source, stream, precision)
    jobs = (
        Task(_mean_spots, (launch.take(part).compact(), source, mirrored, paths))
        for part in slices_within(dates * wanted.shape[1] * BLOCK, MOST_SPOTS)
    )
    means = np.concatenate([reply[0] for reply in runner.map(jobs)])
    factors = wanted / np.where(means > 0, means, wanted)
    return batch.given({SCALES.path[0]: Ragged.of(factors.ravel(), dates * factors[0].size)})


@functools.lru_cache(maxsize=64)
def recording_spots(script: Script, patterns: tuple[Pattern, ...]) -> Lowered:
    """A program that can record each spot on any date."""
    composed = compose(script, patterns)
    value = composed.recurrence.giving(composed.recurrence.outputs[0])
    return lower(value, len(script.step.draws), recorded=composed.spots)


def _mean_spots(
    backend: Backend, launch: Launch, source: Source, mirrored: bool, paths: int
) -> tuple[Floats]:
    """[date, asset, replicate], with the dates of the trades end to end."""
    sizes: Indices = launch.simulations["dates"]
    dates, assets = Ragged.of(ranges(0, sizes), sizes), len(launch.program.recorded)

    def spots(first: int, count: int) -> Array:
        part = launch.changed(first=first, paths=count)
        draws = source.draws(backend, part)
        found = backend.store(part, draws, dates).records.astype(np.float64)
        if mirrored:
            found += backend.store(part, _negated(backend, part, source, draws), dates).records
        return found.reshape(len(found), assets, -1, TILE).transpose(2, 0, 1, 3)

    cells = int(sizes.sum()) * max(assets, launch.program.factors)
    return (_tile_sums(backend, spots, paths, cells) / ((1 + mirrored) * paths // TILE),)


def _negated(backend: Backend, launch: Launch, source: Source, draws: Draws) -> Buffer:
    if isinstance(draws, Nets):
        draws = backend.net_buffer(draws, launch)
    buffer = draws or source.buffer(backend, launch.changed(layout=launch.simulations["dates"]))
    buffer.values[...] *= -1
    return buffer
