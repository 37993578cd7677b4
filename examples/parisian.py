"""A Parisian call: it dies once the spot has stayed below a barrier for some fixings running."""

import gpumc as gm


class Parisian(gm.Product):
    strike: float
    barrier: float
    window: float
    monitoring: gm.Schedule

    def setup(self, path: gm.Path) -> None:
        path.streak, path.alive = 0.0, True

    @gm.on("monitoring")
    def watch(self, path: gm.Path) -> None:
        path.streak = gm.where(path.spot <= self.barrier, path.streak + 1, 0)
        path.alive &= path.streak < self.window

    @gm.on("expiry")
    def settle(self, path: gm.Path) -> None:
        path.pay(gm.where(path.alive, gm.maximum(path.spot - self.strike, 0), 0))


if __name__ == "__main__":
    option = Parisian(strike=100, barrier=90, window=10, monitoring=252, expiry=1)
    print(gm.price(option, gm.BlackScholes(spot=100, vol=0.2, rate=0.05)))
