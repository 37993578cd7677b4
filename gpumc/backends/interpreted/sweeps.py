"""The adjoint's path loop of kernels/sweep.h, on arrays [simulation, path]."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumc.arrays import Array, Floats, ranges, split_by, starts_of
from gpumc.backends.interpreted.inputs import loads_for, step_draws
from gpumc.backends.launch import BLOCK, TILE, Buffer, Launch
from gpumc.backends.sweeps import Tape, sum_counts
from gpumc.codegen.evaluation import evaluate_block
from gpumc.codegen.program import CREDITS

PATHS = 4 * BLOCK  # that are walked together


def swept(launch: Launch, buffer: Buffer | None, budget: int) -> Floats:
    """The sums [sum, TILE] of each simulation in turn. `budget` bounds the numbers of a tape."""
    each, counts = launch.simulations, sum_counts(launch)
    found, starts = np.empty((counts.sum(), TILE)), starts_of(counts)
    for alike in split_by(each["paths"], each["dates"], each["grid_size"]):
        total = int(each["paths"][alike[0]])
        for chosen in np.split(alike, range(0, len(alike), max(1, PATHS // total))[1:]):
            sums = _Sums(part := launch.take(chosen))
            draws = buffer and Buffer(buffer.values, buffer.starts[chosen], buffer.rows[chosen])
            for start in range(0, total, PATHS):
                _sweep(part, slice(start, min(start + PATHS, total)), draws, sums, budget)
            found[ranges(starts[chosen], counts[chosen])] = sums.values.reshape(-1, TILE)
    return found


class _Sums:
    """Of simulations that have as many of them. Its methods are the credits of a program."""

    def __init__(self, launch: Launch) -> None:
        assert launch.program.retreat, "only a sweep has sums"
        _, self._trade, self._row, _ = launch.program.retreat
        self.values = np.zeros((len(launch.simulations), sum_counts(launch)[0], TILE))
        self._cells = self._trade + self._row * int(launch.simulations["dates"][0])
        self.date, self.shape = 0, (0, 0)

    def credit(self, place: int, amounts: Array) -> None:
        tiles = np.broadcast_to(amounts, self.shape).reshape(len(self.values), -1, TILE)
        self.values[:, place] += tiles.sum(axis=1, dtype=float)

    def credit_row(self, place: int, amounts: Array) -> None:
        self.credit(self._trade + self.date * self._row + place, amounts)

    def credit_run(self, span: Sequence[int], values: Sequence[Array], amounts: Array) -> None:
        first, start, length = span
        for i in range(length):
            self.credit(first + i, amounts * values[start + i])

    def credit_cells(self, _: Any, index: Array, *amounts: Array) -> None:
        (count, paths), cells = self.shape, self.values[:, self._cells :]
        owners = np.arange(count)[:, None] * TILE + np.arange(paths) % TILE
        places = owners * cells.shape[1] + np.fmin(np.fmax(index, 0), cells.shape[1] - 2).astype(
            int
        )
        places = places + np.arange(count)[:, None] * self._cells * TILE + self._cells * TILE
        for side, amount in enumerate(amounts):
            added = np.broadcast_to(amount, self.shape).astype(float)
            np.add.at(self.values.reshape(-1), places.ravel() + side, added.ravel())


def _sweep(launch: Launch, paths: slice, buffer: Buffer | None, sums: _Sums, budget: int) -> None:
    program, each, span = launch.program, launch.simulations, Tape.within(launch, budget).span
    steps, sums.shape = int(each["dates"][0]) - 1, (len(each), paths.stop - paths.start)
    credits = {name: getattr(sums, name) for name in CREDITS}
    loads = loads_for(launch, each, paths, launch.inputs[:, program.states :]) | credits

    def walked(states: list[Array], first: int) -> tuple[list[Array], list[dict[str, Any]]]:
        """The states after one span, and what each of its steps read and noted."""
        tape, source = [], step_draws(launch, paths, buffer, first)
        for date, z in zip(range(first + 1, min(first + span, steps) + 1), source, strict=False):
            step = {"row": launch.table[each["row"] + date].T[..., None], "draw": z}
            states = evaluate_block(program, "advance", loads | step | {"state": states})
            tape.append(step | {"note": [states[i] for i in program.recorded], "date": date})
        return states, tape

    states, checkpoints, tape = list(launch.inputs.T[: program.states, :, None]), [], list[Any]()
    for first in range(0, steps, span):
        checkpoints.append((states, first))
        states, tape = walked(states, first)
    end = loads_for(launch, each, paths, launch.terms[each["term"]]) | credits
    adjoints = evaluate_block(program, "finish", end | {"state": states})
    for checkpoint in reversed(checkpoints):
        tape = tape or walked(*checkpoint)[1]
        while tape:
            sums.date = (step := tape.pop())["date"]
            adjoints = evaluate_block(program, "retreat", loads | step | {"state": adjoints})
    for place, adjoint in enumerate(adjoints):
        sums.credit(place, adjoint)
