"""A recurrence as flat lists of instructions, with every number left out."""

from __future__ import annotations

import functools
import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpumc.graph.operations import cost

LIGHT_COST = 60  # a step this cheap is worth unrolling


class Instruction(NamedTuple):
    """Its result is named by its place in the list.

    `op` is an operation on earlier results, or a load of item `value` of "state", "draw", "row" or
    "number", or "const", "replicate" or "grids". An "if" skips the next `value` instructions when
    no path meets its condition. An "array" lists its arguments, and a "dot" sums a run of one times
    a run of the numbers: `value` is (first number, first entry, length).
    """

    op: str
    args: tuple[int, ...] = ()
    value: Any = 0


class Block(NamedTuple):
    instructions: tuple[Instruction, ...]
    results: tuple[int, ...]

    @property
    def cost(self) -> int:
        return sum(2 * value[2] if op == "dot" else cost(op) for op, _, value in self.instructions)


@dataclass(frozen=True, eq=False)
class Program:
    """`advance` takes the states through one step, and `finish` turns them into outputs."""

    advance: Block
    finish: Block
    factors: int  # draws a step
    inputs: int  # numbers that `advance` reads
    columns: int
    terms: int  # numbers that `finish` reads
    recorded: tuple[int, ...] = ()
    paired: bool = False  # whether it can walk each path's mirror image too

    @property
    def states(self) -> int:
        return len(self.advance.results)

    @property
    def outputs(self) -> int:
        return len(self.finish.results)

    @functools.cached_property
    def costs(self) -> tuple[int, int]:
        """Of a step and of the finish, in simple vector instructions."""
        return self.advance.cost, self.finish.cost

    @functools.cached_property
    def reads_grids(self) -> bool:
        return any(
            step.op == "grids" for step in self.advance.instructions + self.finish.instructions
        )

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(repr(self).encode()).hexdigest()
