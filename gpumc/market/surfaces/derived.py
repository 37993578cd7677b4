"""Tables that are worked out from a model's fields, such as a local vol from implied vols."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpumc.arrays import Floats
from gpumc.market.surfaces.quotes import Values

VOLS = "vols"  # the table that a kernel reads on each step, and that moves with the inputs
FRAME = "frame"  # for each piece of time, the log spot of its first cell and how fast that grows
# Gives the spots and the factors [date, which, path] of a model, on some dates, for so many paths.
Simulator = Callable[[Any, Floats, int], Floats]


class Derived:
    """`tables` holds flat arrays by name. A subclass says how `VOLS` moves as the fields do."""

    share = 1e-5  # of a field's size, by which it is moved for a derivative
    note = ""  # for the result of a trade that uses it
    warning = ""
    grain = np.inf  # the usual distance between two of the field's strikes, in their logarithm

    def __init__(self, values: Values) -> None:
        self.values, self.tables = values, dict[str, Floats]()
        self.table, self.slopes = functools.cache(self._table), functools.cache(self._slopes)
        self.frame_slopes = functools.cache(lambda field: self.differences(field, self.frame))

    def moved(self, values: Values, near: bool = True) -> Floats:
        """`VOLS` for other values, on the same grid. If they are `near`, first order is enough."""
        raise NotImplementedError

    def frame(self, values: Values) -> Floats:
        """`FRAME` for other values, if there is such a table."""
        return self.tables[FRAME]

    def _table(self, name: Any) -> Floats:
        """Also ("by", field) and ("frame by", field), the derivatives as the field moves in
        parallel, and ("bend", field)."""
        if isinstance(name, str):
            return self.tables[name]
        kind, field = name
        if kind in ("by", "frame by"):
            return self.difference(field, ..., self.moved if kind == "by" else self.frame)
        step = 0.01 * self.values[field]
        up, down = (self.moved(_added(self.values, field, ..., s), False) for s in (step, -step))
        found: Floats = (up + down - 2 * self.tables[VOLS]) / step**2
        return found

    def pulled_back(self, fields: Sequence[str], adjoints: Floats) -> list[Floats]:
        """From the adjoints [trade, cell, sample] of `VOLS`, those [trade, entry, sample] of some
        fields."""
        return [np.einsum("ec,tcs->tes", self.slopes(field), adjoints) for field in fields]

    def _slopes(self, field: str) -> Floats:
        return self.differences(field, self.moved)

    def differences(self, field: str, function: Callable[[Values], Floats]) -> Floats:
        """The derivatives [entry, ...] of a function in each number of a field."""
        entries = np.ndindex(_numbers(self.values[field]).shape)
        return np.array([self.difference(field, entry, function) for entry in entries])

    def difference(self, field: str, entry: Any, function: Callable[[Values], Floats]) -> Floats:
        """The derivative in one entry of a field, or for `...`, in all of them together."""
        step = self.share * max(float(np.nanmax(abs(_numbers(self.values[field])))), 0.05)
        up, down = (function(_added(self.values, field, entry, s)) for s in (step, -step))
        found: Floats = (up - down) / (2 * step)
        return found


def grain_of(strikes: Floats) -> float:
    """The `grain` of a grid."""
    logs = np.log(strikes[strikes > 0])
    return float(np.median(np.diff(logs))) if len(logs) > 1 else np.inf


def _numbers(value: Any) -> Floats:
    return np.array(value, float)[:, 1] if isinstance(value, tuple) else np.array(value, float)


def _added(values: Values, field: str, entry: Any, step: float) -> Values:
    numbers, old = _numbers(values[field]), values[field]
    numbers[entry] += step
    if isinstance(old, tuple):
        return {**values, field: tuple(zip((t for t, _ in old), numbers.tolist(), strict=True))}
    return {**values, field: numbers if numbers.ndim else float(numbers)}
