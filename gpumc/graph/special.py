"""NumPy forms of the special functions. SciPy is imported when one is first used."""

import functools
import math
from typing import Any

import numpy as np

GAMMA_TERMS = 28
GAMMA_REACH = 7.0  # the series holds for normal scores within this of zero


def normal_cdf(x: Any) -> Any:
    from scipy.special import ndtr

    return ndtr(x)


def mills(x: Any) -> Any:
    """The normal tail beyond x >= 0, over the density at x."""
    from scipy.special import erfcx

    return math.sqrt(math.pi / 2) * erfcx(x * math.sqrt(0.5))


def poisson(mean: Any, score: Any) -> Any:
    """The Poisson quantile at a normal score, by the same search as in the kernels."""
    uniform = normal_cdf(score)
    mass = np.exp(-mean) + 0 * uniform
    below, count = mass, 0 * mass
    smallest = np.finfo(np.asarray(uniform).dtype).eps / 4
    k = 0
    while np.any(going := (uniform > below) & ((mass > smallest) | (k < mean))):
        k += 1
        count = count + going
        mass = mass * mean * (1 / k)
        below = below + mass
    return count


@functools.lru_cache(maxsize=4096)
def _gamma_coefficients(shape: float) -> Any:
    from scipy.special import gammainccinv, gammaincinv

    def log_quantile(x: Any) -> Any:
        tail = normal_cdf(-GAMMA_REACH * np.abs(x))
        return np.log(np.where(x < 0, gammaincinv(shape, tail), gammainccinv(shape, tail)) / shape)

    return np.polynomial.chebyshev.chebinterpolate(log_quantile, GAMMA_TERMS - 1)


def gamma_series(shape: Any, term: Any) -> Any:
    """A Chebyshev coefficient of log(gamma quantile / shape) in the normal score; shape >= 1."""
    shapes, where = np.unique(shape, return_inverse=True)
    column = np.array([_gamma_coefficients(float(s))[int(term)] for s in shapes])
    return column[where].reshape(np.shape(shape))
