"""Evaluates a block of a program on NumPy arrays."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpumc.arrays import Array
from gpumc.codegen.program import CREDITS, Block, Program
from gpumc.graph.operations import OPERATIONS


@functools.lru_cache(maxsize=256)
def _lifetimes(program: Program, part: str) -> tuple[Block, list[list[int]]]:
    """A block, and the results that each instruction is the last to use."""
    block = program.block(part)
    last_use = {arg: i for i, step in enumerate(block.instructions) for arg in step.args}
    dead: list[list[int]] = [[] for _ in block.instructions]
    for place, user in last_use.items():
        if place not in block.results:
            dead[user].append(place)
    return block, dead


def evaluate_block(program: Program, part: str, loads: Mapping[str, Any]) -> list[Array]:
    """The results of one block. `loads` holds a sequence for each kind of load, and a function
    for each kind of credit."""
    block, dead = _lifetimes(program, part)
    number = loads["number"].dtype.type
    values: list[Any] = [number(0)] * len(block.instructions)
    resume = 0
    for place, (op, args, value) in enumerate(block.instructions):
        if place < resume:
            if OPERATIONS[op].boolean:
                values[place] = np.False_
        elif op == "if":
            resume = 0 if values[args[0]].any() else place + 1 + int(value)
        elif op == "array":
            values[place] = [values[arg] for arg in args]
        elif op in CREDITS:
            loads[op](value, *[values[arg] for arg in args])
        elif op == "dot":
            (first, start, length), array = value, values[args[0]]
            values[place] = sum(
                loads["number"][first + i] * array[start + i] for i in range(length)
            )
        elif args:
            values[place] = OPERATIONS[op].numpy(*[values[arg] for arg in args])
            for spent in dead[place]:
                values[spent] = None
        else:
            values[place] = number(value) if op == "const" else loads[op][value]
    return [values[result] for result in block.results]
