"""Joins any equity model's dynamics to its market: several assets, dividends, quantos and rates."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from gpumc import limits
from gpumc.graph.functions import (
    exp,
    exprel,
    hold_constant,
    log,
    maximum,
    minimum,
    piecewise,
    sqrt,
    where,
)
from gpumc.graph.node import ONE, PATH, ZERO, Node, Real, as_node
from gpumc.market.correlation import dot, traced_root
from gpumc.market.curve import integral, knots
from gpumc.market.rates import HullWhite
from gpumc.models import equity
from gpumc.models.equity import AssetStep, EquityModel
from gpumc.models.fitted import ASSET, Fitted, follower
from gpumc.models.model import per_asset_fields
from gpumc.models.process import (
    TODAY,
    Gaussian,
    Move,
    Process,
    Resolution,
    Step,
    Stops,
    finest,
    process_of,
)
from gpumc.terms.kinds import SAME_DATE
from gpumc.terms.traced import TracedKnots

RUINED = 1e-30  # of today's spot: zero for any payoff, but with a finite logarithm


@process_of.register(EquityModel)
class EquityProcess(Process):
    """The state holds each asset's log spot over today's, or its level; then each asset's factors;
    then the rate's two states; and last, where the forwards are unknown, the driftless assets."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._each = [self._one(asset) for asset in range(self.assets)]
        self._rates = None if model.rate_vol is None else HullWhite(model)
        self._factors = [list(map(as_node, one.initial_factors())) for one in self._each]
        self._step = Step()
        self.logarithmic, self.bridges_exactly = not model.absorbed, self._rates is None
        self.vega = model.vega_field, 2 if model.vega_field == "v0" else 1
        quanto = any(one.fx_vol is not None for one in self._each)
        lifted = (
            any(getattr(one, "shift", None) is not None for one in self._each) and model.absorbed
        )
        cash = any(one.dividends for one in self._each)
        self._tracks = bool(cash or self._rates or quanto or lifted)

    def _one(self, asset: int) -> Any:
        """The model as one asset sees it."""
        cls, twin = type(self.model), object.__new__(type(self.model))
        own = {name: self.each(getattr(self.model, name))[asset] for name in per_asset_fields(cls)}
        twin.__dict__.update({**self.model.__dict__, **own, ASSET: asset})
        return twin

    @property
    def lognormal(self) -> bool:
        step = self._step.transition
        plain = step is not None and not any(one.dividends for one in self._each)
        return plain and not (self.jumps or self._step.resolutions or self._moved_by_paths)

    def resolution(self) -> Resolution | None:
        return finest(*self._step.resolutions)

    def longest_step(self) -> Real:
        return minimum(limits.YEARS, *self._step.longest)

    def stops(self, continuous: bool) -> list[Stops]:
        found = super().stops(continuous) + self._step.stops
        for one in self._each:
            for paid in filter(None, (one.dividends, one.proportional_dividends)):
                found += [Stops(paid.times), *[Stops(paid.times, 3 * SAME_DATE)] * continuous]
            found += map(Stops, knots(one.foreign_rate) if continuous else ())
            if (
                continuous or self.assets > 1 or self._tracks
            ):  # between knots, covariances are exact
                found += map(Stops, knots(getattr(one, "vol", None)))
        return found

    def floors(self) -> list[Real]:
        shifts = (getattr(one, "shift", None) if one.absorbed else None for one in self._each)
        return [ZERO if shift is None else -shift for shift in shifts]

    def start(self) -> list[Node]:
        plain = ZERO if self.logarithmic else ONE
        spots = super().start() if self.logarithmic else [ONE] * self.assets
        factors = [factor for own in self._factors for factor in own]
        return [
            *spots,
            *factors,
            *[ZERO] * (2 * bool(self._rates)),
            *[plain] * (self.assets * self._tracks),
        ]

    def spots(self, state: list[Node]) -> list[Node]:
        if self.logarithmic:
            return super().spots(state)
        rows = zip(self._each, self.floors(), state, strict=False)
        return [(one.spot - floor) * level + floor for one, floor, level in rows]

    @functools.cached_property
    def _gap(self) -> int:
        """The place of the rate's first state."""
        return self.assets + sum(map(len, self._factors))

    def advance(self, state: list[Node], step: Step) -> Move:
        self._step, n = step, self.assets
        root, draws = traced_root(self.model.correlation, n), [step.normal() for _ in range(n)]
        moves, first = [], n
        for i, (one, spot) in enumerate(zip(self._each, self.spots(state), strict=True)):
            level = exp(state[i]) if self.logarithmic else state[i]
            values = spot, level, dot(root[i], draws), self.carry(step.start, step.end, i)
            factors = state[first : (first := first + len(self._factors[i]))]
            moves.append(
                _checked(one.advance(AssetStep(step, (i, n), values, factors)), one, factors)
            )
        self.jumps, rates, extra = any(move.jumps for move in moves), [], ZERO
        if self._rates:
            more = [*draws, step.normal(), step.normal()]
            gap, extra = self._rates.step(
                state[self._gap], step.start - TODAY, step.end - TODAY, root, more
            )
            rates = [gap, state[self._gap + 1] + extra]
        drifts = [self._drift(i, move, state[i], step, extra) for i, move in enumerate(moves)]
        spots = self._moved(state, moves, drifts, Gaussian([], [], [], root, draws), step)
        spots = [self._less_cash(i, spot, step) for i, spot in enumerate(spots)]
        factors = [as_node(factor) for move in moves for factor in move.factors]
        tracked = map(self._track, state[len(state) - n * self._tracks :], state, moves)
        scales = [
            1 if self.logarithmic else (o.spot - f) ** 2
            for o, f in zip(self._each, self.floors(), strict=True)
        ]
        variances = [
            as_node(move.variance * scale) for move, scale in zip(moves, scales, strict=True)
        ]
        return Move([*spots, *factors, *rates, *tracked], variances)

    def _drift(self, asset: int, move: equity.Move, level: Node, step: Step, rates: Node) -> Node:
        one, drift = self._each[asset], self.carry(step.start, step.end, asset)
        if one.fx_vol is not None:
            variance = move.variance / (1 if self.logarithmic else maximum(level * level, 1e-12))
            spread = (
                one.typical_vol() * step.dt if move.variance is ZERO else sqrt(variance * step.dt)
            )
            drift -= one.fx_correlation * one.fx_vol * spread
        if paid := one.proportional_dividends:
            drift += log(1 - _due(paid, step))
        return drift + rates if one.foreign_rate is None else drift

    def _moved(
        self,
        state: list[Node],
        moves: list[equity.Move],
        drifts: list[Node],
        law: Gaussian,
        step: Step,
    ) -> list[Node]:
        """The drift joins the shock first: added alone, it would round the same way at every
        step."""
        if not self.logarithmic:
            rows = zip(self._each, self.floors(), moves, drifts, strict=True)
            return [
                _grown(as_node(m.change), drift, floor / (o.spot - floor))
                for o, floor, m, drift in rows
            ]
        if self._rates or not all(move.change in step.normal_parts for move in moves):
            return [
                x + (drift + move.change)
                for x, drift, move in zip(state, drifts, moves, strict=False)
            ]
        for x, drift, move, row in zip(state, drifts, moves, law.root, strict=False):
            own, scale = step.normal_parts[as_node(move.change)]
            law.values.append(x + ((drift + own) + scale * dot(row, law.draws)))
            law.means.append(x + (drift + own))
            law.scales.append(scale)
            self._moved_by_paths |= bool((own.varies | scale.varies) & PATH)
        step.transition = None if any(self._factors) else law
        return law.values

    _moved_by_paths = False

    def _less_cash(self, asset: int, state: Node, step: Step) -> Node:
        if not (paid := (one := self._each[asset]).dividends):
            return state
        if not self.logarithmic:
            return maximum(state - _due(paid, step) / (one.spot - self.floors()[asset]), 0)
        drop = _due(paid, step) / hold_constant(one.spot)
        return piecewise(drop > 0, log(maximum(exp(state) - drop, RUINED)), state)

    def _track(self, tracked: Node, before: Node, move: equity.Move) -> Node:
        if self.logarithmic:
            return tracked + move.change
        return where(before > 1e-12, tracked * (move.change / before), tracked)

    def driftless(self, state: list[Node]) -> list[Node]:
        tracked = state[len(state) - self.assets * self._tracks :]
        return list(map(exp, tracked)) if self.logarithmic else tracked

    def factors(self, state: list[Node]) -> list[Node]:
        own = state[self.assets : self._gap]
        own = list(map(sqrt, own)) if "v0" in vars(self.model) else own  # a vol is nearer to linear
        return [*own, *([self.deflator(state), state[self._gap]] if self._rates else ())]

    def vols(self) -> list[Node]:
        return [as_node(one.typical_vol()) for one in self._each]

    def carry(self, start: Real, end: Real, asset: int = 0) -> Node:
        one = self._each[asset]
        rate = one.rate if one.foreign_rate is None else one.foreign_rate
        return integral(rate, start, end) - integral(one.dividend_yield, start, end)

    def deflator(self, state: list[Node]) -> Node:
        return exp(-state[self._gap + 1]) if self._rates else ONE

    def bond(self, factors: Sequence[Node], now: Real, then: Real) -> Node:
        return self._rates.bond(factors[-1], now - TODAY, then - TODAY) if self._rates else ONE

    def forwards(self, time: Real) -> list[Node] | None:
        if self._tracks or (plain := super().forwards(time)) is None:
            return None
        kept = (_kept(one.proportional_dividends, time) for one in self._each)
        return [forward * share for forward, share in zip(plain, kept, strict=True)]

    def forward(
        self,
        asset: int,
        spot: Node,
        factors: Sequence[Node],
        span: tuple[Node, Node],
        dividends: int,
    ) -> Node | None:
        one, (now, then), quanto = self._each[asset], span, ZERO
        if one.fx_vol is not None:
            steady = self._step.transition and not self._moved_by_paths
            if not (steady and isinstance(getattr(one, "vol", None), Node)) or self._rates:
                return None
            quanto = one.fx_correlation * one.fx_vol * one.vol

        def growth(since: Node) -> Node:
            kept = _kept(one.proportional_dividends, then) / _kept(
                one.proportional_dividends, since
            )
            bonds = self.bond(factors, now, since) / self.bond(factors, now, then)
            drift = self.carry(since, then, asset) - quanto * (then - since)
            return exp(drift) * kept * (bonds if one.foreign_rate is None else 1)

        found = spot * growth(now)
        for i in range(dividends):
            time, cash = one.dividends.times.unshifted(i), one.dividends.values.at(i)
            ahead = (time > now + 1.5 * SAME_DATE) & (time <= then + 1.5 * SAME_DATE)
            found -= piecewise(ahead, cash * growth(maximum(time, now)), 0)
        return found

    def followers(self, field: str, asset: int | None) -> list[Node]:
        if not isinstance(self.model, Fitted):
            return []
        assets = range(self.assets) if asset is None else [asset]
        return [term for i in assets if (term := follower(self._each[i], field)) is not None]


def _checked(move: Any, model: Any, factors: Sequence[Node]) -> equity.Move:
    if not isinstance(move, equity.Move) or len(move.factors) != len(factors):
        raise TypeError(
            f"{type(model).__name__}.advance must return a gm.Move with {len(factors)} factors, "
            "as many as initial_factors gives"
        )
    return move._replace(change=as_node(move.change), variance=as_node(move.variance))


def _grown(level: Node, drift: Node, floor: Node) -> Node:
    """A factor near one would round the same way on every step, so the growth is added."""
    grown = level + (level + floor) * (drift * exprel(drift))
    return grown if floor is ZERO else where(level > 0, maximum(grown, 0), 0)


def _due(paid: TracedKnots, step: Step) -> Node:
    """The dividend that falls in a step, if any does."""
    latest = paid.times.locate(step.end + 1.5 * SAME_DATE)
    time = paid.times.unshifted(latest) - 1.5 * SAME_DATE
    return piecewise((step.start < time) & (time <= step.end), paid.values.at(latest), 0)


def _kept(paid: Any, time: Real) -> Node:
    """The share of the spot that proportional dividends leave by a time."""
    if not paid:
        return ONE
    latest = paid.times.locate(time + 1.5 * SAME_DATE)
    return piecewise(
        paid.times.unshifted(latest) <= time + 1.5 * SAME_DATE, paid.kept.unshifted(latest), 1
    )
