"""Tables that are worked out from a model's fields, such as a local vol from implied vols."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpumc.arrays import Floats
from gpumc.market.surfaces.quotes import Values

VOLS = "vols"  # the table that a kernel reads on each step, and that moves with the inputs
# Gives the spots and the factors [date, which, path] of a model, on some dates, for so many paths.
Simulator = Callable[[Any, Floats, int], Floats]


class Derived:
    """`tables` holds flat arrays by name. A subclass says how `VOLS` moves as the fields do."""

    share = 1e-5  # of a field's size, by which it is moved for a derivative
    note = ""  # for the result of a trade that uses it
    warning = ""

    def __init__(self, values: Values) -> None:
        self.values, self.tables = values, dict[str, Floats]()
        self.table = functools.cache(self._table)

    def moved(self, values: Values, near: bool = True) -> Floats:
        """`VOLS` for other values, on the same grid. If they are `near`, first order is enough."""
        raise NotImplementedError

    def _table(self, name: Any) -> Floats:
        """Also ("by", field), the derivative as the field moves in parallel, and ("bend",
        field)."""
        if isinstance(name, str):
            return self.tables[name]
        kind, field = name
        if kind == "by":
            return self._difference(field)
        step = 0.01 * self.values[field]
        up, down = (self.moved(_added(self.values, field, s), False) for s in (step, -step))
        found: Floats = (up + down - 2 * self.tables[VOLS]) / step**2
        return found

    def _difference(self, field: str) -> Floats:
        step = self.share * max(float(np.nanmax(abs(_numbers(self.values[field])))), 0.05)
        up, down = (self.moved(_added(self.values, field, s)) for s in (step, -step))
        found: Floats = (up - down) / (2 * step)
        return found


def _numbers(value: Any) -> Floats:
    return np.array(value, float)[:, 1] if isinstance(value, tuple) else np.array(value, float)


def _added(values: Values, field: str, step: float) -> Values:
    numbers, old = _numbers(values[field]), values[field]
    numbers += step
    if isinstance(old, tuple):
        return {**values, field: tuple(zip((t for t, _ in old), numbers.tolist(), strict=True))}
    return {**values, field: numbers if numbers.ndim else float(numbers)}
