"""Puts dear operations behind the flags of the dates on which their values are used.

The emitter skips what only one arm of a choice needs. A backward step reads a value from many
choices, so there the flags that all of them share have to be found first.
"""

import functools
import operator
from collections.abc import Iterator, Sequence

from gpumc.codegen.emitting import WORTH_A_FLAG, Guard, guards_of, on_host
from gpumc.graph.node import DATE, ZERO, Node, make
from gpumc.graph.operations import CHOICES, cost
from gpumc.graph.traversal import ordered


def only_when_used(roots: Sequence[Node]) -> list[Node]:
    """The same values."""
    order = ordered(roots, on_host)
    guards, needs = guards_of(order, roots), {root: list[Guard]() for root in roots}
    for node in (node for node in reversed(order) if not on_host(node)):
        for place, arg in enumerate(node.args):
            own = [*needs[node], *_flags(node, place)]
            known = {(id(flag), holds) for flag, holds in needs.get(arg, own)}
            needs[arg] = list({(id(f), h): (f, h) for f, h in own if (id(f), h) in known}.values())
    new: dict[Node, Node] = {}
    for node in order:
        if on_host(node) or not node.args:
            new[node] = node
            continue
        new[node] = make(node.op, *(new[arg] for arg in node.args))
        if needs[node] and not guards[node] and not node.boolean and cost(node.op) >= WORTH_A_FLAG:
            flags = (flag if holds else ~flag for flag, holds in needs[node])
            new[node] = make("where", functools.reduce(operator.and_, flags), new[node], ZERO)
    return [new[root] for root in roots]


def _flags(node: Node, place: int) -> Iterator[Guard]:
    """Those of the date without which an argument cannot change the node's value."""
    if node.op in CHOICES and place:
        flag, holds = node.args[0], place == 1
    elif node.op in ("and", "or"):
        flag, holds = node.args[1 - place], node.op == "and"
    else:
        return
    if on_host(flag) and flag.varies & DATE:
        yield flag, holds
