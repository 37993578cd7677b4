"""A recurrence as flat lists of instructions, with every number left out."""

from __future__ import annotations

import functools
import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpumc.graph.operations import cost

LIGHT_COST = 60  # a step this cheap is worth unrolling

CREDITS = frozenset({"credit", "credit_row", "credit_run", "credit_cells"})


class Instruction(NamedTuple):
    """Its result is named by its place in the list.

    `op` is an operation on earlier results, or a load of item `value` of "state", "draw", "row" or
    "number", or "const", "replicate" or "grids". An "if" skips the next `value` instructions when
    no path meets its condition. An "array" lists its arguments, and a "dot" sums a run of one times
    a run of the numbers: `value` is (first number, first entry, length).

    A backward sweep also loads a "note", and has the `CREDITS`, which add to the sums of the
    path's replicate. A "credit" adds to sum `value` of the trade, and a "credit_row" to that of the
    date. A "credit_run" is the reverse of a "dot", and a "credit_cells" of a pair of gathers.
    """

    op: str
    args: tuple[int, ...] = ()
    value: Any = 0


class Block(NamedTuple):
    instructions: tuple[Instruction, ...]
    results: tuple[int, ...]

    @property
    def cost(self) -> int:
        return sum(
            2 * value[2] if op in ("dot", "credit_run") else cost(op) + 4 * (op in CREDITS)
            for op, _, value in self.instructions
        )


class Retreat(NamedTuple):
    """The step of a backward sweep, whose states start as the outputs of `finish`, and whose notes
    are the recorded states after that step. The sweep ends by crediting its states to the first of
    the trade's sums."""

    block: Block
    trade_sums: int
    row_sums: int
    credits_grids: bool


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
    retreat: Retreat | None = None
    # Once these states have these values, no step changes an output that is summed.
    gates: tuple[tuple[int, float], ...] = ()

    def block(self, name: str) -> Block:
        """By the name of its C++ function."""
        found: Block = (
            self.retreat.block if self.retreat and name == "retreat" else getattr(self, name)
        )
        return found

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.advance, self.finish, *([self.retreat.block] if self.retreat else [])

    @property
    def states(self) -> int:
        return len(self.advance.results)

    @property
    def outputs(self) -> int:
        return len(self.finish.results)

    @functools.cached_property
    def costs(self) -> tuple[int, int]:
        """Of a step and of the finish, in simple vector instructions."""
        back = self.retreat.block.cost if self.retreat else 0
        return self.advance.cost + back, self.finish.cost

    @functools.cached_property
    def reads_grids(self) -> bool:
        return any(step.op == "grids" for block in self.blocks for step in block.instructions)

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(repr(self).encode()).hexdigest()
