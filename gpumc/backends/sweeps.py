"""The sizes of an adjoint sweep: its sums, and the memory that it keeps for the way back."""

from __future__ import annotations

import math
from typing import NamedTuple

from gpumc.arrays import Indices, groups
from gpumc.backends.launch import Launch


def sum_counts(launch: Launch) -> Indices:
    """How many sums each simulation has for each replicate, as kernels/sweep.h lays them out."""
    back, each = launch.program.retreat, launch.simulations
    assert back, "only a sweep has sums"
    cells = (each["grid_size"] + 1) * back.credits_grids
    found: Indices = back.trade_sums + each["dates"] * back.row_sums + cells
    return found


class Tape(NamedTuple):
    """The steps between two checkpoints, and the numbers that are then kept for one path."""

    span: int
    size: int

    @classmethod
    def within(cls, launch: Launch, budget: int) -> Tape:
        """The longest span whose draws and notes fit the budget, but no shorter than the one that
        needs the least memory. The span changes no result."""
        program, steps = launch.program, max(int(launch.simulations["dates"].max()) - 1, 1)
        width = max(program.factors + len(program.recorded), 1)
        span = max(budget // width, math.isqrt(steps * program.states // width), 1)
        span = 4 * groups(min(span, steps), 4)  # so that each starts on a Philox counter
        return cls(span, span * width + (steps - 1) // span * program.states)
