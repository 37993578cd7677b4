"""The one table that gives each operation its NumPy form, its C++ form and its derivative."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpumc.graph import special, triangles

INVERSE_ROOT_TWO_PI = 1 / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Operation:
    """One kind of node.

    `cpp` is None for an operation that only the host evaluates. `slope(make, y, args, tangents)`
    builds the tangent of the result `y`, and is None where the result is piecewise constant.
    `cost` is in simple vector instructions.
    """

    numpy: Callable[..., Any]
    cpp: str | None
    slope: Callable[..., Any] | None = None
    cost: int = 1
    boolean: bool = False


class Grids(NamedTuple):
    """The tables of some trades. `starts` and `sizes` broadcast with the index of a read."""

    values: Any
    starts: Any
    sizes: Any

    def repeat(self, counts: Any) -> Grids:
        return Grids(self.values, self.starts.repeat(counts), self.sizes.repeat(counts))


def _gather(grids: Grids, index: Any) -> Any:
    inside = np.fmin(np.fmax(index, 0), grids.sizes - 1)
    return grids.values[grids.starts + inside.astype(np.intp)]


def _locate(grids: Grids, x: Any, offset: Any, size: Any) -> Any:
    index = 0 * size
    for _ in range(int(size.max() - 1).bit_length()):
        half = np.floor(0.5 * size)
        index = np.where(_gather(grids, offset + index + half) <= x, index + half, index)
        size = size - half
    return np.broadcast_to(index, np.broadcast_shapes(index.shape, np.shape(x)))


def _test(function: Callable[..., Any], cpp: str) -> Operation:
    return Operation(function, cpp, boolean=True)


def _linear(name: str, function: Callable[..., Any]) -> Operation:
    return Operation(function, None, lambda make, y, a, d: make(name, d[0]))


def _choice(name: str) -> Operation:
    return Operation(
        np.where, "choose({0}, {1}, {2})", lambda make, y, a, d: make(name, a[0], d[1], d[2])
    )


def _paired(side: str, step: int) -> Operation:
    return Operation(
        lambda grids, start, index: _gather(grids, start + np.fmax(index, 0) + step),
        f"gather_pair({{0}}, {{1}}, {{2}}).{side}",
        cost=8,
    )


def _gamma_slope(make: Callable[..., Any], y: Any, a: Any, d: Any) -> Any:
    step = 1e-5 * a[0]
    up, down = (make("gamma_series", a[0] + side * step, a[1]) for side in (1, -1))
    return (up - down) / (2 * step) * d[0]


OPERATIONS: dict[str, Operation] = {
    "add": Operation(np.add, "{0} + {1}", lambda make, y, a, d: d[0] + d[1]),
    "sub": Operation(np.subtract, "{0} - {1}", lambda make, y, a, d: d[0] - d[1]),
    "mul": Operation(np.multiply, "{0} * {1}", lambda make, y, a, d: d[0] * a[1] + a[0] * d[1]),
    "div": Operation(np.divide, "{0} / {1}", lambda make, y, a, d: (d[0] - y * d[1]) / a[1], 16),
    "neg": Operation(np.negative, "-{0}", lambda make, y, a, d: -d[0]),
    "abs": Operation(
        np.abs, "absolute({0})", lambda make, y, a, d: make("where", a[0] < 0, -d[0], d[0])
    ),
    "max": Operation(
        np.maximum, "maximum({0}, {1})", lambda make, y, a, d: make("where", a[0] > a[1], *d), 2
    ),
    "min": Operation(
        np.minimum, "minimum({0}, {1})", lambda make, y, a, d: make("where", a[0] < a[1], *d), 2
    ),
    "floor": Operation(np.floor, "round_down({0})", cost=4),
    # The same number, where it only picks the piece of a continuous function.
    "cell": Operation(np.floor, "round_down({0})", cost=4),
    "sqrt": Operation(
        np.sqrt, "root({0})", lambda make, y, a, d: make("piecewise", y > 0, d[0] / (2 * y), 0), 20
    ),
    "exp": Operation(np.exp, "exponential({0})", lambda make, y, a, d: y * d[0], 15),
    "log": Operation(np.log, "logarithm({0})", lambda make, y, a, d: d[0] / a[0], 22),
    "sin": Operation(np.sin, "sine({0})", lambda make, y, a, d: make("cos", a[0]) * d[0], 20),
    "cos": Operation(np.cos, "cosine({0})", lambda make, y, a, d: -make("sin", a[0]) * d[0], 20),
    "normal_cdf": Operation(
        special.normal_cdf,
        "normal_cdf({0})",
        lambda make, y, a, d: make("exp", -0.5 * a[0] * a[0]) * INVERSE_ROOT_TWO_PI * d[0],
        60,
    ),
    "mills": Operation(
        special.mills, "mills({0})", lambda make, y, a, d: (a[0] * y - 1) * d[0], 40
    ),
    "poisson": Operation(special.poisson, "poisson({0}, {1})", cost=100),
    "lt": _test(np.less, "{0} < {1}"),
    "le": _test(np.less_equal, "{0} <= {1}"),
    "eq": _test(np.equal, "{0} == {1}"),
    "and": _test(np.logical_and, "{0} & {1}"),
    "or": _test(np.logical_or, "{0} | {1}"),
    "not": _test(np.logical_not, "!{0}"),
    # `where` may jump at its boundary. `piecewise` joins two forms of one smooth function.
    "where": _choice("where"),
    "piecewise": _choice("piecewise"),
    # The identity, with no derivative.
    "hold_constant": Operation(np.positive, "{0}", cost=0),
    # Reads of a trade's grids: the value at an index, and the last knot at or below a value.
    "gather": Operation(_gather, "gather({0}, {1})", cost=12),
    # The index is known to lie inside the grids, unless it is NaN.
    "gather_from": Operation(
        lambda grids, start, index: _gather(grids, start + index),
        "gather_from({0}, {1}, {2})",
        cost=8,
    ),
    # The same entry and the one after it, which a kernel reads together.
    "gather_left": _paired("left", 0),
    "gather_right": _paired("right", 1),
    "locate": Operation(_locate, "locate({0}, {1}, {2}, {3})", cost=80),
    # Over each trade's dates. On the host they lie end to end, from `starts`, and `sizes` long.
    "first": _linear("first", lambda x, starts, sizes: x[starts]),
    "last": _linear("last", lambda x, starts, sizes: x[starts + sizes - 1]),
    "total": _linear("total", lambda x, starts, sizes: np.add.reduceat(x, starts)),
    "least": Operation(lambda x, starts, sizes: np.fmin.reduceat(x, starts), None),
    # On the host, a value may be a triangular matrix for each trade.
    "root": Operation(triangles.root, None, lambda make, y, a, d: make("root_slope", y, *d)),
    "root_slope": Operation(triangles.root_slope, None),
    "inverse": Operation(
        triangles.inverse, None, lambda make, y, a, d: make("inverse_slope", y, *d)
    ),
    "inverse_slope": Operation(triangles.inverse_slope, None),
    "entry": Operation(triangles.entry, None, lambda make, y, a, d: make("entry", d[0], *a[1:])),
    "gamma_series": Operation(special.gamma_series, None, _gamma_slope),
}
OVER_DATES = frozenset({"first", "last", "total", "least"})
GATHERS = frozenset({"gather", "gather_from", "gather_left", "gather_right"})
CHOICES = frozenset({"where", "piecewise"})


@functools.cache
def cost(op: str) -> int:
    """The cost of an operation; nothing for a leaf."""
    return OPERATIONS[op].cost if op in OPERATIONS else 0
