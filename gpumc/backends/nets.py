"""Scrambled digital nets on arrays: the draws of kernels/net.h."""

from typing import Any

import numpy as np

from gpumc.backends.launch import Array, Floats, Indices, Net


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


def construct(net: Net, buffer: Floats) -> None:
    """Turns the normals in a buffer into increments, in place."""
    leading, end = len(net.dense), net.steps * net.factors
    if leading:
        spare = buffer[:, end : end + leading * net.factors].reshape(len(buffer), leading, -1)
        buffer[:, net.targets] = (net.dense @ spare).reshape(len(buffer), len(net.targets), -1)
    for (i, j), (cosine, sine) in zip(net.pairs.tolist(), net.angles.tolist(), strict=True):
        left, right = (buffer[:, k * net.factors : (k + 1) * net.factors] for k in (i, j))
        left[...], right[...] = cosine * left + sine * right, sine * left - cosine * right
