"""Sweeps trades that have a right to exercise, and counts the errors of the rule.

An error in a rule enters a price only to second order, but a bucket to first. So the sweep has a
rule of its own, which is trained on more paths. Its noise and its misfit both widen the error bars.
`python -m bench adjoint_coverage` tests the two allowances.
"""

import numpy as np

from gpumc.adjoint.buckets import BIAS_SHARE, influences_of
from gpumc.adjoint.running import Sweeper
from gpumc.arrays import Floats, Indices, Mask, power_of_two_below
from gpumc.backends.launch import TILE
from gpumc.engine.batch import Batch
from gpumc.exercise.rule import Shape, as_data, regression_for
from gpumc.exercise.training import FEWEST, MANY_DATES, exercise_schedule, trained_rules

MOST_TRAINING = 2**18  # paths; up to that, twice as many as are swept
# What the rule's noise adds to a bucket's variance, for each term of its regression, if it is
# trained on as many paths as are swept.
RULE_NOISE = 1 / 40
# Over many dates a path is exercised at the first at which the fit is too low. Against finite
# differences, that acts like a value of waiting that is too low by this many times the expected
# loss of the rule, times the root of its training paths. It fades as the dates get fewer.
MISFIT = 0.065


def shares_with_exercise(
    sweeper: Sweeper, batch: Batch, paths: Indices
) -> tuple[list[Floats], Mask]:
    """As `Sweeper.shares`. The paths are swept again under a rule that is moved by its likely
    misfit, and the change counts as a bias."""
    shape, sizes = Shape.of(batch.script), batch.timelines.sizes
    trained = np.clip(power_of_two_below(2 * paths), FEWEST, MOST_TRAINING)
    rules = trained_rules(batch, sweeper.seed, trained, sweeper.runner)
    shares, stuck = sweeper.shares(batch.given(as_data(rules.entries, sizes)), paths)
    if not (decides := rules.useful & ~rules.at_once).any():
        return shares, stuck
    dates = batch.timelines.dates(exercise_schedule(batch.script), after_today=True).sizes
    fading = np.minimum(dates / MANY_DATES, 1) ** 0.75
    misfits = MISFIT * rules.losses * np.sqrt(trained) * fading * decides
    eager = rules.entries.copy()
    eager.T[2 * shape.inputs] -= misfits.repeat(sizes)
    moved, _ = sweeper.shares(batch.given(as_data(eager, sizes)), paths)
    growth = np.sqrt(1 + RULE_NOISE * regression_for(shape).basis * decides * paths / trained) - 1
    for own, other in zip(shares, moved, strict=True):
        own[..., TILE:] += (other - own)[..., :TILE] / BIAS_SHARE
        own[..., :TILE] += influences_of(own) * growth[:, None, None]
    return shares, stuck
