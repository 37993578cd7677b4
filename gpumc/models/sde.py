"""The user's own stochastic differential equation."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal

import numpy as np

from gpumc import limits
from gpumc.errors import InputError
from gpumc.graph.functions import exp, maximum, sqrt, where
from gpumc.graph.node import ONE, ZERO, Node, Real, as_node, leaf
from gpumc.models.correlation import Correlation, dot, traced_root
from gpumc.models.model import Model, Move, PerAsset, Resolution, Step, per_asset
from gpumc.models.schemes import CLOCK, SCHEMES, Equation, Vector, as_vector
from gpumc.terms.kinds import Number, Whole

Coefficient = Callable[[Any, Any], Any]


class SDE(Model):
    """dX = drift(t, X) dt + diffusion(t, X) dW, starting from `spot`.

    In several dimensions `spot` and X are lists. `diffusion` then returns a list, for one driver
    each, or a matrix with a column for each driver; `correlation` joins the drivers. A payoff sees
    the first `assets` components as its spots (by default, all).

    `rate` only discounts. `short_rate(t, X)` adds to it, and `running_payment(t, X)` is paid per
    year until expiry: with these, a price is the Feynman-Kac expectation.

    `boundary` says what happens to a component that falls below zero: "absorb" keeps it at zero,
    "reflect" turns it back, and "truncate" lets it fall but reads it as zero. It may be a list.

    A subclass may define the four functions as methods. Its own fields then have Greeks.
    """

    spot: Annotated[PerAsset, per_asset(Number())]  # type: ignore[assignment]
    drift: Coefficient
    diffusion: Coefficient
    scheme: Literal["euler", "implicit_euler", "milstein", "predictor_corrector"] = "euler"
    boundary: Any = None
    correlation: Correlation | None = None
    assets: Annotated[int, Whole(1, limits.ASSETS)] | None = None
    short_rate: Coefficient | None = None
    running_payment: Coefficient | None = None

    _logarithmic = False

    def check(self) -> None:
        size = len(self._origin())
        if not 0 < self._assets <= size:
            raise InputError(f"assets must be from 1 to the {size} in spot, got {self._assets}")
        if self.dividend_yield != 0 and not isinstance(self.drift, type(self.check)):
            raise InputError("dividend_yield has no effect on an SDE; write it into the drift")
        if len(self._boundaries()) != size:
            raise InputError(f"boundary must have {size} entries, got {self.boundary}")
        for boundary, start in zip(self._boundaries(), self._origin(), strict=True):
            if boundary not in (None, "absorb", "reflect", "truncate"):
                raise InputError(
                    f"boundary must be None, 'absorb', 'reflect' or 'truncate', got {boundary!r}"
                )
            if boundary and start < 0:
                raise InputError(f"spot must not be negative with a boundary, got {start:g}")

    def _origin(self) -> list[Any]:
        return list(self.spot) if isinstance(self.spot, Sequence) else [self.spot]

    def _boundaries(self) -> list[str | None]:
        one = not isinstance(self.boundary, tuple)
        return [self.boundary] * len(self._origin()) if one else list(self.boundary)

    @property
    def _assets(self) -> int:
        return self.assets or len(self._origin())

    def _resolution(self) -> Resolution:
        return Resolution(256, 64)

    def _start(self) -> list[Node]:
        return [*map(as_node, self._origin()), ZERO, ZERO]  # then the two integrals over time

    def _seen(self, x: Vector) -> Vector:
        return [maximum(y, 0) if b else y for y, b in zip(x, self._boundaries(), strict=False)]

    def _call(self, function: Coefficient, time: Node, x: Vector) -> Any:
        seen = self._seen(x)
        return function(time, seen if isinstance(self.spot, Sequence) else seen[0])

    def _equation(self) -> Equation:
        size = len(self._origin())
        x = [leaf("state", ("equation", i)) for i in range(size)]
        rows = self._call(self.diffusion, CLOCK, x)
        if isinstance(rows, Sequence | np.ndarray) and isinstance(rows[0], Sequence | np.ndarray):
            if len(rows) != size:
                raise InputError(f"diffusion must return {size} rows, got {len(rows)}")
            matrix = [as_vector("each row of diffusion", row, len(rows[0])) for row in rows]
        else:
            diagonal = enumerate(as_vector("diffusion", rows, size))
            matrix = [[b if i == j else ZERO for j in range(size)] for i, b in diagonal]
        drivers = len(matrix[0])
        if self.correlation is not None and len(self.correlation) != drivers:
            raise InputError(f"correlation must be {drivers} by {drivers}, one row for each driver")
        root = traced_root(self.correlation, drivers)
        columns = [[row[k] for row in root[k:]] for k in range(drivers)]
        mixed = [[dot(row[k:], column) for k, column in enumerate(columns)] for row in matrix]
        return Equation(x, as_vector("drift", self._call(self.drift, CLOCK, x), size), mixed)

    def _advance(self, state: list[Node], step: Step) -> Move:
        *x, interest, paid = state
        equation, dt = self._equation(), step.dt
        dw = [sqrt(dt) * step.normal() for _ in equation.diffusion[0]]
        moved = SCHEMES[self.scheme](equation, step.start, dt, x, dw)
        new = [_bounded(b, *pair) for b, *pair in zip(self._boundaries(), x, moved, strict=True)]

        def at_ends(function: Coefficient | None) -> Vector:
            ends = ((step.start, x), (step.end, new))
            return [as_node(self._call(function, *end)) if function else ZERO for end in ends]

        later = interest + 0.5 * dt * sum(at_ends(self.short_rate))
        discounts = (
            self._discount(step.start) * exp(-interest),
            self._discount(step.end) * exp(-later),
        )
        paid = paid + 0.5 * dt * dot(at_ends(self.running_payment), discounts)
        rows = [equation.at(row, step.start, x) for row in equation.diffusion[: self._assets]]
        return Move([*new, later, paid], [dot(row, row) * dt for row in rows])

    def _spots(self, state: list[Node]) -> list[Node]:
        return self._seen(state)[: self._assets]

    def _factors(self, state: list[Node]) -> list[Node]:
        return self._seen(state)[self._assets :]

    def _deflator(self, state: list[Node]) -> Node:
        return exp(-state[-2]) if self.short_rate else ONE

    def _running_payment(self, state: list[Node]) -> Node | None:
        return state[-1] if self.running_payment else None

    def _forwards(self, time: Real) -> list[Node] | None:
        return None


def _bounded(boundary: str | None, old: Node, new: Node) -> Node:
    if boundary == "absorb":
        return where(old <= 0, 0, maximum(new, 0))
    return abs(new) if boundary == "reflect" else new
