"""Walks over a graph: ordering, rewriting, evaluation and forward differentiation."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gpumc.graph.node import ONE, ZERO, Node, make
from gpumc.graph.operations import OPERATIONS


def ordered(roots: Iterable[Node], opaque: Callable[[Node], bool] | None = None) -> list[Node]:
    """Every node under `roots`, arguments first. The walk does not enter opaque nodes."""
    seen: set[Node] = set()
    order: list[Node] = []
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, entered = stack.pop()
        if entered:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if not (opaque and opaque(node)):
                stack.extend((arg, False) for arg in reversed(node.args))
    return order


def leaves(roots: Iterable[Node], kind: str) -> list[Node]:
    return [node for node in ordered(roots) if node.op == kind]


def rewrite(
    roots: Sequence[Node],
    replacements: Mapping[Node, Node],
    build: Callable[..., Node] = make,
) -> list[Node]:
    """`roots` with some nodes replaced and the others rebuilt by `build`."""
    new = dict(replacements)
    for node in ordered(roots, replacements.__contains__):
        if node not in new:
            args = [new[arg] for arg in node.args]
            same = build is make and all(a is b for a, b in zip(args, node.args, strict=True))
            new[node] = node if same or not args else build(node.op, *args)
    return [new[root] for root in roots]


def without_holds(roots: Sequence[Node]) -> list[Node]:
    """`roots` with nothing held constant. What becomes x - x or x / x by that is simplified."""
    new: dict[Node, Node] = {}
    for node in ordered(roots):
        args = [new[arg] for arg in node.args]
        if all(a is b for a, b in zip(args, node.args, strict=True)):
            new[node] = args[0] if node.op == "hold_constant" else node
        elif node.op in ("sub", "div") and args[0] is args[1] and node.args[0] is not node.args[1]:
            new[node] = (
                ZERO if node.op == "sub" else ONE
            )  # a user's own x / x may be NaN, and stays
        else:
            new[node] = args[0] if node.op == "hold_constant" else make(node.op, *args)
    return [new[root] for root in roots]


def evaluate(order: Sequence[Node], given: Callable[[Node], Any]) -> dict[Node, Any]:
    """NumPy values of the nodes in `order`; `given` supplies the leaves that are not constants."""
    values: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in order:
            args = node.args
            if len(args) == 2:
                values[node] = OPERATIONS[node.op].numpy(values[args[0]], values[args[1]])
            elif args:
                values[node] = OPERATIONS[node.op].numpy(*[values[arg] for arg in args])
            else:
                values[node] = given(node) if node.varies else node.key
    return values


def differentiate(roots: Sequence[Node], seeds: Mapping[Node, Node]) -> list[Node]:
    """The tangents of `roots`, given those of some nodes. Other leaves are held still."""
    tangents = tangents_along(ordered(roots, seeds.__contains__), seeds)
    return [tangents.get(root, ZERO) for root in roots]


def tangents_along(order: Sequence[Node], seeds: Mapping[Node, Node]) -> dict[Node, Node]:
    """The tangents that are not zero, of the seeds and of the nodes in `order`."""
    tangents = {node: tangent for node, tangent in seeds.items() if tangent is not ZERO}
    for node in order:
        if node not in seeds and not tangents.keys().isdisjoint(node.args):
            slope, moved = OPERATIONS[node.op].slope, [tangents.get(a, ZERO) for a in node.args]
            if slope and (tangent := slope(make, node, node.args, moved)) is not ZERO:
                tangents[node] = tangent
    return tangents
