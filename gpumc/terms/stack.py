"""Products or models of one structure, held as columns, and the rules that join their fields."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from gpumc.arrays import Indices, Mask, some, split_by
from gpumc.errors import InputError
from gpumc.terms import columns
from gpumc.terms.columns import Column
from gpumc.terms.record import Record, checked_defaults, fields, per_class
from gpumc.terms.resolving import frozen, in_years, waits_for_today

# Which trades are at fault, as a mask or one truth for all, and the message for one of them.
Faults: TypeAlias = Iterator[tuple[Any, str | Callable[[int], str]]]
ORIGIN = "_origin"  # the attribute in which a calibrated model keeps what it was fitted to
Kept = TypeVar("Kept", bound="Terms")
Rule = TypeVar("Rule", bound=Callable[..., Faults])


def rule(method: Rule) -> Rule:
    """Marks a method that yields `Faults`. Its `self` holds columns in place of values."""
    method.is_rule = True  # type: ignore[attr-defined]
    return method


@per_class
def _rules(cls: type[Any]) -> list[Callable[..., Faults]]:
    members = (pair for base in reversed(cls.__mro__) for pair in vars(base).items())
    names = dict.fromkeys(name for name, member in members if hasattr(member, "is_rule"))
    return [getattr(cls, name) for name in names]


@per_class
def is_built_in(cls: type[Any]) -> bool:
    """Whether the class is gpumc's own, so that it holds no code of the user's."""
    return cls.__module__.startswith("gpumc.")


class UnlikeRowsError(Exception):
    """The trades of a stack differ in structure after all. Those of one label are alike."""

    def __init__(self, labels: Indices | Mask) -> None:
        self.labels = labels


class Stack:
    """`size` records of one class and one structure: a column for each field."""

    __slots__ = ("cls", "columns", "derived", "size", "structure")

    def __init__(self, cls: type[Any], size: int, found: Mapping[str, Column]) -> None:
        self.cls, self.size, self.columns = cls, size, found
        self.derived: dict[Hashable, Any] = {}  # what has been worked out from the columns
        self.structure: Hashable = (cls, *map(columns.structure_of, found.values()))

    def take(self, rows: Indices) -> Stack:
        taken = {name: columns.take(column, rows) for name, column in self.columns.items()}
        return Stack(self.cls, len(rows), taken)

    def view(self, values: Mapping[str, Any] | None = None) -> Any:
        """An unchecked object of the class, whose fields are the columns or the given values."""
        twin = object.__new__(self.cls)
        twin.__dict__.update(self.columns if values is None else values)
        return twin

    def values(self, row: int) -> dict[str, Any]:
        """The fields of one trade, as its class holds them."""
        return {
            name: kind.check(name, columns.value_of(self.columns[name], row))
            for name, (kind, _) in fields(self.cls).items()
        }

    def invalid_values(self) -> dict[int, str]:
        """The error of each trade that has a number out of its field's range."""
        doubtful, found = np.zeros(self.size, bool), {}
        for name, (kind, _) in fields(self.cls).items():
            doubtful |= kind.doubts(self.columns[name])
        for row in np.flatnonzero(doubtful).tolist():
            try:
                self.values(row)
            except InputError as error:
                found[row] = str(error)
        return found

    def faults(self) -> dict[int, str]:
        """The first rule that each trade breaks, for those that break one."""
        found: dict[int, str] = {}
        view = self.view()
        for each in _rules(self.cls):
            for broken, message in each(view):
                if broken is False or not some(broken):
                    continue
                for row in np.flatnonzero(np.broadcast_to(broken, self.size)).tolist():
                    if row not in found:
                        found[row] = message if isinstance(message, str) else message(row)
                if len(found) == self.size:
                    return found
        return found


class Terms(Record):
    """The base of products and models, whose rules check many trades at once."""

    __slots__ = ("_dated", "_origin", "_stack")

    def _kept_for_later(self, name: str, value: Any, error: InputError) -> Any:
        """Dates and tenors stay as they are given, and the rules wait until today is known."""
        if not waits_for_today(name, value, fields(type(self))[name].kind):
            raise error
        object.__setattr__(self, "_dated", True)
        return frozen(value)

    def _validate(self) -> None:
        if hasattr(self, "_dated"):
            return
        if faults := stack_of(self).faults():
            raise InputError(faults[0])
        self.check()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | ({ORIGIN: getattr(self, ORIGIN)} if hasattr(self, ORIGIN) else {})

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        """A pickle of an earlier release lacks the fields that were added since."""
        self.__dict__.update({**checked_defaults(type(self)), **state})
        if ORIGIN in state:
            object.__setattr__(self, ORIGIN, self.__dict__.pop(ORIGIN))
        if any(waits_for_today(n, state.get(n), f.kind) for n, f in fields(type(self)).items()):
            object.__setattr__(self, "_dated", True)


def on_the_day(record: Kept, today: datetime.date | None) -> Kept:
    """The record with years from today in place of its dates and tenors."""
    if not hasattr(record, "_dated"):
        return record
    known, given = fields(type(record)).items(), vars(record)
    found = {n: in_years(n, given[n], f.kind, today) for n, f in known}
    return type(record)(**found)


def stack_of(record: Terms, today: datetime.date | None = None) -> Stack:
    """The record as a stack of one. A user's class may change its fields, so it is not cached."""
    stack: Stack | None = getattr(record, "_stack", None)
    if stack is None:
        record = on_the_day(record, today)
        cls, state = type(record), record.__dict__
        stack = Stack(cls, 1, {n: kind.column(state[n]) for n, (kind, _) in fields(cls).items()})
        if is_built_in(cls):
            object.__setattr__(record, "_stack", stack)
    return stack


def labels_of(structures: Iterable[Hashable]) -> Indices:
    """A number for each structure, which equal ones share."""
    seen: dict[Hashable, int] = {}
    return np.array([seen.setdefault(structure, len(seen)) for structure in structures])


def made_by_their_class(
    *stacks: Stack, unchecked: bool = False
) -> tuple[list[tuple[Indices, list[Stack]]], dict[int, str]]:
    """Checks stacks of the same trades as their classes' constructors would.

    It gives the trades that pass, in groups of one structure, and the error of each that fails.
    The values of single fields are looked at only if they are `unchecked`.
    """
    errors: dict[int, str] = {}
    made: list[dict[int, Stack]] = [{} for _ in stacks]
    for stack, records in zip(stacks, made, strict=True):
        errors = (stack.invalid_values() if unchecked else {}) | errors
        errors = stack.faults() | errors
        for row in range(stack.size if _runs_user_code(stack.cls) else 0):
            try:
                if row not in errors:
                    records[row] = stack_of(stack.cls(**stack.values(row)))
            except InputError as error:
                errors[row] = str(error)
    sound = np.delete(np.arange(stacks[0].size), list(errors))
    labels = [labels_of(each[row].structure for row in sound.tolist()) for each in made if each]
    groups: list[tuple[Indices, list[Stack]]] = []
    for alike in split_by(0 * sound, *labels):
        rows, pairs = sound[alike], zip(stacks, made, strict=True)
        found = [
            _joined([each[r] for r in rows.tolist()]) if each else s.take(rows) for s, each in pairs
        ]
        groups.append((rows, found))
    return groups, errors


@per_class
def _runs_user_code(cls: type[Any]) -> bool:
    """Whether making an object can do more than check its fields and apply its rules."""
    hooks = "check", "__init__", "__post_init__"
    return any(getattr(cls, name) is not getattr(Terms, name) for name in hooks)


def _joined(stacks: Sequence[Stack]) -> Stack:
    first = stacks[0]
    found = {name: columns.joined([s.columns[name] for s in stacks]) for name in first.columns}
    return Stack(first.cls, len(stacks), found)
