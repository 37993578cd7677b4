"""Geometric Brownian motion."""

from collections.abc import Sequence
from typing import Annotated

from gpumc.errors import InputError
from gpumc.graph.functions import exp, freeze, log, maximum, patch, sqrt
from gpumc.graph.node import ZERO, Node, Real
from gpumc.models.correlation import Correlation, traced_root
from gpumc.models.curve import Curve, Vols, integral, knots, level
from gpumc.models.model import TODAY, Model, Move, PerAsset, Step, check_correlation, per_asset
from gpumc.terms.kinds import SAME_DATE, Number, Pairs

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

    def check(self) -> None:
        super().check()
        check_correlation(self.correlation, self._assets)
        if self.dividends and self._assets > 1:
            raise InputError("dividends need a single asset; give the others a dividend_yield")
        if self.dividends and self.dividends[0][0] <= 4 * SAME_DATE:
            raise InputError("dividends must be paid after today; take today's out of spot")

    def _per_asset(self) -> Sequence[str]:
        return ("vol",)

    def _dates(self, continuous: bool) -> Sequence[float]:
        paid = [time for time, _ in self.dividends]
        just_before = [time - 3 * SAME_DATE for time in paid if continuous]
        # Between their knots, vols keep the correlation of the increments exact.
        changes = knots(*self._each(self.vol)) if continuous or self._assets > 1 else []
        return [*super()._dates(continuous), *paid, *just_before, *changes]

    @property
    def _lognormal(self) -> bool:
        return not self.dividends

    def _advance(self, state: list[Node], step: Step) -> Move:
        scales = [_deviation(vol, step) for vol in self._each(self.vol)]
        variances = [scale * scale for scale in scales]
        drifts = [self._carry(step.start, step.end, i) - 0.5 * v for i, v in enumerate(variances)]
        logs = step.gaussian(state, drifts, scales, traced_root(self.correlation, self._assets))
        if self.dividends:
            due = (patch(abs(step.end - t) < 1.5 * SAME_DATE, c, 0) for t, c in self.dividends)
            drop = sum(due, ZERO) / freeze(self._each(self.spot)[0])
            logs = [patch(drop > 0, log(maximum(exp(logs[0]) - drop, RUINED)), logs[0])]
        return Move(logs, variances)

    def _vols(self) -> list[Node]:
        return [level(vol, TODAY) for vol in self._each(self.vol)]

    def _forwards(self, time: Real) -> list[Node] | None:
        return None if self.dividends else super()._forwards(time)


def _deviation(vol: Node | Curve, step: Step) -> Node:
    if isinstance(vol, Curve):
        return sqrt(maximum(integral(vol, step.start, step.end, power=2), 0))
    return vol * sqrt(step.dt)
