"""The counts of paths at which a tolerance is tested, and a floor under doubtful error bars."""

import numpy as np

from gpumc.arrays import Floats, Indices, power_of_two_below, some
from gpumc.backends.launch import BLOCK
from gpumc.statistics.moments import Estimates, Moments, is_lumpy

FEW_PAYING = 30


def first_rung(doubling: bool) -> int:
    """Large enough that a skewed payoff does not stop on a lucky sample."""
    return (4 if doubling else 8) * BLOCK


def next_rung(units: Indices, excess: Floats, doubling: bool) -> Indices:
    """`excess` is the half-width over the one allowed. Independent paths have four rungs an
    octave."""
    if doubling:
        return units * np.where(excess > 8, 4, 2)
    wanted = (units * np.fmin(1.04 * excess * excess, 16)).astype(int)
    grain = power_of_two_below(wanted // 4)
    rungs: Indices = (wanted // grain + 1) * grain
    return rungs


def guarded(
    found: Estimates, moments: Moments, unseen: Floats | None = None, jumps: bool = False
) -> Estimates:
    """A net's replicates may all round a jump the same way, and a rare payoff may never show.

    The error is then at least what one path more would change. Where the payoff `jumps`, the few
    replicates that differ are a Poisson count, whose variance is taken as two more. A Greek may
    jump by twice its standard deviation.
    """
    change = unseen
    if moments.replicated is not False and some(moments.replicated):
        lumpy = moments.replicated & is_lumpy(found.influences[:, 0]) & (found.variances[:, 0] > 0)
        change = np.maximum(0 if unseen is None else unseen, (moments.high - moments.low) * lumpy)
        share, greeks = moments.replicated / moments.count, found.stderrs[:, 1:]
        greeks[:] = np.maximum(greeks, np.sqrt(8 * found.variances[:, 1:]) * share[:, None])
        size = jumps * (moments.high - moments.low) * share
        found.stderrs[:, 0] = with_rare_jumps(found.stderrs[:, 0], size)
    if change is not None:
        found.stderrs[:, 0] = np.maximum(found.stderrs[:, 0], change / moments.count)
    return found


def with_rare_jumps(stderrs: Floats, jumps: Floats) -> Floats:
    """Standard errors that allow for two more paths than were seen, each changing so much."""
    found: Floats = np.sqrt(stderrs * stderrs + 2 * jumps * jumps)
    return found
