"""Lets a kernel leave a path once its trade has ended, whatever else the kernel works out."""

from __future__ import annotations

from gpumc.engine.composition import Composed
from gpumc.graph.ending import Gates, at_gates, gates_in
from gpumc.graph.functions import piecewise
from gpumc.graph.node import FALSE, ZERO, leaf
from gpumc.graph.recurrence import Recurrence, Rule
from gpumc.graph.traversal import leaves
from gpumc.payoff.script import Script, column
from gpumc.reduction.importance import drift_terms

_DRIFTING = leaf("state", "drifting")


def stopped(composed: Composed, script: Script) -> Recurrence:
    """Its outputs are the underlying's martingales when the trade ends, or else at expiry. They
    keep their means, and follow the payoff more closely than their last values do."""
    price = composed.recurrence.giving(composed.recurrence.outputs[0])
    martingales = script.controls["underlying"]
    rules, outputs = dict(price.rules), composed.at_end(martingales)
    if gates := gates_in(price.without_holds()):
        before, after = at_gates(gates), at_gates(gates, {s: rules[s].update for s in gates})
        watched = FALSE  # on other dates a kernel then skips the martingales
        for stage in (
            stage for stage in script.stages if not gates.keys().isdisjoint(stage.updates)
        ):
            watched |= column("fires", stage.schedule) > 0.5
        for i, now in enumerate(composed.after_step(martingales)):
            kept = leaf("state", ("at the end", i))
            rules[kept] = Rule(
                ZERO, piecewise(watched, piecewise(after & ~before, now, kept), kept)
            )
            outputs[i] = piecewise(before, kept, outputs[i])
    return Recurrence(rules, tuple(outputs))


def with_gates(whole: Recurrence, summed: int, draws: int) -> tuple[Recurrence, Gates]:
    """For the first outputs. A drift's weight needs all the draws, so one more gate keeps a drifted
    path going."""
    drifts = list(set(drift_terms(draws)).intersection(leaves(whole.roots(), "term")))
    drifts.sort(key=lambda term: term.key)
    gates = gates_in(whole.giving(*whole.outputs[:summed]).substituted(dict.fromkeys(drifts, ZERO)))
    if not (gates and drifts):
        return whole, gates
    rules = {**whole.rules, _DRIFTING: Rule(sum(map(abs, drifts), ZERO), _DRIFTING)}
    return Recurrence(rules, whole.outputs), gates | {_DRIFTING: ZERO}
