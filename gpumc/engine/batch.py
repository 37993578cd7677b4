"""Trades of one structure, traced and with their timelines."""

from __future__ import annotations

import datetime
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import Floats, Indices, Ragged, filled, leaders, ranges, starts_of
from gpumc.codegen.host import HostProgram
from gpumc.engine.deriving import derived_table
from gpumc.engine.timelines import Spacing, Timelines, timelines
from gpumc.errors import InputError, RowsRefusedError
from gpumc.graph.node import ZERO, Node, as_node, as_number, make
from gpumc.graph.operations import Grids
from gpumc.graph.traversal import rewrite
from gpumc.models.fitted import DERIVED
from gpumc.models.model import Model
from gpumc.models.process import TODAY, Resolution, Stops, finest
from gpumc.payoff.product import Product
from gpumc.payoff.schedules import When, schedule_of
from gpumc.payoff.script import Key, Script
from gpumc.terms import columns
from gpumc.terms.kinds import is_list, shown
from gpumc.terms.stack import Stack, stack_of
from gpumc.terms.traced import Place

# A bridge is exact only for a diffusion with constant coefficients.
AROUND_JUMPS, AROUND_A_SCHEME = Resolution(512, 128), Resolution(128, 32)
_NO_GRIDS = Grids(np.zeros(1), np.zeros(1, int), np.ones(1, int))


class Batch(NamedTuple):
    """The first product is the one priced, and any others are walked beside it.

    `data` holds the values of more leaves, by their keys: an array for a term, and a `Ragged` for
    a column or a table.
    """

    model: Stack
    products: tuple[Stack, ...]
    script: Script
    timelines: Timelines
    exact: bool  # whether the steps add no bias
    data: Mapping[Hashable, Any]

    @property
    def size(self) -> int:
        return self.model.size

    @property
    def factors(self) -> int:
        """The draws of a step."""
        return len(self.script.step.draws)

    def given(self, data: Mapping[Any, Any]) -> Batch:
        return self._replace(data={**self.data, **data})

    def take(self, trades: Indices) -> Batch:
        return self._replace(
            model=self.model.take(trades),
            products=tuple(product.take(trades) for product in self.products),
            timelines=self.timelines.take(trades),
            data={key: columns.take(column, trades) for key, column in self.data.items()},
        )

    def evaluate(self, host: HostProgram) -> tuple[list[Any], Grids]:
        """The results of a program, and the tables that it reads, side by side for each trade."""
        places = tables_read(host)
        grids, offsets = (
            _side_by_side(list(map(self.column, places))) if places else (_NO_GRIDS, [])
        )
        known = dict(zip(places, offsets, strict=True))
        inputs = [grids if n.op == "grids" else self._leaf(n, known) for n in host.leaves]
        times = self.timelines
        with np.errstate(all="ignore"):
            return host.run(inputs, times and times.starts, times and times.sizes), grids

    def first_that_holds(self, conditions: Sequence[tuple[Node, str]]) -> dict[int, str]:
        """For each trade, the text of the first of the conditions that holds on some date."""
        tests = [make("total", as_number(condition)) for condition, _ in conditions]
        counts = self.evaluate(HostProgram(rewrite(tests, {TODAY: ZERO})))[0]
        found: dict[int, str] = {}
        for count, (_, text) in zip(counts, conditions, strict=True):
            found = (
                dict.fromkeys(np.flatnonzero(np.zeros(self.size) + count).tolist(), text) | found
            )
        return found

    def moved(self, leaves: Mapping[Node, Node]) -> Batch:
        """The batch with some of its inputs replaced by expressions of them."""
        values, sizes = self.evaluate(HostProgram(list(leaves.values())))[0], self.timelines.sizes
        pairs = zip(leaves, values, strict=True)
        return self.given({n.key: Ragged.of(v, sizes) if n.op == "column" else v for n, v in pairs})

    def column(self, place: Place) -> Any:
        """The column, or the part of one, that a place names."""
        owner: Any = place.owner
        if owner == DERIVED:
            return derived_table(self.model, *place.path)
        found: Any = self.data
        if owner != "data":
            found = (self.model if owner == "model" else self.products[owner]).columns
        found = found[place.path[0]]
        for part in place.path[1:]:
            found = found[part] if isinstance(part, int) else getattr(found, part)
        return found

    def _leaf(self, node: Node, offsets: Mapping[Place, Floats]) -> Any:
        key = node.key
        if self.data and key in self.data:
            return self.data[key].flat() if node.op == "column" else self.data[key]
        if type(key) is not Place:
            return self.timelines.column(key)
        if key.fact in ("", "fixed"):
            return self.column(key)
        if key.fact in ("offset", "shift"):
            return offsets[key] if key.fact == "offset" else np.zeros(self.size)
        table: Ragged = self.column(key)
        if key.fact == "size":
            return table.sizes.astype(float)
        lowest = table.reduce(np.fmin, 0)
        return lowest if key.fact == "lowest" else np.maximum(table.reduce(np.fmax, 0), -lowest)


@functools.lru_cache(maxsize=1024)
def tables_read(host: HostProgram) -> list[Place]:
    """In the order in which they lie in each trade's grids."""
    return [n.key for n in host.leaves if type(n.key) is Place and n.key.fact == "offset"]


def _side_by_side(tables: Sequence[Ragged]) -> tuple[Grids, list[Floats]]:
    """Trades that share all their tables share their grids."""
    sizes = np.column_stack([table.sizes for table in tables])
    same = leaders(np.column_stack([sizes, *(table.starts for table in tables)]))
    kept, which = np.unique(same, return_inverse=True)
    offsets, totals = sizes.cumsum(axis=1) - sizes, sizes.sum(axis=1)
    values, starts = np.empty(totals[kept].sum()), starts_of(totals[kept])
    for table, offset in zip(tables, offsets.T, strict=True):
        values[ranges(starts + offset[kept], table.sizes[kept])] = table.take(kept).flat()
    return Grids(values, starts[which], totals), list(offsets.T.astype(float))


def stacks_of(
    model: Any, products: Sequence[Any], today: datetime.date | None = None
) -> tuple[Stack, list[Stack]]:
    """One trade's model and products as stacks of one, if that is what they are."""
    for product in products:
        if not isinstance(product, Product):
            many = "; to price several, use gm.price_book" * is_list(product)
            raise InputError(
                f"product must be one such as gm.European(...), got {shown(product)}{many}"
            )
    if not isinstance(model, Model):
        raise InputError(f"model must be one such as gm.BlackScholes(...), got {shown(model)}")
    return stack_of(model, today), [stack_of(product, today) for product in products]


class Steps(NamedTuple):
    """Where `per_year` is zero, a `share` of the default holds. Unless the steps are exact,
    `splits` cuts each into that many."""

    per_year: Floats
    splits: Indices | int = 1
    share: float = 1


def schedules_in(script: Script, products: Sequence[Stack]) -> dict[Key, When]:
    return {key: schedule_of(products[key[0]], key[1]) for key in script.continuous}


def unscheduled(script: Script, model: Stack, products: Sequence[Stack]) -> Batch:
    """A batch that has no timelines yet."""
    return Batch(model, tuple(products), script, None, _spacing(script)[0] is None, {})  # type: ignore[arg-type]


def scheduled(batch: Batch, schedules: Mapping[Key, When], steps: Steps) -> Batch:
    """The batch with the timelines of the dates that are still to come."""
    (model, products, script, *_), (steps_per_year, splits, share) = batch, steps
    resolution, host, stops = _spacing(script)
    least, default = batch.evaluate(host)[0] if host.leaves else host.run([], None, None)
    per_year, free = filled(model.size, 0.0) + least, steps_per_year == 0
    if resolution:
        horizon = np.maximum.reduce([product.columns["expiry"] for product in products])
        default = np.maximum(default, resolution.at_least / np.where(horizon > 0, horizon, 1))
        per_year = np.maximum(per_year, np.where(free, share * default, steps_per_year))
    tables = (batch.column(each.times.place) for each in stops)
    times = [t._replace(values=t.values - s.lead) for t, s in zip(tables, stops, strict=True)]
    cuts = filled(model.size, 0, int) + (splits if resolution else 1)
    built = timelines(schedules, times, Spacing(per_year, cuts, free & script.exercises_any_time))
    batch = Batch(model, products, script, built, batch.exact, batch.data)
    if script.refusals and (refused := batch.first_that_holds(script.refusals)):
        raise RowsRefusedError(refused)
    return batch


@functools.lru_cache(maxsize=512)
def _spacing(script: Script) -> tuple[Resolution | None, HostProgram, list[Stops]]:
    """The resolution; a program for the fewest steps a year and the default; the model's dates."""
    process, scheme = script.process, script.process.resolution()
    bridge = (
        AROUND_JUMPS
        if process.jumps
        else AROUND_A_SCHEME
        if scheme or not process.bridges_exactly
        else None
    )
    resolution = finest(scheme, script.resolution, bridge if script.bridged else None)
    rates = 1 / as_node(process.longest_step()), as_node(resolution.per_year if resolution else 0)
    return resolution, HostProgram(rates), process.stops(any(script.continuous.values()))
