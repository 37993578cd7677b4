"""The tracing of one product: its states and its cash."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from gpumc.graph.functions import log, maximum, minimum, piecewise
from gpumc.graph.mistakes import mistake, suspect
from gpumc.graph.node import NAN, ONE, ZERO, Node, Real, as_node, as_number
from gpumc.graph.traversal import leaves
from gpumc.models.process import BEFORE, TIME, Resolution
from gpumc.payoff import bridge
from gpumc.payoff.schedules import keeps_meaning, schedule_of
from gpumc.payoff.script import (
    DEFLATOR,
    Key,
    Payment,
    Script,
    Stage,
    column,
    fact,
    first_spot,
    market,
    payoff_state,
)
from gpumc.terms.columns import Windows
from gpumc.terms.kinds import SAME_DATE
from gpumc.terms.stack import Stack
from gpumc.terms.traced import Place

# For what is sampled on the steps of a continuous schedule, and for what a bridge nearly gives.
SAMPLED, BRIDGED = Resolution(128, 64), Resolution(16, 8)


class Tracer:
    """`schedule` is that of the handler being traced, and None in `setup`."""

    def __init__(self, script: Script, number: int, product: Stack, model: Stack) -> None:
        self.script, self.number, self.product, self.model = script, number, product, model
        self.seasoned = script.seasoned and number == 0
        lagged = (
            keeps_meaning(product.cls, "payment_lag") and product.columns["payment_lag"] is not None
        )
        self.lag = Place(number, ("payment_lag",)).term() if lagged else None
        if number == 0 and self.lag is not None:
            script.lag = self.lag
        self.indices: dict[Node, Key] = {}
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

    def carried(self, *name: Hashable, initial: Real = ZERO, passing: Real = ZERO) -> Node:
        """A state that the past hands on. Theta moves today forward, and so adds `passing`."""
        state = self.state(*name, initial=as_number(initial) + passing)
        if self.number == 0:
            self.script.carried.setdefault(state, (as_number(initial), as_node(passing)))
        return state

    def current(self, state: Node) -> Node:
        return self.updates.get(state, state)

    def key(self, name: str) -> Key:
        key = (self.number, name)
        when = schedule_of(self.product, name)
        self.script.continuous[key] = isinstance(when, str | Windows)
        self.script.windows |= {key} if isinstance(when, Windows) else set()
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
        return fact("count", key) + (fact("others", key) if self.seasoned else 0)

    def index(self, key: Key) -> Node:
        index = column("index", key) + (fact("done", key) if self.seasoned else 0)
        self.indices[index] = key
        return index

    def elapsed(self, key: Key) -> Node:
        """How long a continuous schedule has run."""
        if key in self.script.windows:
            return minimum(TIME, fact("closes", key)) - fact("opens", key)
        return TIME - fact("opens", key) if self.seasoned else TIME

    def first_spots(self) -> list[Node]:
        process = self.script.process
        today = process.spots(process.start())
        return list(map(first_spot, range(len(today)))) if self.seasoned else today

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

    def due(self, at: Real | None = None) -> Node:
        """When a payment is made."""
        return as_node(TIME if at is None else at) + (ZERO if self.lag is None else self.lag)

    def discounted(self, amount: Real, at: Real | None = None) -> Node:
        process, now = self.script.process, at is None or as_node(at) in self.hit_times
        prompt = at is None and self.lag is None
        bond = ONE if prompt else process.bond(self.factors, TIME, self.due(at))
        if bond is None and not (now and self.lag is None):
            raise mistake(
                "a payment cannot be deferred when the short rate depends on the path",
                "Keep the amount in a state, and pay it in a handler of its own date.",
            )
        if at is None:
            self.sampled()
        elif self.continuous:
            self.script.refine(BRIDGED)
        discount = process.discount(self.due(at)) * DEFLATOR
        value = as_number(amount) * (discount if bond is None else discount * bond)
        if at is None or now:
            return value
        self.script.defers = True
        early = as_node(at) < (BEFORE if self.continuous else TIME) - 2 * SAME_DATE
        suspect(
            early,
            "path.pay is given a time before the date of its handler",
            "`at` counts years from today. For a lag, write at=path.time + lag.",
        )
        return piecewise(early, piecewise(value == 0, 0, NAN), value)

    def pay(self, amount: Real, at: Real | None = None, taken: Node | None = None) -> None:
        """What is paid on exercise is paid where the right is `taken`."""
        share, self.has_paid = self.current(self.held) if taken is None else taken, True
        value = share * self.discounted(amount, at)
        self.updates[self.cash] = self.current(self.cash) + value
        if self.number == 0:
            parts = share * as_number(amount), self.due(at), value, ZERO if taken is None else taken
            self.script.payments.append(Payment(len(self.script.stages), *parts))

    def unknown_before_today(self, value: Node) -> Node:
        """For what rests on a date's curves."""
        if value.varies:
            self.script.in_the_past[value] = NAN
        return value

    def martingales(self) -> list[Node]:
        """Each spot over its forward, less one; or its driftless twin, if the forward is
        unknown."""
        if (forwards := self.script.process.forwards(TIME)) is None:
            count = len(self.script.process.driftless(self.script.state))
            return [market("driftless", asset) - 1 for asset in range(count)]
        return [spot / forward - 1 for spot, forward in zip(self.spots, forwards, strict=False)]
