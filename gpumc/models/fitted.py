"""Models whose step reads a table that is worked out from their fields, once for each
underlying."""

from __future__ import annotations

from typing import Any, ClassVar

from gpumc.errors import InputError
from gpumc.graph.functions import clip
from gpumc.graph.node import Node, Real, make
from gpumc.market.surfaces.derived import FRAME, VOLS, Derived, Simulator
from gpumc.market.surfaces.quotes import MARKET, Values
from gpumc.terms.traced import Place, TracedTable

ASSET = "place among the assets"  # an attribute of the model as one asset sees it
DERIVED = "derived"  # the owner of such tables, whose path is (asset, name)

AXES = "expiries", "times", "strikes", "spots"  # of the grids: first those in time


class Fitted:
    """`inputs` are the fields that the tables depend on. A Greek of one of those that are
    `followed` moves the table too, along its derivative."""

    inputs: ClassVar[tuple[str, ...]]
    followed: ClassVar[tuple[str, ...]] = ()


def derive(cls: type[Any], values: Values, simulator: Simulator) -> Derived:
    """The tables of one asset."""
    found: Derived = next(MAKERS[base] for base in cls.__mro__ if base in MAKERS)(values, simulator)
    return found


MAKERS: dict[type[Any], Any] = {}  # each such model's file enters its own


def table(model: Any, name: Any) -> TracedTable:
    """One of the tables of the asset that `model` stands for."""
    return TracedTable(Place(DERIVED, (getattr(model, ASSET), name)))


def follower(model: Any, field: str) -> Node | None:
    """How far a field has moved from where the tables were worked out."""
    if field in AXES and field in model.inputs:
        raise InputError(f"greeks: {field} are an axis of the grid, and have no Greek")
    value = getattr(model, field) if field in model.followed else None
    return table(model, ("by", field)).shift if value is not None and _is_given(value) else None


def _is_given(value: Any) -> bool:
    return not isinstance(value, tuple) or len(value) > 0


def frame_at(model: Any, index: Node) -> Node:
    """An entry of the table that places the cells, which follows the forward."""
    found = table(model, FRAME).unshifted(index)
    for field in model.followed:
        if field in MARKET and (moved := follower(model, field)) is not None:
            found += moved * table(model, ("frame by", field)).unshifted(index)
    return found


def interpolated(model: Any, rows: list[tuple[Real, Real]], place: Node, cells: int) -> Node:
    """The sum of some rows of the table, each (start, weight), read between two cells."""
    place = clip(place, 0, cells - 1.001)
    low = make("cell", place)

    def cell(row: Real, side: int) -> Node:
        value = table(model, VOLS).pair(row, low)[side]
        for field in model.followed:
            if (moved := follower(model, field)) is not None:
                value += moved * table(model, ("by", field)).pair(row, low)[side]
                if field == "spot":
                    value += 0.5 * moved**2 * table(model, ("bend", field)).pair(row, low)[side]
        return value

    left, right = (sum(weight * cell(row, side) for row, weight in rows) for side in (0, 1))
    found: Node = left + (place - low) * (right - left)
    return found
