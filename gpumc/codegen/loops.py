"""Finds long weighted sums of the draws, such as a row of a correlation's root times them.

Written out, they would make a large basket's program grow with the square of its assets. As loops,
it grows only in proportion.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from gpumc.graph.node import DATE, PATH, Node
from gpumc.graph.traversal import ordered

SHORTEST = 12


class Loop(NamedTuple):
    """The sum of `weights` times a run of the `values`, from `start`. Loops share their values."""

    weights: tuple[Node, ...]
    values: tuple[Node, ...]
    start: int


def loops_in(roots: Sequence[Node]) -> dict[Node, Loop]:
    """By the node that each loop stands for."""
    sums: dict[Node, list[Node]] = {}

    def is_loop(node: Node) -> bool:
        if node.op == "add" and len(terms := _terms(node)) >= SHORTEST:
            sums[node] = terms
        return node in sums or not node.varies & PATH

    ordered(roots, is_loop)
    found, arrays = {}, list[tuple[Node, ...]]()
    for node, terms in sorted(sums.items(), key=lambda pair: -len(pair[1])):
        weights, values = zip(*(term.args for term in terms), strict=True)
        runs = (
            (a, i) for a in arrays for i in range(len(a)) if _same(a[i : i + len(values)], values)
        )
        array, start = next(runs, (values, 0))
        arrays += [array] * (array is values)
        found[node] = Loop(weights, array, start)
    return found


def _same(left: Sequence[Node], right: Sequence[Node]) -> bool:
    return len(left) == len(right) and all(a is b for a, b in zip(left, right, strict=True))


def _terms(node: Node) -> list[Node]:
    """The products of a sum that holds nothing else, or none."""
    terms = []
    while node.op == "add" and _is_weighted_draw(node.args[1]):
        terms.append(node.args[1])
        node = node.args[0]
    return [node, *reversed(terms)] if _is_weighted_draw(node) else []


def _is_weighted_draw(node: Node) -> bool:
    """A draw, perhaps shifted or scaled, but nothing that could hold another loop."""
    if node.op != "mul" or node.args[0].varies & (PATH | DATE):
        return False
    near = [node.args[1]]
    for _ in range(2):
        near = [arg for each in near if each.varies & PATH for arg in each.args or [each]]
    return all(not each.args or not each.varies & PATH for each in near) and bool(
        node.varies & PATH
    )
