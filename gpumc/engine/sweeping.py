"""Sums the adjoints of many simulations, in tasks of a size that suits the runner.

A simulation is cut into pieces whose size depends on it alone, and those are added in order, so no
split changes a bit.
"""

from __future__ import annotations

import numpy as np

from gpumc.arrays import (
    Floats,
    Indices,
    groups,
    owners_of,
    power_of_two_below,
    ranges,
    slices_within,
    starts_of,
)
from gpumc.backends.launch import BLOCK, TILE, Launch
from gpumc.backends.sweeps import sum_counts
from gpumc.engine import tasks
from gpumc.engine.runners import Runner, Task
from gpumc.engine.summing import path_costs, task_work
from gpumc.samplers.source import Source

PIECE = 16 * BLOCK  # paths
BUFFERED_DRAWS = 2**22  # of one piece
MOST_SUMS = 2**19  # for each replicate, that one task returns


def sweep_paths(runner: Runner, launch: Launch, source: Source) -> Floats:
    """The sums [sum, TILE] of each simulation in turn."""
    each, counts = launch.simulations, sum_counts(launch)
    draws = np.maximum((each["dates"] - 1) * launch.program.factors * source.has_buffer, 1)
    sizes = np.clip(power_of_two_below(BUFFERED_DRAWS // draws), BLOCK, PIECE)
    owners = owners_of(pieces := groups(each["paths"], sizes))
    numbers = ranges(0, pieces)
    done = numbers * sizes[owners]
    paths = np.minimum(sizes[owners], each["paths"][owners] - done)
    cut = launch.take(owners).changed(first=each["first"][owners] + done, paths=paths)
    costs = paths * np.add(*path_costs(launch.program, source, 0, each["dates"] - 1, 1))[owners]
    work = task_work(runner.capacity(launch.precision), runner.width, costs.sum())
    parts = slices_within(np.maximum(costs / work, counts[owners] / MOST_SUMS), 1)
    jobs = (Task(tasks.swept, (cut.take(part).compact(), source)) for part in parts)
    totals, starts = np.zeros((counts.sum(), TILE)), starts_of(counts)
    for part, (sums,) in zip(parts, runner.map(jobs), strict=True):
        own, places = owners[part], starts_of(counts[owners[part]])
        for number in np.unique(numbers[part]).tolist():
            mine = own[here := numbers[part] == number]
            totals[_runs(starts[mine], counts[mine])] += sums[_runs(places[here], counts[mine])]
    return totals


def _runs(starts: Indices, sizes: Indices) -> slice | Indices:
    """A slice where there is one run, since that copies nothing."""
    return slice(starts[0], starts[0] + sizes[0]) if len(starts) == 1 else ranges(starts, sizes)
