"""Array types, and lists of unequal length held as one flat array."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any  # of NumPy or of CuPy
Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]


def groups(count: Any, size: Any) -> Any:
    """How many groups of `size` hold `count` items. Either may be an array."""
    return -(-count // size)


def some(mask: Any) -> bool:
    """Whether any entry is true. On a small array it is several times quicker than `any`."""
    return bool(np.count_nonzero(mask))


def filled(size: int, value: Any, dtype: Any = float) -> Any:
    """Like `numpy.full`, which is slow on a small array."""
    array = np.empty(size, dtype)
    array.fill(value)
    return array


def power_of_two_below(counts: Any) -> Indices:
    """The largest power of two that is not above each count, and at least 1."""
    found: Indices = np.int64(1) << np.frexp(np.maximum(counts, 1))[1] - 1
    return found


def starts_of(sizes: Indices) -> Indices:
    """Where each of some runs starts, when they lie end to end."""
    starts: Indices = sizes.cumsum() - sizes
    return starts


def owners_of(sizes: Indices) -> Indices:
    """For runs that lie end to end, the run of each entry."""
    return np.arange(len(sizes)).repeat(sizes)


def ranges(starts: Any, sizes: Indices) -> Indices:
    """The ranges from each start, of each size, end to end."""
    found: Indices = (starts - starts_of(sizes)).repeat(sizes)
    return found + np.arange(len(found))


def split_by(*keys: Any) -> list[Indices]:
    """The rows of each distinct combination of some columns, in order of first appearance."""
    if len(keys[0]) < 2:
        return [np.arange(1)] * len(keys[0])
    varying = [key for key in keys if some(key != key[0])]
    if not varying:
        return [np.arange(len(keys[0]))]
    first = leaders(np.column_stack(varying))
    order = first.argsort(kind="stable")
    return np.split(order, np.flatnonzero(np.diff(first[order])) + 1)


def slices_within(sizes: Any, most: float) -> list[slice]:
    """Cuts consecutive items into runs whose sizes add up to at most `most`, or are one item."""
    ends, runs, start = np.cumsum(sizes), [], 0
    while start < len(ends):
        stop = int(ends.searchsorted(most + (ends[start - 1] if start else 0), "right"))
        runs.append(slice(start, start := max(stop, start + 1)))
    return runs


def leaders(matrix: Any, *lists: Ragged) -> Indices:
    """For each row, an earliest row that has the same bits in `matrix` and in each of `lists`.

    Lists are matched by a checksum and then compared in full, so unlike rows are never joined.
    """
    rows = np.arange(len(matrix))
    parts = [matrix, *(key[:, None] for each in lists for key in (each.sizes, each.checksums()))]
    key = np.hstack([np.ascontiguousarray(part).view(np.uint8) for part in parts])
    _, first, which = np.unique(key.view(f"V{key.shape[1]}")[:, 0], True, True)
    found: Indices = first[which]
    for each in lists:
        (copies,) = np.nonzero(each.starts != each.starts[found])
        ours, theirs = each.take(copies), each.take(found[copies])
        unlike = _bits(ours.flat()) != _bits(theirs.flat())
        wrong = copies[owners_of(ours.sizes)[unlike.any(axis=1)]]
        found[wrong] = rows[wrong]
    return found


def _bits(values: Any) -> Any:
    """[entry, word], so that NaN equals itself."""
    words = np.ascontiguousarray(values).view(f"u{values.itemsize}")
    return words[:, None] if words.ndim == 1 else words


class Ragged(NamedTuple):
    """A list for each row: `sizes[i]` entries of `values`, from `starts[i]`.

    Rows may share their entries, so taking rows copies none.
    """

    values: Any
    starts: Indices
    sizes: Indices

    @classmethod
    def of(cls, values: Any, sizes: Indices) -> Ragged:
        """From lists that lie end to end."""
        return cls(values, starts_of(sizes), sizes)

    @classmethod
    def from_rows(cls, matrix: Any) -> Ragged:
        """From a matrix, each of whose rows is a list."""
        rows, width = matrix.shape
        return cls(matrix.ravel(), np.arange(rows) * width, filled(rows, width, int))

    @classmethod
    def from_lists(cls, arrays: Sequence[Any]) -> Ragged:
        return cls.of(np.concatenate(arrays), np.fromiter(map(len, arrays), int, len(arrays)))

    @classmethod
    def joined(cls, parts: Sequence[Ragged]) -> Ragged:
        """The rows of each part in turn."""
        shifts = starts_of(np.array([len(part.values) for part in parts])).tolist()
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.starts + by for part, by in zip(parts, shifts, strict=True)]),
            np.concatenate([part.sizes for part in parts]),
        )

    def take(self, rows: Any) -> Ragged:
        return Ragged(self.values, self.starts[rows], self.sizes[rows])

    def row(self, index: int) -> Any:
        return self.values[self.starts[index] : self.starts[index] + self.sizes[index]]

    def rows(self) -> list[Any]:
        spans = map(slice, self.starts.tolist(), (self.starts + self.sizes).tolist())
        return list(map(self.values.__getitem__, spans))

    def flat(self) -> Any:
        """Every row's entries, end to end."""
        if len(self.sizes) == 1:
            return self.row(0)
        return self.values.take(ranges(self.starts, self.sizes), axis=0)

    def compact(self) -> Ragged:
        """The same lists, without most of the entries that no row uses."""
        low, high = self.starts.min(), (self.starts + self.sizes).max()
        if high - low <= self.sizes.sum():
            return Ragged(self.values[low:high], self.starts - low, self.sizes)
        return Ragged.of(self.flat(), self.sizes)

    def last(self, default: float) -> Floats:
        """Each row's last entry."""
        if not len(self.values):
            return np.full(len(self.sizes), default)
        return np.where(self.sizes > 0, self.values[self.starts + self.sizes - 1], default)

    def reduce(self, operation: np.ufunc, default: float) -> Floats:
        """Each row folded by a ufunc, in an order that no other row affects."""
        found, full = np.full(len(self.sizes), default), self.sizes > 0
        found[full] = operation.reduceat(self.flat(), starts_of(self.sizes)[full])
        return found

    def running_sums(self) -> Floats:
        """The cumulative sums within each row, end to end. No other row affects their bits."""
        if len(self.sizes) == 1:
            sums: Floats = self.row(0).cumsum(dtype=float)
            return sums
        sums, starts = np.empty(self.sizes.sum()), starts_of(self.sizes)
        for rows in split_by(power_of_two_below(self.sizes)):  # so padding at most doubles a row
            alike = self.take(rows)
            used = np.arange(alike.sizes.max()) < alike.sizes[:, None]
            padded = np.zeros(used.shape)
            padded[used] = alike.flat()
            sums[ranges(starts[rows], alike.sizes)] = padded.cumsum(axis=1)[used]
        return sums

    def checksums(self) -> Indices:
        """Equal for rows with the same bits."""
        sums = np.zeros(len(self.values) + 1, np.uint64)
        _bits(self.values).sum(axis=1, dtype=np.uint64).cumsum(out=sums[1:])
        found: Indices = sums[self.starts + self.sizes] - sums[self.starts]
        return found
