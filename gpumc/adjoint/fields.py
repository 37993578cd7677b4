"""The fields whose sensitivities are sought, and the leaves of the graph that hold them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpumc.engine.batch import Batch
from gpumc.errors import InputError
from gpumc.graph.node import Node
from gpumc.graph.operations import GATHERS
from gpumc.greeks.parameters import bounds_a_schedule, owner
from gpumc.market.surfaces.derived import FRAME, VOLS
from gpumc.market.surfaces.quotes import MARKET
from gpumc.models.fitted import AXES, DERIVED, Fitted
from gpumc.models.model import per_asset_fields
from gpumc.payoff.script import Script
from gpumc.terms.columns import Column, Knots, Tables
from gpumc.terms.traced import Place, table_read

ALL = "all"
FEWEST_GREEKS = 25  # first derivatives, from which one sweep is cheaper than a tangent for each
_FORWARD_ONLY = "gamma", "cross_gamma", "theta"


class Field(NamedTuple):
    """`owner` is "model", or 0 for the product."""

    owner: Any
    name: str

    def column(self, batch: Batch) -> Column:
        return batch.column(Place(self.owner, (self.name,)))

    def is_per_asset(self, batch: Batch) -> bool:
        """Whether it holds a list with an entry for each asset."""
        column = self.column(batch)
        listed = self.owner == "model" and self.name in per_asset_fields(batch.model.cls)
        return listed and type(column) is tuple and bool(column)


class Request(NamedTuple):
    """The buckets that are asked for, and the Greeks that the sweep gives, by their names."""

    buckets: dict[str, Field]
    greeks: dict[str, Field]

    @property
    def fields(self) -> tuple[Field, ...]:
        return tuple(dict.fromkeys([*self.buckets.values(), *self.greeks.values()]))


def adjoint_request(
    batch: Batch, buckets: Sequence[str], greeks: Sequence[str], method: str
) -> Request:
    """Refuses a name that has no buckets."""
    found: dict[str, Field] = {}
    for name in buckets:
        if name == ALL:
            every = (Field("model", each) for each in batch.model.columns)
            found |= {f.name: f for f in every if not _why_not(batch, f)}
        elif reason := _why_not(batch, field := _named(batch.script, name, "buckets")):
            raise InputError(f"buckets: {name} has none, since {reason}; leave it out")
        else:
            found[name] = field
    first = dict(_first_order(batch, greeks)) if method in ("auto", "adjoint") else {}
    columns = (field.column(batch) for field in first.values())
    count = sum(
        len(c) if type(c) is tuple and c and type(c[0]) is not tuple else 1 for c in columns
    )
    return Request(found, first if method == "adjoint" or count >= FEWEST_GREEKS else {})


def _named(script: Script, name: str, option: str) -> Field:
    record, field = owner(name, script.process.model, script.product, option)
    return Field(0 if record is script.product else "model", field)


def _first_order(batch: Batch, greeks: Sequence[str]) -> Iterator[tuple[str, Field]]:
    own = {"delta": "spot", "vega": batch.script.process.vega[0], "rho": "rate"}
    for name in greeks:
        if name in own and own[name] in batch.model.columns:
            field = Field("model", own[name])
        elif name in own or name in _FORWARD_ONLY:
            continue
        else:
            field = _named(batch.script, name, "greeks")
        if not _why_not(batch, field):
            yield name, field


def _why_not(batch: Batch, field: Field) -> str:
    """Why a field has no buckets, or nothing if it has."""
    if field.owner == "model" and field.name in AXES and issubclass(batch.model.cls, Fitted):
        return "it is an axis of the grid"
    bounds = bounds_a_schedule(batch.script.product, field.name)
    if field.owner == 0 and ((0, field.name) in batch.script.continuous or bounds):
        return "it sets dates"
    return "" if holds_numbers(field.column(batch)) else "it holds no real number here"


def holds_numbers(column: Column) -> bool:
    """Whether a column has any number that a price could be differentiated in."""
    if type(column) is tuple:
        return any(map(holds_numbers, column))
    return isinstance(column, np.ndarray | Knots | Tables)


def fitted_fields(model: type[Any], fields: Sequence[Field]) -> list[str]:
    """The names of those that a fitted model's table is worked out from."""
    inputs = model.inputs if issubclass(model, Fitted) else ()
    return [name for whose, name in fields if whose == "model" and name in inputs]


def wanted_inputs(script: Script, fields: Sequence[Field]) -> Callable[[Node], bool]:
    """A test of whether a node is a number of one of the fields, or reads one of their tables."""
    fitted = fitted_fields(type(script.process.model), fields)
    slides = not set(fitted).isdisjoint(MARKET)

    def is_wanted(node: Node) -> bool:
        place = table_read(node).key if node.op in GATHERS else node.key
        if type(place) is not Place or place.fact != ("offset" if node.args else ""):
            return False
        if place.owner == DERIVED:
            return bool(fitted) and (place.path[1] == VOLS or (place.path[1] == FRAME and slides))
        dates = bool(node.args) and place.path[-1] in ("times", "edges")
        return (place.owner, place.path[0]) in fields and not dates

    return is_wanted
