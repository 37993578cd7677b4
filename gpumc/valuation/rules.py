"""Trains the exercise rules of a valuation: the price's own, and one for each twin of its paths.

A twin with moved inputs gets a rule of its own, on the same training paths. An error in a rule then
enters a Greek only to second order, as it enters the price.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from gpumc.arrays import Indices, power_of_two_below, some
from gpumc.codegen.host import HostProgram
from gpumc.engine.batch import Batch
from gpumc.engine.runners import Runner
from gpumc.exercise.rule import as_data
from gpumc.exercise.training import Rules, trained_rules, training_paths, with_losses_found
from gpumc.greeks.differences import Twin
from gpumc.valuation.kernel import Kernel
from gpumc.valuation.options import Targets

AMPLIFIED = "amplified"  # [trade, Greek]: what an error in one twin's price does to it
RULE_LOSS, EXERCISE_NOW = "rule loss", "exercise now"  # more keys of a batch's data
UNMATCHED = (
    "unmatched loss"  # the largest of a twin that exercises where the price's rule never does
)
MOST_EXTRA = 8  # times the usual training paths, for a tolerance


def with_all_rules(
    batch: Batch, kernel: Kernel, seed: int, priced_paths: Indices, targets: Targets, runner: Runner
) -> Batch:
    """For a batch that has a right to exercise."""

    batch, sizes = with_losses_found(batch, seed, runner), batch.timelines.sizes
    base = trained_rules(batch, seed, paths := training_paths(priced_paths), runner)
    allowed = targets.allowed(base.values)
    if some(short := (allowed > 0) & (4 * base.losses > allowed)):
        wanted = np.where(short, 2 * (4 * base.losses / allowed) ** 2, 1)
        paths = paths * power_of_two_below(np.minimum(wanted, MOST_EXTRA))
        base = trained_rules(batch, seed, paths, runner)

    def train(moved: Batch, stride: int = 1) -> Rules:
        return trained_rules(moved, seed, paths, runner, stride, base)

    data: dict[Hashable, Any] = as_data(base.entries, sizes)
    data[RULE_LOSS] = base.losses
    data[EXERCISE_NOW] = np.where(
        base.at_once, np.nan, base.now
    )  # as the party that decides sees it
    for stride in (2**k for k in range(1, kernel.features.levels)):
        rules = train(batch, stride) if batch.script.exercises_any_time else base
        data |= as_data(rules.entries, sizes, "stride", stride)
    walls = {twin.wall.key: np.zeros(batch.size) for twin in kernel.twins if twin.wall is not None}
    batch = batch.given(walls | {UNMATCHED: np.zeros(batch.size)})
    for key in [*walls, None]:
        twins = [t for t in kernel.twins if (None if t.wall is None else t.wall.key) == key]
        batch = _with_twins(batch, twins, key, base, train)
    if kernel.checks:
        gains = batch.evaluate(HostProgram([check.gain for check in kernel.checks]))[0]
        data[AMPLIFIED] = np.column_stack(np.broadcast_arrays(sizes, *gains)[1:])
    return batch.given(data)


def _with_twins(
    batch: Batch,
    twins: Sequence[Twin],
    wall: Hashable,
    base: Rules,
    train: Callable[[Batch], Rules],
) -> Batch:
    """A twin that decides otherwise today is across the boundary, so its side is closed."""
    rules = [train(batch.moved(twin.inputs)) for twin in twins]
    for _ in range(2 * (wall is not None)):
        distances = batch.evaluate(HostProgram([twin.distance for twin in twins]))[0]
        closed = batch.data[wall].astype(int)
        for distance, own in zip(distances, rules, strict=True):
            closed = closed | (own.at_once != base.at_once) * np.where(distance > 0, 2, 1)
        if not some(closed != batch.data[wall]):
            break
        batch = batch.given({wall: 1.0 * closed})
        rules = [train(batch.moved(twin.inputs)) for twin in twins]
    for twin, own in zip(twins, rules, strict=True):
        batch = batch.given(as_data(own.entries, batch.timelines.sizes, twin.number))
        loss = own.losses * (own.useful & ~base.useful)
        batch = batch.given({UNMATCHED: np.maximum(batch.data[UNMATCHED], loss)})
    return batch
