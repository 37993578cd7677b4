"""The errors that more paths do not remove: those of the steps, of the exercise rule and of bumps.

They are counted in the standard errors, so that an interval holds the whole error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpumc import limits
from gpumc.arrays import Floats, Indices, Mask
from gpumc.greeks.differences import REMAINDER
from gpumc.statistics.intervals import half_widths
from gpumc.statistics.moments import Estimates
from gpumc.valuation.rules import AMPLIFIED, RULE_LOSS, UNMATCHED
from gpumc.valuation.setting import Valuation

SURE = 3.5  # standard errors by which a bias must show before steps are refined for it
UNSHARED = 0.25  # of a rule's loss: how much it differs among twins, which share their paths
HIDDEN = 0.25  # of the noise in a bump's measured bias: what is counted though it cannot be seen
MOST_SPLITS = 256
UNSMOOTH = 0.05  # of a Greek: a change between two bumps that is too large to extrapolate


class Biases(NamedTuple):
    """Of each trade's price: the step's bias with its standard error, and the rule's loss."""

    step: Floats
    step_stderr: Floats
    rule: Floats

    @property
    def sure(self) -> Floats:
        """The part of the step's bias that noise cannot explain."""
        return np.maximum(abs(self.step) - SURE * self.step_stderr, 0)


def biases_of(valuation: Valuation, found: Estimates) -> Biases:
    """For a kernel with several levels, or with a rule."""
    data, measured = valuation.batch.data, valuation.kernel.features.levels > 1
    none = np.zeros(len(found.values))
    step = (found.values[:, -1], found.stderrs[:, -1]) if measured else (none, none)
    return Biases(step[0], step[1], data.get(RULE_LOSS, none))


def whole_stderrs(stderrs: Floats, freedom: Indices, biases: Biases, confidence: float) -> Floats:
    """Of the prices. The interval grows by all of the step's bias."""
    quantiles = half_widths(np.ones(len(stderrs)), confidence, freedom)
    found: Floats = np.hypot(stderrs, biases.rule) + abs(biases.step) / quantiles
    return found


def finer_splits(valuation: Valuation, biases: Biases, allowed: Floats, splits: Indices) -> Indices:
    """The splits to run again with, where the steps are surely too long and may be cut; else 0."""
    room = limits.STEPS // np.maximum(valuation.batch.timelines.steps, 1)
    factor = np.where((biases.sure > 4 * allowed * (1 + (splits == 2))) & (room >= 4), 4, 2)
    free = (valuation.targets.steps_per_year == 0) & (room >= 2) & (splits < MOST_SPLITS)
    found: Indices = splits * factor * (free & (biases.sure > allowed / 3))
    return found


def out_of_reach(biases: Biases, allowed: Floats) -> Mask:
    """Whether no number of paths would meet the tolerance."""
    found: Mask = (
        np.maximum(abs(biases.step) - 2 * biases.step_stderr, 0) + 2 * biases.rule > 0.8 * allowed
    )
    return found


def with_bump_biases(
    valuation: Valuation, found: Estimates, biases: Biases | None
) -> tuple[Floats, Mask]:
    """The standard errors with the bumps' biases, and where a Greek is too sharp for its bump."""
    stderrs, sharp = found.stderrs.copy(), np.zeros(found.stderrs.shape, bool)
    places, errors, _ = map(list, zip(*valuation.kernel.checks, strict=True))
    if biases and (gains := valuation.batch.data.get(AMPLIFIED)) is not None:
        loss = np.maximum(UNSHARED * biases.rule, valuation.batch.data[UNMATCHED])
        stderrs[:, places] = np.hypot(stderrs[:, places], loss[:, None] * gains)
    seen = np.maximum(abs(found.values[:, errors]) - 2 * found.stderrs[:, errors], 0)
    excess = np.nan_to_num(seen / (UNSMOOTH * REMAINDER * abs(found.values[:, places])))
    bias = seen * np.clip(excess, 1, 1 / REMAINDER)
    sure = abs(found.values[:, errors]) > SURE * stderrs[:, errors]
    sharp[:, places] = sure & (excess > 1) & (bias > 0.5 * stderrs[:, places])
    sharp &= stderrs > 1e-10 * abs(found.values[:, :1])  # or else all of it is rounding
    hidden = HIDDEN * np.nan_to_num(found.stderrs[:, errors])
    stderrs[:, places] = np.hypot(stderrs[:, places], np.hypot(bias, hidden))
    return stderrs, sharp
