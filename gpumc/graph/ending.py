"""Finds from a recurrence when a path has ended, so that no later step can change its outputs."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

from gpumc.graph.node import NAN, ONE, TRUE, ZERO, Node, make
from gpumc.graph.recurrence import Recurrence
from gpumc.graph.traversal import leaves, rewrite

Gates = dict[Node, Node]  # states, each with a value that it keeps once they all have theirs


def without_nan_guards(op: str, *args: Node) -> Node:
    """As `make`, for paths that hold no NaN."""
    if op == "piecewise" and any(arm is NAN for arm in args[1:]):
        return args[2 if args[1] is NAN else 1]
    return make(op, *args)


def gates_in(recurrence: Recurrence) -> Gates:
    """They are found by putting 0 or 1 in the place of the states, and seeing what is left of the
    graph. There are none if no such values end a path."""
    plain = recurrence.mapped(lambda roots: rewrite(roots, {}, without_nan_guards)).pruned()
    updates = {state: rule.update for state, rule in plain.rules.items()}
    gates = steady(updates, dict.fromkeys(plain.rules, ZERO))
    gates = steady(updates, dict.fromkeys(plain.rules, ONE) | gates) | gates
    if not _is_final(plain, gates):
        return {}
    for family in dict.fromkeys(map(_family, gates)):
        fewer = steady(updates, {s: value for s, value in gates.items() if _family(s) != family})
        gates = fewer if _is_final(plain, fewer) else gates
    return gates


def at_gates(gates: Gates, values: Mapping[Node, Node] | None = None) -> Node:
    """Whether the states, or the given values of them, are at the gates."""
    found = TRUE
    for state, value in gates.items():
        found &= (values[state] if values else state) == value
    return found


def _family(state: Node) -> Hashable:
    """A Greek's twin of a state has that state's name within its own."""
    key = state.key
    while isinstance(key, tuple) and isinstance(key[-1], tuple):
        key = key[-1]
    return tuple(id(part) if isinstance(part, Node) else part for part in key)


def steady(updates: Mapping[Node, Node], gates: Gates) -> Gates:
    """The most of the gates that the states' updates leave as they are."""
    while True:
        after = rewrite([updates[state] for state in gates], gates)
        kept = {
            s: value for (s, value), new in zip(gates.items(), after, strict=True) if new is value
        }
        if len(kept) == len(gates):
            return gates
        gates = kept


def _is_final(recurrence: Recurrence, gates: Gates) -> bool:
    read = leaves(rewrite(recurrence.outputs, gates), "state")
    after = rewrite([recurrence.rules[state].update for state in read], gates)
    return all(new is state for new, state in zip(after, read, strict=True))
