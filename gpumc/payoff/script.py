"""What tracing makes of some products under a model."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpumc.graph.node import PATH, ZERO, Node, leaf
from gpumc.graph.traversal import ordered
from gpumc.models.process import Move, Process, Resolution, Step, finest

# A schedule is named by its product's number, and by its field.
Key = tuple[int, str]
DEFLATOR, CONTINUATION = leaf("state", "deflator"), leaf("state", "continuation")
# A date's place on its timeline, and whether a contract or a model names that date.
ROW, NAMED = leaf("column", "row"), leaf("column", "named")
MAY_LOSE = leaf("term", "may lose")  # whether waiting can bring payments that are negative


def market(kind: str, index: int) -> Node:
    """Stands for a "spot", an "earlier" spot, a step's "variance", a "factor" of the model, a
    "driftless" asset, or the "log" of a lognormal spot over today's."""
    return leaf("state", (kind, index))


def payoff_state(number: int, *name: Hashable) -> Node:
    """A state of the product of that number."""
    return leaf("state", (number, *name))


def first_spot(asset: int) -> Node:
    """A spot when a trade that has begun was struck."""
    return leaf("term", ("first spot", asset))


def from_the_past(state: Node) -> Node:
    """What the past has left in a state."""
    return leaf("term", ("past", state.key))


def fact(kind: str, schedule: Key) -> Node:
    """Of a schedule: its "count" of dates on the timeline; the number "done" before that, and of
    "others" before or after it; and the times at which it "opens" and "closes"."""
    return leaf("term", (kind, schedule))


def column(kind: str, schedule: Key) -> Node:
    """Whether a schedule "fires" on a date, or the "index" of its latest date."""
    return leaf("column", (kind, schedule))


class Stage(NamedTuple):
    """New values of some states on the dates of a schedule, from their values just before."""

    schedule: Key
    updates: dict[Node, Node]


class Payment(NamedTuple):
    """Each node is read just before the stage that pays. With no stage, it was fixed in the
    past."""

    stage: int | None
    amount: Node
    time: Node
    value: Node  # discounted
    taken: Node = ZERO  # for a payment on exercise, whether the right is used


class Exercise(NamedTuple):
    """A right to exercise. Each node is read just before the stage that declares it."""

    stage: int
    allowed: Node
    value: Node  # discounted; like `paid`, as the party that decides sees it
    paid: Node  # the present value of what came before
    regressors: list[Node]
    extras: list[Node]  # each enters the regression alone and times the value
    martingales: list[Node]
    powers: int  # of the value, by which a regression multiplies each martingale's gain
    correction: Node  # what exercise between the steps adds to the cash
    may_lose: bool  # whether `allowed` reads MAY_LOSE
    side: int  # 1 if the holder decides, and -1 if the issuer does
    rights: Node | None  # their number, if using one does not end the trade
    left: Node  # how many are not yet used


@dataclass(eq=False)
class Script:
    """It is filled in while tracing, and only read afterwards."""

    process: Process
    step: Step
    state: list[Node]
    start: list[Node]
    move: Move
    product: Any = field(init=False)  # the first one, with traced inputs
    initial: dict[Node, Node] = field(default_factory=dict)
    trackers: list[Stage] = field(default_factory=list)  # these run before the handlers
    stages: list[Stage] = field(default_factory=list)
    cash: list[Node] = field(default_factory=list)
    named: dict[str, Node] = field(default_factory=dict)  # the first product's own states
    controls: dict[str, list[Node]] = field(default_factory=dict)  # of mean zero, at the end
    exercise: Exercise | None = None
    continuous: dict[Key, bool] = field(default_factory=dict)  # of each schedule that is used
    bridged: set[int] = field(default_factory=set)  # assets that are watched between the steps
    resolution: Resolution | None = None
    model_draws: int = 0
    walks: dict[Node, Node] = field(default_factory=dict)  # from zero, and updated on every step
    draws_extremes: bool = False  # whether a survival is drawn as 0 or 1, and is no probability
    seasoned: bool = False  # whether the trades have begun
    windows: set[Key] = field(default_factory=set)  # continuous schedules with ends of their own
    payments: list[Payment] = field(default_factory=list)
    lag: Node = ZERO  # of every payment
    weighs_survival: bool = False  # whether a survival is a probability
    defers: bool = False  # whether a payment has a time of its own
    # The states that the past hands on: the value at the start, and what passing time adds today.
    carried: dict[Node, tuple[Node, Node]] = field(default_factory=dict)
    # What takes the place of a node on a past date.
    in_the_past: dict[Node, Node] = field(default_factory=dict)
    rough: bool = False  # whether the bias falls only as the root of the step
    notes: list[str] = field(default_factory=list)
    # Conditions on a trade for which it is refused, and on a date that explain a NaN.
    refusals: list[tuple[Node, str]] = field(default_factory=list)
    suspects: list[tuple[Node, str]] = field(default_factory=list)

    @property
    def exercises_any_time(self) -> bool:
        right = self.exercise
        return right is not None and self.continuous[self.stages[right.stage].schedule]

    @functools.cached_property
    def jumps(self) -> bool:
        """Whether a payoff can jump as a path moves, as a digital's does."""
        updates = [node for stage in self.stages for node in stage.updates.values()]
        return any(n.op in ("where", "floor") and n.args[0].varies & PATH for n in ordered(updates))

    def refine(self, resolution: Resolution) -> None:
        self.resolution = finest(self.resolution, resolution)

    def fingerprint(self) -> tuple[Any, ...]:
        """Equal for two traces that built the same graph, while both are alive."""
        groups = [self.start, *self.move, *self.controls.values()]
        groups += [[*s.updates, *s.updates.values()] for s in self.trackers + self.stages]
        groups += [list(self.initial.values()), self.exercise.regressors if self.exercise else []]
        groups += [[p.amount, p.time] for p in self.payments]
        schedules = tuple(stage.schedule for stage in self.stages)
        cuts = self.resolution and (id(self.resolution.per_year), self.resolution.at_least)
        texts = *self.notes, *((id(test), text) for test, text in self.refusals + self.suspects)
        return (
            tuple(self.continuous.items()),
            self.seasoned,
            tuple(sorted(self.windows)),
            cuts,
            schedules,
            texts,
        ), tuple(tuple(map(id, group)) for group in groups)
