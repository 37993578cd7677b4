"""What a thread, a GPU or a cluster's worker does with one launch, within its memory."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpumc.arrays import Floats, Indices, Mask, groups, power_of_two_below, some
from gpumc.backends.base import Backend
from gpumc.backends.launch import BLOCK, Launch
from gpumc.backends.records import merged, record_size
from gpumc.errors import BackendError
from gpumc.samplers.source import Source


def summed(backend: Backend, launch: Launch, source: Source, outputs: int) -> tuple[Floats]:
    """One record for each trade of the launch."""
    return (_summed(backend, launch, source, outputs, backend.launch_bytes()),)


def _summed(backend: Backend, launch: Launch, source: Source, outputs: int, budget: int) -> Floats:
    each = launch.simulations
    smallest = len(each) == 1 and each["paths"][0] <= BLOCK
    needed, own = (0, each["paths"]) if smallest else _memory(backend, launch, source, outputs)
    if needed <= budget:
        try:
            return backend.reduce(launch, source.draws(backend, launch), outputs)
        except MemoryError as error:
            if smallest:
                raise out_of_memory(backend, f"{BLOCK:,} paths", error) from None
        backend.release()
        budget = needed // 2

    def run(part: Launch) -> Floats:
        return _summed(backend, part, source, outputs, budget)

    if some(large := (own > budget) & (each["paths"] > BLOCK)):
        return in_halves(launch, large, outputs, run)
    halves = slice(len(each) // 2), slice(len(each) // 2, None)
    return np.concatenate([run(launch.take(half).compact()) for half in halves])


def _memory(backend: Backend, launch: Launch, source: Source, outputs: int) -> tuple[int, Indices]:
    """The bytes that the launch needs, and that each simulation would need alone."""
    each = launch.simulations
    records = backend.records_for(each["paths"]) * each["trades"] * (8 * record_size(outputs))
    if not source.buffered(backend):
        return int(records.sum()), records
    path, (chosen, paths, _) = _draw_bytes(launch), launch.distinct_draws()
    return int(records.sum() + (path[chosen] * paths).sum()), records + path * each["paths"]


def _draw_bytes(launch: Launch) -> Indices:
    """Of one path of each simulation. A net's rotation takes up to 64 steps more."""
    steps = launch.simulations["dates"] - 1
    rows: Indices = (steps + np.minimum(steps, 64)) * launch.program.factors + 4
    return rows * launch.inputs.itemsize


def in_halves(launch: Launch, cut: Mask, outputs: int, run: Callable[[Launch], Floats]) -> Floats:
    """Runs the `cut` simulations in two parts, which are the two sides of their tree of blocks."""
    each = launch.simulations
    middle = np.where(
        cut, BLOCK * power_of_two_below(groups(each["paths"], BLOCK) - 1), each["paths"]
    )
    records = run(launch.changed(paths=middle))
    later = launch.changed(first=each["first"] + middle, paths=each["paths"] - middle).take(cut)
    trades = cut.repeat(each["trades"])
    records[trades] = merged(records[trades], run(later), outputs)
    return records


def swept(backend: Backend, launch: Launch, source: Source) -> tuple[Floats]:
    """The sums [sum, TILE] of an adjoint program, for each simulation in turn."""

    def run(part: Launch) -> Floats:
        return backend.sweep(part, source.draws(backend, part))

    def fits(part: Launch) -> bool:
        draws = int(_draw_bytes(part) @ part.simulations["paths"]) * source.has_buffer
        return backend.sweep_bytes(part) + draws <= backend.launch_bytes()

    return (_within_memory(backend, launch, "the adjoints of one trade", run, fits),)


def stored(backend: Backend, launch: Launch, source: Source, chosen: Indices) -> tuple[Floats]:
    """The `chosen` outputs [trade, output, path] on the host, for a few paths."""

    def run(part: Launch) -> Floats:
        values = backend.to_host(backend.store(part, source.draws(backend, part)).values)
        found: Floats = values.take(chosen, axis=1).astype(float)
        return found

    return (_within_memory(backend, launch, "the paths of one trade", run),)


def _within_memory(
    backend: Backend,
    launch: Launch,
    what: str,
    run: Callable[[Launch], Floats],
    fits: Callable[[Launch], bool] = lambda _: True,
) -> Floats:
    """Runs half of the simulations at a time, if all of them do not fit. `what` names one."""
    if (count := len(launch.simulations)) == 1 or fits(launch):
        try:
            return run(launch)
        except MemoryError as error:
            if count == 1:
                raise out_of_memory(backend, what, error) from None
        backend.release()
    halves = (launch.take(half) for half in (slice(count // 2), slice(count // 2, None)))
    return np.concatenate([_within_memory(backend, half, what, run, fits) for half in halves])


def out_of_memory(backend: Backend, what: str, error: MemoryError) -> BackendError:
    """For when even the smallest piece of some work does not fit."""
    return BackendError(
        f"the {backend.name} back end has no memory for {what} ({error}); free some, or use the "
        "'philox' sampler, which needs no buffer"
    )
