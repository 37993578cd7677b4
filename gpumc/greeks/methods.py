"""Greeks as more outputs of the price's recurrence, each by a method that is valid for it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import some
from gpumc.codegen.host import HostProgram
from gpumc.engine.batch import Batch
from gpumc.errors import InputError, refuse_rows
from gpumc.graph.functions import minimum, piecewise
from gpumc.graph.node import ONE, PATH, ZERO, Node
from gpumc.graph.recurrence import Recurrence, joined
from gpumc.greeks.likelihood import with_likelihood
from gpumc.greeks.parameters import Parameter, parameters
from gpumc.models.process import TIME
from gpumc.payoff.script import Script
from gpumc.statistics.intervals import Estimate
from gpumc.terms.stack import UnlikeRowsError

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
        if isinstance(self.places, int):
            found = estimates[self.places]
            return Greek(found.value, found.stderr, found.ci, self.method)

        def nested(places: Any, part: Callable[[Estimate], float]) -> Any:
            many = isinstance(places, tuple)
            return tuple(nested(p, part) for p in places) if many else part(estimates[places])

        parts = (lambda e: e.value, lambda e: e.stderr, lambda e: e.ci[0], lambda e: e.ci[1])
        value, stderr, low, high = (nested(self.places, part) for part in parts)
        return Greek(value, stderr, (low, high), self.method)


def request_for(
    batch: Batch, names: Sequence[str], method: str, precision: str, gaussian: bool
) -> GreekRequest:
    """Raises `UnlikeRowsError` if the trades need different methods."""
    if not names:
        return GreekRequest()
    if any(name.endswith("correlation") for name in names):
        _require_definite(batch.model.columns.get("correlation"))
    timelines, scales = batch.timelines, _scales(batch.script) if gaussian else None
    if scales is None:
        return GreekRequest(tuple(names), method, precision)
    positive = np.ones(len(timelines.times), bool)
    for value in batch.evaluate(scales)[0]:
        positive &= value > 0
    positive[timelines.starts] = False
    steps, second = timelines.steps, np.minimum(timelines.starts + 1, len(positive) - 1)
    density = (timelines.count_of(positive) == steps) & (steps > 0)
    short = (steps <= FEW_STEPS) & (timelines.times[second] * (4 * FEW_STEPS) >= timelines.horizons)
    quiet = density & short & (not batch.script.exercise)
    if len(steps) > 1 and some((labels := 2 * density + quiet) != labels[0]):
        raise UnlikeRowsError(labels)
    return GreekRequest(tuple(names), method, precision, bool(density[0]), bool(quiet[0]))


@functools.lru_cache(maxsize=256)
def _scales(script: Script) -> HostProgram | None:
    """What must be positive on each date for a step to have a density, if it can have one."""
    if (step := script.step.transition) is None:
        return None
    sizes = (*step.scales, *(row[-1] for row in step.root))
    dated = (piecewise(TIME < 0, 0, node) for node in sizes if not node.varies & PATH)
    return HostProgram(list(dated))


def _require_definite(correlation: Any) -> None:
    if isinstance(correlation, tuple):
        smallest = np.linalg.eigvalsh(np.array(correlation).transpose(2, 0, 1))[:, 0]
        refuse_rows(
            smallest < 0.02 * len(correlation),
            lambda _: (
                "greeks: correlation is too near to singular to move both ways; price it with two "
                "matrices of your own and the same seed"
            ),
        )


def with_greeks(
    price: Recurrence, script: Script, request: GreekRequest
) -> tuple[Recurrence, Recurrence, list[Sensitivity]]:
    """The price and then each Greek, with nothing held constant; and their baselines.

    A baseline is the likelihood ratio of a constant. Its mean is zero, so as a control it takes
    the payoff's level out of the Greek's noise.
    """
    constant, baselines = _Builder(price.giving(ONE), script, request), []
    builder, parts, found = _Builder(price, script, request), [price.without_holds()], []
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
        parts += [output.without_holds() for output in outputs]
        found.append(Sensitivity(name, method, places))
    return joined(parts), joined(part.without_holds() for part in baselines if part), found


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
            title = type(self.script.process.model).__name__
            reason = f"the steps of this {title} have no known density"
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
        bump = piecewise(bump > chain[0].room[1], -bump, bump)
        return self._stencil(chain, {(bump,): 1, (ZERO,): -1}, bump)

    def _bump(self, parameter: Parameter) -> Node:
        smooth = not self.price.jumps_in(parameter.direction)
        return parameter.bump * SMOOTH_BUMP[self.request.precision] if smooth else parameter.bump

    def _stencil(
        self, chain: Sequence[Parameter], weights: dict[tuple[Node, ...], int], scale: Node
    ) -> Recurrence:
        base, points = self.price.without_holds(), []
        for distances in weights:
            bumps: dict[Node, Node] = {}
            for parameter, distance in zip(chain, distances, strict=True):
                bumps |= parameter.moved(distance)
            points.append(base.bumped(bumps, ("bumped", *bumps.values())))
        whole = joined(points)
        terms = zip(weights.values(), whole.outputs, strict=True)
        return whole.giving(sum((weight * output for weight, output in terms), ZERO) / scale)
