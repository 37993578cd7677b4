"""The tracing of one product: its states, its cash and its right to exercise."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

from gpumc.graph.functions import log, maximum
from gpumc.graph.mistakes import mistake
from gpumc.graph.node import ONE, ZERO, Node, Real, as_node, as_number, leaf, make
from gpumc.graph.traversal import leaves
from gpumc.models.process import TIME, Resolution
from gpumc.payoff.schedules import schedule_of
from gpumc.payoff.script import (
    CONTINUATION,
    DEFLATOR,
    Exercise,
    Key,
    Script,
    Stage,
    market,
    payoff_state,
)
from gpumc.terms.stack import Stack

# For what is sampled on the steps of a continuous schedule, and for what a bridge nearly gives.
SAMPLED, BRIDGED = Resolution(128, 64), Resolution(16, 8)
MOST_EXTRAS = 8  # spots that enter an exercise rule one by one


class Tracer:
    """`schedule` is that of the handler being traced, and None in `setup`."""

    def __init__(self, script: Script, number: int, product: Stack) -> None:
        self.script, self.number, self.product = script, number, product
        self.schedule: Key | None = None
        self.updates: dict[Node, Node] = {}
        self.values: dict[str, Any] = {}  # the user's states, as the handler has left them
        self.spots = [market("spot", asset) for asset in range(script.process.assets)]
        self.cash, self.held = self.state("cash"), self.state("held", initial=ONE)
        self.hit_times: set[Node] = set()
        self.extremes: set[Hashable] = set()
        self.has_paid = False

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

    def scaled(self, level: Real) -> Node:
        """A level on the scale in which the model's bridge is Brownian."""
        if not self.script.process.logarithmic:
            return as_node(level)
        node = as_node(level)
        return log(node if node.op == "state" else maximum(node, 1e-37))

    def discounted(self, amount: Real, at: Real | None = None) -> Node:
        process = self.script.process
        if at is None:
            self.sampled()
        elif as_node(at) not in self.hit_times and process.deflator(self.script.state) is not ONE:
            raise mistake(
                "a payment cannot be deferred when the short rate depends on the path",
                "Keep the amount in a state, and pay it in a handler of its own date.",
            )
        elif self.continuous:
            self.script.refine(BRIDGED)
        return as_number(amount) * (process.discount(TIME if at is None else at) * DEFLATOR)

    def pay(self, present_value: Node) -> None:
        self.has_paid = True
        self.updates[self.cash] = self.current(self.cash) + self.current(self.held) * present_value

    def martingales(self) -> list[Node]:
        """Each spot over its forward, less one."""
        forwards = self.script.process.forwards(TIME) or []
        return [spot / forward - 1 for spot, forward in zip(self.spots, forwards, strict=False)]

    def exercise(self, value: Real, regressors: Sequence[Real], allowed: Node) -> None:
        script = self.script
        if script.exercise or self.number:
            raise mistake(
                "only one right to exercise can be declared, by the product being priced",
                "Merge the calls into one, with gm.where choosing the value.",
            )
        factors = [market("factor", i) for i in range(len(script.process.factors(script.state)))]
        script.exercise = exercise = Exercise(
            len(script.stages),
            as_number(allowed),
            self.discounted(value),
            self.current(self.cash),
            list(dict.fromkeys([*map(as_number, regressors), *factors])),
            self.spots if 1 < len(self.spots) <= MOST_EXTRAS else [],
            self.martingales(),
        )
        taken = make("where", allowed & (exercise.value > CONTINUATION), self.held, 0)
        self.updates[self.cash] = exercise.paid + taken * exercise.value
        self.updates[self.held] = self.held - taken
        self.has_paid = True
        for asset, martingale in enumerate(exercise.martingales):
            stopped = self.state("stopped", asset)
            self.updates[stopped] = stopped + taken * martingale
