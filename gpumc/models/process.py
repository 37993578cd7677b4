"""How a model moves, as the engine sees it. All of it is written on traced inputs."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpumc import limits
from gpumc.errors import InputError
from gpumc.graph.functions import exp, hold_constant, log, maximum
from gpumc.graph.node import ONE, Node, Real, as_node, leaf
from gpumc.market.curve import integral, knots
from gpumc.terms.traced import TracedTable

# Times are counted from the valuation date. Theta moves the first of them, TODAY, forward.
TIME, BEFORE = leaf("column", "time"), leaf("column", "before")
TODAY = leaf("term", "today")


class Gaussian(NamedTuple):
    """values[i] = means[i] + scales[i] * dot(root[i], draws), which has a known density."""

    values: list[Node]
    means: list[Node]
    scales: list[Node]
    root: list[list[Node]]
    draws: list[Node]


class Step:
    """One step of the timeline, from `start` to `end`. It hands out the draws."""

    def __init__(self) -> None:
        self.start, self.end, self.dt = BEFORE, TIME, TIME - BEFORE
        self.draws: list[Node] = []
        self.transition: Gaussian | None = None
        # What the dynamics said while they were traced: the drift and the scale of each normal
        # change, and what they need of the timeline.
        self.normal_parts: dict[Node, tuple[Node, Node]] = {}
        self.resolutions: list[Resolution] = []
        self.longest: list[Node] = []
        self.stops: list[Stops] = []

    def normal(self) -> Node:
        self.draws.append(leaf("draw", len(self.draws)))
        return self.draws[-1]


class Move(NamedTuple):
    """The state after a step, and the variance of each asset's diffusion over it."""

    state: list[Node]
    variances: list[Node]


class Resolution(NamedTuple):
    """How finely a timeline must be cut: in steps a year, and in steps altogether."""

    per_year: Real = 0
    at_least: int = 0


def finest(*resolutions: Resolution | None) -> Resolution | None:
    """The resolution that meets all of those given, if any is."""
    given = [resolution for resolution in resolutions if resolution]
    if not given:
        return None
    return Resolution(maximum(r.per_year for r in given), max(r.at_least for r in given))


class Stops(NamedTuple):
    """Times that must be on the timeline: `lead` years before each of `times`."""

    times: TracedTable
    lead: float = 0.0


class Process:
    """By default the state starts with log(spot / today's spot) of each asset."""

    jumps = False
    bridges_exactly = True  # between exact steps
    logarithmic = True  # whether a Move's variances are those of log(spot)
    vega: tuple[str, int] = "vol", 1  # the field that vega moves, and its power of a vol

    def __init__(self, model: Any) -> None:
        self.model = model

    @property
    def assets(self) -> int:
        return len(self.model.spot) if isinstance(self.model.spot, tuple) else 1

    @property
    def lognormal(self) -> bool:
        """Whether the log spots are the step's Gaussian values, with means that no draw moves."""
        return False

    def each(self, value: Any) -> list[Any]:
        """A field's value for each asset."""
        return list(value) if isinstance(value, tuple) and value else [value] * self.assets

    def resolution(self) -> Resolution | None:
        """None for a model whose steps are exact."""
        return None

    def longest_step(self) -> Real:
        """A limit of the scheme itself, which `steps_per_year` does not lift."""
        return limits.YEARS

    def stops(self, continuous: bool) -> list[Stops]:
        """On a `continuous` schedule, a bridge needs coefficients that are constant in a step."""
        curves = self.model.rate, *self.each(self.model.dividend_yield)
        return list(map(Stops, knots(*curves))) if continuous else []

    def start(self) -> list[Node]:
        """Today's state."""
        return [log(spot / hold_constant(spot)) for spot in self.each(self.model.spot)]

    def advance(self, state: list[Node], step: Step) -> Move:
        raise InputError(
            f"{type(self.model).__name__} has no dynamics; subclass gpumc.EquityModel or gpumc.SDE"
        )

    def spots(self, state: list[Node]) -> list[Node]:
        today = self.each(self.model.spot)
        return [hold_constant(s) * exp(x) for s, x in zip(today, state, strict=False)]

    def factors(self, state: list[Node]) -> list[Node]:
        """What an exercise rule should see besides the spots."""
        return []

    def vols(self) -> list[Node]:
        """Each asset's rough lognormal vol, which sizes bumps and hedges."""
        return [as_node(0.2)] * self.assets

    def floors(self) -> list[Real]:
        """The level that each spot cannot go below."""
        return [0.0] * self.assets

    def carry(self, start: Real, end: Real, asset: int = 0) -> Node:
        """The growth of an asset's log forward between two times."""
        paid_out = integral(self.each(self.model.dividend_yield)[asset], start, end)
        return integral(self.model.rate, start, end) - paid_out

    def discount(self, time: Real) -> Node:
        return exp(-integral(self.model.rate, TODAY, time))

    def deflator(self, state: list[Node]) -> Node:
        """The part of the discount factor that depends on the path."""
        return ONE

    def bond(self, factors: Sequence[Node], now: Real, then: Real) -> Node | None:
        """The path's own part of the discount from `now` to `then`, if that is known."""
        return ONE

    def driftless(self, state: list[Node]) -> list[Node]:
        """Where the forwards are unknown: for each asset, a close martingale that starts at one."""
        return []

    def followers(self, field: str, asset: int | None) -> list[Node]:
        """The terms that move one for one with a field of one asset, or of all."""
        return []

    def running_payment(self, state: list[Node]) -> Node | None:
        """The present value of what the model itself has paid so far."""
        return None

    def forward(
        self,
        asset: int,
        spot: Node,
        factors: Sequence[Node],
        span: tuple[Node, Node],
        dividends: int,
    ) -> Node | None:
        """On a path at the start of the span, an asset's forward for its end, if that is known. The
        asset has so many cash dividends."""
        return None

    def forwards(self, time: Real) -> list[Node] | None:
        """The mean of each spot, or None unless the scheme keeps it exactly."""
        spots = enumerate(self.each(self.model.spot))
        return [spot * exp(self.carry(TODAY, time, asset)) for asset, spot in spots]


@functools.singledispatch
def process_of(model: Any) -> Process:
    """The process of a model whose inputs are traced. Each model's file registers its own."""
    return Process(model)
