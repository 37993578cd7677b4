"""Products that the engine uses for its own ends."""

from gpumc.errors import InputError
from gpumc.graph.functions import log, maximum, normal_cdf, sqrt
from gpumc.models.process import TIME
from gpumc.payoff.path import Path, process_behind
from gpumc.payoff.product import Product, on
from gpumc.terms.annotations import DiscreteSchedule


class Observer(Product):
    """Only puts its dates on the timeline."""

    times: DiscreteSchedule

    @on("times")
    def _observe(self, path: Path) -> None:
        path.pay(0)


class DeltaHedge(Product):
    """The gains from holding the Black-Scholes delta of a call. Their mean is zero."""

    strike: float
    rebalancing: DiscreteSchedule

    @on("rebalancing")
    def _rebalance(self, path: Path) -> None:
        process, spot = process_behind(path), path.spot
        now, final = process.forwards(TIME), process.forwards(self.expiry)
        if now is None or final is None:
            title = type(process.model).__name__
            raise InputError(f"the delta hedge has no known mean under this {title}; leave it out")
        forward = spot * (final[0] / now[0])
        spread = maximum(process.vols()[0] * sqrt(maximum(self.expiry - TIME, 0)), 1e-6)
        delta = normal_cdf(log(maximum(forward, 1e-30) / self.strike) / spread + 0.5 * spread)
        path.pay(path.previous(delta) * (forward - path.previous(forward)), at=self.expiry)
