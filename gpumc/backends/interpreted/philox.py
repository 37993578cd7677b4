"""Philox4x32-10 and Box-Muller on arrays: the draws of kernels/philox.h and box_muller.h."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumc.arrays import Array
from gpumc.backends.launch import Stream

LOW = 0xFFFFFFFF


def round_keys(seed: int) -> list[int]:
    halves = ((seed & LOW, 0x9E3779B9), (seed >> 32, 0xBB67AE85))
    return [(key + turn * bump) & LOW for turn in range(10) for key, bump in halves]


def encrypt(xp: Any, counter: Sequence[Array], seed: int) -> list[Array]:
    """The four words of each counter, as uint64. The parts of `counter` broadcast together."""
    parts = xp.broadcast_arrays(*(xp.asarray(part, np.uint64) for part in counter))
    a, b, c, d = (part.copy() for part in parts)
    spare, keys = xp.empty_like(a), round_keys(seed)
    for first_key, second_key in zip(keys[::2], keys[1::2], strict=True):
        a *= 0xD2511F53
        c *= 0xCD9E8D57
        for product, word, key in ((c, b, first_key), (a, d, second_key)):
            word ^= xp.right_shift(product, 32, out=spare)
            word ^= key
            word &= LOW
        a, b, c, d = b, c, d, a
    b &= LOW
    d &= LOW
    return [a, b, c, d]


def words(xp: Any, stream: Stream, paths: Array, first_row: int, rows: int) -> Array:
    """Words [row, *paths.shape] for some dimensions of the uint64 `paths`, from a multiple of 4."""
    group = xp.arange(first_row // 4, (first_row + rows + 3) // 4, dtype=np.uint64)
    group = group.reshape(-1, *[1] * paths.ndim)
    four = encrypt(xp, [paths & LOW, group, paths >> 32, stream.number], stream.seed)
    return xp.stack(four, axis=1).reshape(-1, *paths.shape)[:rows]


def uniforms(bits: Array) -> Array:
    """float64 uniforms strictly inside (0, 1)."""
    result = bits.view(np.int64).astype(np.float64) if bits.itemsize == 8 else bits * 1.0
    result *= 2.0**-32
    result += 2.0**-33
    return result


def box_muller(xp: Any, first: Array, second: Array) -> tuple[Array, Array]:
    """Two normals from two uniforms.

    The cosine and sine come from the tangent of half the angle, which NumPy vectorises.
    """
    tangent = xp.tan(np.pi * second)
    square = tangent * tangent
    scale = xp.sqrt(-2 * xp.log(first))
    scale /= 1 + square
    return scale * (1 - square), 2 * scale * tangent


def normals(stream: Stream, paths: Array, first_row: int, rows: int) -> Array:
    draws = uniforms(words(np, stream, paths, first_row, rows + rows % 2))
    draws[::2], draws[1::2] = box_muller(np, draws[::2], draws[1::2])
    return draws[:rows]
