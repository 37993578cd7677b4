"""From a field's annotation to its kind, and the annotations that products and models share."""

import collections.abc
import types
import typing
from collections.abc import Sequence
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np

from gpumc.terms.columns import Continuous
from gpumc.terms.kinds import (
    TIMES,
    Choice,
    Function,
    Kind,
    Listed,
    Number,
    Side,
    Text,
    Whole,
)
from gpumc.terms.series import Dates, Table

Positive: TypeAlias = Annotated[float, Number(0, strict=True)]
NonNegative: TypeAlias = Annotated[float, Number(0)]
Time: TypeAlias = Annotated[float, TIMES]
Schedule: TypeAlias = Annotated[int | Sequence[float] | Literal["continuous"] | Continuous, Dates()]
DiscreteSchedule: TypeAlias = Annotated[int | Sequence[float], Dates(continuous=False)]
OptionType: TypeAlias = Annotated[Literal["call", "put"], Side(("call", "put"))]

_PLAIN: dict[Any, Kind] = {
    float: Number(),
    int: Whole(),
    str: Text(),
    bool: Choice((True, False)),
    type(None): Choice((None,)),
    np.ndarray: Table(Number()),
    collections.abc.Callable: Function(),
}


def kind_of(annotation: Any) -> Kind:
    """The kind that checks a field of this annotation."""
    origin, arguments = typing.get_origin(annotation) or annotation, typing.get_args(annotation)
    if origin is Annotated:
        kinds = [extra for extra in arguments[1:] if isinstance(extra, Kind)]
        return kinds[-1] if kinds else kind_of(arguments[0])
    if origin is Literal:
        return Choice(arguments)
    if origin in (typing.Union, types.UnionType):
        kinds = [kind_of(argument) for argument in arguments]
        options = [o for kind in kinds if type(kind) is Choice for o in kind.options]
        others = [kind for kind in kinds if type(kind) is not Choice]
        return Choice(tuple(options), Kind() if len(others) > 1 else next(iter(others), None))
    if origin in (list, tuple, Sequence):
        return Listed(kind_of(arguments[0]) if arguments else Kind())
    return _PLAIN.get(origin, Kind())


def core(kind: Kind) -> Kind:
    """The kind without its alternatives such as None."""
    return kind.otherwise if isinstance(kind, Choice) and kind.otherwise else kind
