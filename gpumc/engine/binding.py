"""Works out, for many trades at once, the numbers and tables that a program reads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumc.backends.launch import Floats, Indices, Launch, Stream
from gpumc.backends.lowering import Lowered
from gpumc.engine.trade import Trade
from gpumc.graph.node import Node
from gpumc.graph.traversal import evaluate, ordered


def host_values(order: Sequence[Node], trades: Sequence[Trade]) -> dict[Node, Any]:
    """Arrays that broadcast to [trade, date], for trades of one script and one number of steps.

    All are contiguous, so that NumPy takes the same route for a trade alone and in a book.
    """
    first = trades[0]
    places, numbers = first.script.places, np.array([trade.numbers for trade in trades]).T.copy()
    one_timeline = all(trade.timeline is first.timeline for trade in trades)
    timelines = [trade.timeline for trade in (trades[:1] if one_timeline else trades)]

    def given(node: Node) -> Any:
        if node in places:
            return numbers[places[node], :, None]
        if node.op == "grids":
            same = all(trade.grids is first.grids for trade in trades)
            return np.array([trade.grids for trade in (trades[:1] if same else trades)])
        if node.key in first.data:
            return np.array([trade.data[node.key] for trade in trades], float).reshape(
                len(trades), -1
            )
        if node.op == "column":
            return np.array([timeline.column(node.key) for timeline in timelines])
        return np.array([[timeline.count(node.key[1])] for timeline in timelines], float)

    return evaluate(order, given)


def values_for(trade: Trade, nodes: Sequence[Node]) -> Floats:
    """[node, date] of expressions that have no draws."""
    values, found = host_values(ordered(nodes), [trade]), np.empty((len(nodes), trade.steps + 1))
    for row, node in enumerate(nodes):
        found[row] = values[node]
    return found


def bind(
    lowered: Lowered, trades: Sequence[Trade], stream: Stream, precision: str, legs: int = 1
) -> tuple[Launch, Indices]:
    """A launch, and the trade in each of its places. Trades that walk alike share a simulation."""
    values, count, steps = host_values(lowered.host_order, trades), len(trades), trades[0].steps
    columns = [values[node] for node in lowered.columns]
    inputs = np.empty((count, len(lowered.inputs)), precision)
    terms = np.empty((count, len(lowered.terms)), precision)
    table = np.empty((max(map(len, columns), default=1), steps, len(columns)), precision)
    with np.errstate(over="ignore"):
        for array, nodes in ((inputs, lowered.inputs), (terms, lowered.terms)):
            for place, node in enumerate(nodes):
                array[:, place : place + 1] = values[node]
        for place, column in enumerate(columns):
            table[:, :, place] = column[:, 1:]
        grids = np.array([trade.grids for trade in trades], precision)
    if count == 1:
        order, offsets = np.zeros(1, int), np.arange(2)
        return Launch(
            lowered.program, inputs, table, grids, terms, offsets, stream, legs=legs
        ), order

    walks = np.hstack([inputs, grids, *([table.reshape(count, -1)] if len(table) > 1 else [])])
    seen: dict[bytes, int] = {}
    leaders = np.array([seen.setdefault(walk.tobytes(), i) for i, walk in enumerate(walks)])
    order, kept = leaders.argsort(kind="stable"), np.array(list(seen.values()))
    offsets = np.append(leaders[order].searchsorted(kept), count)
    table = table[kept] if len(table) > 1 else table
    arrays = inputs[kept], table, grids[kept], terms[order], offsets
    return Launch(lowered.program, *arrays, stream, legs=legs), order
