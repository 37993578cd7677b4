"""Steps for dX = a(t, X) dt + b(t, X) dW, with the derivatives of a and b taken from the graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gpumc.errors import InputError
from gpumc.graph.functions import maximum, piecewise
from gpumc.graph.node import NAN, ONE, ZERO, Node, as_node, leaf
from gpumc.graph.traversal import differentiate, evaluate, ordered, rewrite
from gpumc.market.correlation import dot

NEWTON_STEPS = 8
CLOCK = leaf("state", "equation time")
Vector = list[Node]


@dataclass(frozen=True, eq=False)
class Equation:
    """The coefficients at CLOCK and the leaves `x`. A row of `diffusion` is a component of X."""

    x: Vector
    drift: Vector
    diffusion: list[Vector]

    def at(self, expressions: Sequence[Node], time: Node, point: Vector) -> Vector:
        return rewrite(expressions, {CLOCK: time, **dict(zip(self.x, point, strict=True))})

    def along(self, expressions: Sequence[Node], direction: Sequence[Node]) -> Vector:
        return differentiate(expressions, dict(zip(self.x, direction, strict=True)))

    def column(self, k: int) -> Vector:
        return [row[k] for row in self.diffusion]

    def noise(self, time: Node, point: Vector, dw: Vector) -> Vector:
        return [dot(self.at(row, time, point), dw) for row in self.diffusion]

    def ito_terms(self, j: int, k: int) -> Vector:
        """The change in column k of the diffusion along column j."""
        return self.along(self.column(k), self.column(j))


def euler(e: Equation, t: Node, dt: Node, x: Vector, dw: Vector) -> Vector:
    """Strong order 1/2, weak order 1."""
    moves = zip(x, e.at(e.drift, t, x), e.noise(t, x, dw), strict=True)
    return [start + a * dt + noise for start, a, noise in moves]


def milstein(e: Equation, t: Node, dt: Node, x: Vector, dw: Vector) -> Vector:
    """Strong and weak order 1. It has no Levy areas, so the noise must commute."""
    _require_commuting_noise(e, len(dw))
    new = euler(e, t, dt, x, dw)
    for j in range(len(dw)):
        for k in range(j + 1):
            area = 0.5 * (dw[j] * dw[j] - dt) if j == k else dw[j] * dw[k]
            new = [y + c * area for y, c in zip(new, e.at(e.ito_terms(j, k), t, x), strict=True)]
    return new


def predictor_corrector(e: Equation, t: Node, dt: Node, x: Vector, dw: Vector) -> Vector:
    """The trapezoidal rule on Euler's guess. Averaging b adds a drift, which is taken out of a."""
    drift = list(e.drift)
    for k in range(len(dw)):
        drift = [a - 0.5 * c for a, c in zip(drift, e.ito_terms(k, k), strict=True)]
    adjusted, guess = Equation(e.x, drift, e.diffusion), euler(e, t, dt, x, dw)
    ends = zip(euler(adjusted, t, dt, x, dw), euler(adjusted, t + dt, dt, guess, dw), strict=True)
    return [0.5 * (a + b + start - g) for (a, b), start, g in zip(ends, x, guess, strict=True)]


def implicit_euler(e: Equation, t: Node, dt: Node, x: Vector, dw: Vector) -> Vector:
    """Implicit in the drift, for stiff equations. A path on which Newton's method fails is NaN."""
    n = len(x)
    target = [start + noise for start, noise in zip(x, e.noise(t, x, dw), strict=True)]
    units = [[ONE if i == j else ZERO for j in range(n)] for i in range(n)]
    slopes = [e.along(e.drift, unit) for unit in units]
    unknowns = set(e.x)
    linear = not any(node in unknowns for column in slopes for node in ordered(column))
    y, change = target, target
    for _ in range(1 if linear else NEWTON_STEPS):
        columns = [e.at(column, t + dt, y) for column in slopes]
        matrix = [[units[i][j] - dt * columns[j][i] for j in range(n)] for i in range(n)]
        drift = e.at(e.drift, t + dt, y)
        change = _solve(matrix, [y[i] - dt * drift[i] - target[i] for i in range(n)])
        y = [value - step for value, step in zip(y, change, strict=True)]
    if linear:
        return y
    settled = maximum(map(abs, change)) <= 1e-3 * maximum(map(abs, [*y, *target]))
    return [piecewise(settled, value, NAN) for value in y]


def _solve(matrix: list[Vector], right: Vector) -> Vector:
    """Gauss-Jordan elimination. It needs no pivoting, as the matrix tends to the identity."""
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    for i in range(len(rows)):
        inverse = 1 / rows[i][i]
        pivot = [value * inverse for value in rows[i]]
        rows = [[a - row[i] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows[i] = pivot
    return [row[-1] for row in rows]


def _require_commuting_noise(e: Equation, drivers: int) -> None:
    """Tests the identity at scattered values of the state and of every parameter."""
    random = np.random.default_rng(0)
    for j in range(drivers):
        for k in range(j):
            one, other = e.ito_terms(j, k), e.ito_terms(k, j)
            values = evaluate(ordered([*one, *other]), lambda _: random.uniform(0.05, 0.6, 32))
            for a, b in zip(one, other, strict=True):
                if not np.allclose(values[a], values[b], rtol=1e-9, atol=1e-13, equal_nan=True):
                    raise InputError(
                        f"scheme 'milstein' needs noise that commutes, but drivers {k} and {j} of "
                        "this diffusion do not; use 'euler' or 'predictor_corrector'"
                    )


SCHEMES: dict[str, Callable[[Equation, Node, Node, Vector, Vector], Vector]] = {
    "euler": euler,
    "implicit_euler": implicit_euler,
    "milstein": milstein,
    "predictor_corrector": predictor_corrector,
}


def as_vector(name: str, value: object, size: int) -> Vector:
    entries = list(value) if isinstance(value, Sequence | np.ndarray) else [value]
    if len(entries) != size:
        raise InputError(f"{name} must return {size} values, got {len(entries)}")
    return [as_node(entry) for entry in entries]
