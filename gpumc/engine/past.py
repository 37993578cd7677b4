"""What a script does on past dates: its handlers as a recurrence over fixings, and what that needs.

No right is exercised in the past, and nothing is seen between two fixings.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gpumc.codegen.lowering import Lowered, lower
from gpumc.engine.composition import apply, opening, rewritten
from gpumc.graph.ending import without_nan_guards
from gpumc.graph.functions import piecewise
from gpumc.graph.node import NAN, ONE, ZERO, Node, leaf, make
from gpumc.graph.recurrence import Recurrence, Rule
from gpumc.graph.traversal import leaves, ordered, rewrite
from gpumc.models.process import TIME
from gpumc.payoff.script import (
    Key,
    Payment,
    Script,
    Stage,
    column,
    first_spot,
    from_the_past,
    market,
    payoff_state,
)

CASH, HELD = payoff_state(0, "cash"), payoff_state(0, "held")


class Gate(NamedTuple):
    """Once a state has this value it keeps it, and nothing more is paid."""

    state: Node
    value: float


class Past(NamedTuple):
    """The program gives the `states` that payments depend on, and records each payment's amount and
    time."""

    lowered: Lowered
    states: tuple[Node, ...]
    reading: frozenset[Key]  # the schedules that need fixings
    active: frozenset[Key]  # those whose dates do anything
    needs_start: bool  # whether the spots or the time at the trade's start count
    gates: tuple[Gate, ...]


def fixing(asset: int) -> Node:
    return leaf("column", ("fixing", asset))


def _reached(roots: Iterable[Node], stages: Sequence[Stage]) -> set[Node]:
    """All the nodes that some roots depend on, on any date."""
    found, fresh = set[Node](), list(roots)
    while fresh:
        new = [node for node in ordered(fresh, found.__contains__) if node not in found]
        found.update(new)
        fresh = [stage.updates[node] for stage in stages for node in new if node in stage.updates]
    return found


def _own(script: Script) -> list[Stage]:
    return [stage for stage in script.trackers + script.stages if stage.schedule[0] == 0]


@functools.lru_cache(maxsize=64)
def past_of(script: Script) -> Past:
    assets, right = range(script.process.assets), script.exercise
    spots = {market(kind, i): fixing(i) for i in assets for kind in ("spot", "earlier")}
    wanted = [node for payment in script.payments if payment.taken is ZERO for node in payment[1:3]]
    wanted += [right.allowed, right.value, *right.regressors] if right else []
    live = _reached(wanted, _own(script))
    states = tuple(s for s in script.carried if s in live)
    kept = {state for state in script.initial if state in live and state not in {CASH, HELD}}
    kept -= {right.left} if right else set()

    known = spots | {market("variance", i): ZERO for i in assets} | script.in_the_past | {HELD: ONE}
    known |= {node: NAN for node in leaves(live, "state") if node not in kept | known.keys()}
    known |= dict.fromkeys(leaves(live, "draw"), ZERO)
    stages = [
        Stage(key, {s: new for s, new in updates.items() if s in kept})
        for key, updates in script.trackers + script.stages
    ]
    paid = [payment for payment in script.payments if payment.taken is ZERO]
    notes = [leaf("state", ("payment", i, part)) for i in range(len(paid)) for part in range(2)]
    for payment, amount, time in zip(paid, notes[::2], notes[1::2], strict=True):
        stages[len(script.trackers) + (payment.stage or 0)].updates.update(
            {amount: payment.amount, time: payment.time}
        )
    stages = [
        rewritten(
            rewritten(stage, script.in_the_past),
            opening(script, stage.schedule) if script.continuous[stage.schedule] else {},
        )
        for stage in stages
        if stage.updates
    ]
    stages, values = [rewritten(stage, known) for stage in stages], dict.fromkeys(notes, ZERO)
    for stage in stages:
        apply(values, stage, column("fires", stage.schedule) > 0.5)

    at_start = (
        known | {node: first_spot(node.key[1]) for node in spots} | {TIME: make("first", TIME)}
    )
    starts = {
        s: script.carried[s][0] if s in script.carried else ZERO
        for s in [*script.initial, *notes]
        if s in kept or s.key[0] == "payment"
    }
    initial = rewrite(list(starts.values()), at_start)
    rules = {s: Rule(first, values.get(s, s)) for s, first in zip(starts, initial, strict=True)}
    lowered = lower(Recurrence(rules, (*states, ZERO)), 0, recorded=notes)

    active, columns = frozenset(stage.schedule for stage in stages), set(spots.values())
    reading = frozenset(
        s.schedule for s in stages if not columns.isdisjoint(ordered(s.updates.values()))
    )
    marks = {*map(first_spot, assets), at_start[TIME]}
    needs_start = not marks.isdisjoint([*live, *ordered(initial)])
    return Past(lowered, states, reading, active, needs_start, gates_of(script, states))


def gates_of(script: Script, states: Iterable[Node]) -> tuple[Gate, ...]:
    """Found by putting 0 and 1 in the place of each state, and seeing what is left of the graph."""
    found, stages = [], _own(script)
    for state, value in ((state, value) for state in states for value in (ZERO, ONE)):
        updates = [stage.updates[state] for stage in stages if state in stage.updates]
        if all(new is value for new in rewrite(updates, {state: value}, without_nan_guards)):
            amounts = rewrite(
                [payment.amount for payment in script.payments], {state: value}, without_nan_guards
            )
            found += [Gate(state, float(value))] * all(amount is ZERO for amount in amounts)
    return tuple(found)


def owed(slot: int) -> tuple[Node, Node]:
    """The amount and the time of a payment that is fixed, but not yet made."""
    return leaf("term", ("owed", slot)), leaf("term", ("due", slot))


@functools.lru_cache(maxsize=64)
def resumed(script: Script, slots: int) -> Script:
    """The script that starts from what the past has left, with room for so many owed payments."""
    twin, states = copy.copy(script), set(past_of(script).states)
    debts = [
        Payment(
            None, amount, time, piecewise(amount == 0, 0, amount * script.process.discount(time))
        )
        for amount, time in map(owed, range(slots))
    ]
    twin.initial = script.initial | {CASH: sum((debt.value for debt in debts), ZERO)}
    for state, (_, passing) in script.carried.items():
        twin.initial[state] = (from_the_past(state) if state in states else ZERO) + passing
    twin.payments = [*script.payments, *debts]
    return twin
