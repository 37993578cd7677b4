"""Runs the backward regression of kernels/training.h for some trades, within a bound on memory."""

from __future__ import annotations

import numpy as np

from gpumc import limits
from gpumc.arrays import (
    Floats,
    Ragged,
    ranges,
    slices_within,
    split_by,
)
from gpumc.backends.base import Backend
from gpumc.backends.launch import Launch, Regression, Training
from gpumc.engine.runners import Runner, Task
from gpumc.engine.summing import path_costs, task_work
from gpumc.engine.tasks import out_of_memory
from gpumc.samplers.generators import PHILOX


def regressed(
    launch: Launch, regression: Regression, dates: Ragged, runner: Runner
) -> tuple[Floats, Floats]:
    """The rules [date, entry] of each trade in turn, and the verdicts [trade, which, 2]."""
    each = launch.simulations
    walking, _ = path_costs(launch.program, PHILOX, 0, each["dates"] - 1, 1)
    costs = each["paths"] * (walking + (dates.sizes + 1) * (regression.program.outputs**2 + 100))
    work = task_work(runner.capacity("float64"), runner.width, costs.sum())
    parts = [
        alike[part]
        for alike in split_by(each["paths"])
        for part in slices_within(costs[alike], work)
    ]
    threads = 1 if runner.shared else max(1, runner.threads // len(parts))
    jobs = (
        Task(
            train,
            (launch.take(part).compact(), regression, dates.take(part).compact(), threads),
            costs[part].sum(),
            len(part),
        )
        for part in parts
    )
    rules, verdicts = np.empty((len(dates.values), regression.width)), np.empty((len(each), 3, 2))
    for part, reply in zip(parts, runner.map(jobs), strict=True):
        rules[ranges(dates.starts[part], dates.sizes[part])], verdicts[part] = reply
    return rules, verdicts


def train(
    backend: Backend, launch: Launch, regression: Regression, dates: Ragged, threads: int
) -> tuple[Floats, Floats]:
    """The task. If memory runs out it starts again with less at a time, to the same bits."""
    date_bytes = 8 * len(launch.program.recorded) * int(launch.simulations["paths"][0])
    window = max(1, limits.TRAINING_BYTES // (2 * date_bytes))  # dates of one trade
    together = (
        max(backend.launch_bytes(), limits.TRAINING_BYTES // 4) // date_bytes
    )  # dates of several
    while True:
        try:
            return _in_waves(backend, launch, regression, dates, threads, window, together)
        except MemoryError as error:
            if max(window, together) <= 1:
                raise out_of_memory(backend, "one date of exercise training", error) from None
        backend.release()
        together = min(together, int(dates.sizes.sum()) + 8 * len(dates.sizes)) // 2
        window = min(window, max(together, 1))


def _in_waves(
    backend: Backend,
    launch: Launch,
    regression: Regression,
    dates: Ragged,
    threads: int,
    window: int,
    together: int,
) -> tuple[Floats, Floats]:
    """Dates that do not fit in a window are walked to again. Nothing waits for the device."""
    ends = np.append(0, dates.sizes.cumsum())
    rules = backend.empty((int(ends[-1]), regression.width), float)
    verdicts = backend.empty((len(dates.sizes), 3, 2), float)
    spare = 8  # a trade's other arrays, in dates
    shares = np.where(dates.sizes > window, together + 1, dates.sizes + spare)
    for wave in slices_within(shares, together):
        part, (_, starts, sizes), future = launch.take(wave), dates.take(wave), None
        slots = ends[wave.start : wave.stop + 1] - ends[wave.start]
        for stop in range(longest := max(*sizes.tolist(), 1), 0, -window):
            start = max(stop - window, 0)
            kept = Ragged(dates.values, starts + start, np.minimum(sizes, stop) - start)
            finals, notes = backend.store(part, None, kept, threads)
            future = backend.empty(finals.shape, float) if future is None else future
            own = slots if longest <= window else np.array([0, stop - start])
            arrays = notes, finals, future, rules[int(ends[wave.start]) + start :], verdicts[wave]
            backend.train(regression, Training(own, *arrays, stop == longest, not start), threads)
            del notes, arrays  # before the next walk allocates its own
    return backend.to_host(rules), backend.to_host(verdicts)
