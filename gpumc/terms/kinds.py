"""What a field may hold. A kind checks a value and returns it in one normal form."""

from __future__ import annotations

import difflib
import itertools
import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpumc import limits
from gpumc.errors import InputError

SAME_DATE = 1e-9  # years; closer dates are one date


def shown(value: Any) -> str:
    """A value as an error message quotes it."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    if isinstance(value, int) and value.bit_length() > 256:
        return "a huge number"
    short = reprlib.Repr()
    short.maxstring = 60
    return short.repr(value)


def suggestion(word: Any, known: Iterable[str]) -> str:
    names = list(known)
    close = difflib.get_close_matches(str(word)[:100].lower(), names, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"


def is_list(value: Any) -> bool:
    if type(value) in (float, int, str):
        return False
    sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    return sized and not isinstance(value, str | bytes | Mapping | set | frozenset)


def items(name: str, value: Any, most: int, example: str = "[1, 2]") -> list[Any]:
    if not is_list(value):
        raise InputError(f"{name} must be a list such as {example}, got {shown(value)}")
    if len(value) > most:
        raise InputError(f"{name} must have at most {most:,} entries, got {len(value):,}")
    return list(value)


class Kind:
    """The base accepts any value, and treats its numbers as data."""

    dated = False  # whether a book may write it with calendar dates
    textual = False  # whether a book's cell is kept as text
    low, high = -math.inf, math.inf
    unusual = math.inf  # a size above this may be a percentage written as a number

    def check(self, name: str, value: Any) -> Any:
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            return Number().check(name, value)
        return Listed(self).check(name, value) if is_list(value) else value

    def _inherit(self, other: Kind, *facts: str) -> None:
        for fact in facts:
            object.__setattr__(self, fact, getattr(other, fact))


@dataclass(frozen=True)
class Number(Kind):
    low: float = -math.inf
    high: float = math.inf
    strict: bool = False  # whether `low` itself is refused
    dated: bool = False
    unusual: float = math.inf

    def check(self, name: str, value: Any) -> float:
        if type(value) is not float:
            if isinstance(value, bool | np.bool_ | str) or not hasattr(value, "__float__"):
                raise InputError(f"{name} must be a number, got {shown(value)}")
            if is_list(value):
                raise InputError(f"{name} must be one number, got {shown(value)}")
            try:
                value = float(value)
            except (OverflowError, TypeError, ValueError):
                raise InputError(f"{name} must be a finite number, got {shown(value)}") from None
        if self.low < value < self.high:
            return float(value)
        if not math.isfinite(value):
            rule = "be a finite number"
        elif value == self.high or (value == self.low and not self.strict):
            return float(value) + 0.0
        elif self.low == 0 and value <= 0:
            rule = "be positive" if self.strict else "not be negative"
        else:
            rule = f"lie in {'(' if self.strict else '['}{self.low:g}, {self.high:g}]"
        raise InputError(f"{name} must {rule}{' (years)' * self.dated}, got {shown(value)}")


@dataclass(frozen=True)
class Whole(Kind):
    low: float = -(2**63)
    high: float = 2**63

    def check(self, name: str, value: Any) -> int:
        if type(value) is not int:
            whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
            if not whole and not (isinstance(value, float) and value.is_integer()):
                raise InputError(f"{name} must be a whole number, got {shown(value)}")
            value = int(value)
        if value < self.low:
            raise InputError(f"{name} must be at least {self.low:,}, got {shown(value)}")
        if value > self.high:
            raise InputError(f"{name} must be at most {self.high:,}, got {shown(value)}")
        return int(value)


@dataclass(frozen=True)
class Choice(Kind):
    """One of some fixed values, or else a value of another kind."""

    options: tuple[Any, ...]
    otherwise: Kind | None = None

    def __post_init__(self) -> None:
        self._inherit(self.otherwise or Kind(), "dated", "textual", "low", "high")

    def check(self, name: str, value: Any) -> Any:
        for option in self.options:
            if isinstance(value, type(option)) and value == option:
                return option
        listed = " or ".join(repr(option) for option in self.options if option is not None)
        if self.otherwise is None:
            raise InputError(f"{name} must be {listed}, got {shown(value)}")
        try:
            return self.otherwise.check(name, value)
        except InputError as error:
            if listed and isinstance(value, str):
                raise InputError(f"{error}; the only word that it takes is {listed}") from None
            raise


class Side(Choice):
    """Call or put, which reaches a kernel as a number."""


class Text(Kind):
    textual = True

    def check(self, name: str, value: Any) -> str:
        if not isinstance(value, str):
            raise InputError(f"{name} must be text, got {shown(value)}")
        return value


class Function(Kind):
    def check(self, name: str, value: Any) -> Any:
        if not callable(value):
            raise InputError(f"{name} must be a Python function, got {shown(value)}")
        return value


@dataclass(frozen=True)
class Listed(Kind):
    item: Kind
    most: int = limits.TERMS
    or_one: bool = False  # whether one item may stand for them all

    def __post_init__(self) -> None:
        self._inherit(self.item, "dated", "low", "high")

    def check(self, name: str, value: Any) -> Any:
        if self.or_one and not is_list(value):
            return self.item.check(name, value)
        entries = items(name, value, self.most)
        return tuple(self.item.check(f"{name}[{i}]", entry) for i, entry in enumerate(entries))


YEARS = Number(0, limits.YEARS, dated=True)


def increasing(name: str, times: Iterable[float]) -> None:
    for earlier, later in itertools.pairwise(times):
        if later - earlier <= SAME_DATE:
            raise InputError(
                f"{name} must increase, got {shown(later)} after {shown(earlier)}; "
                "sort them and give each once"
            )


@dataclass(frozen=True)
class Dates(Kind):
    """A schedule: a count of equal steps, a list of times, or "continuous"."""

    continuous: bool = True
    dated = True

    def check(self, name: str, value: Any) -> int | tuple[float, ...] | str:
        if is_list(value):
            times = items(name, value, limits.STEPS)
            if not all(type(t) is float and 0 <= t <= limits.YEARS for t in times):
                times = [YEARS.check(f"{name}[{i}]", t) for i, t in enumerate(times)]
            increasing(name, times)
            return tuple(times)
        if self.continuous and isinstance(value, str) and value == "continuous":
            return "continuous"
        if isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer()):
            return Whole(1, limits.STEPS).check(name, value)
        forms = "a count, a list of times such as [0.5, 1]" + ", or 'continuous'" * self.continuous
        raise InputError(f"{name} must be {forms}, got {shown(value)}")


@dataclass(frozen=True)
class Pairs(Kind):
    """[time, value] pairs in order of time."""

    item: Number
    dated = True

    def check(self, name: str, value: Any) -> tuple[tuple[float, float], ...]:
        pairs = []
        for i, pair in enumerate(items(name, value, limits.KNOTS, "[[0.5, 0.02], [1, 0.03]]")):
            if not is_list(pair) or len(pair) != 2:
                raise InputError(f"{name}[{i}] must be a [time, value] pair, got {shown(pair)}")
            time, amount = pair
            label = f"{name}[{i}]"
            pairs.append(
                (YEARS.check(f"the time of {label}", time), self.item.check(label, amount))
            )
        increasing(f"the times of {name}", (time for time, _ in pairs))
        return tuple(pairs)


@dataclass(frozen=True)
class Table(Kind):
    """An array that a kernel reads by index. Its size is data."""

    item: Number
    axes: int | None = None

    def __post_init__(self) -> None:
        self._inherit(self.item, "dated", "unusual")

    def check(self, name: str, value: Any) -> Any:
        rows = items(name, value, limits.GRID_CELLS)
        if sum(len(row) if is_list(row) else 1 for row in rows) > limits.GRID_CELLS:
            raise InputError(f"{name} must have at most {limits.GRID_CELLS:,} cells")
        try:
            array = np.array(rows)
        except ValueError:
            raise InputError(f"the rows of {name} must have one length") from None
        if (
            array.dtype.kind not in "iuf"
            or not array.size
            or array.ndim != (self.axes or array.ndim)
        ):
            form = "a matrix" if self.axes == 2 else "a list"
            raise InputError(f"{name} must be {form} of numbers, got {shown(value)}")
        for place in (array.argmin(), array.argmax()):
            index = "".join(f"[{i}]" for i in np.unravel_index(place, array.shape))
            self.item.check(name + index, array.flat[place])
        array = array.astype(float)
        array.flags.writeable = False
        return array
