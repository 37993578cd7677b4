"""Records of sums over paths, with the layout and the merge of kernels/record.h."""

import functools
from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import Array, Floats, Indices, groups, ranges
from gpumc.backends.launch import BLOCK, TILE

COUNT, PAYING, HIGHEST, MINUS_LOWEST, HEADER = range(5)
_REPLICATES = np.arange(TILE)


class Sections(NamedTuple):
    """Where the parts of a record lie. Product k is of the outputs `high[k]` and `low[k]`."""

    shifts: slice
    totals: slice
    products: slice
    replicates: slice
    high: Indices
    low: Indices


@functools.cache
def sections(outputs: int) -> Sections:
    """Of a record of so many outputs."""
    high, low = np.tril_indices(outputs)
    ends = np.cumsum([HEADER, outputs, outputs, len(high), outputs * TILE]).tolist()
    shifts, totals, products, replicates = map(slice, ends, ends[1:])
    return Sections(shifts, totals, products, replicates, high, low)


def record_size(outputs: int) -> int:
    return int(sections(outputs).replicates.stop)


def replicate_sizes(counts: Floats) -> Floats:
    """The paths [record, replicate] in each replicate, from counts [record, 1]."""
    sizes: Floats = np.ceil((counts - _REPLICATES) * (1 / TILE))
    return sizes


def merged(left: Floats, right: Floats, outputs: int) -> Floats:
    """Each record [record, entry] with that of the paths that follow, under the first's shifts."""
    at, count, both = sections(outputs), right[:, :1], left.copy()
    with np.errstate(all="ignore"):
        gaps, totals = right[:, at.shifts] - left[:, at.shifts], right[:, at.totals]
        moved = totals + count * gaps
        crossed = gaps[:, at.high] * moved[:, at.low] + gaps[:, at.low] * totals[:, at.high]
        spread = replicate_sizes(count)[:, None] * gaps[:, :, None]
        both[:, :HIGHEST] += right[:, :HIGHEST]
        both[:, HIGHEST:HEADER] = np.maximum(left[:, HIGHEST:HEADER], right[:, HIGHEST:HEADER])
        both[:, at.totals] += moved
        both[:, at.products] += right[:, at.products] + crossed
        both[:, at.replicates] += right[:, at.replicates] + spread.reshape(len(left), -1)
    return both


def merged_runs(records: Floats, sizes: Indices, outputs: int) -> Floats:
    """One record from each run of consecutive ones, along a binary tree whose right is cut short.

    A run may be cut into equal pieces of a power of two, and those merged first, to the same bits.
    """
    while len(records) > len(sizes):
        places = ranges(0, sizes)
        (left,) = np.nonzero(places % 2 == 0)
        paired = (places + 1 < sizes.repeat(sizes))[left]
        pairs = merged(records[left[paired]], records[left[paired] + 1], outputs)
        records, sizes = records[left], groups(sizes, 2)
        records[paired] = pairs
    return records


def block_records(xp: Any, values: Array) -> Array:
    """The records [trade, block, entry] of values [trade, output, path]."""
    trades, outputs, paths = values.shape
    blocks, at = groups(paths, BLOCK), sections(outputs)

    def in_blocks(array: Array, padding: Array) -> Array:
        full = xp.empty((*array.shape[:-1], blocks * BLOCK))
        full[..., :paths], full[..., paths:] = array, padding
        return full.reshape(*array.shape[:-1], blocks, BLOCK)

    last = (blocks - 1) * BLOCK
    whole = in_blocks(values, values[..., last : last + 1])  # padded with the shift
    shifts, first = whole[..., 0], whole[:, 0]
    shifted = whole - shifts[..., None]
    sums = shifted.reshape(trades, outputs, blocks, -1, TILE).sum(axis=3)
    found = xp.empty((trades, blocks, at.replicates.stop))
    found[..., COUNT], found[:, -1, COUNT] = BLOCK, paths - last
    found[..., PAYING] = in_blocks(values[:, 0] != 0, 0).sum(-1)
    found[..., HIGHEST], found[..., MINUS_LOWEST] = first.max(-1), -first.min(-1)
    found[..., at.shifts], found[..., at.totals] = (
        shifts.swapaxes(1, 2),
        sums.sum(-1).swapaxes(1, 2),
    )
    for place, (i, j) in enumerate(zip(at.high, at.low, strict=True), at.products.start):
        found[..., place] = (shifted[:, int(i)] * shifted[:, int(j)]).sum(-1)
    found[..., at.replicates] = sums.swapaxes(1, 2).reshape(trades, blocks, -1)
    return found
