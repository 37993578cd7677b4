"""A range accrual: each coupon is scaled by the share of its days spent inside a corridor."""

import gpumc as gm


class RangeAccrual(gm.Product):
    low: float
    high: float
    coupon: float
    observations: gm.Schedule
    payments: gm.Schedule

    def setup(self, path: gm.Path) -> None:
        path.inside = 0.0  # years since the last payment

    @gm.on("observations")
    def observe(self, path: gm.Path) -> None:
        path.inside += gm.where((self.low < path.spot) & (path.spot < self.high), path.dt, 0)

    @gm.on("payments")
    def settle(self, path: gm.Path) -> None:
        path.pay(self.coupon * path.inside)
        path.inside = 0.0


if __name__ == "__main__":
    note = RangeAccrual(low=90, high=110, coupon=0.08, observations=252, payments=4, expiry=1)
    print(gm.price(note, gm.BlackScholes(spot=100, vol=0.2, rate=0.05)))
