"""What a back end is asked to run, and what it gives back."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpumc.arrays import Array, Floats, Indices, Ragged, groups, leaders, ranges
from gpumc.codegen.program import Program

TILE = 32  # paths that lie side by side in a buffer; path i belongs to replicate i mod TILE
BLOCK = 1024  # paths whose record is the unit of every merge outside a kernel

# One walk of a range of paths, as kernels/launch.h has it. The back end fills in the last four.
SIMULATION = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("first", "paths", "mirrored", "row", "dates", "grid", "grid_size", "term", "trades"),
            *("layout", "draws", "draw_rows", "output", "leaf"),
        )
    ]
)
# How a net's normals become the steps of a path, as kernels/net.h has it.
CONSTRUCTION = np.dtype(
    [(name, np.int64) for name in ("steps", "rows", "leading", "splits", "order", "dense", "split")]
)


def precision_of(array: Array) -> str:
    return "float64" if array.itemsize == 8 else "float32"


def buffer_rows(draws: Any) -> Any:
    """Philox makes four draws at a time, so a buffer has a multiple of four rows."""
    return 4 * groups(np.maximum(draws, 1), 4)


class Stream(NamedTuple):
    """The seed, and the number that keeps one of its uses independent of the others."""

    seed: int
    number: int


class Launch(NamedTuple):
    """Some simulations of one program, and the arrays on the host that they point into.

    It holds no graph and no user's code, so it can be sent to another process.
    """

    program: Program
    stream: Stream
    simulations: Any  # of SIMULATION
    inputs: Floats  # [simulation, input]
    table: Floats  # [row, column]
    times: Floats  # [row]
    grids: Floats
    terms: Floats  # [trade, term]
    origin: int = 0  # the Philox index of path 0

    @property
    def precision(self) -> str:
        return precision_of(self.inputs)

    def take(self, rows: Any) -> Launch:
        """Only some of the simulations, which may be repeated."""
        return self._replace(simulations=self.simulations[rows], inputs=self.inputs[rows])

    def changed(self, **fields: Any) -> Launch:
        """With some fields of the simulations set anew."""
        simulations = self.simulations.copy()
        for name, value in fields.items():
            simulations[name] = value
        return self._replace(simulations=simulations)

    def lists(self, values: Any, start: str, size: str) -> Ragged:
        """Each simulation's part of one of the arrays."""
        return Ragged(values, self.simulations[start], self.simulations[size])

    def compact(self) -> Launch:
        """Without most of what its simulations do not read."""
        table, times = (self.lists(a, "row", "dates").compact() for a in (self.table, self.times))
        grids = self.lists(self.grids, "grid", "grid_size").compact()
        terms = self.lists(self.terms, "term", "trades").compact()
        return self.changed(row=table.starts, grid=grids.starts, term=terms.starts)._replace(
            table=table.values, times=times.values, grids=grids.values, terms=terms.values
        )

    def distinct_draws(self) -> tuple[Indices, Indices, Indices]:
        """A simulation for each set of the same draws, the most paths that the set needs, and the
        set of each simulation."""
        each = self.simulations
        same = leaders(np.column_stack([each["layout"], each["first"]]))
        chosen, which = np.unique(same, return_inverse=True)
        np.maximum.at(paths := np.zeros(len(chosen), int), which, each["paths"])
        return chosen, paths, which

    def slots(self, dates: Ragged) -> Indices:
        """For each row of the table, its place among the `dates` of all the simulations, or -1."""
        slots = np.full(len(self.table), -1, np.int32)
        rows = self.simulations["row"].repeat(dates.sizes) + dates.flat()
        slots[rows] = np.arange(len(rows))
        return slots

    def trade_rows(self) -> Indices:
        """The row of `terms` for each trade of each simulation in turn."""
        return ranges(self.simulations["term"], self.simulations["trades"])


class Stored(NamedTuple):
    values: Array  # [trade, output, path]
    records: Array  # [slot, recorded state, path]


class Buffer(NamedTuple):
    """Draws in the back end's memory: [tile, row, TILE] for each simulation, from its start."""

    values: Array
    starts: Indices
    rows: Indices


class Nets(NamedTuple):
    """A scrambled digital net, and a path construction for each layout: see kernels/net.h."""

    constructions: Any  # of CONSTRUCTION
    directions: Indices
    scrambles: Indices
    order: Indices
    dense: Floats
    pairs: Indices
    angles: Floats
    factors: int
    layouts: Indices  # the construction of each simulation


Draws: TypeAlias = Buffer | Nets | None  # None for Philox, which a kernel makes itself


class Regression(NamedTuple):
    """What an exercise rule is fitted on. The program's outputs are the columns of the regression,
    of which the first `basis` make up the rule."""

    program: Program
    inputs: int
    martingales: int
    basis: int

    @property
    def width(self) -> int:
        """Of a rule: the centres and the scales of the inputs, and the coefficients."""
        return 2 * self.inputs + self.basis


class Training(NamedTuple):
    """The arrays of kernels/training.h. All but `dates` are in the back end's memory."""

    dates: Indices
    notes: Array
    finals: Array
    future: Array
    rules: Array
    verdicts: Array
    begins: bool
    ends: bool
