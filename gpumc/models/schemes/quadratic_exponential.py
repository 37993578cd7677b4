"""Andersen's quadratic-exponential law: a non-negative variate with a given mean and variance."""

from typing import NamedTuple

from gpumc.graph.functions import log, maximum, normal_cdf, piecewise, sqrt, where
from gpumc.graph.node import Node, Real, make

SWITCH = 1.5  # of variance over squared mean
TINY = 1e-18


class Variate(NamedTuple):
    value: Node
    noise: Node  # (value - mean) / size
    log_mean_of_exp: Node  # log E[exp(tilt * noise)]


def quadratic_exponential(
    mean: Node, spread: Node, size: Real, score: Node, tilt: Real = 0.0
) -> Variate:
    """A variate of variance size^2 * spread, from a normal score.

    Nothing is divided by `size` in the quadratic branch, so it may be zero.
    """
    inverse = 1 / maximum(mean, TINY)
    ratio = size * size * spread * inverse * inverse

    # mean + size * (linear Z + square (Z^2 - 1)) is Andersen's a (b + Z)^2.
    r = sqrt(maximum(1 - 0.5 * ratio, 0))
    h = 0.5 * spread / (1 + r)
    linear, square = 2 * sqrt(r * h), size * h * inverse
    bent = linear * score + square * (score * score - 1)
    room = 1 - 2 * tilt * square
    bent_log = 0.5 * (tilt * linear) ** 2 / room - tilt * square

    # Zero with probability 1 - alive, and otherwise exponential with mean `scale`.
    alive, scale = 2 / (ratio + 1), 0.5 * maximum(mean, TINY) * (ratio + 1)
    jump = scale * maximum(log(alive / normal_cdf(-score)), 0)
    slope = tilt / size if isinstance(size, Node) else tilt
    pull = slope * scale
    growth = 1 + alive * pull / piecewise(pull < 1, 1 - pull, 0)

    quadratic = ratio <= SWITCH
    noise = make("where", quadratic, bent, (jump - mean) / size)
    value = make("where", quadratic, maximum(mean + size * bent, 0), jump)
    shared = log(make("where", quadratic, room, growth))  # one logarithm serves both branches
    log_mean = make("where", quadratic, bent_log - 0.5 * shared, shared - slope * mean)
    return Variate(value, noise, log_mean)


def absorbed_step(spot: Node, variance: Node, score: Node) -> Node:
    """A martingale step that can reach zero, and stays there."""
    return where(spot <= TINY, 0, quadratic_exponential(spot, variance, 1.0, score).value)
