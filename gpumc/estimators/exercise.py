"""The rule for early exercise: a regression for the value of waiting, as columns of a table."""

import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpumc.backends.launch import Floats
from gpumc.graph.node import Node, leaf
from gpumc.models.correlation import dot
from gpumc.products.script import Exercise, Script

NEVER = 1e30  # a value of waiting that nothing beats
MOST_EXTRAS = 8


class Shape(NamedTuple):
    """How many of each part an exercise notes. A rule is (centres, scales, coefficients)."""

    regressors: int
    extras: int
    martingales: int

    @classmethod
    def of(cls, right: Exercise) -> "Shape":
        return cls(len(right.regressors), len(right.extras), len(right.martingales))

    @property
    def notes(self) -> int:
        return 3 + sum(self)

    @property
    def inputs(self) -> int:
        """The value, the regressors, and the extras unless they are too many."""
        return 1 + self.regressors + (self.extras if self.extras <= MOST_EXTRAS else 0)

    @property
    def width(self) -> int:
        return 2 * self.inputs + 1 + len(self.basis([0.0] * self.inputs))

    def basis(self, inputs: Sequence[Any]) -> list[Any]:
        """All but the constant, on standardised inputs that are traced values or arrays."""
        value, main, extras = (
            inputs[0],
            inputs[1 : 1 + self.regressors],
            inputs[1 + self.regressors :],
        )
        powers: dict[tuple[int, ...], Any] = {}
        for indices in _monomials(len(main)):
            factor = main[indices[-1]]
            powers[indices] = powers[indices[:-1]] * factor if len(indices) > 1 else factor
        return [*powers.values(), value, *extras, *(value * extra for extra in extras)]

    def constant(self, value: float) -> Floats:
        rule = np.zeros(self.width)
        rule[2 * self.inputs] = value
        return rule


@functools.cache
def _monomials(variables: int) -> list[tuple[int, ...]]:
    """Up to the highest degree, at most 5, that keeps them under 40."""
    degree = max(
        d for d in range(1, 6) if d == 1 or math.comb(variables + d, d) < 40 - 15 * (d > 3)
    )
    choose = itertools.combinations_with_replacement
    return [m for d in range(1, degree + 1) for m in choose(range(variables), d)]


def continuation(script: Script) -> tuple[Node] | None:
    """The value of waiting, as `compose` takes it, if the script has a right to exercise."""
    if (right := script.exercise) is None:
        return None
    shape = Shape.of(right)
    rule, n = [leaf("column", ("rule", j)) for j in range(shape.width)], shape.inputs
    raw = [right.value, *right.regressors, *right.extras][:n]
    inputs = [(x - rule[i]) * rule[n + i] for i, x in enumerate(raw)]
    return (dot(rule[2 * n :], [1, *shape.basis(inputs)]),)


def as_columns(rules: Floats) -> dict[Hashable, Floats]:
    """A trade's data, from rules [date, entry]."""
    return {("rule", j): column for j, column in enumerate(rules.T.copy())}
