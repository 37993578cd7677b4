"""Assembles a valuation's kernel: exercise, then Greeks, then controls, then the drift."""

import functools
from typing import NamedTuple

from gpumc import limits
from gpumc.backends.lowering import Lowered, lower
from gpumc.engine.composition import compose
from gpumc.engine.timeline import Pattern
from gpumc.errors import InputError
from gpumc.estimators.exercise import continuation
from gpumc.estimators.greeks import GreekRequest, Sensitivity, with_greeks
from gpumc.estimators.importance import drifted
from gpumc.graph.node import ONE, Node, leaf
from gpumc.graph.recurrence import joined
from gpumc.products.script import Script


class Features(NamedTuple):
    """What a kernel can do. Whether it does is data, so `auto` needs one kernel for all choices."""

    controls: tuple[str, ...] = ()  # of those that the script offers
    paired: bool = False
    drifted: bool = False
    scaled: bool = False


class Design(NamedTuple):
    """The outputs are: the price and the Greeks, which are `reported`; the plain payoff's square,
    if pairs or weights hide its variance; the Greeks' baselines; the controls; and the scores of
    a drift."""

    lowered: Lowered
    greeks: list[Sensitivity]
    reported: int
    baselines: range
    controls: tuple[str, ...]  # the name of each

    @property
    def first_control(self) -> int:
        return self.baselines.stop

    @property
    def summed(self) -> int:
        return self.first_control + len(self.controls)


@functools.lru_cache(maxsize=256)
def design(
    script: Script, patterns: tuple[Pattern, ...], features: Features, greeks: GreekRequest
) -> Design:
    composed = compose(script, patterns, continuation(script), features.scaled)
    price, *legs = composed.recurrence.outputs
    reported, baselines, sensitivities = with_greeks(
        composed.recurrence.giving(price), script, greeks
    )

    controls = [(name, node) for name in features.controls for node in composed.controls[name]]
    controls += [("given", leg - leaf("term", ("known", i))) for i, leg in enumerate(legs)]
    others = composed.recurrence.giving(*(node for _, node in controls)).thawed()
    whole, count, weight = joined([reported, baselines, others]), len(reported.outputs), ONE
    scores: list[Node] = []
    if features.drifted:
        whole, weight, scores = drifted(whole, script.model_draws)
    outputs = [output * weight for output in whole.outputs]
    square = [outputs[0] * whole.outputs[0]] * (features.paired or features.drifted)
    outputs = [*outputs[:count], *square, *outputs[count:], *scores]
    if len(outputs) > limits.OUTPUTS:
        raise InputError(
            f"one run takes at most {limits.OUTPUTS} Greeks and controls, got {len(outputs)}; "
            "ask for fewer greeks at a time"
        )
    lowered = lower(whole.giving(*outputs), len(script.step.draws), paired=features.paired)
    scored = range(count + len(square), count + len(square) + len(baselines.outputs))
    return Design(lowered, sensitivities, count, scored, tuple(name for name, _ in controls))
