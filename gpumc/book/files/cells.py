"""A column of cells as they were given, and ways to sort them that run no Python for each cell."""

from __future__ import annotations

import contextlib
import datetime
import functools
import itertools
import operator
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import Indices, Mask

# White space, and the invisible marks that come along when text is pasted.
_PADDING = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\ufeff\u200b\u200e\u200f\u2060"


class Percent(float):
    """A spreadsheet's number that is shown as a percentage."""


def trimmed(text: str) -> str:
    return text.strip(_PADDING)


@functools.lru_cache(maxsize=4096)
def spelling(word: str) -> str:
    """`Black-Scholes`, `BlackScholes` and `black scholes` are all `black_scholes`."""
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})", "_", trimmed(word))
    return re.sub(r"[\s\-\u2010-\u2015_]+", "_", parted).lower()


def name_in(cell: Any) -> str:
    """A cell as a name, which a spreadsheet may have made a number of."""
    whole = isinstance(cell, float) and cell.is_integer()
    return re.sub(r"^(\d+)\.0$", r"\1", trimmed(str(int(cell) if whole else cell)))


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not trimmed(cell))


def objects(values: Iterable[Any], count: int = -1) -> Any:
    """An array with one entry for each value, even if the values are lists."""
    return np.fromiter(values, object, count)


def where_true(test: Callable[..., Any], values: Any, *more: Any) -> Mask:
    """test(value, *more) for each value. With a built-in test, the loop is in C."""
    return np.fromiter(map(test, values, *map(itertools.repeat, more)), bool, len(values))


def of_type(values: Any, *types: type) -> Mask:
    """Whether each value is an instance. Most columns hold one type, which is quickly seen."""
    verdicts = set(map(issubclass, set(map(type, values)), itertools.repeat(types)))
    return (
        np.full(len(values), all(verdicts))
        if len(verdicts) == 1
        else where_true(isinstance, values, types)
    )


def all_trimmed(texts: Any) -> Any:
    return objects(map(str.strip, texts, itertools.repeat(_PADDING)), len(texts))


def distinct(values: Any) -> tuple[Indices, Indices]:
    """A row for each distinct value, in order of appearance, and which of them each row has.
    Lists are distinct unless they are one object."""
    keys = values.tolist()
    if set(map(type, keys)) - {str}:
        simple = of_type(keys, str, int, float, datetime.date)
        named = np.where(simple, values, objects(map(id, keys)))
        keys = list(zip(map(type, keys), named, strict=True))
    first: dict[Any, int] = {}
    rows = np.fromiter(map(first.setdefault, keys, itertools.count()), int, len(keys))
    chosen = np.fromiter(first.values(), int, len(first))
    return chosen, chosen.searchsorted(rows)


class Cells(NamedTuple):
    """An array of numbers or of any objects, and which of its cells are not blank."""

    values: Any
    filled: Mask

    @classmethod
    def of(cls, values: Any) -> Cells:
        """From an array of objects, among which None and empty text are blank."""
        filled = of_type(values, str)
        other = ~filled
        filled[filled] = where_true(str.strip, values[filled], _PADDING)
        filled[other] = ~of_type(values[other], type(None))
        return cls(values, filled)

    @classmethod
    def blank(cls, size: int) -> Cells:
        return cls(np.empty(size, object), np.zeros(size, bool))

    def take(self, rows: Any) -> Cells:
        return Cells(self.values[rows], self.filled[rows])

    def without_nan(self) -> Cells:
        """With NaN as a blank, as it is in a DataFrame."""
        if self.values.dtype != object:
            return Cells(self.values, self.filled & (self.values == self.values))
        missing = of_type(self.values, float)
        missing[missing] = np.isnan(self.values[missing].astype(float))
        return Cells(self.values, self.filled & ~missing)

    def without(self, words: frozenset[str]) -> Cells:
        """With these words as blanks."""
        if self.values.dtype != object or not words:
            return self
        with contextlib.suppress(TypeError):  # unless a cell is a list
            if words.isdisjoint(self.values.tolist()):
                return self
        text = of_type(self.values, str)
        text[text] = where_true(words.__contains__, self.values[text])
        return Cells(self.values, self.filled & ~text)

    def percentages(self) -> Mask:
        """The cells that are written or shown as one."""
        if self.values.dtype != object:
            return np.zeros(len(self.values), bool)
        found = of_type(self.values, str)
        any_ = "%" in "".join(self.values[found])
        found[found] = any_ and where_true(operator.contains, self.values[found], "%")
        return found | of_type(self.values, Percent)

    def or_none(self) -> Any:
        """As objects, with None for a blank."""
        values = self.values.astype(object)
        values[~self.filled] = None
        return values

    def shown(self) -> Any:
        """As objects, with text trimmed and None for a blank."""
        values = self.or_none()
        text = of_type(values, str)
        values[text] = all_trimmed(values[text])
        return values
