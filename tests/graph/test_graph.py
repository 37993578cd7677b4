import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpumc as gm
from gpumc.graph.node import ONE, leaf
from gpumc.graph.traversal import differentiate, evaluate, ordered

X = leaf("draw", 0)
UNARY = [
    (gm.sin, math.sin),
    (gm.cos, math.cos),
    (lambda a: gm.exp(-a * a), lambda a: math.exp(-a * a)),
    (lambda a: gm.log(2 + a**2), lambda a: math.log(2 + a**2)),
    (lambda a: gm.sqrt(1 + a * a), lambda a: math.hypot(1, a)),
    (lambda a: a / (2 + gm.cos(a)), lambda a: a / (2 + math.cos(a))),
    (lambda a: (1 + a * a) ** -0.3, lambda a: (1 + a * a) ** -0.3),
    (gm.normal_cdf, lambda a: 0.5 * math.erfc(-a / math.sqrt(2))),
]


def value(node, x):
    return evaluate(ordered([node]), lambda _: np.float64(x))[node]


@given(st.lists(st.sampled_from(UNARY), min_size=1, max_size=5), st.floats(-2, 2))
def test_value_and_derivative_match_python(chain, x):
    def through(which, argument):
        result = argument
        for pair in chain:
            result = pair[which](result) * 0.7 - 0.2 * argument
        return result

    node = through(0, X)
    slope = (through(1, x + 1e-6) - through(1, x - 1e-6)) / 2e-6
    assert value(node, x) == pytest.approx(through(1, x), abs=1e-12)
    assert value(differentiate([node], {X: ONE})[0], x) == pytest.approx(slope, abs=1e-7)


def test_equal_expressions_are_one_object():
    assert gm.exp(X * 2) + 1 is gm.exp(X * 2) + 1


def test_where_leaks_no_nan_from_the_branch_not_taken():
    node = gm.where(X > 0, gm.sqrt(X) * gm.log(X), 3 * X)
    assert value(node, -1) == -3
    assert value(differentiate([node], {X: ONE})[0], -1) == 3


def test_a_nan_that_decides_a_condition_is_kept():
    assert math.isnan(value(gm.where(gm.log(X) > 0, 1, 0), -1))
