"""Dupire's forward equation for the prices of calls, with their first and second derivatives.

The strike is taken over the forward, so the equation is c_t = vol^2 x^2 c_xx / 2. In the strike the
scheme is compact and of fourth order. In time it is a two-stage L-stable rule, both of whose stages
are implicit Euler steps with one matrix.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import Floats

SIDE = 110  # nodes on each side of the forward
GAMMA = 1 - math.sqrt(0.5)
ONWARD = (1 - GAMMA) / GAMMA  # the second stage starts this far along the first


class Mesh:
    """Nodes that are dense within the `narrowest` spread, and reach `reach` in the log strike."""

    def __init__(self, narrowest: float, reach: float) -> None:
        self.logs = narrowest * np.sinh(
            np.linspace(-1, 1, 2 * SIDE + 1) * np.arcsinh(reach / narrowest)
        )
        self.nodes = x = np.exp(self.logs)
        a, b = x[1:-1] - x[:-2], x[2:] - x[1:-1]
        middle = (a + b) * (a * a + 3 * a * b + b * b) / (a * b)
        self.mass = _bands(
            (a * a + a * b - b * b) / a / 12, middle / 12, (b * b + a * b - a * a) / b / 12, 1
        )
        self.stiffness = _bands(1 / a, -1 / a - 1 / b, 1 / b, 0)
        self.today = np.maximum(1 - x, 0)
        self.today[SIDE] = (x[SIDE + 1] - x[SIDE - 1]) / 24  # so that the kink costs no order

    def reading(self, points: Floats) -> Floats:
        """The matrix that interpolates values at the nodes, by quintics."""
        x, points = self.nodes, np.clip(points, self.nodes[0], self.nodes[-1])
        near = np.clip(x.searchsorted(points) - 3, 0, len(x) - 6)[:, None] + np.arange(6)
        gaps, others = x[near][:, :, None] - x[near][:, None], ~np.eye(6, dtype=bool)
        ratios = np.where(others, (points[:, None] - x[near])[:, None] / (gaps + ~others), 1)
        np.put_along_axis(matrix := np.zeros((len(points), len(x))), near, ratios.prod(axis=2), 1)
        return matrix


def _bands(lower: Floats, middle: Floats, upper: Floats, ends: float) -> tuple[Floats, ...]:
    return np.append(lower, 0), np.concatenate([[ends], middle, [ends]]), np.append(0, upper)


def _times(bands: Sequence[Floats], y: Floats) -> Floats:
    """A tridiagonal matrix times each row of y."""
    found = bands[1] * y
    found[..., 1:] += bands[0] * y[..., :-1]
    found[..., :-1] += bands[2] * y[..., 1:]
    return found


class Piece(NamedTuple):
    """A span of time in which the log vol at the nodes is `basis` times the parameters `own`.

    At its end the prices go through `jump` if there is a dividend, and `reading` gives the quotes.
    """

    steps: Sequence[float]
    own: slice
    basis: Floats  # [parameter, node]
    jump: Floats | None
    reading: Floats


class _Stage(NamedTuple):
    factors: Any
    weights: Floats
    change: Floats


class Solution:
    """`prices` are those of the quotes, in the order of the pieces."""

    def __init__(self, mesh: Mesh, pieces: Sequence[Piece], parameters: Floats) -> None:
        from scipy.linalg import lapack

        self._mesh, self._pieces, self._count = mesh, pieces, len(parameters)
        self._lapack, self._stages = lapack, list[list[_Stage]]()
        calls, found = mesh.today, []
        for piece in pieces:
            weights = 2 * np.exp(-2 * (parameters[piece.own] @ piece.basis + mesh.logs))
            mass, stages, made = self._mass(weights), [], dict[float, Any]()
            for dt in piece.steps:
                if dt not in made:
                    bands = (m - GAMMA * dt * k for m, k in zip(mass, mesh.stiffness, strict=True))
                    made[dt] = lapack.dgttrf(*bands)[:5]
                first = self._solve(made[dt], _times(mass, calls))
                onward = calls + ONWARD * (first - calls)
                second = self._solve(made[dt], _times(mass, onward))
                stages += [_Stage(made[dt], weights, d) for d in (first - calls, second - onward)]
                calls = second
            self._stages.append(stages)
            calls = calls if piece.jump is None else piece.jump @ calls
            found.append(piece.reading @ calls)
        self.prices: Floats = np.concatenate(found)

    def _mass(self, weights: Floats) -> tuple[Floats, ...]:
        lower, middle, upper = self._mesh.mass
        return lower * weights[:-1], middle * weights, upper * weights[1:]

    def _solve(self, factors: Any, rows: Floats, how: str = "N") -> Floats:
        found: Floats = self._lapack.dgttrs(*factors, rows.T, trans=how, overwrite_b=True)[0].T
        return found

    def adjoints(self, weights: Floats) -> list[list[Floats]]:
        """For the sum of the prices times `weights`: the adjoint of each stage's start."""
        later, found, stop = np.zeros(len(self._mesh.nodes)), list[list[Floats]](), len(weights)
        for piece, stages in zip(self._pieces[::-1], self._stages[::-1], strict=True):
            later = later + weights[stop - len(piece.reading) : stop] @ piece.reading
            later, stop = (
                later if piece.jump is None else later @ piece.jump,
                stop - len(piece.reading),
            )
            transposed, own = self._mass(stages[0].weights)[::-1], list[Floats]()
            for stage in stages[::-2]:
                second = _times(transposed, self._solve(stage.factors, later, "T"))
                first = _times(transposed, self._solve(stage.factors, ONWARD * second, "T"))
                later, own = first + (1 - ONWARD) * second, [first, second, *own]
            found.insert(0, own)
        return found

    def gradient(self, weights: Floats) -> Floats:
        """Of the sum of the prices times `weights`, in the parameters."""
        found = np.zeros(self._count)
        for piece, stages, adjoints in zip(
            self._pieces, self._stages, self.adjoints(weights), strict=True
        ):
            pairs = zip(stages, adjoints, strict=True)
            found[piece.own] += piece.basis @ (2 * sum(stage.change * a for stage, a in pairs))
        return found

    def derivatives(self, weights: Floats) -> tuple[Floats, Floats]:
        """The prices' Jacobian [quote, parameter], and the Hessian of their sum times `weights`."""
        size, count = len(self._mesh.nodes), self._count
        tangents: Floats = np.zeros((0, size))
        rows, half = [], np.zeros((count, count))
        for piece, stages, adjoints in zip(
            self._pieces, self._stages, self.adjoints(weights), strict=True
        ):
            tangents = np.vstack([tangents, np.zeros((piece.own.stop - len(tangents), size))])
            moved, bent = 0 * tangents, np.zeros(size)
            for reached, change, stage, adjoint in self._walked(piece, stages, adjoints, tangents):
                tangents = reached
                moved += change * adjoint
                bent += stage.change * adjoint
            half[piece.own, : len(moved)] += 2 * piece.basis @ moved.T
            half[piece.own, piece.own] -= 2 * (piece.basis * bent) @ piece.basis.T
            tangents = tangents if piece.jump is None else tangents @ piece.jump.T
            rows.append(np.pad(piece.reading @ tangents.T, ((0, 0), (0, count - len(tangents)))))
        return np.vstack(rows), half + half.T

    def _walked(
        self, piece: Piece, stages: list[_Stage], adjoints: list[Floats], tangents: Floats
    ) -> Iterator[tuple[Floats, Floats, _Stage, Floats]]:
        """After each stage: the tangents, their change in it, the stage and its adjoint."""
        mass = self._mass(stages[0].weights)
        for number, (stage, adjoint) in enumerate(zip(stages, adjoints, strict=True)):
            pushed = tangents.copy()
            pushed[piece.own] += 2 * stage.change * piece.basis
            change = self._solve(stage.factors, _times(mass, pushed)) - tangents
            tangents = tangents + (change if number % 2 else ONWARD * change)
            yield tangents, change, stage, adjoint
