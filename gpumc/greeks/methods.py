"""Greeks as more outputs of the price's recurrence, each by a method that is valid for it."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpumc import limits
from gpumc.arrays import some
from gpumc.codegen.host import HostProgram
from gpumc.engine.batch import Batch
from gpumc.errors import InputError, refuse_rows
from gpumc.graph.functions import piecewise
from gpumc.graph.node import ONE, PATH, Node
from gpumc.graph.recurrence import Recurrence, joined
from gpumc.greeks.differences import Difference, Differences, Twin
from gpumc.greeks.levels import Levels
from gpumc.greeks.likelihood import with_likelihood
from gpumc.greeks.parameters import Parameter, parameters
from gpumc.models.process import TIME
from gpumc.payoff.script import Script
from gpumc.statistics.intervals import Estimate
from gpumc.terms.stack import UnlikeRowsError

FEW_STEPS = 64  # the noise of a likelihood ratio grows with their number
MOST_BLENDED = 8  # assets
MOST_HEDGED = 48  # differences of hedges that one kernel takes as controls


@dataclass(frozen=True, slots=True)
class Greek(Estimate):
    """A sensitivity, and the `method` that gave it. For several assets the numbers are tuples.

    Attributes:
        value, stderr, ci: The change in price for 1.00 of the input, its standard error and its
            interval.
        method: The name of the estimator.

    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> call = gm.European(type="call", strike=100, expiry=1)
    >>> gm.price(call, model, greeks=["delta"]).greeks["delta"].method
    'pathwise'
    """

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


class Check(NamedTuple):
    """Where a Greek by differences and its error are among the outputs, and how much it magnifies
    an error in one twin's price."""

    place: int
    error: int
    gain: Node


class Greeks(NamedTuple):
    """The outputs of `reported` are the price, each Greek, and the errors of those that come from
    differences.

    `baselines` have mean zero, and as controls they take noise out of the Greeks: the likelihood
    ratio of a constant, or the difference of a hedge's gains.
    """

    reported: Recurrence
    baselines: Recurrence
    sensitivities: tuple[Sensitivity, ...]
    checks: tuple[Check, ...]
    twins: tuple[Twin, ...]


def with_greeks(
    price: Recurrence, script: Script, request: GreekRequest, trained: Sequence[Node] = ()
) -> Greeks:
    """The first output of `price` is the price, and any others are hedges' gains. Nothing in the
    result is held constant. `trained` are the columns of the exercise rule."""
    wanted = _wanted(script, request.names)
    if sum(len(chains) for _, chains, _ in wanted) * len(price.outputs) > MOST_HEDGED:
        price = price.giving(price.outputs[0])
    builder, parts = _Builder(price, script, request, trained), [price.giving(price.outputs[0])]
    baselines, errors, found = [], [], []
    for name, chains, places in wanted:
        method, outputs = builder.build(name, chains)
        for chain, output in zip(chains, outputs, strict=True):
            whole, gain = output if isinstance(output, Difference) else (output, None)
            value, *others = whole.outputs
            if gain is not None:
                errors.append((len(parts), gain, whole.giving(others.pop())))
            parts.append(whole.giving(value))
            baselines += [builder.baseline(*chain)] if method == "likelihood_ratio" else []
            baselines.append(whole.giving(*others))
            if gain is not None and name in ("delta", "gamma") and len(chains) <= MOST_BLENDED:
                baselines += builder.blend(parts[-1], chain)
        found.append(Sensitivity(name, method, places))
    checks = tuple(Check(place, len(parts) + i, gain) for i, (place, gain, _) in enumerate(errors))
    reported, controls = joined([*parts, *(error for _, _, error in errors)]), joined(baselines)
    return Greeks(
        reported.pruned().without_holds(),
        controls.pruned().without_holds(),
        tuple(found),
        checks,
        builder.differences.twins if errors else (),
    )


def _wanted(script: Script, names: Sequence[str]) -> list[tuple[str, list[list[Parameter]], Any]]:
    """For each Greek: the parameters of each of its derivatives, and the places of their outputs.
    Too many are refused before anything is built."""
    found, first = [], 1
    for name in names:
        chosen = parameters(name, script)
        each = chosen if isinstance(chosen, list) else [chosen]
        indices = range(len(each))
        groups: list[tuple[int, ...]] = [(i, i) if name == "gamma" else (i,) for i in indices]
        places: Any = tuple(range(first, first + len(each))) if each is chosen else first
        if name == "cross_gamma":
            groups = [(i, j) for i in indices for j in range(i + 1)]
            place = {pair: first + k for k, pair in enumerate(groups)}
            places = tuple(tuple(place[max(i, j), min(i, j)] for j in indices) for i in indices)
        found.append((name, [[each[i] for i in group] for group in groups], places))
        first += len(groups)
    if first > limits.OUTPUTS:
        raise InputError(
            f"one run takes at most {limits.OUTPUTS} prices and Greeks, got {first:,}; ask for "
            "fewer greeks at a time"
        )
    return found


class _Builder:
    """Each method returns None where it would miss a jump."""

    def __init__(
        self, price: Recurrence, script: Script, request: GreekRequest, trained: Sequence[Node]
    ) -> None:
        self._whole, self._script, self._request, self._trained = price, script, request, trained
        self._price = price.giving(price.outputs[0]).pruned(script.state)

    @functools.cached_property
    def differences(self) -> Differences:
        price = self._whole.pruned().without_holds()
        return Differences(price, self._trained, self._request.precision, self._script.jumps)

    @functools.cached_property
    def _levels(self) -> Levels:
        return Levels(self._script, self._whole)

    def build(self, name: str, chains: list[list[Parameter]]) -> tuple[str, list[Any]]:
        asked, second = self._request.method, len(chains[0]) == 2
        likely = ["mixed"] * second + ["likelihood_ratio"] if self._request.quiet else []
        for method in ["pathwise", *likely, "central_difference"] if asked == "auto" else [asked]:
            outputs = list(
                itertools.takewhile(bool, itertools.starmap(getattr(self, method), chains))
            )
            if len(outputs) == len(chains):
                return method, outputs
        reason = "the payoff or the model's step jumps"
        if asked == "likelihood_ratio" and not self._request.density:
            title = type(self._script.process.model).__name__
            reason = f"the steps of this {title} have no known density"
        raise InputError(
            f"greek_method {asked!r} would give a wrong {name}, since {reason}"
            f"{' (or has a kink)' * second}; use 'auto' or 'central_difference'"
        )

    def _along(
        self, recurrence: Recurrence | None, chain: Sequence[Parameter], tag: Hashable
    ) -> Recurrence | None:
        for parameter in chain:
            if recurrence is None or recurrence.jumps_in(parameter.direction):
                return None
            tag = (tag, parameter.tag)
            recurrence = recurrence.derivative(parameter.direction, tag)
        return recurrence

    def _held(self, recurrence: Recurrence | None) -> Recurrence | None:
        step = self._script.step.transition
        if recurrence and step and self._request.density:
            return with_likelihood(recurrence, step)
        return None

    @functools.cached_property
    def _held_price(self) -> Recurrence | None:
        return self._held(self._price)

    @functools.cached_property
    def _held_constant(self) -> Recurrence | None:
        return self._held(self._price.giving(ONE))

    def pathwise(self, *chain: Parameter) -> Recurrence | None:
        return self._along(self._price, chain, "pathwise")

    def likelihood_ratio(self, *chain: Parameter) -> Recurrence | None:
        return self._along(self._held_price, chain, "likelihood")

    def baseline(self, *chain: Parameter) -> Recurrence:
        found = self._along(self._held_constant, chain, "likelihood")
        assert found, "a constant has a likelihood ratio if the price has one"
        return found

    def blend(self, difference: Recurrence, chain: Sequence[Parameter]) -> list[Recurrence]:
        """Controls that mix the likelihood ratio into a difference, as far as that helps. It does
        near a level on the next date, where a bump must be small."""
        auto = self._request.method == "auto" and not self._trained
        if not (auto and (ratio := self.likelihood_ratio(*chain))):
            return []
        both = joined([difference, ratio])
        return [self.baseline(*chain), both.giving(both.outputs[1] - both.outputs[0])]

    def mixed(self, first: Parameter, second: Parameter) -> Recurrence | None:
        """The likelihood ratio of a pathwise derivative."""
        if (held := self._held_deltas) is None:
            return None
        place = [spot.tag for spot in self._each_spot].index(first.tag)
        if held.jumps_in(second.direction):
            return None
        moved = held.derivative(second.direction, ("mixed", second.tag))
        return moved.giving(moved.outputs[place])

    @functools.cached_property
    def _each_spot(self) -> list[Parameter]:
        spots = parameters("delta", self._script)
        return spots if isinstance(spots, list) else [spots]

    @functools.cached_property
    def _held_deltas(self) -> Recurrence | None:
        """Only the spots have second derivatives, and all of theirs share one transform."""
        deltas = [delta for spot in self._each_spot if (delta := self.pathwise(spot))]
        return self._held(joined(deltas)) if len(deltas) == len(self._each_spot) else None

    def central_difference(self, *chain: Parameter) -> Difference:
        return self.differences.central(*self._fitted(chain))

    def forward_difference(self, *chain: Parameter) -> Difference:
        return self.differences.forward(*self._fitted(chain))

    def _fitted(self, chain: Sequence[Parameter]) -> list[Parameter]:
        fitted = {id(parameter): self._levels.fitted(parameter) for parameter in chain}
        return [fitted[id(parameter)] for parameter in chain]
