"""What a back end is asked to run, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpumc.backends.program import Program

Array: TypeAlias = Any  # of NumPy or of CuPy
Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]

TILE = 32  # paths that lie side by side in a buffer; path i belongs to replicate i mod TILE
BLOCK = 1024  # paths that are summed into one record


def record_size(outputs: int) -> int:
    """The layout is that of kernels/launch.h. The last two entries merge by maximum."""
    return outputs * TILE + outputs * (outputs + 1) // 2 + 3


def groups(count: int, size: int) -> int:
    """How many groups of `size` hold `count` items."""
    return -(-count // size)


def precision_of(array: Array) -> str:
    return "float64" if array.itemsize == 8 else "float32"


class Stream(NamedTuple):
    seed: int
    number: int


class Launch(NamedTuple):
    """A range of paths for some trades. The arrays are those of kernels/launch.h, on the host.

    One table, or one row of grids, may serve all the simulations.
    """

    program: Program
    inputs: Floats
    table: Floats
    grids: Floats
    terms: Floats
    offsets: Indices
    stream: Stream
    first_path: int = 0
    paths: int = 0
    legs: int = 1
    path_stride: int = 0  # from the paths of one simulation to those of the next

    @property
    def precision(self) -> str:
        return precision_of(self.inputs)

    @property
    def steps(self) -> int:
        return int(self.table.shape[1])

    @property
    def dimensions(self) -> int:
        return self.steps * self.program.factors


class Stored(NamedTuple):
    values: Array  # [trade, output, path]
    records: Array  # [slot, recorded state, path]


@dataclass(frozen=True, eq=False)
class Net:
    """A scrambled digital net and a path construction: the arrays of kernels/net.h."""

    directions: Indices
    scrambles: Indices
    rows: Indices
    targets: Indices
    dense: Floats
    pairs: Indices
    angles: Floats
    factors: int
    steps: int
