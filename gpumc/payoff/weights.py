"""Whether the chance of surviving a step may stand in for the event itself.

It may if the cash is linear in it: a probability then gives the same mean as a draw of 0 or 1, with
less noise. Otherwise the extremes within each step are drawn.
"""

from __future__ import annotations

from collections.abc import Mapping

from gpumc.graph.node import Node
from gpumc.graph.operations import CHOICES
from gpumc.graph.traversal import ordered
from gpumc.payoff.tracer import Tracer

# The weights that a value is linear in: (asset, whether it is this step's or an earlier one's).
Weights = frozenset[tuple[int, bool]]
_NONE: Weights = frozenset()


def weights_are_enough(tracer: Tracer) -> bool:
    """Two looks at one asset's step are not independent, so their weights cannot be multiplied."""
    assets = [asset for asset, _, _ in tracer.survivals]
    if len(set(assets)) < len(assets) or set(assets) & {asset for asset, _ in tracer.extremes}:
        return False
    given = {weight: frozenset({(asset, True)}) for asset, _, weight in tracer.survivals}
    states: dict[Node, Weights] = {}
    while given:
        before = dict(states)
        for stage in tracer.script.trackers + tracer.script.stages:
            if (found := _linear_in(stage.updates, given | states)) is None:
                return False
            for state, new in stage.updates.items():
                states[state] = states.get(state, _NONE) | {
                    (asset, False) for asset, _ in found[new]
                }
        if states == before:
            break
    return True


def _linear_in(
    updates: Mapping[Node, Node], given: Mapping[Node, Weights]
) -> dict[Node, Weights] | None:
    found: dict[Node, Weights] = {}
    for node in ordered(updates.values(), given.__contains__):
        if node in given:
            found[node] = given[node]
            continue
        parts = [found[arg] for arg in node.args]
        found[node] = _NONE.union(*parts)
        linear = (
            node.op in ("add", "sub", "neg", "hold_constant")
            or (node.op == "mul" and not parts[0] & parts[1])
            or (node.op == "div" and not parts[1])
            or (node.op in CHOICES and not parts[0])
        )
        if found[node] and not linear:
            return None
    return found
