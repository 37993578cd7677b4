"""Greeks as more outputs of the price's recurrence, each by a method that is valid for it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpumc.engine.binding import values_for
from gpumc.engine.trade import Trade
from gpumc.errors import InputError
from gpumc.estimators.likelihood import with_likelihood
from gpumc.estimators.moments import Estimate
from gpumc.estimators.parameters import Parameter, parameters
from gpumc.graph.functions import minimum, patch
from gpumc.graph.node import ONE, PATH, ZERO, Node
from gpumc.graph.recurrence import Recurrence, joined
from gpumc.products.script import Script

FEW_STEPS = 64  # the noise of a likelihood ratio grows with their number
SMOOTH_BUMP = {"float64": 1e-3, "float32": 0.2}  # of the bump for a payoff that jumps


@dataclass(frozen=True, slots=True)
class Greek(Estimate):
    """A sensitivity, and the `method` that gave it. For several assets the numbers are tuples."""

    method: str


class GreekRequest(NamedTuple):
    """All that selects the Greeks' part of a kernel."""

    names: tuple[str, ...] = ()
    method: str = "auto"
    precision: str = "float64"
    density: bool = False  # whether each step has one
    quiet: bool = False  # whether the likelihood ratio is also the better choice


class Sensitivity(NamedTuple):
    """`places` holds the index of each output, in the shape of the Greek."""

    name: str
    method: str
    places: Any

    def greek(self, estimates: Sequence[Estimate]) -> Greek:
        def nested(places: Any, part: Callable[[Estimate], float]) -> Any:
            many = isinstance(places, tuple)
            return tuple(nested(p, part) for p in places) if many else part(estimates[places])

        parts = (lambda e: e.value, lambda e: e.stderr, lambda e: e.ci[0], lambda e: e.ci[1])
        value, stderr, low, high = (nested(self.places, part) for part in parts)
        return Greek(value, stderr, (low, high), self.method)


def request_for(
    trade: Trade, names: Sequence[str], method: str, precision: str, gaussian: bool
) -> GreekRequest:
    if not names:
        return GreekRequest()
    step, times = trade.script.step.transition, trade.timeline.times
    density = gaussian and step is not None and trade.steps > 0
    if step is not None and density:
        pivots = [row[-1] for row in step.root]
        known = [node for node in (*step.scales, *pivots) if not node.varies & PATH]
        density = bool((values_for(trade, known)[:, 1:] > 0).all())
    if any(name.endswith("correlation") for name in names):
        _require_definite(getattr(trade.model, "correlation", None))
    quiet = density and trade.steps <= FEW_STEPS and times[1] * 4 * FEW_STEPS >= times[-1]
    return GreekRequest(
        tuple(names), method, precision, density, bool(quiet and not trade.script.exercise)
    )


def _require_definite(correlation: Any) -> None:
    if correlation and np.linalg.eigvalsh(correlation)[0] < 0.02 * len(correlation):
        raise InputError(
            "greeks: correlation is too near to singular to move both ways; price it with two "
            "matrices of your own and the same seed"
        )


def with_greeks(
    price: Recurrence, script: Script, request: GreekRequest
) -> tuple[Recurrence, Recurrence, list[Sensitivity]]:
    """The price and then each Greek, thawed; and their baselines.

    A baseline is the likelihood ratio of a constant. Its mean is zero, so as a control it takes
    the payoff's level out of the Greek's noise.
    """
    constant, baselines = _Builder(price.giving(ONE), script, request), []
    builder, parts, found = _Builder(price, script, request), [price.thawed()], []
    for name in request.names:
        chosen = parameters(name, script)
        each = chosen if isinstance(chosen, list) else [chosen]
        indices, first = range(len(each)), len(parts)
        wanted: list[tuple[int, ...]] = [(i, i) if name == "gamma" else (i,) for i in indices]
        places: Any = tuple(range(first, first + len(each))) if each is chosen else first
        if name == "cross_gamma":
            wanted = [(i, j) for i in indices for j in range(i + 1)]
            place = {pair: first + k for k, pair in enumerate(wanted)}
            places = tuple(tuple(place[max(i, j), min(i, j)] for j in indices) for i in indices)
        chains = [[each[i] for i in group] for group in wanted]
        method, outputs = builder.build(name, chains)
        if method == "likelihood_ratio":
            baselines += [constant.likelihood_ratio(*chain) for chain in chains]
        parts += [output.thawed() for output in outputs]
        found.append(Sensitivity(name, method, places))
    return joined(parts), joined(part.thawed() for part in baselines if part), found


def _tag(parameter: Parameter) -> tuple[int, ...]:
    return tuple(id(node) for pair in parameter.direction.items() for node in pair)


class _Builder:
    """Each method returns None where it would miss a jump."""

    def __init__(self, price: Recurrence, script: Script, request: GreekRequest) -> None:
        self.price, self.script, self.request = price.pruned(script.state), script, request

    def build(self, name: str, wanted: list[list[Parameter]]) -> tuple[str, list[Recurrence]]:
        asked, second = self.request.method, len(wanted[0]) == 2
        likely = ["mixed"] * second + ["likelihood_ratio"] if self.request.quiet else []
        for method in ["pathwise", *likely, "central_difference"] if asked == "auto" else [asked]:
            outputs = [getattr(self, method)(*group) for group in wanted]
            if None not in outputs:
                return method, outputs
        reason = "the payoff or the model's step jumps"
        if asked == "likelihood_ratio" and not self.request.density:
            reason = f"the steps of this {type(self.script.model).__name__} have no known density"
        raise InputError(
            f"greek_method {asked!r} would give a wrong {name}, since {reason}"
            f"{' (or has a kink)' * second}; use 'auto' or 'central_difference'"
        )

    def _along(
        self, recurrence: Recurrence | None, chain: Sequence[Parameter], tag: str
    ) -> Recurrence | None:
        for depth, parameter in enumerate(chain):
            if recurrence is None or recurrence.jumps_in(parameter.direction):
                return None
            recurrence = recurrence.derivative(
                parameter.direction, (tag, depth, _tag(parameter))
            ).pruned()
        return recurrence

    def _held(self, recurrence: Recurrence | None) -> Recurrence | None:
        step = self.script.step.transition
        return (
            with_likelihood(recurrence, step)
            if recurrence and step and self.request.density
            else None
        )

    def pathwise(self, *chain: Parameter) -> Recurrence | None:
        return self._along(self.price, chain, "pathwise")

    def likelihood_ratio(self, *chain: Parameter) -> Recurrence | None:
        return self._along(self._held(self.price), chain, "likelihood")

    def mixed(self, first: Parameter, second: Parameter) -> Recurrence | None:
        """The likelihood ratio of a pathwise derivative."""
        return self._along(self._held(self.pathwise(first)), [second], "mixed")

    def central_difference(self, *chain: Parameter) -> Recurrence:
        if len(chain) == 1:
            bump = self._bump(chain[0])
            down, up = (minimum(bump, room) for room in chain[0].room)
            return self._stencil(chain, {(up,): 1, (-down,): -1}, up + down)
        a, b = (2 * parameter.bump for parameter in chain)
        if chain[0] is chain[1]:
            return self._stencil(chain[:1], {(a,): 1, (-a,): 1, (ZERO,): -2}, a * a)
        return self._stencil(chain, {(a, b): 1, (-a, -b): 1, (a, -b): -1, (-a, b): -1}, 4 * a * b)

    def forward_difference(self, *chain: Parameter) -> Recurrence:
        """Its bias is of first order, so its bump is smaller. A gamma needs both sides anyway."""
        if len(chain) == 2:
            return self.central_difference(*chain)
        bump = 0.1 * self._bump(chain[0])
        bump = patch(bump > chain[0].room[1], -bump, bump)
        return self._stencil(chain, {(bump,): 1, (ZERO,): -1}, bump)

    def _bump(self, parameter: Parameter) -> Node:
        smooth = not self.price.jumps_in(parameter.direction)
        return parameter.bump * SMOOTH_BUMP[self.request.precision] if smooth else parameter.bump

    def _stencil(
        self, chain: Sequence[Parameter], weights: dict[tuple[Node, ...], int], scale: Node
    ) -> Recurrence:
        base, points = self.price.thawed(), []
        for distances in weights:
            bumps: dict[Node, Node] = {}
            for parameter, distance in zip(chain, distances, strict=True):
                bumps |= parameter.moved(distance)
            points.append(base.bumped(bumps, ("bumped", *bumps.values())))
        whole = joined(points)
        terms = zip(weights.values(), whole.outputs, strict=True)
        return whole.giving(sum((weight * output for weight, output in terms), ZERO) / scale)
