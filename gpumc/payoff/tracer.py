"""The tracing of one product: its states and its cash."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from gpumc.graph.functions import log, maximum, piecewise
from gpumc.graph.mistakes import mistake, suspect
from gpumc.graph.node import NAN, ONE, ZERO, Node, Real, as_node, as_number, leaf
from gpumc.graph.traversal import leaves
from gpumc.models.process import BEFORE, TIME, Resolution
from gpumc.payoff import bridge
from gpumc.payoff.schedules import schedule_of
from gpumc.payoff.script import (
    DEFLATOR,
    Key,
    Script,
    Stage,
    market,
    payoff_state,
)
from gpumc.terms.kinds import SAME_DATE
from gpumc.terms.stack import Stack

# For what is sampled on the steps of a continuous schedule, and for what a bridge nearly gives.
SAMPLED, BRIDGED = Resolution(128, 64), Resolution(16, 8)


class Tracer:
    """`schedule` is that of the handler being traced, and None in `setup`."""

    def __init__(self, script: Script, number: int, product: Stack) -> None:
        self.script, self.number, self.product = script, number, product
        self.schedule: Key | None = None
        self.updates: dict[Node, Node] = {}
        self.values: dict[str, Any] = {}  # the user's states, as the handler has left them
        self.spots = [market("spot", asset) for asset in range(script.process.assets)]
        self.factors = [
            market("factor", i) for i in range(len(script.process.factors(script.state)))
        ]
        self.cash, self.held = self.state("cash"), self.state("held", initial=ONE)
        self.hit_times: set[Node] = set()
        # What is looked at within a step: (asset, which extreme), and (asset, stage, survival).
        self.extremes: set[tuple[int, Hashable]] = set()
        self.survivals: set[tuple[int, int, Node]] = set()
        self._scores: dict[int, Node] = {}
        self.has_paid = False
        self.gains: list[Node] = []  # martingales that stop on exercise

    def state(self, *name: Hashable, initial: Real = ZERO) -> Node:
        state = payoff_state(self.number, *name)
        self.script.initial.setdefault(state, as_number(initial))
        return state

    def current(self, state: Node) -> Node:
        return self.updates.get(state, state)

    def key(self, name: str) -> Key:
        key = (self.number, name)
        self.script.continuous[key] = isinstance(schedule_of(self.product, name), str)
        return key

    def handled(self, what: str) -> Key:
        if self.schedule is None:
            raise mistake(f"{what} has no meaning in setup()", "Move it into an @gm.on handler.")
        return self.schedule

    @property
    def continuous(self) -> bool:
        return self.schedule is not None and self.script.continuous[self.schedule]

    def sampled(self) -> None:
        """Notes that the handler sees only the ends of a step."""
        if self.continuous:
            self.script.refine(SAMPLED)

    def count(self, key: Key) -> Node:
        return leaf("term", ("count", key))

    def observable(self, x: Real, what: str) -> Node:
        """A value that is known on any date, without the product's state."""
        node = as_number(x)
        if any(s.key[0] == self.number for s in leaves([node], "state")):
            raise mistake(
                f"path.{what} takes a function of the spots and the time, not of the path's state",
                "Keep that running value in a state of your own, set in setup().",
            )
        return node

    def track(self, key: Key, updates: dict[Node, Node]) -> None:
        """Adds states that follow a schedule, unless they are there already."""
        if not any(updates.keys() & stage.updates.keys() for stage in self.script.trackers):
            self.script.trackers.append(Stage(key, updates))

    def bridge(self, asset: int) -> tuple[Node, Node, Node]:
        """The start, the end and the variance of an asset's Brownian bridge over the step."""
        self.script.bridged.add(asset)
        if len(self.script.bridged) > 1:  # bridges are independent only on short steps
            self.script.refine(SAMPLED)
        start, end = market("earlier", asset), self.spots[asset]
        return self.scaled(start), self.scaled(end), market("variance", asset)

    def extreme(self, asset: int, direction: Node) -> Node:
        """A draw of the step's maximum (direction 1) or minimum (-1), on the bridge's scale."""
        self.extremes.add((asset, direction))
        if len(self.extremes) > 1:  # the joint law of two is right only on short steps
            self.script.refine(SAMPLED)
        if asset not in self._scores:
            self._scores[asset] = self.script.step.normal()
        return bridge.extreme(*self.bridge(asset), direction, self._scores[asset])

    def scaled(self, level: Real) -> Node:
        """A level on the scale in which the model's bridge is Brownian."""
        if not self.script.process.logarithmic:
            return as_node(level)
        node = as_node(level)
        return log(node if node.op == "state" else maximum(node, 1e-37))

    def discounted(self, amount: Real, at: Real | None = None) -> Node:
        process = self.script.process
        bond = ONE if at is None else process.bond(self.factors, TIME, at)
        if at is None:
            self.sampled()
        elif bond is None and as_node(at) not in self.hit_times:
            raise mistake(
                "a payment cannot be deferred when the short rate depends on the path",
                "Keep the amount in a state, and pay it in a handler of its own date.",
            )
        elif self.continuous:
            self.script.refine(BRIDGED)
        discount = process.discount(TIME if at is None else at) * DEFLATOR
        value = as_number(amount) * (discount if bond is None else discount * bond)
        if at is None or as_node(at) in self.hit_times:
            return value
        early = as_node(at) < (BEFORE if self.continuous else TIME) - 2 * SAME_DATE
        suspect(
            early,
            "path.pay is given a time before the date of its handler",
            "`at` counts years from today. For a lag, write at=path.time + lag.",
        )
        return piecewise(early, piecewise(value == 0, 0, NAN), value)

    def pay(self, present_value: Node) -> None:
        self.has_paid = True
        self.updates[self.cash] = self.current(self.cash) + self.current(self.held) * present_value

    def martingales(self) -> list[Node]:
        """Each spot over its forward, less one; or its driftless twin, if the forward is
        unknown."""
        if (forwards := self.script.process.forwards(TIME)) is None:
            count = len(self.script.process.driftless(self.script.state))
            return [market("driftless", asset) - 1 for asset in range(count)]
        return [spot / forward - 1 for spot, forward in zip(self.spots, forwards, strict=False)]
