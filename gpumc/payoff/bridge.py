"""What a Brownian bridge from `start` to `end` with a given variance does between them."""

import math

from gpumc.graph.functions import (
    clip,
    exp,
    log,
    maximum,
    mills,
    minimum,
    normal_cdf,
    piecewise,
    sin,
    sqrt,
)
from gpumc.graph.node import ZERO, Node

NO_VARIANCE = 1e-30  # stands for zero, so that a survival weight is continuous in form


def survival(start: Node, end: Node, variance: Node, low: Node | None, high: Node | None) -> Node:
    """The probability of staying strictly between the barriers."""
    variance = maximum(variance, NO_VARIANCE)
    if low is not None and high is not None:
        return _between(start - low, end - low, high - low, variance)
    a, b = _distances(start, end, low, high)
    return 1 - exp(maximum(a, 0) * maximum(b, 0) * (-2 / variance))


def _distances(start: Node, end: Node, low: Node | None, high: Node | None) -> tuple[Node, Node]:
    """From the barrier that is likelier to be hit; positive inside."""
    below = None if low is None else (start - low, end - low)
    above = None if high is None else (high - start, high - end)
    if below is None or above is None:
        return below or above or (ZERO, ZERO)
    lower = below[0] * below[1] < above[0] * above[1]
    return piecewise(lower, below[0], above[0]), piecewise(lower, below[1], above[1])


def _between(a: Node, b: Node, width: Node, variance: Node) -> Node:
    """Images of the start for a wide corridor, and sine modes for a narrow one; good to 2e-7."""
    a, b, rate = clip(a, 0, width), clip(b, 0, width), -2 / variance
    images = modes = ZERO
    for k in range(-2, 3):
        images += exp(k * width * (k * width + b - a) * rate)
        images -= exp((k * width + a) * (k * width + b) * rate)
    for n in (1, 2):
        wave = n * math.pi / width
        modes += sin(wave * a) * sin(wave * b) * exp(-0.5 * wave * wave * variance)
    modes *= 2 / width * sqrt(2 * math.pi * variance) * exp(-0.25 * (b - a) ** 2 * rate)
    inside = minimum(a, b, width - a, width - b) > 0
    return piecewise(inside, piecewise(width * width > 2 * variance, images, modes), 0)


def hit_fraction(
    start: Node, end: Node, variance: Node, low: Node | None, high: Node | None
) -> Node:
    """The mean part of the step that passes before a hit, given that there is one."""
    a, b = _distances(start, end, low, high)
    scale = 1 / sqrt(maximum(variance, NO_VARIANCE))
    near = maximum(a, 0) * scale
    return near * mills(near + abs(b) * scale)


def extreme(start: Node, end: Node, variance: Node, direction: Node, score: Node) -> Node:
    """A draw of the maximum (direction 1) or the minimum (direction -1)."""
    reach = sqrt((end - start) ** 2 - 2 * variance * log(normal_cdf(score)))
    return 0.5 * (start + end + direction * reach)
