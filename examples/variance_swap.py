"""A variance swap under Heston: realised variance less its strike. `gm.VarianceSwap` has more
terms."""

import gpumc as gm


class VarianceSwap(gm.Product):
    strike_vol: float
    fixings: gm.Schedule

    def setup(self, path: gm.Path) -> None:
        path.squares, path.years = 0.0, 0.0

    @gm.on("fixings")
    def fix(self, path: gm.Path) -> None:
        path.squares += gm.log(path.spot / path.previous(path.spot)) ** 2
        path.years += path.dt

    @gm.on("expiry")
    def settle(self, path: gm.Path) -> None:
        path.pay(path.squares / path.years - self.strike_vol**2)


if __name__ == "__main__":
    model = gm.Heston(spot=100, v0=0.09, kappa=2, theta=0.04, xi=0.5, rho=-0.7)
    print(gm.price(VarianceSwap(strike_vol=0.2, fixings=252, expiry=1), model, paths=2**16))
