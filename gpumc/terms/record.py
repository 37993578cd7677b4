"""The base of every frozen, keyword-only class whose annotations validate it."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import sys
import typing
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

import numpy as np

from gpumc.errors import InputError
from gpumc.terms.annotations import kind_of
from gpumc.terms.kinds import Kind, suggestion

F = TypeVar("F", bound=Callable[..., Any])
REQUIRED = dataclasses.MISSING


class Field(NamedTuple):
    kind: Kind
    default: Any


def per_class(function: F) -> F:
    """Caches a function of classes, and keeps its signature."""
    return typing.cast(F, functools.lru_cache(4096)(function))


@per_class
def fields(cls: type[Any]) -> Mapping[str, Field]:
    """The fields of a class. One that a subclass redefines as a method or a constant is not one."""
    found: dict[str, Field] = {}
    for base in reversed(cls.__mro__):
        own = inspect.get_annotations(base)
        for name, value in vars(base).items():
            if name in found and name not in own:
                if callable(value) or isinstance(value, property):
                    del found[name]
                else:
                    found[name] = found[name]._replace(default=value)
        for name, annotation in own.items():
            hint = _resolved(base, name, annotation)
            if (typing.get_origin(hint) or hint) is ClassVar:
                found.pop(name, None)
            else:
                field = base.__dataclass_fields__[name]  # type: ignore[attr-defined]
                factory = field.default_factory
                default = field.default if factory is REQUIRED else factory()
                kind = kind_of(hint)
                if (
                    default is None
                    and name not in vars(base)
                    and None not in getattr(kind, "options", ())
                ):
                    default = REQUIRED  # the None belongs to a base's field of the same name
                found[name] = Field(kind, default)
    return found


@per_class
def checked_defaults(cls: type[Any]) -> Mapping[str, Any]:
    """The default of each optional field, in its normal form."""
    return {
        n: f.kind.check(n, f.default) for n, f in fields(cls).items() if f.default is not REQUIRED
    }


def _resolved(cls: type[Any], name: str, annotation: Any) -> Any:
    holder = type("Holder", (), {"__annotations__": {name: annotation}})
    scope = {"gm": sys.modules["gpumc"], **getattr(sys.modules.get(cls.__module__), "__dict__", {})}
    try:
        return typing.get_type_hints(holder, {}, scope, include_extras=True)[name]
    except NameError as error:
        raise InputError(
            f"the annotation of {cls.__name__}.{name} cannot be read ({error}); "
            "import its names at the top of the module"
        ) from None


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Record:
    """A subclass is a frozen dataclass. `check` tests what no single field can."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _title: ClassVar[str] = ""  # in messages, if not the name of the class

    def __init_subclass__(cls) -> None:
        documented = cls.__doc__
        dataclasses.dataclass(cls, init=False, repr=False, eq=False, frozen=True, kw_only=True)
        del cls.__setattr__, cls.__delattr__  # so that a user's own @dataclass does no harm
        cls.__doc__ = documented

    def __init__(self, /, *positional: Any, **values: Any) -> None:
        known, title = fields(type(self)), self._title or type(self).__name__
        if positional:
            example = ", ".join(f"{n}=..." for n, f in known.items() if f.default is REQUIRED)
            raise InputError(f"{title} takes keywords only: write {title}({example})")
        if not values.keys() <= known.keys():
            name = next(name for name in values if name not in known)
            raise InputError(f"{name} is unknown to {title}; {suggestion(name, known)}")
        state = self.__dict__
        state.update(checked_defaults(type(self)))
        for name, (kind, _) in known.items():
            if name in values:
                try:
                    state[name] = kind.check(name, values[name])
                except InputError as error:
                    state[name] = self._kept_for_later(name, values[name], error)
            elif name not in state:
                raise InputError(f"{name} is missing; {title} needs it")
        self._validate()

    def __post_init__(self) -> None:
        Record.__init__(self, **self.__dict__)

    def _kept_for_later(self, name: str, value: Any, error: InputError) -> Any:
        """A value that cannot be checked yet, if that is why it failed."""
        raise error

    def _validate(self) -> None:
        self.check()

    def check(self) -> None:
        """Raises `InputError` if the fields do not fit together."""

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(
            f"{type(self).__name__} is frozen; copy it with dataclasses.replace(it, {name}=...), "
            f"and keep a path's state on the path: path.{name} = ..."
        )

    def _values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in fields(type(self))}

    def _identity(self) -> tuple[Any, ...]:
        return type(self), *map(hashable, self._values().values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Record) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self._values().items() if _is_set(value))
        return f"{type(self).__name__}({', '.join(given)})"

    class _Signature:
        def __get__(self, instance: Any, owner: type[Any]) -> inspect.Signature:
            parameter, empty = inspect.Parameter, inspect.Parameter.empty
            return inspect.Signature(
                [
                    parameter(n, parameter.KEYWORD_ONLY, default=empty if d is REQUIRED else d)
                    for n, (_, d) in fields(owner).items()
                ]
            )

    __signature__ = _Signature()


def hashable(value: Any) -> Any:
    """A field's value, with the bytes of each array in its place."""
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    nested = type(value) is tuple and value and isinstance(value[0], np.ndarray)
    return tuple(map(hashable, value)) if nested else value


def _is_set(value: Any) -> bool:
    return value is not None and not (type(value) is tuple and not value)
