"""The control variate on a geometric average, whose mean is known under a lognormal model."""

from collections.abc import Sequence
from typing import Any

from gpumc.formulas import black, vanilla
from gpumc.graph.functions import exp
from gpumc.graph.node import ZERO, Node, Real, make
from gpumc.graph.traversal import rewrite
from gpumc.market.correlation import dot
from gpumc.payoff import running
from gpumc.payoff.script import Key, market
from gpumc.payoff.tracer import Tracer


def geometric_control(
    tracer: Tracer, type: Any, strike: Real, scale: Real, key: Key, weights: Sequence[Real]
) -> Node:
    """The option on scale * exp(average of sum of weight * log(spot / today's)), less its mean."""
    script = tracer.script
    step = script.step.transition
    assert step is not None, "a lognormal model steps by a Gaussian"
    average = running.average(
        tracer, dot(weights, [market("log", a) for a in range(len(weights))]), key
    )

    share = running.weight_from_here(tracer, key)
    drift = dot(weights, rewrite(step.means, dict.fromkeys(script.state, ZERO)))
    exposures = [weight * size for weight, size in zip(weights, step.scales, strict=True)]
    loadings = [dot(exposures[k:], [row[k] for row in step.root[k:]]) for k in range(len(weights))]
    variance = make("total", share * share * dot(loadings, loadings))
    forward = scale * exp(make("total", share * drift) + 0.5 * variance)
    mean: Node = black(type=type, forward=forward, strike=strike, variance=variance)
    return vanilla(type, scale * exp(average), strike) - mean
