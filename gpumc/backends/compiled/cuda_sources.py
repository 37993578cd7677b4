"""The CUDA source of each kernel, with the sizes that fit it to a multiprocessor."""

from typing import NamedTuple

import numpy as np

from gpumc.backends.compiled.abi import training_source
from gpumc.backends.launch import Regression
from gpumc.codegen.program import LIGHT_COST, Program
from gpumc.codegen.render import render, standalone

LEAF = 128  # paths of one thread block, so that even a short run gives the GPU many of them
TRAINING_THREADS, SWEEP_THREADS = 256, 64
SHARED_BYTES = 40 * 1024
CROWDED_BYTES = 128  # of states, from which they are kept in shared memory if it has room
QUARTER = 512  # threads, which can be resident if each has 128 registers
# The bytes of a path's states and draws up to which 64 registers are tried, and 128.
LEAN_BYTES, ROOMY_BYTES = 24, 288


class Walkers(NamedTuple):
    """Sources of one kernel, each with more registers than the last. The first that needs no more
    than `local_bytes` of local memory, and so does not spill, is the one to use."""

    sources: list[str]
    local_bytes: int


def threads_for(program: Program) -> int:
    """The widest thread block whose outputs fit in shared memory."""
    return next(n for n in (LEAF, 64, 32) if n * program.outputs * 8 <= SHARED_BYTES)


def walkers_for(program: Program, precision: str, buffered: bool) -> Walkers:
    """The kernel that walks a program's paths, on a buffer of draws or on Philox."""
    threads, size = threads_for(program), np.dtype(precision).itemsize
    room, held = (
        SHARED_BYTES // (threads * size) - program.outputs,
        program.states + program.factors,
    )
    shared = CROWDED_BYTES // size <= program.states and program.states | 1 <= room
    sizes = {"THREADS": threads, "LEAF": LEAF, "BUFFERED": buffered, "SHARED_STATES": shared}
    lean = program.costs[0] <= LIGHT_COST and held * size <= LEAN_BYTES
    resident = [*[2 * QUARTER] * lean, *[QUARTER] * (held * size <= ROOMY_BYTES), threads]
    sources = (render(program, "cuda_kernel.h", **sizes, RESIDENT=n // threads) for n in resident)
    waiting = 8 * (program.states + 2) * (shared and program.paired)  # the first walk of a pair
    return Walkers([standalone(source, precision, cuda=True) for source in sources], waiting)


def sweep_source(program: Program, precision: str) -> str:
    """The kernel that walks an adjoint program's paths out and back."""
    return standalone(render(program, "cuda_sweep.h", THREADS=SWEEP_THREADS), precision, cuda=True)


def runtime_source(precision: str) -> str:
    """The CUDA source that fills buffers and merges records."""
    return standalone('#include "cuda_runtime.h"', precision, cuda=True)


def trainer_source(regression: Regression) -> str:
    """The CUDA source that trains exercise rules."""
    return standalone(training_source(regression, THREADS=TRAINING_THREADS), "float64", cuda=True)
