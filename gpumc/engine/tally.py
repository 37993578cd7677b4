"""Merges the records of blocks along one fixed binary tree, however the work was split."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpumc.backends.launch import BLOCK, Array, Floats, groups


def merged(left: Floats, right: Floats) -> Floats:
    with np.errstate(all="ignore"):
        both = left + right
    both[..., -2:] = np.maximum(left[..., -2:], right[..., -2:])
    return both


def spine(xp: Any, records: Array) -> Array:
    """From records [trade, block, entry], those of the first 1, 2, 4, ... blocks and of all."""
    if records.shape[1] == 1:
        return records
    extremes, levels = records[..., -2:].max(axis=1), [records[:, 0]]
    while (count := records.shape[1]) > 1:
        records, odd = records[:, ::2].copy(), records[:, 1::2]
        records[:, : count // 2] += odd
        levels.append(records[:, 0])
    found = xp.stack(levels, axis=1)
    found[..., -2:] = extremes[:, None]
    return found


def subtrees(start: int, stop: int, most: int) -> Iterator[tuple[int, int]]:
    """Cuts a range of paths that starts on a block into subtrees of at most `most` blocks."""
    most = 1 << (max(most, 1).bit_length() - 1)
    while start < stop:
        first, left = start // BLOCK, groups(stop - start, BLOCK)
        size = min(first & -first or most, most)
        while size > left:
            size //= 2
        yield start, min(start + size * BLOCK, stop)
        start += size * BLOCK


class Subtree(NamedTuple):
    start: int
    stop: int
    record: Floats


class Tally:
    """The sums so far of outputs less `shifts`, for one trade or along a first axis of trades."""

    def __init__(self) -> None:
        self.shifts: Floats = np.empty(0)
        self.paths = 0
        self.pending: list[Subtree] = []
        self.history: dict[int, Floats] = {}  # the record at each power of two of blocks

    def add(self, start: int, stop: int, levels: Floats) -> None:
        """Takes the spine [level, ..., entry] of the next subtree, or only its last level."""
        if not start:
            self.history |= {BLOCK << level: record for level, record in enumerate(levels[:-1])}
        record, self.paths = levels[-1], stop
        while self.pending:
            left = self.pending[-1]
            size = left.stop - left.start
            if size != stop - start or left.start % (2 * size):
                break
            start, record = left.start, merged(self.pending.pop().record, record)
            if not start:
                self.history[size] = left.record
        self.pending.append(Subtree(start, stop, record))
        if not start:
            self.history[stop] = record

    def total(self) -> Floats:
        record = self.pending[-1].record
        for left in self.pending[-2::-1]:
            record = merged(left.record, record)
        return record

    def take(self, bulk: "Tally", place: int) -> None:
        """Adds one trade's part of a tally that carries on from this one."""
        self.shifts = bulk.shifts[place]
        self.history |= {paths: record[place] for paths, record in bulk.history.items()}
        for start, stop, record in bulk.pending:
            self.add(start, stop, record[None, place])
