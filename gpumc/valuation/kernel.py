"""Assembles a batch's kernel: exercise, then Greeks, then controls, then the drift."""

import functools
from typing import NamedTuple

from gpumc import limits
from gpumc.codegen.lowering import Lowered, lower
from gpumc.engine.composition import compose
from gpumc.engine.timelines import Pattern
from gpumc.errors import InputError
from gpumc.exercise.rule import continuation, rule_leaves
from gpumc.graph.node import ONE, Node, leaf
from gpumc.graph.recurrence import joined
from gpumc.greeks.differences import Twin
from gpumc.greeks.methods import Check, GreekRequest, Sensitivity, with_greeks
from gpumc.models.process import TIME
from gpumc.payoff.script import Script
from gpumc.reduction.controls import ControlOutputs
from gpumc.reduction.importance import drifted
from gpumc.valuation.ending import stopped, with_gates
from gpumc.valuation.levels import with_levels


class Features(NamedTuple):
    """What a kernel can do. Whether it does is data, so `auto` needs one kernel for all choices."""

    controls: tuple[str, ...] = ()  # of those that the script offers, the underlying first
    paired: bool = False
    drifted: bool = False
    scaled: bool = False
    levels: int = 1  # of steps, each twice as long as the one before


class Kernel(NamedTuple):
    """A program and the meaning of its outputs, which are: the price, the Greeks and the estimates
    of their biases, which are `reported`; the plain payoff's square, if pairs or weights hide its
    variance; the Greeks' baselines; the controls; and last the scores of a drift, which are not
    `summed`. With several levels, the
    price's bias is the last that is reported."""

    lowered: Lowered
    features: Features
    greeks: tuple[Sensitivity, ...]
    reported: int
    controls: ControlOutputs
    summed: int
    checks: tuple[Check, ...]
    twins: tuple[Twin, ...]


@functools.lru_cache(maxsize=256)
def kernel_for(
    script: Script, patterns: tuple[Pattern, ...], features: Features, request: GreekRequest
) -> Kernel:
    """The same object for the same structure."""
    composed = compose(script, patterns, continuation(script), features.scaled)
    (price, *others), trained = composed.recurrence.outputs, rule_leaves(script)
    price = price + composed.correction
    hedges = composed.controls.get("underlying", ()) if trained else ()
    greeks = with_greeks(composed.recurrence.giving(price, *hedges), script, request, trained)
    reported = greeks.reported
    if features.levels > 1:
        alone = composed.recurrence.giving(price).without_holds()
        both = joined([with_levels(alone, script, trained, features.levels), reported])
        reported = both.giving(both.outputs[0], *both.outputs[3:], both.outputs[1])
    controls = [node for name in features.controls for node in composed.controls[name]]
    controls += [other - leaf("term", ("known", i)) for i, other in enumerate(others)]
    known_means = composed.recurrence.giving(*controls)
    # Only a handler before expiry can end a trade. Matched forwards are read by the lane.
    final = {
        key for key, pattern in zip(script.continuous, patterns, strict=True) if pattern == "final"
    }
    may_end = not features.scaled and any(stage.schedule not in final for stage in script.stages)
    if may_end and features.controls == ("underlying",) and not (others or trained):
        known_means = stopped(composed, script)
    whole = joined([reported, greeks.baselines, known_means.without_holds()])
    count, weight = len(reported.outputs), ONE
    scores: list[Node] = []
    if features.drifted:
        whole, weight, scores = drifted(whole, script.model_draws)
    outputs = [output * weight for output in whole.outputs]
    square = [outputs[0] * whole.outputs[0]] * (features.paired or features.drifted)
    outputs = [*outputs[:count], *square, *outputs[count:]]
    if len(controls) > limits.OUTPUTS:
        raise InputError(f"one run takes at most {limits.OUTPUTS} controls, got {len(controls)}")
    whole, gates = whole.giving(*outputs, *scores), None
    if may_end:
        whole, gates = with_gates(whole, len(outputs), script.model_draws)
    lowered = lower(whole, len(script.step.draws), paired=features.paired, gates=gates)
    first = len(outputs) - len(controls)
    spots = first + len(
        composed.controls["underlying"] if "underlying" in features.controls else ()
    )
    known = script.process.forwards(TIME) or script.process.driftless(script.state)
    forwards = range(first, min(spots, first + len(known)))
    places = ControlOutputs(
        range(count + len(square), first), range(first, spots), range(spots, len(outputs)), forwards
    )
    twins = greeks.twins if trained else ()
    return Kernel(
        lowered, features, greeks.sensitivities, count, places, len(outputs), greeks.checks, twins
    )
