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
from gpumc.graph.functions import clip
from gpumc.graph.node import ONE, Node, leaf, make
from gpumc.payoff.script import ROW, Script
from gpumc.terms.traced import GRIDS, Place

LEVELS = leaf("term", "rule levels")  # the counts of rights left that have rules of their own
MOST_HEDGES = 24  # columns of a regression that only take out noise


class Shape(NamedTuple):
    """How many of each part an exercise notes. A rule is (centres, scales, coefficients)."""

    regressors: int
    extras: int
    martingales: int
    powers: int
    several: (
        bool  # rights. The first input is then a capped value, and the last is the value itself.
    )

    @classmethod
    def of(cls, script: Script) -> Shape:
        right = script.exercise
        assert right, "only a right to exercise has a rule"
        sizes = len(right.regressors), len(right.extras), len(right.martingales)
        return cls(*sizes, right.powers, right.rights is not None)

    @property
    def notes(self) -> int:
        """Whether exercise is allowed, what has been paid, the inputs and the martingales."""
        return 2 + self.inputs + self.martingales

    @property
    def inputs(self) -> int:
        """The value, the regressors and the extras."""
        return 1 + self.regressors + self.extras + self.several

    @property
    def width(self) -> int:
        return regression_for(self).width

    def basis(self, inputs: Sequence[Any]) -> list[Any]:
        """All but the constant, on standardised inputs that are traced values or arrays."""
        value, main, extras = (
            inputs[-self.several],
            inputs[1 : 1 + self.regressors],
            inputs[1 + self.regressors : self.inputs - self.several],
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
    shape, rule = Shape.of(script), rule_leaves(script)
    if shape.several:  # a table [row, rights left, entry], from the offset that is its one leaf
        start, level = rule[0] + ROW * LEVELS * shape.width, clip(right.left, 1, LEVELS) - 1
        rule = [
            make("gather_from", GRIDS, start + j, level * shape.width) for j in range(shape.width)
        ]
    inputs = [right.value, *right.regressors, *right.extras, *[right.value] * shape.several]
    return (shape.waiting(rule, inputs),)


def rule_leaves(script: Script) -> list[Node]:
    """The leaves that hold the rule, if there is one."""
    if script.exercise is None:
        return []
    shape = Shape.of(script)
    return [Place("data", (("rule", 0),)).term("offset")] if shape.several else rule_columns(shape)


def rule_columns(shape: Shape) -> list[Node]:
    return [leaf("column", ("rule", j)) for j in range(shape.width)]


def as_data(rules: Floats, dates: Indices, *owner: Hashable) -> dict[Hashable, Any]:
    """A batch's data, from rules [date, entry] or [date, rights left, entry] with so many dates for
    each trade. A twin of the path names itself as the `owner`."""
    if rules.ndim == 3:
        table = Ragged.of(rules.ravel(), dates * rules[0].size)
        return {("rule", 0, *owner): table, LEVELS.key: np.full(len(dates), 1.0 * rules.shape[1])}
    rows = Ragged.of(None, dates)
    return {
        ("rule", j, *owner): rows._replace(values=column) for j, column in enumerate(rules.T.copy())
    }
