"""From the DAX's quotes of 5 July 2002 to a barrier's price under three models.

All three give nearly the same prices for calls and puts, yet they differ on the barrier.
"""

import json
from pathlib import Path

import gpumc as gm

dax = json.loads(Path(__file__).with_name("dax.json").read_text())
quotes = {"expiries": dax["times"], "strikes": dax["strikes"], "implied_vols": dax["vols"]}
market = {"spot": dax["spot"], "rate": dax["rate"]}

local = gm.calibrate(gm.Dupire, **market, **quotes)
heston = gm.calibrate(gm.Heston, **market, **quotes)
print(local, heston, sep="\n\n", end="\n\n")
gm.plot.fit(local).savefig("dax_barrier.png")

variance = {"v0": 0.1, "kappa": 2, "theta": 0.08, "xi": 0.6, "rho": heston.model.rho}
mixed = gm.StochasticLocalVol(**market, **quotes, **variance)

barrier = gm.Barrier(
    type="call", strike=4500, expiry=1, knock="out", upper_barrier=5600, monitoring=252
)
for model in (local.model, heston.model, mixed):
    result = gm.price(barrier, model, paths=2**16)
    print(f"{type(model).__name__:20}{result.price:8.2f} ± {result.stderr:.2f}")
