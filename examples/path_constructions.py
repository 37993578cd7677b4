"""Three path constructions on a 252-date Asian: what their first draws explain, and their error."""

import numpy as np
from matplotlib import pyplot

import gpumc as gm

if __name__ == "__main__":
    option = gm.Asian(type="call", strike=100, expiry=1, fixings=252)
    model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    figure, (explained, errors) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for name in ("incremental", "bridge", "spectral", "philox"):
        sampler = "philox" if name == "philox" else gm.Sobol(construction=name)
        result = gm.price(option, model, paths=2**17, sampler=sampler, variance_reduction="none")
        paths, _, stderrs = np.array(result.convergence).T
        errors.loglog(paths, stderrs, "o-", label=name)
        print(f"{name:12}{result.price:.5f} ± {result.stderr:.5f}")
        if name != "philox":
            shares = gm.sampling.variability_explained(np.arange(1, 253) / 252, construction=name)
            explained.semilogx(np.arange(1, 253), shares)
    explained.set(xlabel="draws", ylabel="variability explained")
    errors.set(xlabel="paths", ylabel="standard error")
    errors.legend()
    figure.savefig("path_constructions.png")
