"""Binds a program to the numbers of a batch, and finds the trades that can share a walk."""

import numpy as np

from gpumc.arrays import Floats, Indices, leaders, ranges
from gpumc.backends.launch import SIMULATION, Launch, Stream
from gpumc.codegen.lowering import Lowered
from gpumc.engine.batch import Batch
from gpumc.samplers.source import Source

_NO_GRIDS = np.zeros(1)


def bind(lowered: Lowered, batch: Batch, source: Source, stream: Stream, precision: str) -> Launch:
    """A launch with a simulation for each trade, whose paths are still to be set."""
    program, timelines, (values, grids) = (
        lowered.program,
        batch.timelines,
        batch.evaluate(lowered.host),
    )
    inputs = np.empty((batch.size, program.states + program.inputs), precision)
    table = np.empty((len(timelines.times), program.columns), precision)
    terms, results = np.empty((batch.size, program.terms), precision), iter(values)
    with np.errstate(over="ignore"):
        for array in (inputs, table, terms):
            for place in range(array.shape[1]):
                array[:, place] = next(results)
        read = (grids.values if program.reads_grids else _NO_GRIDS).astype(precision)
    each = np.zeros(batch.size, SIMULATION)
    each["row"], each["dates"] = timelines.starts, timelines.sizes
    each["term"], each["trades"] = np.arange(batch.size), 1
    if program.reads_grids:
        each["grid"], each["grid_size"] = grids.starts, grids.sizes
    return source.laid_out(
        Launch(program, stream, each, inputs, table, timelines.times, read, terms)
    )


def share_walks(launch: Launch, most_trades: Floats) -> tuple[Launch, Indices]:
    """Joins the simulations that differ only in their terms, and sets those with the same draws
    side by side. It also gives the old place of each trade."""
    each = launch.simulations
    paths = np.column_stack([each[name] for name in ("first", "paths", "mirrored", "layout")])
    same = leaders(
        np.hstack([paths.view(np.uint8), launch.inputs.view(np.uint8)]),
        launch.lists(launch.table, "row", "dates"),
        launch.lists(launch.grids, "grid", "grid_size"),
    )
    order = np.lexsort((same, each["first"], each["layout"]))
    (firsts,) = np.nonzero(np.diff(same[order], prepend=-1))
    ranks = ranges(0, np.diff(firsts, append=len(order)))
    (heads,) = np.nonzero(ranks % most_trades[order].astype(int) == 0)
    joined = launch.take(order[heads]).changed(term=heads, trades=np.diff(heads, append=len(order)))
    return joined._replace(terms=launch.terms[each["term"][order]]).compact(), order
