"""What tracing makes of some products under a model."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpumc.graph.node import Node, leaf
from gpumc.models.process import Move, Process, Resolution, Step, finest

# A schedule is named by its product's number, and by its field.
Key = tuple[int, str]
DEFLATOR, CONTINUATION = leaf("state", "deflator"), leaf("state", "continuation")


def market(kind: str, index: int) -> Node:
    """Stands for a "spot", an "earlier" spot, a step's "variance", a "factor" of the model, or the
    "log" of a lognormal spot over today's."""
    return leaf("state", (kind, index))


def payoff_state(number: int, *name: Hashable) -> Node:
    """A state of the product of that number."""
    return leaf("state", (number, *name))


def column(kind: str, schedule: Key) -> Node:
    """Whether a schedule "fires" on a date, or the "index" of its latest date."""
    return leaf("column", (kind, schedule))


class Stage(NamedTuple):
    """New values of some states on the dates of a schedule, from their values just before."""

    schedule: Key
    updates: dict[Node, Node]


class Exercise(NamedTuple):
    """A right to exercise. Each node is read just before the stage that declares it."""

    stage: int
    allowed: Node
    value: Node  # discounted
    paid: Node  # the present value of what came before
    regressors: list[Node]
    extras: list[Node]  # each enters the regression alone and times the value
    martingales: list[Node]


@dataclass(eq=False)
class Script:
    """It is filled in while tracing, and only read afterwards."""

    process: Process
    step: Step
    state: list[Node]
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

    def refine(self, resolution: Resolution) -> None:
        self.resolution = finest(self.resolution, resolution)

    def fingerprint(self) -> tuple[Any, ...]:
        """Equal for two traces that built the same graph, while both are alive."""
        groups = [self.process.start(), *self.move, *self.controls.values()]
        groups += [[*s.updates, *s.updates.values()] for s in self.trackers + self.stages]
        groups += [list(self.initial.values()), self.exercise.regressors if self.exercise else []]
        schedules = tuple(stage.schedule for stage in self.stages)
        cuts = self.resolution and (id(self.resolution.per_year), self.resolution.at_least)
        return (tuple(self.continuous.items()), cuts, schedules), tuple(
            tuple(map(id, group)) for group in groups
        )
