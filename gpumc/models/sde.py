"""The user's own stochastic differential equation."""

import inspect
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal

import numpy as np

from gpumc import limits
from gpumc.errors import InputError
from gpumc.graph.functions import exp, maximum, sqrt, where
from gpumc.graph.node import ONE, ZERO, Node, Real, as_node, leaf
from gpumc.market.correlation import Correlation, dot, traced_root
from gpumc.models.model import Model, Numbers, per_asset
from gpumc.models.process import Move, Process, Resolution, Step, process_of
from gpumc.models.schemes.general import CLOCK, SCHEMES, Equation, Vector, as_vector
from gpumc.terms.columns import value_of
from gpumc.terms.kinds import Number, Whole
from gpumc.terms.stack import Faults, rule

Coefficient = Callable[[Any, Any], Any]
_BOUNDARIES = None, "absorb", "reflect", "truncate"


class SDE(Model):
    """dX = drift(t, X) dt + diffusion(t, X) dW, starting from `spot`.

    In several dimensions `spot` and X are lists. `diffusion` then returns a list, for one driver
    each, or a matrix with a column for each driver. A subclass may define the four functions as
    methods, and its own fields then have Greeks.

    Args:
        spot: Today's value, or a list of them.
        rate, dividend_yield: Continuously compounded, a year. The rate discounts. They enter the
            drift only if it reads them.
        drift, diffusion: Functions of the time in years and of X.
        scheme: "euler", "implicit_euler", "milstein" or "predictor_corrector".
        boundary: What happens to a component that falls below zero. "absorb" keeps it at zero,
            "reflect" turns it back, and "truncate" lets it fall but reads it as zero. It may be a
            list, with one for each component.
        correlation: Of the drivers.
        assets: How many of the first components a payoff sees as its spots; by default, all.
        short_rate: A function of the time and X, which adds to `rate`.
        running_payment: A function of the time and X, which is paid a year until expiry. With these
            two, a price is the Feynman-Kac expectation.

    >>> model = gm.SDE(spot=100, drift=lambda t, x: 0.05 * x, diffusion=lambda t, x: 0.2 * x)
    """

    spot: Annotated[Numbers, per_asset(Number())]  # type: ignore[assignment]
    drift: Coefficient
    diffusion: Coefficient
    scheme: Literal["euler", "implicit_euler", "milstein", "predictor_corrector"] = "euler"
    boundary: Any = None
    correlation: Correlation | None = None
    assets: Annotated[int, Whole(1, limits.ASSETS)] | None = None
    short_rate: Coefficient | None = None
    running_payment: Coefficient | None = None

    @rule
    def _lists_match_the_assets(self) -> Faults:
        origin, boundaries = _origin(self), _boundaries(self)
        size, assets = len(origin), self.assets or len(origin)
        yield not 0 < assets <= size, f"assets must be from 1 to the {size} in spot, got {assets}"
        if not inspect.ismethod(self.drift):
            message = "dividend_yield has no effect on an SDE; write it into the drift"
            yield self.dividend_yield != 0, message
        yield len(boundaries) != size, f"boundary must have {size} entries, got {self.boundary}"
        for boundary, start in zip(boundaries, origin, strict=True):
            yield (
                not isinstance(boundary, str | None) or boundary not in _BOUNDARIES,
                lambda row, boundary=boundary: (  # type: ignore[misc]
                    "boundary must be None, 'absorb', 'reflect' or 'truncate', got "
                    f"{value_of(boundary, row)!r}"
                ),
            )
            yield (
                bool(boundary) and start < 0,
                lambda row, start=start: (  # type: ignore[misc]
                    f"spot must not be negative with a boundary, got {start[row]:g}"
                ),
            )


def _origin(model: SDE) -> list[Any]:
    return list(model.spot) if isinstance(model.spot, tuple) else [model.spot]


def _boundaries(model: SDE) -> list[Any]:
    one = not isinstance(model.boundary, tuple)
    return [model.boundary] * len(_origin(model)) if one else list(model.boundary)


@process_of.register(SDE)
class SDEProcess(Process):
    logarithmic = False

    @property
    def assets(self) -> int:
        return self.model.assets or len(_origin(self.model))

    def resolution(self) -> Resolution:
        return Resolution(256, 64)

    def start(self) -> list[Node]:
        return [*map(as_node, _origin(self.model)), ZERO, ZERO]  # then the two integrals over time

    def _seen(self, x: Vector) -> Vector:
        return [maximum(y, 0) if b else y for y, b in zip(x, _boundaries(self.model), strict=False)]

    def _call(self, function: Coefficient, time: Node, x: Vector) -> Any:
        seen = self._seen(x)
        return function(time, seen if isinstance(self.model.spot, Sequence) else seen[0])

    def _equation(self) -> Equation:
        size = len(_origin(self.model))
        x = [leaf("state", ("equation", i)) for i in range(size)]
        rows = self._call(self.model.diffusion, CLOCK, x)
        if isinstance(rows, Sequence | np.ndarray) and isinstance(rows[0], Sequence | np.ndarray):
            if len(rows) != size:
                raise InputError(f"diffusion must return {size} rows, got {len(rows)}")
            matrix = [as_vector("each row of diffusion", row, len(rows[0])) for row in rows]
        else:
            diagonal = enumerate(as_vector("diffusion", rows, size))
            matrix = [[b if i == j else ZERO for j in range(size)] for i, b in diagonal]
        drivers = len(matrix[0])
        if self.model.correlation is not None and len(self.model.correlation) != drivers:
            raise InputError(f"correlation must be {drivers} by {drivers}, one row for each driver")
        root = traced_root(self.model.correlation, drivers)
        columns = [[row[k] for row in root[k:]] for k in range(drivers)]
        mixed = [[dot(row[k:], column) for k, column in enumerate(columns)] for row in matrix]
        return Equation(x, as_vector("drift", self._call(self.model.drift, CLOCK, x), size), mixed)

    def advance(self, state: list[Node], step: Step) -> Move:
        *x, interest, paid = state
        equation, dt = self._equation(), step.dt
        dw = [sqrt(dt) * step.normal() for _ in equation.diffusion[0]]
        moved = SCHEMES[self.model.scheme](equation, step.start, dt, x, dw)
        new = [
            _bounded(b, *pair) for b, *pair in zip(_boundaries(self.model), x, moved, strict=True)
        ]

        def at_ends(function: Coefficient | None) -> Vector:
            ends = ((step.start, x), (step.end, new))
            return [as_node(self._call(function, *end)) if function else ZERO for end in ends]

        later = interest + 0.5 * dt * sum(at_ends(self.model.short_rate))
        discounts = (
            self.discount(step.start) * exp(-interest),
            self.discount(step.end) * exp(-later),
        )
        paid = paid + 0.5 * dt * dot(at_ends(self.model.running_payment), discounts)
        rows = [equation.at(row, step.start, x) for row in equation.diffusion[: self.assets]]
        return Move([*new, later, paid], [dot(row, row) * dt for row in rows])

    def spots(self, state: list[Node]) -> list[Node]:
        return self._seen(state)[: self.assets]

    def factors(self, state: list[Node]) -> list[Node]:
        return self._seen(state)[self.assets :]

    def bond(self, factors: Sequence[Node], now: Real, then: Real) -> Node | None:
        return None if self.model.short_rate else ONE

    def deflator(self, state: list[Node]) -> Node:
        return exp(-state[-2]) if self.model.short_rate else ONE

    def running_payment(self, state: list[Node]) -> Node | None:
        return state[-1] if self.model.running_payment else None

    def forwards(self, time: Real) -> list[Node] | None:
        return None


def _bounded(boundary: str | None, old: Node, new: Node) -> Node:
    if boundary == "absorb":
        return where(old <= 0, old, new)  # it is seen as zero, and stays where it crossed
    return abs(new) if boundary == "reflect" else new
