"""The immutable, interned expression node."""

from __future__ import annotations

import math
import numbers
import threading
import weakref
from collections.abc import Hashable
from typing import Any, NoReturn, TypeAlias

import numpy as np

from gpumc.graph.mistakes import mistake
from gpumc.graph.operations import CHOICES, OPERATIONS, OVER_DATES

# What a node varies with. One that varies with no path is hoisted to the host.
TRADE, DATE, PATH = 1, 2, 4
_LEAVES = {
    "const": 0,
    "truth": 0,
    "term": TRADE,
    "grids": TRADE,
    "column": DATE,
    "state": PATH,
    "draw": PATH,
    "replicate": PATH,
    "note": PATH,
}
_UFUNCS = {
    **{"add": "add", "subtract": "sub", "multiply": "mul", "divide": "div", "negative": "neg"},
    **{"absolute": "abs", "maximum": "max", "minimum": "min", "less": "lt", "less_equal": "le"},
    **{"equal": "eq", "logical_and": "and", "logical_or": "or", "logical_not": "not"},
    **{name: name for name in ("exp", "log", "sqrt", "sin", "cos", "floor")},
}
_interned: weakref.WeakValueDictionary[Hashable, Node] = weakref.WeakValueDictionary()
_lock = threading.Lock()


class Node:
    """A traced number or condition. Equal expressions are the same object.

    `==` builds a condition, so nodes are told apart with `is` and by hash, never with `in list`.
    """

    __slots__ = ("__weakref__", "args", "boolean", "key", "op", "varies")
    op: str
    args: tuple[Node, ...]
    key: Any
    varies: int
    boolean: bool

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<traced {self.op}>" if self.key is None else f"<traced {self.op} {self.key!r}>"

    def __add__(self, other: Real) -> Node:
        return make("add", self, other)

    def __radd__(self, other: Real) -> Node:
        return make("add", other, self)

    def __sub__(self, other: Real) -> Node:
        return make("sub", self, other)

    def __rsub__(self, other: Real) -> Node:
        return make("sub", other, self)

    def __mul__(self, other: Real) -> Node:
        return make("mul", self, other)

    def __rmul__(self, other: Real) -> Node:
        return make("mul", other, self)

    def __truediv__(self, other: Real) -> Node:
        return make("div", self, other)

    def __rtruediv__(self, other: Real) -> Node:
        return make("div", other, self)

    def __floordiv__(self, other: Real) -> Node:
        return make("floor", self / other)

    def __mod__(self, other: Real) -> Node:
        return self - self // other * other

    def __pow__(self, other: Real) -> Node:
        return _power(self, as_node(other))

    def __rpow__(self, other: Real) -> Node:
        return _power(as_node(other), self)

    def __neg__(self) -> Node:
        return make("neg", self)

    def __pos__(self) -> Node:
        return self

    def __abs__(self) -> Node:
        return make("abs", self)

    def __lt__(self, other: Real) -> Node:
        return make("lt", self, other)

    def __le__(self, other: Real) -> Node:
        return make("le", self, other)

    def __gt__(self, other: Real) -> Node:
        return make("lt", other, self)

    def __ge__(self, other: Real) -> Node:
        return make("le", other, self)

    def __eq__(self, other: Any) -> Any:
        return make("eq", self, other) if isinstance(other, Node | numbers.Real) else False

    def __ne__(self, other: Any) -> Any:
        return ~make("eq", self, other) if isinstance(other, Node | numbers.Real) else True

    def __and__(self, other: Real) -> Node:
        return make("and", self, other)

    def __or__(self, other: Real) -> Node:
        return make("or", self, other)

    __rand__, __ror__ = __and__, __or__

    def __invert__(self) -> Node:
        return make("not", self)

    def __bool__(self) -> bool:
        if not self.varies:
            return bool(self.key)
        raise mistake(
            "Python cannot branch on a traced value (if, and, or, not, max, min, sorted, "
            "a < x < b)",
            "Write gm.where(condition, if_true, if_false), join conditions as (a < x) & (x < b) "
            "with & | ~, and use gm.maximum, gm.minimum and gm.sort.",
        )

    def __float__(self) -> float:
        if not self.varies:
            return float(self.key)
        raise mistake(
            "a traced value has no Python number yet",
            "Use gm.exp, gm.log, gm.sqrt and gm.floor in place of the math module.",
        )

    def __index__(self) -> NoReturn:
        raise mistake(
            "a traced value cannot count a loop or index a Python list",
            "Loop over path.spots or over a list of terms; index only a list that is a term or a "
            "state, as in self.levels[path.index] or path.seen[path.index].",
        )

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Node:
        name = ufunc.__name__
        if method == "__call__" and not options:
            if name in _UFUNCS:
                return make(_UFUNCS[name], *inputs)
            if name in ("greater", "greater_equal"):
                return make("lt" if name == "greater" else "le", *inputs[::-1])
            if name == "power":
                return _power(*map(as_node, inputs))
        raise mistake(f"numpy.{name} cannot be traced", "Build it from the functions of gpumc.")


Real: TypeAlias = Node | float


def _intern(op: str, args: tuple[Node, ...], key: Any, varies: int, boolean: bool) -> Node:
    identity = (op, key, *map(id, args))
    with _lock:
        node = _interned.get(identity)
        if node is None:
            node = _interned[identity] = Node()
            node.op, node.args, node.key, node.varies, node.boolean = op, args, key, varies, boolean
    return node


def leaf(kind: str, key: Hashable = None) -> Node:
    """An input of the graph, named by `key`."""
    return _intern(kind, (), key, _LEAVES[kind], kind == "truth")


def as_node(value: Any) -> Node:
    if isinstance(value, Node):
        return value
    if isinstance(value, bool | np.bool_):
        return leaf("truth", bool(value))
    if isinstance(value, float | int | numbers.Real):
        return leaf("const", float(value) if value == value else math.nan)
    raise mistake(
        f"expected one number or traced value, got {type(value).__name__}",
        "Work on one value at a time; for several assets, loop over path.spots.",
    )


ZERO, ONE, NAN, TRUE, FALSE = map(as_node, (0.0, 1.0, math.nan, True, False))


def as_number(value: Any) -> Node:
    """A condition counts as 1 or 0 in arithmetic."""
    node = as_node(value)
    return make("where", node, ONE, ZERO) if node.boolean else node


def as_condition(value: Any) -> Node:
    node = as_node(value)
    if not node.boolean:
        raise mistake(
            "expected a condition, got a number",
            "Compare it, as in x > 0, and bracket each comparison that & or | joins.",
        )
    return node


def make(op: str, *inputs: Any) -> Node:
    """The node for an operation, with constants folded and identities removed."""
    if op in ("and", "or", "not"):
        args = tuple(map(as_condition, inputs))
    elif op in CHOICES:
        args = (as_condition(inputs[0]), as_number(inputs[1]), as_number(inputs[2]))
    else:
        args = tuple(map(as_number, inputs))
    simpler = _simplify(op, args)
    if simpler is not None:
        return simpler
    varies = 0
    for arg in args:
        varies |= arg.varies
    operation = OPERATIONS[op]
    if not varies and op not in OVER_DATES:
        with np.errstate(all="ignore"):
            return as_node(np.asarray(operation.numpy(*(a.key for a in args))).item())
    return _intern(op, args, None, TRADE if op in OVER_DATES else varies, operation.boolean)


def _simplify(op: str, args: tuple[Node, ...]) -> Node | None:
    a, b = args[0], args[-1]
    if op in ("add", "sub") and b is ZERO:
        return a
    if op in ("add", "sub") and a is ZERO:
        return b if op == "add" else -b
    if op in ("mul", "div") and (b is ONE or (a is ZERO and b.varies)):
        return a
    if op == "mul" and (a is ONE or (b is ZERO and a.varies)):
        return b
    if op in CHOICES and (a is TRUE or args[1] is b):
        return args[1]
    if op in CHOICES and a is FALSE:
        return b
    if op in ("and", "or"):
        neutral = TRUE if op == "and" else FALSE
        for one, other in ((a, b), (b, a)):
            if not one.varies:
                return other if one is neutral else one
    if op in ("first", "last", "least") and not a.varies & DATE:
        return a
    if op == "total" and a is ZERO:
        return a
    if op == "log" and a.op == "exp":
        return a.args[0]
    if op == "log" and a.op == "mul" and a.args[1].op == "exp":
        return make("log", a.args[0]) + a.args[1].args[0]
    return None


def _power(base: Node, exponent: Node) -> Node:
    if not exponent.varies:
        n = float(exponent)
        if n == 0.5:
            return make("sqrt", base)
        if n.is_integer() and abs(n) <= 64:
            if n <= 0:
                return 1 / _power(base, as_node(-n)) if n else ONE
            half = _power(base, as_node(n // 2))
            return half * half * base if n % 2 else half * half
    size = make("exp", exponent * make("log", abs(base)))
    sign = make("piecewise", exponent % 1 == 0, 1 - 2 * (exponent % 2), NAN)
    at_zero = make("piecewise", exponent > 0, 0, make("piecewise", exponent == 0, 1, math.inf))
    return make("piecewise", base == 0, at_zero, make("piecewise", base < 0, sign * size, size))
