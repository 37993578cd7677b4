"""What a field may hold. A kind checks a value and returns it in one normal form.

A book hands it whole columns of numbers. The same predicate then decides, and `check` is called
only on the cells that fail it, to word their errors.
"""

from __future__ import annotations

import difflib
import functools
import math
import numbers
import operator
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from gpumc import limits
from gpumc.arrays import Floats, Mask
from gpumc.errors import InputError
from gpumc.terms.columns import Column, Knots, Sides, Tables

SAME_DATE = 1e-9  # years; closer dates are one date
Accepted: TypeAlias = tuple[Mask, Column]  # which cells are valid, and the column of all of them
_NOT_NUMBERS = bool, np.bool_, str, np.timedelta64, np.datetime64


def shown(value: Any) -> str:
    """A value as an error message quotes it."""
    if isinstance(value, np.generic) and not isinstance(value, np.timedelta64 | np.datetime64):
        value = value.item()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    if isinstance(value, int) and value.bit_length() > 256:
        return "a huge number"
    short = reprlib.Repr()
    short.maxstring = 60
    return short.repr(value)


def suggestion(word: Any, known: Iterable[str]) -> str:
    """The repair for an unknown word: the nearest of those `known`, or else all of them."""
    names = list(known)
    close = difflib.get_close_matches(str(word)[:100].lower(), names, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"


def is_list(value: Any) -> bool:
    """Whether a value is a sequence or an array, as opposed to text, a mapping or one number."""
    if type(value) in (float, int, str):
        return False
    sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    return sized and not isinstance(value, str | bytes | Mapping | set | frozenset)


def items(name: str, value: Any, most: int, example: str = "[1, 2]") -> list[Any]:
    """The entries of a field that must be a list of at most `most`."""
    if not is_list(value):
        raise InputError(f"{name} must be a list such as {example}, got {shown(value)}")
    if len(value) > most:
        raise InputError(f"{name} must have at most {most:,} entries, got {len(value):,}")
    return list(value.to_numpy() if hasattr(value, "columns") else value)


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

    def column(self, value: Any) -> Column:
        """A column of one, from a value in its normal form."""
        if type(value) is float:
            return np.array([value])
        return tuple(map(self.column, value)) if type(value) is tuple else value

    def accepted(self, cells: Floats) -> Accepted | None:
        """Checks cells of one shape, [trade, ...]. None leaves each of them to `check`."""
        return None

    def doubts(self, column: Column) -> Any:
        """Which trades of a column may have been moved out of range, for `check` to decide."""
        if type(column) is tuple:
            return functools.reduce(operator.or_, map(self.doubts, column), False)
        if isinstance(column, Knots | Tables):
            extremes = (column.values.reduce(pick, 0) for pick in (np.fmin, np.fmax))
            return self.doubts(tuple(extremes))
        if type(column) is not np.ndarray:
            return False
        found = self.accepted(column)
        return ~(found[0] if found else (column > self.low) & (column < self.high))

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
    whole: bool = False  # a count that is data, where an `int` would select a kernel

    def accepts(self, x: Any) -> Any:
        """For one number or an array of them."""
        above = x > self.low if self.strict else x >= self.low
        inside = above & (x <= self.high) & (abs(x) < math.inf)
        return inside & (np.floor(x) == x) if self.whole else inside

    def accepted(self, cells: Floats) -> Accepted | None:
        return (self.accepts(cells), cells + 0.0) if cells.ndim == 1 else None

    def check(self, name: str, value: Any) -> float:
        if type(value) is not float:
            if is_list(value):
                raise InputError(
                    f"{name} must be one number, got {shown(value)}; to price many trades, give "
                    "gm.price_book a dict of columns"
                )
            if isinstance(value, _NOT_NUMBERS) or not hasattr(value, "__float__"):
                years = "; a time is years from today, a date, or a tenor such as 6M"
                raise InputError(f"{name} must be a number, got {shown(value)}{years * self.dated}")
            try:
                value = float(value)
            except (OverflowError, TypeError, ValueError):
                raise InputError(f"{name} must be a finite number, got {shown(value)}") from None
        if self.accepts(value):
            return float(value) + 0.0
        if not math.isfinite(value):
            rule = "be a finite number"
        elif self.whole and value % 1:
            rule = "be a whole number"
        elif self.low == 0 and value <= 0:
            rule = "be positive" if self.strict else "not be negative"
        else:
            rule = f"lie in {'(' if self.strict else '['}{self.low:g}, {self.high:g}]"
        raise InputError(f"{name} must {rule}{' (years)' * self.dated}, got {shown(value)}")


@dataclass(frozen=True)
class Whole(Kind):
    low: float = -(2**63)
    high: float = 2**63

    def accepts(self, x: Any) -> Any:
        """For one integer or an array of numbers."""
        return (x >= self.low) & (x <= self.high) & (x // 1 == x)

    def check(self, name: str, value: Any) -> int:
        if type(value) is not int:
            whole = isinstance(value, numbers.Integral) and not isinstance(value, _NOT_NUMBERS)
            if not whole and not (isinstance(value, float) and value.is_integer()):
                raise InputError(f"{name} must be a whole number, got {shown(value)}")
            value = int(value)
        if self.accepts(value):
            return int(value)
        rule = f"least {self.low:,}" if value < self.low else f"most {self.high:,}"
        raise InputError(f"{name} must be at {rule}, got {shown(value)}")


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

    def column(self, value: Any) -> Column:
        fixed = any(value is option for option in self.options) and type(value) is not float
        return value if fixed else (self.otherwise or Kind()).column(value)

    def doubts(self, column: Column) -> Any:
        other = self.otherwise and isinstance(column, tuple | np.ndarray)
        return self.otherwise.doubts(column) if self.otherwise and other else False

    def accepted(self, cells: Floats) -> Accepted | None:
        words_only = all(option is None or isinstance(option, str) for option in self.options)
        return self.otherwise.accepted(cells) if self.otherwise and words_only else None


class Side(Choice):
    """Call or put, which reaches a kernel as a number."""

    def column(self, value: Any) -> Column:
        return Sides(np.array([1.0 if value == "call" else -1.0]))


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
        self._inherit(self.item, "dated", "low", "high", "unusual")

    def check(self, name: str, value: Any) -> Any:
        if self.or_one and not is_list(value):
            return self.item.check(name, value)
        entries = items(name, value, self.most)
        return tuple(self.item.check(f"{name}[{i}]", entry) for i, entry in enumerate(entries))

    def column(self, value: Any) -> Column:
        many = type(value) is tuple
        return tuple(map(self.item.column, value)) if many else self.item.column(value)

    def accepted(self, cells: Floats) -> Accepted | None:
        if cells.ndim == 1:
            return self.item.accepted(cells) if self.or_one else None
        if not 0 < cells.shape[1] <= self.most:
            return None
        entries = [found for part in cells.swapaxes(0, 1) if (found := self.item.accepted(part))]
        if not entries:
            return None
        sound, columns = zip(*entries, strict=True)
        return np.logical_and.reduce(sound), columns


YEARS = Number(0, limits.YEARS, dated=True)
TIMES = Number(-limits.YEARS, limits.YEARS, dated=True)  # of a contract, which may be past
