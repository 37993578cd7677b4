"""The same path on steps two and four times as long, from which the step's bias is read.

A tolerance bounds the whole error, so a run to one carries these coarser twins. With two levels
their difference measures the bias. With three, the price is extrapolated from the finer two, and
the third measures what is left.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import numpy as np

from gpumc.arrays import Floats, Mask
from gpumc.graph.functions import floor, piecewise
from gpumc.graph.node import ZERO, Node, leaf
from gpumc.graph.recurrence import Recurrence, Rule, joined
from gpumc.graph.traversal import leaves
from gpumc.market.correlation import dot
from gpumc.models.process import BEFORE
from gpumc.payoff.script import ROW, Script, column
from gpumc.terms.traced import owned_by


def with_levels(
    price: Recurrence, script: Script, trained: Sequence[Node], levels: int
) -> Recurrence:
    """Its outputs are the price to report and the estimate of that price's bias."""
    whole = joined([price, *(_coarser(price, script, trained, 2**k) for k in range(1, levels))])
    fine, *coarser = whole.outputs
    changes = [value - fine for value in coarser]
    shift, bias = (
        dot([leaf("term", (part, k)) for k in range(levels - 1)], changes)
        for part in ("level weight", "bias weight")
    )
    return whole.giving(fine + shift, bias)


def level_weights(script: Script, levels: int, fixed: Mask) -> dict[Hashable, Floats]:
    """A batch's data. Where the caller `fixed` the steps, the coarser price is the one reported."""
    k = 1 / ((math.sqrt(2) if script.rough else 2) - 1)  # the bias, over the last change
    left = 1 if script.rough else 0.5  # of the change between two extrapolations
    if levels == 2:
        return {("level weight", 0): 1.0 * fixed, ("bias weight", 0): k + fixed}
    weights = {"level weight": (-k, 0), "bias weight": (left * (1 + 2 * k), -left * k)}
    return {
        (n, i): np.full(len(fixed), w) for n, pair in weights.items() for i, w in enumerate(pair)
    }


def _coarser(price: Recurrence, script: Script, trained: Sequence[Node], stride: int) -> Recurrence:
    """It adds up the draws of `stride` steps, and then takes one step."""
    price, due = price.pruned(), ROW % stride == 0
    sums = {
        draw: leaf("state", ("drawn", stride, draw.key)) for draw in leaves(price.roots(), "draw")
    }
    moved = {draw: (total + draw) * stride**-0.5 for draw, total in sums.items()}
    moved |= {state: leaf("state", ("coarser", stride, state.key)) for state in price.rules}
    moved |= {node: owned_by(node, "stride", stride) for node in trained}
    moved[BEFORE] = leaf("column", ("before", stride))
    for key in (key for key, continuous in script.continuous.items() if continuous):
        index, count = column("index", key), leaf("term", ("count", key))
        moved |= {index: floor(index / stride), count: floor((count - 1) / stride) + 1}
    twin = price.substituted(moved)
    rules = {total: Rule(ZERO, piecewise(due, 0, total + draw)) for draw, total in sums.items()}
    for state, (initial, update) in twin.rules.items():
        rules[moved[state]] = Rule(initial, piecewise(due, update, moved[state]))
    return Recurrence(rules, twin.outputs)
