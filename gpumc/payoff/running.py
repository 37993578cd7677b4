"""Sums, averages and extremes over a schedule, kept as hidden states."""

import math

from gpumc.graph.functions import exp, maximum, piecewise
from gpumc.graph.mistakes import suspect
from gpumc.graph.node import DATE, PATH, ZERO, Node, make
from gpumc.graph.traversal import differentiate, leaves, rewrite
from gpumc.models.process import BEFORE, TIME
from gpumc.payoff.script import Key, column
from gpumc.payoff.tracer import SAMPLED, Tracer


def total(tracer: Tracer, x: Node, key: Key, *, ahead: bool = False) -> Node:
    """The sum so far; on a continuous schedule, the integral by the trapezoidal rule. One that
    looks only `ahead` leaves out the past."""
    continuous, script = tracer.script.continuous[key], tracer.script
    # Theta moves today forward, and the time that passes counts at today's value.
    passing = x * TIME * (column("fires", key) if key in script.windows else 1) * continuous
    if ahead:
        running = tracer.state("sum ahead", key, x, initial=passing)
    else:
        running = tracer.carried("sum", key, x, passing=passing)
    if not continuous:
        tracer.track(key, {running: running + x})
        return running
    script.refine(SAMPLED)
    last = tracer.state("last", running.key, initial=x)
    tracer.track(key, {running: running + (last + x) * (0.5 * (TIME - BEFORE)), last: x})
    return running


def average(tracer: Tracer, x: Node, key: Key, *, ahead: bool = False) -> Node:
    whole = total(tracer, x, key, ahead=ahead)
    if not tracer.script.continuous[key]:
        return whole / maximum((column("index", key) if ahead else tracer.index(key)) + 1, 1)
    span = TIME if ahead else tracer.elapsed(key)
    return piecewise(span > 0, whole / span, x)


def weight_from_here(tracer: Tracer, key: Key) -> Node:
    """On each date, the weight in the final average of that date and all later ones."""
    if tracer.script.continuous[key]:
        end = make("last", TIME)
        return piecewise(end > 0, (end - 0.5 * (TIME + BEFORE)) / end, 0)
    fires = column("fires", key)
    count = make("total", fires)
    return (count - (column("index", key) + 1) + fires) / maximum(count, 1)


def highest(tracer: Tracer, x: Node, key: Key) -> Node:
    best = tracer.carried("highest", key, x, initial=-math.inf)
    suspect(
        tracer.index(key) < 0,
        f"an extreme over {key[1]!r} is read before that schedule's first date",
        "Start the schedule earlier, or bound the extreme with gm.maximum or gm.minimum.",
    )
    if not any(best in stage.updates for stage in tracer.script.trackers):
        seen = _within_step(tracer, x) if tracer.script.continuous[key] else x
        tracer.track(key, {best: maximum(best, seen)})
    return best


def _within_step(tracer: Tracer, x: Node) -> Node:
    """The largest x over the step: exact in law if x is linear in one spot, else at its end."""
    spots = leaves([x], "state")
    slope = differentiate([x], {spots[0]: ZERO + 1})[0] if len(spots) == 1 else x
    if len(spots) != 1 or slope.varies & (PATH | DATE) or x.varies & DATE:
        tracer.script.refine(SAMPLED._replace(per_year=1024))
        tracer.script.rough = True
        return x
    level = tracer.extreme(spots[0].key[1], piecewise(slope < 0, -1, 1))
    return rewrite([x], {spots[0]: exp(level) if tracer.script.process.logarithmic else level})[0]
