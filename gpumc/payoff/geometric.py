"""The control variate on a geometric average, whose mean is known under a lognormal model."""

from collections.abc import Sequence
from typing import Any

from gpumc.formulas import black, vanilla
from gpumc.graph.functions import exp, maximum
from gpumc.graph.node import ZERO, Node, Real, as_node, make
from gpumc.graph.traversal import rewrite
from gpumc.market.correlation import dot
from gpumc.models.process import TIME
from gpumc.payoff import running
from gpumc.payoff.script import Key, fact, from_the_past, market, payoff_state
from gpumc.payoff.tracer import Tracer


def geometric_control(
    tracer: Tracer, type: Any, strike: Real, scale: Real, key: Key, weights: Sequence[Real]
) -> Node:
    """The option on scale * exp(average of sum of weight * log(spot / today's)), less its mean."""
    script = tracer.script
    step = script.step.transition
    if tracer.seasoned:
        strike, scale, *weights = _from_today(tracer, strike, scale, key, weights)
    assert step is not None, "a lognormal model steps by a Gaussian"
    average = running.average(
        tracer, dot(weights, [market("log", a) for a in range(len(weights))]), key, ahead=True
    )

    share = running.weight_from_here(tracer, key)
    drift = dot(weights, rewrite(step.means, dict.fromkeys(script.state, ZERO)))
    exposures = [weight * size for weight, size in zip(weights, step.scales, strict=True)]
    loadings = [dot(exposures[k:], [row[k] for row in step.root[k:]]) for k in range(len(weights))]
    variance = make("total", share * share * dot(loadings, loadings))
    forward = scale * exp(make("total", share * drift) + 0.5 * variance)
    mean: Node = black(type=type, forward=forward, strike=strike, variance=variance)
    return vanilla(type, scale * exp(average), strike) - mean


def _from_today(
    tracer: Tracer, strike: Real, scale: Real, key: Key, weights: Sequence[Real]
) -> list[Node]:
    """The terms of the option that is left, when some of the fixings are past."""
    script = tracer.script
    today = script.process.spots(script.process.start())
    now = dict(zip(tracer.first_spots(), today, strict=True))
    strike, scale, *powers = rewrite(list(map(as_node, (strike, scale, *weights))), now)
    if (summed := payoff_state(0, "sum", key, tracer.spots[0])) in script.carried:
        ahead, whole = fact("count", key), tracer.count(key)
        if script.continuous[key]:
            whole = (ahead := make("last", TIME)) - fact("opens", key)
        scale = scale / maximum(whole, 1e-12)
        strike, scale = strike - scale / today[0] * from_the_past(summed), scale * ahead
    return [strike, scale, *powers]
