"""Geometric Brownian motion."""

from collections.abc import Sequence
from typing import Annotated, Any

from gpumc.graph.functions import exp, hold_constant, log, maximum, piecewise, sqrt
from gpumc.graph.node import Node, Real
from gpumc.market.correlation import Correlation, traced_root
from gpumc.market.curve import Vols, integral, knots, level
from gpumc.models.model import Model, PerAsset, correlation_faults, count_assets, per_asset
from gpumc.models.process import TODAY, Move, Process, Step, Stops, process_of
from gpumc.terms.kinds import SAME_DATE, Number
from gpumc.terms.series import Pairs
from gpumc.terms.stack import Faults, rule
from gpumc.terms.traced import TracedKnots

RUINED = 1e-30  # of today's spot: zero for any payoff, but with a finite logarithm


class BlackScholes(Model):
    """dS = (rate - dividend_yield) S dt + vol S dW, stepped exactly.

    For several assets, `spot` is a list and `correlation` is a matrix. `rate`, `dividend_yield` and
    `vol` may be curves. `dividends` holds [time, cash] pairs for one asset: the spot drops by the
    cash just before that time is observed, and stays at zero if it gets there.
    """

    spot: Annotated[PerAsset, per_asset(Number(0, strict=True))]  # type: ignore[assignment]
    vol: Vols
    correlation: Correlation | None = None
    dividends: Annotated[Sequence[Sequence[float]], Pairs(Number(0))] = ()

    @rule
    def _assets_and_dividends_fit(self: Any) -> Faults:
        yield from correlation_faults(self.correlation, count_assets(self.spot))
        if self.dividends:
            several, times = count_assets(self.spot) > 1, self.dividends.times
            yield several, "dividends need a single asset; give the others a dividend_yield"
            today = times.values[times.starts] <= 4 * SAME_DATE
            yield today, "dividends must be paid after today; take today's out of spot"


@process_of.register(BlackScholes)
class BlackScholesProcess(Process):
    def stops(self, continuous: bool) -> list[Stops]:
        found = super().stops(continuous)
        if dividends := self.model.dividends:
            found += [Stops(dividends.times), *[Stops(dividends.times, 3 * SAME_DATE)] * continuous]
        if continuous or self.assets > 1:  # between knots, the increments' correlation is exact
            found += map(Stops, knots(*self.each(self.model.vol)))
        return found

    @property
    def lognormal(self) -> bool:
        return not self.model.dividends

    def advance(self, state: list[Node], step: Step) -> Move:
        scales = [_deviation(vol, step) for vol in self.each(self.model.vol)]
        variances = [scale * scale for scale in scales]
        drifts = [self.carry(step.start, step.end, i) - 0.5 * v for i, v in enumerate(variances)]
        logs = step.gaussian(
            state, drifts, scales, traced_root(self.model.correlation, self.assets)
        )
        if dividends := self.model.dividends:
            latest = dividends.times.locate(step.end + 1.5 * SAME_DATE)
            paid = dividends.times.unshifted(latest) - 1.5 * SAME_DATE
            due = (step.start < paid) & (paid <= step.end)
            drop = piecewise(due, dividends.values.at(latest), 0) / hold_constant(
                self.each(self.model.spot)[0]
            )
            logs = [piecewise(drop > 0, log(maximum(exp(logs[0]) - drop, RUINED)), logs[0])]
        return Move(logs, variances)

    def vols(self) -> list[Node]:
        return [level(vol, TODAY) for vol in self.each(self.model.vol)]

    def forwards(self, time: Real) -> list[Node] | None:
        return None if self.model.dividends else super().forwards(time)


def _deviation(vol: Node | TracedKnots, step: Step) -> Node:
    if isinstance(vol, TracedKnots):
        return sqrt(maximum(integral(vol, step.start, step.end, power=2), 0))
    return vol * sqrt(step.dt)
