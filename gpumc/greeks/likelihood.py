"""The likelihood ratio, as a transform of the graph."""

from gpumc.graph.functions import exp, hold_constant, log
from gpumc.graph.node import ZERO, Node, leaf
from gpumc.graph.recurrence import Recurrence, Rule
from gpumc.market.correlation import dot, inverse_of
from gpumc.models.process import Gaussian

LOG_DENSITY = leaf("state", "log density")


def with_likelihood(recurrence: Recurrence, step: Gaussian) -> Recurrence:
    """The same values, but a derivative now holds each step's result still and moves its density.

    The draws become those that the held result implies. What still depends on a parameter
    directly, such as a discount factor, is differentiated along the path as before.
    """
    held = {value: hold_constant(value) for value in step.values}
    shifts: list[Node] = []
    density, scores = ZERO, _scores(step)
    for i, (mean, scale, row) in enumerate(zip(step.means, step.scales, step.root, strict=True)):
        turned = dot([hold_constant(entry) - entry for entry in row], step.draws)
        ratio = hold_constant(scale) / scale
        miss = (
            (hold_constant(mean) - mean) / scale
            + (ratio - 1) * dot(row, step.draws)
            + ratio * turned
        )
        shifts.append((miss - dot(row, shifts)) / row[i])
        density -= miss * scores[i] + 0.5 * shifts[i] ** 2 + log(scale * row[i])
    implied = {draw: draw + shift for draw, shift in zip(step.draws, shifts, strict=True)}
    moved = recurrence.substituted(held | implied)
    weight = exp(LOG_DENSITY - hold_constant(LOG_DENSITY))
    rules = {**moved.rules, LOG_DENSITY: Rule(ZERO, LOG_DENSITY + density)}
    return Recurrence(rules, tuple(output * weight for output in moved.outputs))


def _scores(step: Gaussian) -> list[Node]:
    """The draws through the inverse of the root's transpose. All the Greeks share them, so one
    asset's Greek costs no more in a large basket than in a small one."""
    inverse = inverse_of(step.root)
    return [dot([row[i] for row in inverse[i:]], step.draws[i:]) for i in range(len(inverse))]
