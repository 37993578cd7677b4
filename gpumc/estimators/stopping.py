"""The counts of paths at which a tolerance is tested, and a floor under doubtful error bars."""

from gpumc.backends.launch import BLOCK
from gpumc.estimators.moments import Combined, Moments, is_lumpy

FEW_PAYING = 30


def first_rung(doubling: bool) -> int:
    """Large enough that a skewed payoff does not stop on a lucky sample."""
    return (4 if doubling else 8) * BLOCK


def next_rung(units: int, excess: float, doubling: bool) -> int:
    """`excess` is the half-width over the one allowed. Independent paths have four rungs an
    octave."""
    if doubling:
        return units * (4 if excess > 8 else 2)
    wanted = int(units * min(1.04 * excess * excess, 16))
    grain = 1 << (wanted.bit_length() - 3)
    return (wanted // grain + 1) * grain


def guarded(combined: Combined, moments: Moments, unseen: float = 0.0) -> Combined:
    """A net's replicates may all round a jump the same way, and a rare payoff may never show.
    The error is then at least what one path more would change."""
    lumpy = moments.replicated and is_lumpy(combined.influences[0]) and combined.variances[0] > 0
    floor = max(unseen, (moments.high - moments.low) * lumpy) / moments.count
    if floor <= combined.stderrs[0]:
        return combined
    stderrs = combined.stderrs.copy()
    stderrs[0] = floor
    return combined._replace(stderrs=stderrs)
