"""A target redemption note: coupons until their sum reaches a target, then the notional."""

import gpumc as gm


class TargetRedemption(gm.Product):
    """Each coupon is the spot's gain over `strike`, as a fraction of it."""

    strike: float
    target: float
    coupons: gm.Schedule

    def setup(self, path: gm.Path) -> None:
        path.earned, path.alive = 0.0, True

    @gm.on("coupons")
    def coupon(self, path: gm.Path) -> None:
        due = gm.clip(path.spot / self.strike - 1, 0, self.target - path.earned)
        reached = path.spot / self.strike - 1 >= self.target - path.earned
        path.pay(gm.where(path.alive, due + gm.where(reached, 1, 0), 0))
        path.earned += due
        path.alive &= ~reached

    @gm.on("expiry")
    def redeem(self, path: gm.Path) -> None:
        path.pay(gm.where(path.alive, 1, 0))


if __name__ == "__main__":
    note = TargetRedemption(strike=100, target=0.15, coupons=8, expiry=2)
    model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    print(gm.price(note, model, greeks=["delta"]))
    print(gm.replay(note, model, 3))
