"""The rule for early exercise: a regression for the value of waiting, as columns of a table."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import Floats, Indices, Ragged
from gpumc.backends.interpreted.regression import NEVER
from gpumc.backends.launch import Regression
from gpumc.codegen.lowering import lower_function
from gpumc.graph.node import ONE, Node, leaf
from gpumc.payoff.script import Script

MOST_HEDGES = 24  # columns of a regression that only take out noise


class Shape(NamedTuple):
    """How many of each part an exercise notes. A rule is (centres, scales, coefficients)."""

    regressors: int
    extras: int
    martingales: int
    powers: int

    @classmethod
    def of(cls, script: Script) -> Shape:
        right = script.exercise
        assert right, "only a right to exercise has a rule"
        return cls(len(right.regressors), len(right.extras), len(right.martingales), right.powers)

    @property
    def notes(self) -> int:
        """Whether exercise is allowed, what has been paid, the inputs and the martingales."""
        return 2 + self.inputs + self.martingales

    @property
    def inputs(self) -> int:
        """The value, the regressors and the extras."""
        return 1 + self.regressors + self.extras

    @property
    def width(self) -> int:
        return regression_for(self).width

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

    def waiting(self, rule: Sequence[Any], raw: Sequence[Any]) -> Any:
        """The value of waiting under a rule, for traced values or arrays."""
        n = self.inputs
        basis = self.basis([(raw[i] - rule[i]) * rule[n + i] for i in range(n)])
        return sum(
            (weight * term for weight, term in zip(rule[2 * n + 1 :], basis, strict=True)),
            rule[2 * n],
        )

    def constant(self, value: float = NEVER) -> Floats:
        """A rule with one value of waiting. By default it never exercises."""
        rule = np.zeros(self.width)
        rule[2 * self.inputs] = value
        return rule


@functools.cache
def _monomials(variables: int) -> list[tuple[int, ...]]:
    """Up to the highest degree, at most 7, that keeps them under 40."""
    degree = max(
        d for d in range(1, 8) if d == 1 or math.comb(variables + d, d) < 40 - 15 * (d > 3)
    )
    choose = itertools.combinations_with_replacement
    return [m for d in range(1, degree + 1) for m in choose(range(variables), d)]


@functools.cache
def regression_for(shape: Shape) -> Regression:
    """The gains of the stopped martingales have a known mean, so as more columns they take out
    noise and add no bias."""
    arguments = [leaf("state", ("regressed", i)) for i in range(shape.inputs + shape.martingales)]
    inputs, gains = arguments[: shape.inputs], arguments[shape.inputs :]
    basis = [ONE, *shape.basis(inputs)]
    hedges = [gain * inputs[0] ** power for power in range(shape.powers) for gain in gains]
    program = lower_function(arguments, basis + hedges[: max(len(gains), MOST_HEDGES)])
    return Regression(program, shape.inputs, shape.martingales, len(basis))


def continuation(script: Script) -> tuple[Node] | None:
    """The value of waiting, as `compose` takes it, if the script has a right to exercise."""
    if (right := script.exercise) is None:
        return None
    inputs = [right.value, *right.regressors, *right.extras]
    return (Shape.of(script).waiting(rule_columns(script), inputs),)


def rule_columns(script: Script) -> list[Node]:
    """The leaves that hold the rule, if there is one."""
    width = Shape.of(script).width if script.exercise else 0
    return [leaf("column", ("rule", j)) for j in range(width)]


def as_columns(rules: Floats, dates: Indices, *owner: Hashable) -> dict[Hashable, Ragged]:
    """A batch's data, from rules [date, entry] with so many dates for each trade. A twin
    of the path names itself as the `owner`."""
    rows = Ragged.of(None, dates)
    return {
        ("rule", j, *owner): rows._replace(values=column) for j, column in enumerate(rules.T.copy())
    }
