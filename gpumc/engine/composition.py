"""Puts a script's stages in the order of a step, to make one recurrence."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from gpumc.backends.launch import TILE
from gpumc.engine.timelines import Pattern
from gpumc.errors import InputError
from gpumc.graph.functions import piecewise
from gpumc.graph.node import NAN, ONE, TRUE, ZERO, Node, leaf, make
from gpumc.graph.operations import OVER_DATES
from gpumc.graph.recurrence import Recurrence, Rule
from gpumc.graph.traversal import leaves, ordered, rewrite
from gpumc.models.process import BEFORE, TIME, TODAY
from gpumc.payoff.script import (
    CONTINUATION,
    DEFLATOR,
    ROW,
    Key,
    Script,
    Stage,
    column,
    market,
    payoff_state,
)
from gpumc.terms.traced import GRIDS, Place

REPLICATE, SCALES = leaf("replicate"), Place("data", ("scales",))
Values = dict[Node, Node]


@dataclass(frozen=True, eq=False)
class Composed:
    """The outputs of `recurrence` are the products' present values."""

    recurrence: Recurrence
    controls: Mapping[str, Sequence[Node]]
    spots: Sequence[Node]  # states that hold each spot, for recording
    exercise: Sequence[Node]  # states that hold the parts of the script's Exercise, in order
    named: Sequence[Node]  # the final values of the first product's own states
    correction: Node  # what exercise between the steps adds to the first product's value
    at_end: Callable[[Iterable[Node]], list[Node]]  # the final values of some states
    after_step: Callable[[Iterable[Node]], list[Node]]  # what some values of the market are then


@functools.lru_cache(maxsize=256)
def compose(
    script: Script,
    patterns: tuple[Pattern, ...],
    continuation: tuple[Node] | None = None,
    scaled: bool = False,
) -> Composed:
    """`continuation` is the value of not exercising; without one the right is never used.

    With `scaled`, each spot is multiplied by a grid of factors [date, asset, replicate].
    """
    pattern = dict(zip(script.continuous, patterns, strict=True))
    stages = _resolved(script, continuation[0] if continuation else ZERO + math.inf)
    noted = script.exercise.stage + len(script.trackers) if script.exercise else -1
    # What happens only at the end stays out of the loop, so trades can share the loop.
    at_the_end = [pattern[stage.schedule] == "final" for stage in stages]
    if noted >= 0 and at_the_end[noted]:
        at_the_end[: noted + 1] = [False] * (noted + 1)
    looped = [(i, stage) for i, stage in enumerate(stages) if not at_the_end[i]]
    spots = [market("spot", asset) for asset in range(script.process.assets)]
    notes = [leaf("state", ("note", i)) for i in range(len(_parts(script)))]
    rules = _loop(script, looped, pattern, noted, spots, notes, scaled)

    final = _market(script, script.state, script.state, [ZERO] * len(spots), scaled)
    for stage in (stage for stage, last in zip(stages, at_the_end, strict=True) if last):
        apply(final, stage, TRUE)
    paid = _checked(script, rewrite(script.cash, final))
    recurrence = Recurrence(rules, tuple(_on_one_date(paid, "last")))
    known = {TODAY: make("first", TIME)}
    known |= _constant_states(recurrence.substituted(known))

    def at_end(nodes: Iterable[Node]) -> list[Node]:
        return rewrite(_on_one_date(rewrite(list(nodes), final), "last"), known)

    def after_step(nodes: Iterable[Node]) -> list[Node]:
        values = _market(script, script.state, script.move.state, script.move.variances, scaled)
        return rewrite(rewrite(list(nodes), values), known)

    controls = {name: at_end(nodes) for name, nodes in script.controls.items()}
    named = at_end(script.named.values())
    (correction,) = at_end([script.exercise.correction if script.exercise else ZERO])
    return Composed(
        recurrence.substituted(known), controls, spots, notes, named, correction, at_end, after_step
    )


def _loop(
    script: Script,
    looped: list[tuple[int, Stage]],
    pattern: Mapping[Key, Pattern],
    noted: int,
    spots: list[Node],
    notes: list[Node],
    scaled: bool,
) -> dict[Node, Rule]:
    """The stages applied today, and after a step. The notes are taken before stage `noted`."""
    start, state, today = script.process.start(), script.state, market_today(script)
    today |= zip(script.initial, rewrite(list(script.initial.values()), today), strict=True)
    stepped = (
        _market(script, state, script.move.state, script.move.variances, scaled) | script.walks
    )
    for place, stage in looped:
        fires = column("fires", stage.schedule) > 0.5
        always = pattern[stage.schedule] == "always"
        for values, test in ((today, fires), (stepped, TRUE if always else fires)):
            if place == noted:
                values |= zip(notes, rewrite(_parts(script), values), strict=True)
            apply(values, stage, test)

    kept = [*script.initial, *script.walks, *spots, *notes]
    initial = _on_one_date([*start, *(today[s] for s in kept)], "first")
    updates = [*script.move.state, *(stepped.get(s, s) for s in kept)]
    return dict(zip([*state, *kept], map(Rule, initial, updates), strict=True))


def _resolved(script: Script, continuation: Node) -> list[Stage]:
    known = {CONTINUATION: continuation}
    first = 1 if script.exercise else 0
    known |= {payoff_state(number, "held"): ONE for number in range(first, len(script.cash))}
    return [
        rewritten(
            stage,
            known | (opening(script, stage.schedule) if stage.schedule in script.windows else {}),
        )
        for stage in script.trackers + script.stages
    ]


def rewritten(stage: Stage, known: Mapping[Node, Node]) -> Stage:
    new = rewrite(list(stage.updates.values()), known)
    return Stage(stage.schedule, dict(zip(stage.updates, new, strict=True)))


def opening(script: Script, schedule: Key) -> Values:
    """On a continuous schedule's first date, the step before it does not count."""
    still = {BEFORE: TIME}
    for asset in range(script.process.assets):
        still |= {market("earlier", asset): market("spot", asset), market("variance", asset): ZERO}
    first = column("index", schedule) < 0.5
    return {node: piecewise(first, other, node) for node, other in still.items()}


def _parts(script: Script) -> list[Node]:
    if (right := script.exercise) is None:
        return []
    return [
        right.allowed,
        right.paid,
        right.value,
        *right.regressors,
        *right.extras,
        *[right.value] * (right.rights is not None),
        *right.martingales,
    ]


def market_today(script: Script) -> Values:
    """What a payoff sees of the model before any step."""
    start = script.process.start()
    still = _market(script, start, start, [ZERO] * len(script.move.variances), False)
    return still | dict.fromkeys(script.walks, ZERO)


def _market(
    script: Script, before: list[Node], after: list[Node], variances: list[Node], scaled: bool
) -> Values:
    process = script.process

    def spots(state: list[Node], row: Node) -> Iterable[Node]:
        for asset, spot in enumerate(process.spots(state)):
            place = SCALES.term("offset") + (row * process.assets + asset) * TILE + REPLICATE
            yield spot * make("gather", GRIDS, place) if scaled else spot

    parts = {
        "spot": spots(after, ROW),
        "earlier": spots(before, ROW - 1),
        "variance": variances,
        "factor": process.factors(after),
        "log": after,
        "driftless": process.driftless(after),
    }
    values = {
        market(kind, i): node for kind, nodes in parts.items() for i, node in enumerate(nodes)
    }
    return values | {DEFLATOR: process.deflator(after)}


def apply(values: Values, stage: Stage, test: Node) -> None:
    """Runs a stage on the values, where the test holds."""
    new = rewrite(list(stage.updates.values()), values)
    for state, value in zip(stage.updates, new, strict=True):
        values[state] = make("where", test, value, values.get(state, state))


def _on_one_date(nodes: list[Node], which: str) -> list[Node]:
    """`nodes` on the "first" or the "last" date. Today has no draws."""
    replacements = dict.fromkeys(leaves(nodes, "draw"), ZERO)
    if which == "first":
        replacements[REPLICATE] = ZERO
    for node in ordered(nodes, lambda node: node.op in OVER_DATES):
        if node.op == "column" or node.op in OVER_DATES:
            replacements[node] = make(which, node)
    return rewrite(nodes, replacements)


def _checked(script: Script, values: list[Node]) -> list[Node]:
    """The values with the model's own payments; NaN if a state is broken, paid on or not."""
    sound = sum((abs(state) for state in script.state), ZERO) < math.inf
    for state in script.named.values():
        sound &= make("eq", state, state)
    running = script.process.running_payment(script.state)
    if running is not None:
        if script.exercise or len(values) > 1:
            raise InputError("running_payment needs one product, with no early exercise")
        values = [values[0] + running]
    return [piecewise(sound, value, NAN) for value in values]


def _constant_states(recurrence: Recurrence) -> Values:
    """States that no step changes are numbers, which the host works out."""
    return {state: rule.initial for state, rule in recurrence.rules.items() if rule.update is state}
