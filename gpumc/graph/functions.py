"""The mathematical functions that payoffs and models are written with."""

import functools
from collections.abc import Iterable

from gpumc.graph import special
from gpumc.graph.mistakes import mistake, user_wrote_out_the_arguments
from gpumc.graph.node import FALSE, NAN, PATH, Node, Real, as_condition, as_node, make
from gpumc.graph.traversal import ordered


def exp(x: Real) -> Node:
    """The exponential of a traced value.

    Args:
        x: A traced value or a number.

    >>> float(gm.exp(0))
    1.0
    """
    return make("exp", x)


def log(x: Real) -> Node:
    """The natural logarithm of a traced value.

    Args:
        x: A traced value or a number.

    >>> float(gm.log(1))
    0.0
    """
    return make("log", x)


def sqrt(x: Real) -> Node:
    """The square root of a traced value.

    Args:
        x: A traced value or a number.

    >>> float(gm.sqrt(9))
    3.0
    """
    return make("sqrt", x)


def sin(x: Real) -> Node:
    """The sine of a traced value.

    Args:
        x: An angle in radians.

    >>> float(gm.sin(0))
    0.0
    """
    return make("sin", x)


def cos(x: Real) -> Node:
    """The cosine of a traced value.

    Args:
        x: An angle in radians.

    >>> float(gm.cos(0))
    1.0
    """
    return make("cos", x)


def floor(x: Real) -> Node:
    """The largest whole number that is not above a traced value.

    Args:
        x: A traced value or a number.

    >>> float(gm.floor(2.7))
    2.0
    """
    return make("floor", x)


def normal_cdf(x: Real) -> Node:
    """The standard normal distribution function of a traced value.

    Args:
        x: A traced value or a number.

    >>> float(gm.normal_cdf(0))
    0.5
    """
    return make("normal_cdf", x)


def _fold(op: str, values: tuple[Real | Iterable[Real], ...]) -> Node:
    items = [x for value in values for x in (value if isinstance(value, Iterable) else [value])]
    return functools.reduce(functools.partial(make, op), map(as_node, items))


def maximum(*values: Real | Iterable[Real]) -> Node:
    """The largest of several values, or of a list such as `path.spots`. NaN is kept.

    Args:
        values: Traced values, numbers, or lists of them.

    >>> float(gm.maximum(3, [1, 4]))
    4.0
    """
    if len(values) == 1 and isinstance(values[0], Node) and user_wrote_out_the_arguments():
        raise _of_one_value("maximum")
    return _fold("max", values)


def minimum(*values: Real | Iterable[Real]) -> Node:
    """The smallest of several values, or of a list such as `path.spots`. NaN is kept.

    Args:
        values: Traced values, numbers, or lists of them.

    >>> float(gm.minimum(3, [1, 4]))
    1.0
    """
    if len(values) == 1 and isinstance(values[0], Node) and user_wrote_out_the_arguments():
        raise _of_one_value("minimum")
    return _fold("min", values)


def _of_one_value(name: str) -> Exception:
    return mistake(
        f"gm.{name} of one value is only that value",
        f"Give the other one, as in gm.{name}(x, 0), or for the {name} over some dates, write "
        f'path.{name}(x, over="schedule").',
    )


def sort(values: Iterable[Real], *, descending: bool = False) -> list[Node]:
    """Traced values in increasing order on each path, or in decreasing order.

    Args:
        values: Traced values, such as `path.spots`.
        descending: Whether the largest comes first.

    >>> [float(x) for x in gm.sort([3, 1, 2])]
    [1.0, 2.0, 3.0]
    """
    first, second = ("max", "min") if descending else ("min", "max")
    ranked: list[Node] = []
    for value in map(as_node, values):
        for i, kept in enumerate(ranked):
            ranked[i], value = make(first, kept, value), make(second, kept, value)
        ranked.append(value)
    return ranked


def rank(values: Iterable[Real], *, descending: bool = False) -> list[Node]:
    """The place that each value has on each path in `sort`, from 0. Of equal values, the earlier
    comes first.

    Args:
        values: Traced values, such as `path.spots`.
        descending: Whether the largest has place 0.

    >>> [float(place) for place in gm.rank([3, 1, 2])]
    [2.0, 0.0, 1.0]
    """
    nodes = [-as_node(value) if descending else as_node(value) for value in values]
    return [
        sum(
            (where(b <= a if j < i else b < a, 1, 0) for j, b in enumerate(nodes) if j != i),
            as_node(0),
        )
        for i, a in enumerate(nodes)
    ]


def clip(x: Real, low: Real, high: Real) -> Node:
    """`x`, floored at `low` and capped at `high`.

    Args:
        x: A traced value or a number.
        low, high: The bounds.

    >>> float(gm.clip(5, 0, 2))
    2.0
    """
    return minimum(maximum(x, low), high)


def where(condition: Node | bool, if_true: Real, if_false: Real) -> Node:
    """`if_true` on the paths where `condition` holds, else `if_false`.

    A NaN in the branch that is not taken does no harm. One that decides the condition is kept.

    Args:
        condition: A comparison of traced values.
        if_true, if_false: Traced values or numbers.

    >>> float(gm.where(gm.sqrt(9) > 2, 10, 0))
    10.0
    """
    test, yes, no = as_condition(condition), as_node(if_true), as_node(if_false)
    if yes.boolean and no.boolean:
        return (test & yes) | (~test & no)
    return piecewise(_undecided(test), NAN, make("where", test, yes, no))


def _undecided(test: Node) -> Node:
    """Where a condition rests on a NaN that arose from a logarithm, a root, a quotient or an
    index out of range."""
    if not test.varies or not (test.varies & PATH or _holds_nan(test)):
        return FALSE
    if test.op == "not":
        return _undecided(test.args[0])
    a, b = test.args
    if test.op in ("and", "or"):
        open_a, open_b = _undecided(a), _undecided(b)
        if test.op == "or":
            a, b = ~a, ~b
        return (open_a & (open_b | b)) | (open_b & a)
    risky = any(n.op in ("log", "sqrt", "div") and n.varies & PATH for n in ordered([test]))
    return is_nan(a) | is_nan(b) if risky or _holds_nan(test) else FALSE


def _holds_nan(node: Node) -> bool:
    return any(each is NAN for each in ordered([node]))


def is_nan(x: Node) -> Node:
    return ~make("eq", x, x)


def piecewise(condition: Node | bool, if_true: Real, if_false: Real) -> Node:
    """A choice between two forms of one smooth function, which Greeks may see through."""
    return make("piecewise", condition, if_true, if_false)


def hold_constant(x: Real) -> Node:
    """`x`, held still under differentiation."""
    return make("hold_constant", x)


def exprel(x: Real) -> Node:
    """(exp(x) - 1) / x, without its cancellation near zero."""
    x = as_node(x)
    series = as_node(1.0)
    for k in range(11, 1, -1):
        series = 1 + x * series * (1 / k)
    return piecewise(abs(x) < 0.2, series, (exp(x) - 1) / x)


def mills(x: Real) -> Node:
    """The normal tail beyond x >= 0, over the density at x."""
    return make("mills", x)


def poisson_quantile(mean: Real, score: Real) -> Node:
    """The Poisson count at a normal score. The mean must be under 80."""
    return make("poisson", mean, score)


def gamma_variate(shape: Node, score: Node, second_score: Node) -> Node:
    """A gamma variate of unit scale from two normal scores, smooth in a shape that has no draws.

    G(a) = G(a + 1) U^(1/a), and the quantile of G(a + 1) is a short Chebyshev series in the score.
    """
    x = clip(score * (1 / special.GAMMA_REACH), -1, 1)
    terms = [make("gamma_series", shape + 1, k) for k in range(special.GAMMA_TERMS)]
    latest, earlier = as_node(0.0), as_node(0.0)
    for term in terms[:0:-1]:
        latest, earlier = term - earlier + 2 * x * latest, latest
    log_ratio = terms[0] - earlier + x * latest
    return (shape + 1) * exp(log_ratio + log(normal_cdf(second_score)) / shape)
