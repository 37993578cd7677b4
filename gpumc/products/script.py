"""What tracing makes of some products under a model."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpumc.graph.node import Node, leaf
from gpumc.models.model import Model, Move, Resolution, Step
from gpumc.products.product import Product

# A schedule is named by its product's place among the legs, and by its field.
Key = tuple[int, str]
DEFLATOR, CONTINUATION = leaf("state", "deflator"), leaf("state", "continuation")


def market(kind: str, index: int) -> Node:
    """Stands for a "spot", an "earlier" spot, a step's "variance", a "factor" of the model, or the
    "log" of a lognormal spot over today's."""
    return leaf("state", (kind, index))


def leg_state(leg: int, *name: Hashable) -> Node:
    return leaf("state", (leg, *name))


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

    model: Model  # the shadow
    terms: list[Node]  # of the model, then of each leg
    step: Step
    state: list[Node]
    move: Move
    product: Product = field(init=False)  # the first leg's shadow
    initial: dict[Node, Node] = field(default_factory=dict)
    trackers: list[Stage] = field(default_factory=list)  # these run before the handlers
    stages: list[Stage] = field(default_factory=list)
    cash: list[Node] = field(default_factory=list)
    named: dict[str, Node] = field(default_factory=dict)  # the first leg's own states
    controls: dict[str, list[Node]] = field(default_factory=dict)  # of mean zero, at the end
    exercise: Exercise | None = None
    continuous: dict[Key, bool] = field(default_factory=dict)  # of each schedule that is used
    bridged: set[int] = field(default_factory=set)  # assets that are watched between the steps
    resolution: Resolution | None = None
    model_draws: int = 0

    @functools.cached_property
    def places(self) -> dict[Node, int]:
        """Where each term lies among a trade's numbers."""
        return {term: place for place, term in enumerate(self.terms)}

    def refine(self, resolution: Resolution) -> None:
        self.resolution = finest(self.resolution, resolution)

    def fingerprint(self) -> tuple[Any, ...]:
        """Equal for two traces that built the same graph, while both are alive."""
        groups = [self.terms, self.model._start(), *self.move, *self.controls.values()]
        groups += [[*s.updates, *s.updates.values()] for s in self.trackers + self.stages]
        groups += [list(self.initial.values()), self.exercise.regressors if self.exercise else []]
        schedules = tuple(stage.schedule for stage in self.stages)
        facts = type(self.model), tuple(self.continuous.items()), self.resolution, schedules
        return facts, tuple(tuple(map(id, group)) for group in groups)


def finest(*resolutions: Resolution | None) -> Resolution | None:
    given = [resolution for resolution in resolutions if resolution]
    return Resolution(*map(max, zip(*given, strict=True))) if given else None
