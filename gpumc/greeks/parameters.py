"""What a Greek's name means: a direction among a trade's terms and dates, and a bump along it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from gpumc.errors import InputError
from gpumc.graph.functions import clip, maximum, minimum, piecewise, sqrt
from gpumc.graph.node import ONE, ZERO, Node, as_node, leaf, make
from gpumc.graph.traversal import rewrite
from gpumc.market.curve import RATE
from gpumc.market.matrices import CorrelationMatrix
from gpumc.models.model import is_per_asset
from gpumc.models.process import BEFORE, TIME, TODAY
from gpumc.payoff.script import Script
from gpumc.terms.annotations import core
from gpumc.terms.kinds import suggestion
from gpumc.terms.record import Record, fields
from gpumc.terms.traced import Place, TracedKnots, TracedTable

STANDARD = ("delta", "gamma", "cross_gamma", "vega", "theta", "rho")
OF_SPREAD = 0.2  # a bump, as a share of the standard deviation that smooths the price
FAR = as_node(1e12)
HORIZON = make("last", TIME)


class Parameter(NamedTuple):
    """`bump` suits a payoff that jumps, away from its levels. `room` is how far the parameter may
    move down, and up."""

    direction: dict[Node, Node]
    bump: Node
    room: tuple[Node, Node]

    @property
    def tag(self) -> tuple[int, ...]:
        """The same for the same direction."""
        return tuple(id(node) for pair in self.direction.items() for node in pair)

    def moved(self, distance: Node) -> dict[Node, Node]:
        return {term: term + distance * speed for term, speed in self.direction.items()}


Parameters = Parameter | list[Parameter]  # a list for a field that is one


def parameters(name: str, script: Script) -> Parameters:
    """A curve, a grid or a correlation matrix moves in parallel. A list moves entry by entry."""
    if name == "theta":
        return _time(script, "today", {})
    if name in ("delta", "gamma", "cross_gamma"):
        return _spots(script)
    if name == "vega":
        field, power = script.process.vega
        if field not in fields(type(script.process.model)):
            raise InputError(
                f"greeks: vega needs a field named vol, which "
                f"{type(script.process.model).__name__} lacks; "
                "give your subclass a field vol, or ask for a field by its name"
            )
        return _field(script, script.process.model, field, power)
    record, field = owner(
        "model.rate" if name == "rho" else name, script.process.model, script.product
    )
    value = getattr(record, field)
    if record is script.product and bounds_a_schedule(record, field):
        raise InputError(f"greeks: {field} only bounds a schedule, and has no Greek")
    if record is script.product and (0, field) in script.continuous:
        if not isinstance(value, Node):
            raise InputError(f"greeks: {field} is a schedule, and has no Greek; theta moves time")
        return _time(script, (0, field), {value: ONE})
    return _field(script, record, field)


def bounds_a_schedule(product: Record, field: str) -> bool:
    """Whether a field only says which of a product's dates count."""
    return field in ("history_start", *getattr(product, "_window", ("",))[1:])


def owner(name: str, model: Record, product: Record, option: str = "greeks") -> tuple[Record, str]:
    """The record and the field that a name in some option stands for."""
    records = {"model": model, "product": product}
    known = {
        f"{role}.{field}": (record, field)
        for role, record in records.items()
        for field in fields(type(record))
    }
    found = [known[full] for full in (name, f"model.{name}", f"product.{name}") if full in known]
    if len(found) > 1:
        raise InputError(
            f"{option}: {name!r} is ambiguous; write 'model.{name}' or 'product.{name}'"
        )
    if not found:
        names = dict.fromkeys(
            [*STANDARD * (option == "greeks"), *(field for _, field in known.values())]
        )
        raise InputError(f"{option}: {name!r} is unknown; {suggestion(name, names)}")
    return found[0]


def rough_vols(script: Script) -> list[Node]:
    """Of each asset, today."""
    return rewrite(script.process.vols(), {TODAY: make("first", TIME)})


def _spread(script: Script, asset: int = 0) -> Node:
    """The rough standard deviation of a log spot at expiry."""
    vols = rough_vols(script)
    return clip(maximum(vols[min(asset, len(vols) - 1)], 0.01) * sqrt(HORIZON), 1e-4, 0.4)


def _spots(script: Script) -> Parameters:
    def one(asset: int, spot: Node) -> Parameter:
        size = spot - script.process.floors()[min(asset, script.process.assets - 1)]
        size = piecewise(size == 0, 1, abs(size))
        direction = dict.fromkeys([spot, *script.process.followers("spot", asset)], ONE)
        return Parameter(direction, OF_SPREAD * _spread(script, asset) * size, (size, size))

    spots: Any = script.process.model.spot
    return [one(*pair) for pair in enumerate(spots)] if isinstance(spots, tuple) else one(0, spots)


def _time(script: Script, moved: Any, terms: dict[Node, Node]) -> Parameter:
    """The dates move at their own speeds, and none may overtake another. Under a curve, today moves
    only back, where it meets no knot."""
    now, before = (leaf("column", (kind, moved)) for kind in ("time speed", "before speed"))
    direction = {TIME: now, BEFORE: before, **terms}
    bump = OF_SPREAD**2 * 2.5 * maximum(HORIZON, 1e-6)
    gaps = (
        piecewise(closing > 1e-12, (TIME - BEFORE) / closing, FAR)
        for closing in (now - before, before - now)
    )
    down, up = (0.5 * make("least", gap) for gap in gaps)
    if moved == "today":
        return Parameter(direction, bump, (FAR, ZERO if script.process.stops(True) else up))
    return Parameter(direction, bump, (down, up))


def _field(script: Script, record: Record, name: str, power: int = 1) -> Parameters:
    if record is script.process.model and name == "spot":
        return _spots(script)
    kind, value = core(fields(type(record))[name].kind), getattr(record, name)

    def bounded(direction: dict[Node, Node], size: Node, low: Node, high: Node) -> Parameter:
        """`low` and `high` are the extremes of the values that move."""
        share = (
            as_node(0.1 if script.exercise else 0.05)
            if record is script.process.model
            else OF_SPREAD * _spread(script)
        )
        bump, speed = share * maximum(size, 0.05), maximum(maximum(direction.values()), 1e-9)
        if kind.unusual == RATE.unusual:  # it moves the forward, which must stay within a spread
            bump = minimum(bump, OF_SPREAD * _spread(script) / maximum(HORIZON, 1e-6))
        down, up = (minimum(0.9 * room / speed, FAR) for room in (low - kind.low, kind.high - high))
        return Parameter(direction, bump, (down, up))

    def together(terms: Sequence[Node]) -> Parameter:
        if not terms or not all(isinstance(term, Node) for term in terms):
            raise InputError(f"greeks: {name} has no Greek, since it holds no real number here")
        speeds = {term: 2 * sqrt(term) if power == 2 else ONE for term in terms}
        size = sqrt(terms[0]) if power == 2 else maximum(map(abs, terms))
        return bounded(speeds, size, minimum(terms), maximum(terms))

    def entry(item: Any) -> Parameter:
        table = item.values if isinstance(item, TracedKnots) else item
        if not isinstance(table, TracedTable):
            return together([item])
        lowest, largest = map(table.place.term, ("lowest", "largest"))
        return bounded({table.shift: ONE}, largest, lowest, largest)

    def followed(item: Any, asset: int | None) -> Parameter:
        if asset is not None and (item is None or isinstance(item, tuple)):  # this asset has none
            return Parameter({leaf("term", Place("model", (name,), "shift")): ONE}, ONE, (FAR, FAR))
        found, own = entry(item), record is script.process.model
        more = script.process.followers(name, asset) if own else []
        speed = next(iter(found.direction.values()))
        return found._replace(direction=found.direction | dict.fromkeys(more, speed))

    if isinstance(kind, CorrelationMatrix):
        found = together([cell for i, row in enumerate(value or ()) for cell in row[:i]])
        return found._replace(bump=as_node(0.01), room=(FAR, FAR))  # as far as it stays definite
    if isinstance(value, tuple) and value:
        assets = record is script.process.model and is_per_asset(kind)
        return [followed(item, i) if assets else entry(item) for i, item in enumerate(value)]
    return followed(value, None)
