"""Sums, averages and extremes over a schedule, kept as hidden states."""

import math

from gpumc.graph.functions import exp, maximum, patch
from gpumc.graph.node import DATE, PATH, ZERO, Node, make
from gpumc.graph.traversal import differentiate, leaves, rewrite
from gpumc.models.model import BEFORE, TIME
from gpumc.products import bridge
from gpumc.products.leg import SAMPLED, Leg
from gpumc.products.script import Key, column


def total(leg: Leg, x: Node, key: Key) -> Node:
    """The sum so far; on a continuous schedule, the integral by the trapezoidal rule."""
    if not leg.script.continuous[key]:
        running = leg.state("sum", key, x)
        leg.track(key, {running: running + x})
        return running
    leg.script.refine(SAMPLED)
    # Theta moves today forward, and the time that passes counts at today's value.
    running = leg.state("integral", key, x, initial=x * TIME)
    last = leg.state("last", key, x, initial=x)
    leg.track(key, {running: running + (last + x) * (0.5 * (TIME - BEFORE)), last: x})
    return running


def average(leg: Leg, x: Node, key: Key) -> Node:
    if leg.script.continuous[key]:
        return patch(TIME > 0, total(leg, x, key) / TIME, x)
    return total(leg, x, key) / maximum(column("index", key) + 1, 1)


def weight_from_here(leg: Leg, key: Key) -> Node:
    """On each date, the weight in the final average of that date and all later ones."""
    if leg.script.continuous[key]:
        end = make("last", TIME)
        return patch(end > 0, (end - 0.5 * (TIME + BEFORE)) / end, 0)
    fires = column("fires", key)
    return make("remaining", fires) / maximum(make("total", fires), 1)


def highest(leg: Leg, x: Node, key: Key) -> Node:
    best = leg.state("highest", key, x, initial=-math.inf)
    if not any(best in stage.updates for stage in leg.script.trackers):
        seen = _within_step(leg, x) if leg.script.continuous[key] else x
        leg.track(key, {best: maximum(best, seen)})
    return best


def _within_step(leg: Leg, x: Node) -> Node:
    """The largest x over the step: exact in law if x is linear in one spot, else at its end."""
    spots = leaves([x], "state")
    slope = differentiate([x], {spots[0]: ZERO + 1})[0] if len(spots) == 1 else x
    if len(spots) != 1 or slope.varies & (PATH | DATE) or x.varies & DATE:
        leg.script.refine(SAMPLED._replace(per_year=1024))
        return x
    # Each extreme has its own draw, so the joint law of two is right only on short steps.
    leg.extremes.add(x)
    if len(leg.extremes) > 1:
        leg.script.refine(SAMPLED)
    direction, score = patch(slope < 0, -1, 1), leg.script.step.normal()
    level = bridge.extreme(*leg.bridge(spots[0].key[1]), direction, score)
    return rewrite([x], {spots[0]: exp(level) if leg.script.model._logarithmic else level})[0]
