"""What a Greek's name means: a direction among a trade's terms and dates, and a bump along it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpumc.errors import InputError
from gpumc.graph.functions import clip, maximum, minimum, piecewise, sqrt
from gpumc.graph.node import ONE, Node, as_node, leaf, make
from gpumc.graph.traversal import rewrite
from gpumc.market.matrices import CorrelationMatrix
from gpumc.models.process import BEFORE, TIME, TODAY
from gpumc.payoff.script import Script
from gpumc.terms.annotations import core
from gpumc.terms.kinds import suggestion
from gpumc.terms.record import Record, fields
from gpumc.terms.traced import TracedKnots, TracedTable

STANDARD = ("delta", "gamma", "cross_gamma", "vega", "theta", "rho")
HORIZON = make("last", TIME)


class Parameter(NamedTuple):
    """`bump` suits a payoff that jumps. `room` is how far it may move down, and up."""

    direction: dict[Node, Node]
    bump: Node
    room: tuple[Node, Node]

    def moved(self, distance: Node) -> dict[Node, Node]:
        return {term: term + distance * speed for term, speed in self.direction.items()}


Parameters = Parameter | list[Parameter]  # a list for a field that is one


def parameters(name: str, script: Script) -> Parameters:
    """A curve, a grid or a correlation matrix moves in parallel. A list moves entry by entry."""
    if name == "theta":
        return _time("today", {})
    if name in ("delta", "gamma", "cross_gamma"):
        return _spots(script)
    if name == "vega":
        field, power = script.process.vega
        if field not in fields(type(script.process.model)):
            raise InputError(
                f"greeks: vega needs a field named vol, which "
                f"{type(script.process.model).__name__} lacks; "
                "subclass it, and name one of your own fields"
            )
        return _field(script, script.process.model, field, power)
    record, field = owner(
        "model.rate" if name == "rho" else name, script.process.model, script.product
    )
    value = getattr(record, field)
    if record is script.product and (0, field) in script.continuous:
        if not isinstance(value, Node):
            raise InputError(f"greeks: {field} is a schedule, and has no Greek; theta moves time")
        return _time((0, field), {value: ONE})
    return _field(script, record, field)


def owner(name: str, model: Record, product: Record) -> tuple[Record, str]:
    records = {"model": model, "product": product}
    known = {
        f"{role}.{field}": (record, field)
        for role, record in records.items()
        for field in fields(type(record))
    }
    found = [known[full] for full in (name, f"model.{name}", f"product.{name}") if full in known]
    if len(found) > 1:
        raise InputError(f"greeks: {name!r} is ambiguous; write 'model.{name}' or 'product.{name}'")
    if not found:
        names = dict.fromkeys([*STANDARD, *(field for _, field in known.values())])
        raise InputError(f"greeks: {name!r} is unknown; {suggestion(name, names)}")
    return found[0]


def _spread(script: Script, asset: int = 0) -> Node:
    """The rough standard deviation of a log spot at expiry."""
    vols = script.process.vols()
    (vol,) = rewrite([vols[min(asset, len(vols) - 1)]], {TODAY: make("first", TIME)})
    return clip(vol * sqrt(HORIZON), 0.01, 0.4)


def _spots(script: Script) -> Parameters:
    def one(asset: int, spot: Node) -> Parameter:
        size = piecewise(spot == 0, 1, abs(spot))
        return Parameter({spot: ONE}, 0.05 * _spread(script, asset) * size, (size, size))

    spots: Any = script.process.model.spot
    return [one(*pair) for pair in enumerate(spots)] if isinstance(spots, tuple) else one(0, spots)


def _time(moved: Any, terms: dict[Node, Node]) -> Parameter:
    """The dates move at their own speeds, and none may overtake another."""
    now, before = (leaf("column", (kind, moved)) for kind in ("time speed", "before speed"))
    closing = abs(now - before) / maximum(TIME - BEFORE, 1e-12)
    bump = 0.05 / maximum(
        make("total", closing * closing) / maximum(make("total", closing), 1e-9), 1
    )
    return Parameter({TIME: now, BEFORE: before, **terms}, bump, (ONE, ONE))


def _field(script: Script, record: Record, name: str, power: int = 1) -> Parameters:
    if record is script.process.model and name == "spot":
        return _spots(script)
    kind, value = core(fields(type(record))[name].kind), getattr(record, name)
    share = as_node(0.02) if record is script.process.model else 0.05 * _spread(script)

    def together(terms: Sequence[Node]) -> Parameter:
        if not terms or not all(isinstance(term, Node) for term in terms):
            raise InputError(f"greeks: {name} has no Greek, since it holds no real number here")
        speeds = {term: 2 * sqrt(term) if power == 2 else ONE for term in terms}
        down = minimum(term - kind.low if kind.low > -math.inf else 1e9 for term in terms)
        up = minimum(kind.high - term if kind.high < math.inf else 1e9 for term in terms)
        size = sqrt(terms[0]) if power == 2 else maximum(map(abs, terms))
        return Parameter(speeds, share * maximum(size, 0.05), (0.25 * down, 0.25 * up))

    def entry(item: Any) -> Parameter:
        if isinstance(item, TracedTable):
            return Parameter({item.shift: ONE}, share * maximum(abs(item.at(0)), 0.05), (ONE, ONE))
        if isinstance(item, TracedKnots):
            lowest, largest = map(item.values.place.term, ("lowest", "largest"))
            room = 0.25 * (lowest - kind.low) if kind.low > -math.inf else as_node(1e9)
            return Parameter(
                {item.values.shift: ONE}, share * maximum(largest, 0.05), (room, as_node(1e9))
            )
        return together([item])

    if isinstance(kind, CorrelationMatrix):
        return together([cell for i, row in enumerate(value or ()) for cell in row[:i]])
    if isinstance(value, tuple) and value:
        return [entry(item) for item in value]
    return entry(value)
