"""Turns a barrier that is tested on many dates into one test of how near the path came to it.

The tests of neighbouring dates hide each other's jumps, so each could be smoothed over only one
step's spread. Their least margin has a density that is smooth over a far wider range, and gives
buckets with a fraction of the noise.
"""

from __future__ import annotations

from gpumc.adjoint.jumps import MARGIN, comparisons
from gpumc.graph.functions import minimum, piecewise
from gpumc.graph.node import FALSE, PATH, TRUE, Node, as_node, leaf, make
from gpumc.graph.operations import CHOICES
from gpumc.graph.recurrence import Recurrence, Rule
from gpumc.graph.traversal import leaves, ordered, rewrite

_UNSEEN = as_node(1e30)


def with_margins(price: Recurrence) -> Recurrence:
    """The same price. A barrier is a state that no other one reads, and that keeps its value until
    one of some tests sets it to a constant."""
    read = {
        s for own, r in price.rules.items() for s in leaves([r.update], "state") if s is not own
    }
    rules, finals = dict(price.rules), dict[Node, Node]()
    for state, (initial, update) in price.rules.items():
        watched = TRUE
        if update.op in CHOICES and not update.args[0].varies & PATH and update.args[2] is state:
            watched, update = update.args[:2]
        if state in read or not (found := _barrier(state, update)):
            continue
        (passes, hit), clear = found, TRUE
        for test, truth in passes.items():
            low, high = test.args if truth else test.args[::-1]
            margin = leaf("state", (MARGIN, len(rules)))
            rules[margin] = Rule(_UNSEEN, piecewise(watched, minimum(margin, high - low), margin))
            clear &= make("lt" if (test.op == "lt") == truth else "le", 0, margin)
        finals[state] = make("where", clear, initial, hit)
    return Recurrence(rules, tuple(rewrite(price.outputs, finals))).pruned()


def _barrier(state: Node, update: Node) -> tuple[dict[Node, bool], Node] | None:
    """The outcome of each test that leaves the state alone, and the constant that a hit gives."""
    order = ordered([update], lambda node: node.boolean or not node.varies & PATH)
    tests = list(comparisons((node.args[0] for node in order if node.op == "where"), set()))
    if not tests or state in set(ordered(tests)):
        return None
    passes, hits = {}, set[Node]()
    for test in tests:
        if_true, if_false = (rewrite([update], {test: truth})[0] for truth in (TRUE, FALSE))
        passes[test] = not if_false.varies
        hits.add(if_false if passes[test] else if_true)
    (kept,), hit = rewrite([update], {t: as_node(truth) for t, truth in passes.items()}), hits.pop()
    return (passes, hit) if kept is state and not hits and not hit.varies else None
