"""Builds the programs of an adjoint run, once for each structure."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

from gpumc.adjoint.barriers import with_margins
from gpumc.adjoint.fields import Field, wanted_inputs
from gpumc.adjoint.host import HostSweep
from gpumc.adjoint.jumps import Jump, jumps_of, with_plain_tests
from gpumc.adjoint.transform import reversed_price
from gpumc.codegen.lowering import Lowered, cheapened, lower, unshifted
from gpumc.codegen.sweeps import LoweredSweep, lower_sweep
from gpumc.engine.composition import compose
from gpumc.engine.timelines import Pattern
from gpumc.exercise.rule import continuation, rule_leaves
from gpumc.graph.node import ZERO, leaf
from gpumc.graph.recurrence import Recurrence, Rule
from gpumc.payoff.script import Script
from gpumc.reduction.importance import drifted
from gpumc.terms.stack import is_built_in


class AdjointKernel(NamedTuple):
    """The `survey` records the gap of each jump in a step, and gives those of the others."""

    sweep: LoweredSweep
    host: HostSweep
    jumps: Sequence[Jump]
    survey: Lowered | None


@functools.lru_cache(maxsize=64)
def adjoint_kernel(
    script: Script, patterns: tuple[Pattern, ...], fields: tuple[Field, ...], drift: bool
) -> AdjointKernel:
    """With `drift`, the paths are importance sampled."""
    composed, factors = compose(script, patterns, continuation(script)), len(script.step.draws)
    price = composed.recurrence.giving(composed.recurrence.outputs[0] + composed.correction)
    if drift:
        price, weight, _ = drifted(price, script.model_draws)
        price = price.giving(price.outputs[0] * weight)
    price = with_margins(cheapened(with_plain_tests(unshifted(price))))
    # A built-in scheme chooses only between laws that have the same mean and variance.
    schemes = script.state if is_built_in(type(script.process.model)) else ()
    found = jumps_of(price, rule_leaves(script), schemes)
    sweep, active, jumps = reversed_price(price, found, wanted_inputs(script, fields))
    lowered = lower_sweep(sweep, factors)
    host = HostSweep([*lowered.trade_targets, *lowered.row_targets], active)
    return AdjointKernel(lowered, host, jumps, _survey(price, jumps, factors) if jumps else None)


def _survey(price: Recurrence, jumps: Sequence[Jump], factors: int) -> Lowered:
    gaps = {leaf("state", j.width.key): Rule(ZERO, j.gap) for j in jumps if not j.at_end}
    outputs = (*(jump.gap for jump in jumps if jump.at_end), ZERO)
    return lower(Recurrence({**price.rules, **gaps}, outputs), factors, recorded=list(gaps))
