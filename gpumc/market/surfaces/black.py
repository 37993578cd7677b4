"""Black's formula on arrays, and its inverse."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpumc.arrays import Floats
from gpumc.graph.special import normal_cdf


def time_value(moneyness: Any, spread: Any) -> Floats:
    """Of a call or a put on a forward of one, struck at `moneyness`. `spread` is vol times root
    time."""
    side, d = np.where(moneyness < 1, -1, 1), -np.log(moneyness) / spread + 0.5 * spread
    found: Floats = side * (normal_cdf(side * d) - moneyness * normal_cdf(side * (d - spread)))
    return found


def density(moneyness: Any, spread: Any) -> Floats:
    """The derivative of the time value in the spread."""
    d = -np.log(moneyness) / spread + 0.5 * spread
    found: Floats = np.exp(-0.5 * d * d) / math.sqrt(2 * math.pi)
    return found


def implied_spread(moneyness: Any, value: Any, guess: Any = None) -> Floats:
    """The spread that gives a time value: zero for none, and NaN if none can.

    The logarithm of the value is concave in the spread, so Newton's method on it climbs to the root
    from below.
    """
    possible = (value > 0) & (value < np.minimum(moneyness, 1))
    target = np.where(possible, value, 0.5 * np.minimum(moneyness, 1))
    with np.errstate(all="ignore"):
        far = abs(np.log(moneyness)) / np.sqrt(-2 * np.log(target / np.maximum(moneyness, 1)))
        least = np.maximum(0.5 * far, target / np.sqrt(moneyness))
        spread = 2 * least if guess is None else guess
        for _ in range(60):
            now = np.maximum(time_value(moneyness, spread), 1e-300)
            step = np.log(target / now) * now / np.maximum(density(moneyness, spread), 1e-300)
            spread = np.clip(spread + step, 0.5 * spread, 2 * spread)
            if not (abs(step) > 1e-9 * spread).any():
                break
    return np.where(possible, spread, np.where(value == 0, 0, np.nan))
