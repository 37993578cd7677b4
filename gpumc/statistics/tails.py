"""Signs that a sample has missed a heavy tail, so that its mean and its variance are both low."""

from collections.abc import Callable

import numpy as np

from gpumc.arrays import Floats, Mask
from gpumc.statistics.moments import Moments

MISSED = 4.0  # standard errors by which a spot's mean falls short of its forward
FOLLOWS = 0.2  # the squared correlation of a payoff that grows with a spot
DOMINANT, LARGE, SUSPECT = 0.5, 0.2, 0.02  # shares of the variance, from one path
TAIL_POINTS = 200  # the largest values, from which the power of a tail is read
SAFE_POWER = 2.4  # the variance is infinite at 2 and below


def _too_skewed(relative_variance: Floats, count: Floats) -> Mask:
    """A lognormal's skewness is about the cube of its relative deviation, and a mean is near enough
    to normal only once the count is several times that skewness squared."""
    skewed: Mask = 4 * relative_variance**3 > count
    return skewed


def follows_a_heavy_tail(moments: Moments, forwards: range) -> Mask:
    """Whether the payoff grows with a spot whose tail the sample is too small for. The outputs
    `forwards` are each spot over its forward, less one."""
    part, count = slice(forwards.start, forwards.stop), moments.count[:, None]
    means, variances = moments.mean[:, part], moments.variances[:, part]
    heavy = _too_skewed(variances, count) | (means * abs(means) * count < -(MISSED**2) * variances)
    shared = moments.table[:, 0, part] ** 2 > FOLLOWS * variances * moments.variances[:, :1]
    found: Mask = np.logical_or.reduce(heavy & shared & (variances > 1e-9), axis=1)
    return found


def rests_on_few(moments: Moments, log_variances: Callable[[], Floats]) -> Mask:
    """Whether one path holds half of the variance, or a fair part of it in a very skewed payoff.

    A smaller part is enough where the model's own log variance says that the tail is heavy.
    """
    mean, variance = moments.mean[:, 0], moments.variances[:, 0]
    farthest = np.maximum(moments.high - mean, mean - moments.low)
    share = farthest * farthest / (moments.count * variance)
    found: Mask = share > SUSPECT
    if np.count_nonzero(found):
        among_paying = (variance / mean**2 + 1) * moments.paying / moments.count - 1
        skewed = _too_skewed(among_paying, moments.paying) & (moments.high * moments.low >= 0)
        if np.count_nonzero(expected := among_paying > 1):
            expected &= _too_skewed(np.expm1(log_variances()), moments.count)
        found &= expected | (skewed & (share > LARGE)) | (share > DOMINANT)
    return found


def tail_power(largest: Floats, count: int) -> float:
    """Hill's estimate, from the largest sizes among so many values. Infinite if they are flat."""
    top = np.sort(largest)[-min(TAIL_POINTS, count // 20) - 1 :]
    spread = np.log(top[1:] / top[0]).mean() if len(top) > 10 and top[0] > 0 else 0
    return 1 / float(spread) if spread > 0 else np.inf
