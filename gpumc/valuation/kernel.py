"""Assembles a batch's kernel: exercise, then Greeks, then controls, then the drift."""

import functools
from typing import NamedTuple

from gpumc import limits
from gpumc.codegen.lowering import Lowered, lower
from gpumc.engine.composition import compose
from gpumc.engine.timelines import Pattern
from gpumc.errors import InputError
from gpumc.exercise.rule import continuation
from gpumc.graph.node import ONE, Node, leaf
from gpumc.graph.recurrence import joined
from gpumc.greeks.methods import GreekRequest, Sensitivity, with_greeks
from gpumc.payoff.script import Script
from gpumc.reduction.controls import ControlOutputs
from gpumc.reduction.importance import drifted


class Features(NamedTuple):
    """What a kernel can do. Whether it does is data, so `auto` needs one kernel for all choices."""

    controls: tuple[str, ...] = ()  # of those that the script offers, the underlying first
    paired: bool = False
    drifted: bool = False
    scaled: bool = False


class Kernel(NamedTuple):
    """A program and the meaning of its outputs, which are: the price and the Greeks, which are
    `reported`; the plain payoff's square, if pairs or weights hide its variance; the Greeks'
    baselines; the controls; and last the scores of a drift, which are not `summed`."""

    lowered: Lowered
    features: Features
    greeks: tuple[Sensitivity, ...]
    reported: int
    controls: ControlOutputs
    summed: int


@functools.lru_cache(maxsize=256)
def kernel_for(
    script: Script, patterns: tuple[Pattern, ...], features: Features, greeks: GreekRequest
) -> Kernel:
    """The same object for the same structure."""
    composed = compose(script, patterns, continuation(script), features.scaled)
    price, *others = composed.recurrence.outputs
    reported, baselines, sensitivities = with_greeks(
        composed.recurrence.giving(price), script, greeks
    )

    controls = [node for name in features.controls for node in composed.controls[name]]
    controls += [other - leaf("term", ("known", i)) for i, other in enumerate(others)]
    whole = joined([reported, baselines, composed.recurrence.giving(*controls).without_holds()])
    count, weight = len(reported.outputs), ONE
    scores: list[Node] = []
    if features.drifted:
        whole, weight, scores = drifted(whole, script.model_draws)
    outputs = [output * weight for output in whole.outputs]
    square = [outputs[0] * whole.outputs[0]] * (features.paired or features.drifted)
    outputs = [*outputs[:count], *square, *outputs[count:]]
    if len(outputs + scores) > limits.OUTPUTS:
        raise InputError(
            f"one run takes at most {limits.OUTPUTS} Greeks and controls, got "
            f"{len(outputs + scores)}; ask for fewer greeks at a time"
        )
    lowered = lower(whole.giving(*outputs, *scores), len(script.step.draws), paired=features.paired)
    first = len(outputs) - len(controls)
    spots = first + script.process.assets * ("underlying" in features.controls)
    places = ControlOutputs(
        range(count + len(square), first), range(first, spots), range(spots, len(outputs))
    )
    return Kernel(lowered, features, tuple(sensitivities), count, places, len(outputs))
