"""A call on the running average, knocked out when that average falls to a barrier.

These are the terms of a case that NVIDIA published, priced at 18.7114 (standard error 0.0002).
"""

import gpumc as gm


class AverageBarrier(gm.Product):
    strike: float
    barrier: float
    fixings: gm.Schedule

    def setup(self, path: gm.Path) -> None:
        path.alive = True

    @gm.on("fixings")
    def watch(self, path: gm.Path) -> None:
        path.alive &= path.average(path.spot, over="fixings") > self.barrier

    @gm.on("expiry")
    def settle(self, path: gm.Path) -> None:
        average = path.average(path.spot, over="fixings")
        path.pay(gm.where(path.alive, gm.maximum(average - self.strike, 0), 0))


OPTION = AverageBarrier(strike=110, barrier=100, fixings=365, expiry=1)
MODEL = gm.SDE(spot=120, drift=lambda t, s: 0.1 * s, diffusion=lambda t, s: 0.35 * s, rate=0.05)

if __name__ == "__main__":
    print(gm.price(OPTION, MODEL, steps_per_year=365))
