"""Chooses how widely each jump is smoothed, from the spread of its gap on a short pilot run."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from gpumc.adjoint.jumps import Jump
from gpumc.arrays import Floats, Indices, Mask, Ragged, owners_of, ranges, slices_within
from gpumc.backends.base import Backend
from gpumc.backends.launch import Launch
from gpumc.codegen.host import HostProgram
from gpumc.engine.batch import Batch
from gpumc.engine.runners import Runner, Task
from gpumc.graph.node import as_number
from gpumc.models.process import TIME
from gpumc.reduction.importance import drift_terms

PILOT_PATHS, MOST_CELLS = 128, 2**22
USUAL_PATHS = 2**18  # for more, the widths shrink with the ninth root, as the best ones do
# A width is at most these shares of the gap's spread since today, of its spread between two of the
# test's dates, and of the distance between two strikes of a grid.
OF_SPREAD, OF_STEP, OF_GRAIN = 0.5, 1.0, 1.0
OF_EDGE = 0.3  # and of the widest margin by which a barrier was missed


def widened(batch: Batch, jumps: Sequence[Jump], factor: float) -> Batch:
    """With the widths that the batch has, times a factor."""
    old = {jump.width.key: batch.data[jump.width.key] for jump in jumps}
    return batch.given(
        {
            key: each._replace(values=factor * each.values)
            if type(each) is Ragged
            else factor * each
            for key, each in old.items()
        }
    )


def widths_for(
    batch: Batch,
    jumps: Sequence[Jump],
    survey: Launch,
    paths: Indices,
    grains: Floats,
    runner: Runner,
) -> tuple[dict[Hashable, Any], Mask]:
    """A batch's data, and the trades with a gap that sticks at zero, which no kernel can read.
    `grains` are the distances between strikes, in standard deviations of a year."""
    timelines, stepped = batch.timelines, [jump for jump in jumps if not jump.at_end]
    squares = (batch.data.get(d.key, 0) ** 2 for d in drift_terms(batch.script.model_draws))
    drifts = np.sqrt(sum(squares, np.zeros(batch.size)))
    owners, later = owners_of(timelines.sizes), ranges(0, timelines.sizes) > 0
    uses = batch.evaluate(_uses(tuple(jump.used for jump in stepped)))[0]
    used = np.array([later & (use > 0) for use in uses], bool).reshape(-1, len(later))
    seen: Any = used.any(axis=0)
    dates = Ragged.of(ranges(0, timelines.sizes)[seen], timelines.count_of(seen))
    by_date, at_end, edges, stuck = _surveyed(
        survey.changed(paths=PILOT_PATHS), dates, drifts, runner
    )
    scales, data = (USUAL_PATHS / paths) ** (1 / 9), dict[Hashable, Any]()

    def shares(times: Floats, trades: Any) -> Floats:
        found: Floats = np.fmin(OF_SPREAD, OF_GRAIN * grains[trades] / np.sqrt(times))
        return found

    for jump, own, spreads in zip(stepped, used, by_date.T, strict=True):
        times, trades, widths = timelines.times[own], owners[own], np.zeros(len(own))
        close = OF_STEP * np.sqrt(_to_neighbours(times, trades) / times)
        widths[own] = spreads[own[seen]] * np.minimum(shares(times, trades), close) * scales[trades]
        data[jump.width.key] = Ragged.of(widths, timelines.sizes)
    finals = (jump for jump in jumps if jump.at_end)
    for jump, spreads, edge in zip(finals, at_end.T, edges.T, strict=False):
        most = np.where(jump.of_margin & (edge > 0), OF_EDGE * edge, np.inf)
        data[jump.width.key] = np.fmin(spreads * shares(timelines.horizons, ...), most) * scales
    return data, stuck


def _uses(conditions: tuple[Any, ...]) -> HostProgram:
    return HostProgram([as_number(used) * as_number(TIME >= 0) for used in conditions])


def _to_neighbours(times: Floats, trades: Indices) -> Floats:
    """The time from each date to the nearest of its trade's other dates, or to today."""
    gaps = np.where(trades[1:] == trades[:-1], np.diff(times), np.inf)
    found: Floats = np.minimum(
        times, np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf))[: len(times)]
    )
    return found


def _surveyed(launch: Launch, dates: Ragged, drifts: Floats, runner: Runner) -> Sequence[Any]:
    cells = (dates.sizes * len(launch.program.recorded) + launch.program.outputs) * PILOT_PATHS
    jobs = (
        Task(spreads_of, (launch.take(part).compact(), dates.take(part).compact(), drifts[part]))
        for part in slices_within(cells, MOST_CELLS)
    )
    return list(map(np.concatenate, zip(*runner.map(jobs), strict=True)))


def spreads_of(backend: Backend, launch: Launch, dates: Ragged, drifts: Floats) -> tuple[Any, ...]:
    """The spreads [date, gap] of the recorded gaps, and those [trade, gap] of the gaps at the end.
    Then the highest of each gap at the end, and the trades with a gap that is exactly zero on some
    paths and has one sign on the rest."""
    at_end, by_date = map(backend.to_host, backend.store(launch, None, dates))
    with np.errstate(all="ignore"):
        stuck = np.bincount(owners_of(dates.sizes), _sticks(by_date), len(at_end)) + _sticks(at_end)
        return (
            _spread(by_date, drifts.repeat(dates.sizes)),
            _spread(at_end, drifts),
            at_end.max(axis=2),
            stuck > 0,
        )


def _sticks(gaps: Floats) -> Mask:
    low, high = gaps.min(axis=2), gaps.max(axis=2)
    found: Mask = ((low == 0) != (high == 0)).any(axis=1)
    return found


def _spread(gaps: Floats, drifts: Floats) -> Floats:
    """The median distance between two paths that differ, which no tail or atom can mislead."""
    distances = abs(gaps[..., 1:] - gaps[..., :-1])
    distances[~(distances > 0)] = np.inf
    distances.sort()
    middle = np.isfinite(distances).sum(axis=-1, keepdims=True) // 2
    found = np.take_along_axis(distances, middle, -1)[..., 0]
    # Far out in a tail the density falls steeply, so there the spread counts for less.
    remote = abs(np.median(gaps[..., :31], axis=-1)) / found + drifts[:, None]
    found = found / np.fmax(OF_SPREAD * remote, 1)
    return np.where(np.isfinite(found), found, 0).astype(float)
