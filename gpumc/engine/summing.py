"""Sums the outputs of many simulations, in tasks of a size that suits the runner.

The blocks of a range of paths are merged along one binary tree, so no split changes a bit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from gpumc.arrays import (
    Floats,
    Indices,
    groups,
    power_of_two_below,
    ranges,
    slices_within,
    starts_of,
)
from gpumc.backends.base import Capacity
from gpumc.backends.launch import BLOCK, Launch
from gpumc.backends.records import merged, merged_runs, record_size
from gpumc.codegen.program import Program
from gpumc.engine import tasks
from gpumc.engine.binding import share_walks
from gpumc.engine.runners import Runner, Task
from gpumc.samplers.source import Source

MOST_PENDING = 2**19  # numbers in the records of pieces that wait to be merged
STORED_CELLS = 2**22  # values that one task stores

Progress: TypeAlias = Callable[[float], None]  # takes the share of the work that was just done


def no_progress(_: float) -> None:
    """For work that nobody watches."""


def path_costs(
    program: Program, source: Source, outputs: int, steps: Indices, walks: Indices | int
) -> tuple[Floats, Floats]:
    """Of walking a path or a pair, and of settling a trade on it, in simple vector instructions."""
    step, finish = program.costs
    walking = steps * (float(program.factors * source.cost) + walks * (step + program.states))
    settling = walks * (finish + 4.0 * program.outputs) + (outputs * (outputs + 12) + 20)
    return walking, settling  # type: ignore[return-value]


def _costs(launch: Launch, source: Source, outputs: int) -> tuple[Floats, Floats]:
    each = launch.simulations
    return path_costs(launch.program, source, outputs, each["dates"] - 1, each["mirrored"] + 1)


def task_work(capacity: Capacity, width: int, total: float) -> float:
    """The work of one task: little enough to keep every thread busy, but worth its overhead."""
    even = max(capacity.least_work, total / (16 * width))
    return capacity.most_work if width == 1 else min(capacity.most_work, even)


def sum_paths(
    runner: Runner, launch: Launch, source: Source, outputs: int, progress: Progress = no_progress
) -> Floats:
    """The record [simulation, entry] of the first outputs, over each simulation's paths."""
    if len(launch.terms) == 1:
        return _in_tasks(runner, launch, source, outputs, progress)
    # A walk serves only as many trades as are worth it, so that a ladder still fills the machine.
    walking, settling = _costs(launch, source, outputs)
    shared, order = share_walks(launch, np.maximum(8 * walking / settling, 16))
    found = _in_tasks(runner, shared, source, outputs, progress)
    records = np.empty_like(found)
    records[order] = found
    return records


def _in_tasks(
    runner: Runner, launch: Launch, source: Source, outputs: int, progress: Progress
) -> Floats:
    each, capacity = launch.simulations, runner.capacity(launch.precision)
    walking, settling = _costs(launch, source, outputs)
    costs = walking + settling * each["trades"]
    total = float(costs.dot(each["paths"]))
    if total <= (work := task_work(capacity, runner.width, total)):
        ((records,),) = runner.map(
            [Task(tasks.summed, (launch, source, outputs), total, len(launch.terms))]
        )
        progress(1)
        return records  # type: ignore[no-any-return]
    together = min(capacity.together, groups(len(each), len(np.unique(each["first"]))))
    blocks = np.maximum(work // (BLOCK * together * costs), capacity.least_blocks)
    sizes = BLOCK * power_of_two_below(blocks)
    pieces = groups(each["paths"], sizes)
    if float((pieces - 1) @ each["trades"].astype(float)) * record_size(outputs) <= MOST_PENDING:
        return _in_pieces(runner, launch, source, outputs, progress, sizes, costs, work)

    def half(part: Launch) -> Floats:
        own = _costs(part, source, outputs)
        share = (own[0] + own[1] * part.simulations["trades"]) @ part.simulations["paths"] / total
        return _in_tasks(runner, part, source, outputs, lambda done: progress(done * share))

    if len(each) < 2 * together:
        return tasks.in_halves(launch, pieces > 1, outputs, half)
    parts = slice(len(each) // 2), slice(len(each) // 2, None)
    return np.concatenate([half(launch.take(part)) for part in parts])


def _in_pieces(
    runner: Runner,
    launch: Launch,
    source: Source,
    outputs: int,
    progress: Progress,
    sizes: Indices,
    costs: Floats,
    work: float,
) -> Floats:
    """Cuts each simulation into pieces of `sizes` paths, and packs those into tasks."""
    each = launch.simulations
    counts, trades = groups(each["paths"], sizes), each["trades"]
    owners, numbers = np.arange(len(each)).repeat(counts), ranges(0, counts)
    order = np.lexsort((each["first"][owners] + numbers * sizes[owners], each["layout"][owners]))
    owners, numbers = owners[order], numbers[order]
    done = numbers * sizes[owners]
    paths = np.minimum(sizes[owners], each["paths"][owners] - done)
    pieces = launch.take(owners).changed(first=each["first"][owners] + done, paths=paths)
    parts = slices_within(paths * costs[owners], work)
    loads = np.add.reduceat(paths * costs[owners], [part.start for part in parts]).tolist()
    jobs = (
        Task(
            tasks.summed,
            (pieces.take(part).compact(), source, outputs),
            load,
            trades[owners[part]].sum(),
        )
        for part, load in zip(parts, loads, strict=True)
    )
    found, total = [], sum(loads)
    for (records,), load in zip(runner.map(jobs), loads, strict=True):
        found.append(records)
        progress(load / total)
    places = ranges(starts_of(trades)[owners], trades[owners])
    by_trade = np.concatenate(found)[np.lexsort((numbers.repeat(trades[owners]), places))]
    return merged_runs(by_trade, counts.repeat(trades), outputs)


class Checkpoint(NamedTuple):
    """The records of some trades when they had a power of two of paths."""

    trades: Indices
    records: Floats


def extend(
    runner: Runner,
    launch: Launch,
    source: Source,
    outputs: int,
    records: Floats | None,
    stop: Indices,
    *,
    history: bool = False,
    progress: Progress = no_progress,
) -> tuple[Floats, list[Checkpoint]]:
    """Carries each simulation's record on to `stop` paths.

    The range is cut at powers of two, and the parts are added in turn. From zero that is the binary
    tree itself, so the cuts are made there only for the sake of the `history`.
    """
    most = max(stop.tolist())
    if records is None and (most <= BLOCK or not history):
        return sum_paths(runner, launch.changed(paths=stop), source, outputs, progress), []
    start = 0 * stop if records is None else records[:, 0].astype(int)
    cuts = np.append(0, BLOCK << np.arange((groups(most, BLOCK) - 1).bit_length() + 1))
    low, high = np.maximum(cuts[:-1, None], start), np.minimum(cuts[1:, None], stop)
    levels, trades = np.nonzero(low < high)
    parts = launch.take(trades).changed(
        first=low[levels, trades], paths=(high - low)[levels, trades]
    )
    found, passed = sum_paths(runner, parts, source, outputs, progress), []
    records = found[: len(stop)].copy() if records is None else records.copy()
    for level in np.unique(levels).tolist():
        mine = trades[here := levels == level]
        if level:
            records[mine] = merged(records[mine], found[here], outputs)
        if history:
            passed.append(Checkpoint(whole := mine[stop[mine] >= cuts[level + 1]], records[whole]))
    return records, passed


def stored_outputs(runner: Runner, launch: Launch, source: Source, chosen: Sequence[int]) -> Floats:
    """The `chosen` outputs [simulation, output, path] of simulations with equally many paths."""
    walking, settling = _costs(launch, source, 0)
    paths, capacity = launch.simulations["paths"], runner.capacity(launch.precision)
    costs = (walking + settling) * paths
    work = task_work(capacity, runner.width, costs.sum())
    shares = np.maximum(costs / work, paths * launch.program.outputs / STORED_CELLS)
    jobs = (
        Task(tasks.stored, (launch.take(part).compact(), source, np.array(chosen)))
        for part in slices_within(shares, 1)
    )
    return np.concatenate([values for (values,) in runner.map(jobs)])
