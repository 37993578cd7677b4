"""Scrambled digital nets on arrays: the draws of kernels/net.h."""

from typing import Any

import numpy as np

from gpumc.arrays import Array, Floats, Indices, groups
from gpumc.backends.interpreted import philox
from gpumc.backends.launch import Nets


def reversed_bits(x: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = (x >> shift & mask) | (x & mask) << shift
    return x >> 16 | x << 16


def net_digits(xp: Any, directions: Indices, first_point: int, points: int) -> Array:
    """Points [point, dimension] in Gray-code order, as uint32."""
    index = xp.arange(first_point, first_point + points, dtype=np.uint32)[:, None]
    gray, columns = index ^ index >> 1, xp.asarray(directions)
    digits = xp.zeros((points, len(directions)), np.uint32)
    for bit in range((first_point + points - 1).bit_length()):
        digits ^= (gray >> bit & 1) * columns[:, bit]
    return digits


def net_words(
    xp: Any, directions: Indices, scrambles: Indices, first_point: int, points: int
) -> Array:
    """Scrambled points [point, dimension, replicate] from directions with reversed bits."""
    x, keys = net_digits(xp, directions, first_point, points)[:, :, None], xp.asarray(scrambles)
    x = ((x ^ x * np.uint32(0x3D20ADEA)) + keys[:, 0]) * keys[:, 1]
    x ^= x * np.uint32(0x05526C56)
    x ^= x * np.uint32(0x53A22864)
    return reversed_bits(x)


def fill(nets: Nets, built: Any, first_point: int, buffer: Floats, cells: int) -> None:
    """The increments of one construction, in a buffer that holds any draws that the net lacks."""
    from scipy.special import ndtri

    steps, _, leading, splits, order_at, dense_at, split_at = built.tolist()
    factors, end = nets.factors, steps * nets.factors
    rows = (nets.order[order_at : order_at + steps, None] * factors + np.arange(factors)).ravel()
    targets = rows[: leading * factors].copy()
    rows[: len(targets)] = end + np.arange(len(targets))
    directions, scrambles = nets.directions[:end], nets.scrambles[:end]
    for start in range(0, len(buffer), size := groups(cells, buffer[0].size)):
        part = buffer[start : start + size]
        bits = net_words(np, directions, scrambles, first_point + start, len(part))
        part[:, rows[: len(directions)]] = ndtri(philox.uniforms(bits))
    if leading:
        dense = nets.dense[dense_at : dense_at + leading**2].reshape(leading, leading)
        spare = buffer[:, end : end + len(targets)].reshape(len(buffer), leading, -1)
        buffer[:, targets] = (dense @ spare).reshape(len(buffer), len(targets), -1)
    pairs, angles = (a[split_at : split_at + splits].tolist() for a in (nets.pairs, nets.angles))
    for (i, j), (cosine, sine) in zip(pairs, angles, strict=True):
        left, right = (buffer[:, k * factors : (k + 1) * factors] for k in (i, j))
        left[...], right[...] = cosine * left + sine * right, sine * left - cosine * right
