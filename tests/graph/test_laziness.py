import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpumc.codegen.emitting import Emitter
from gpumc.codegen.laziness import only_when_used
from gpumc.graph.functions import exp, where
from gpumc.graph.node import leaf
from gpumc.graph.traversal import evaluate, ordered

X, FIRST, SECOND = leaf("state", "x"), leaf("column", "first"), leaf("column", "second")
FLAGS = FIRST > 0, SECOND > 0
FORMS = (
    lambda a, b, flag: exp(-abs(a)),
    lambda a, b, flag: a + b,
    lambda a, b, flag: where(flag, a, b),
    lambda a, b, flag: where(flag & (a > 0.5), X, b),
    lambda a, b, flag: where(flag | (a > 0.5), b, X),
)
GRID = dict(zip((X, FIRST, SECOND), np.meshgrid([-1, 0.1, 2], [0, 1], [0, 1]), strict=True))


@given(st.lists(st.tuples(st.sampled_from(FORMS), *[st.integers(0, 3)] * 3), max_size=12))
def test_no_value_changes(moves):
    nodes = [X, exp(X)]
    for form, a, b, flag in moves:
        nodes.append(form(nodes[~a % len(nodes)], nodes[~b % len(nodes)], FLAGS[flag % 2]))
    before, after = nodes[-2:], only_when_used(nodes[-2:])
    values = evaluate(ordered([*before, *after]), GRID.get)
    for old, new in zip(before, after, strict=True):
        assert (values[old] == values[new]).all()


def test_a_value_that_two_choices_need_on_the_same_dates_is_skipped_on_the_others():
    dear = exp(X)
    roots = [where(FLAGS[0], dear, X), where(FLAGS[0] & (dear > 2), 1, X)]
    for nodes, skipped in ((roots, False), (only_when_used(roots), True)):
        ops = [each.op for each in Emitter({X: 0}).block(nodes).instructions]
        assert (ops[ops.index("exp") - 1] == "if") == skipped
