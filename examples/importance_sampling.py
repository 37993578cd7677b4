"""A call struck 2.5 standard deviations out: how much variance each drift removes."""

import math

import numpy as np
from matplotlib import pyplot

import gpumc as gm

if __name__ == "__main__":
    option = gm.European(type="call", strike=100 * math.exp(0.5), expiry=1)
    model = gm.BlackScholes(spot=100, vol=0.2)
    drifts = np.arange(0, 5.6, 0.25)
    methods = [[gm.Importance(drift=drift)] for drift in drifts]
    gains = [gm.price(option, model, variance_reduction=each).variance_ratio for each in methods]
    print(automatic := gm.price(option, model))
    figure, axes = pyplot.subplots(figsize=(6, 3.6), layout="constrained")
    axes.semilogy(drifts, gains, "o-", label="a given drift")
    axes.axhline(automatic.variance_ratio, color="C1", label="auto")
    axes.set(xlabel="drift, in standard deviations", ylabel="times less variance")
    axes.legend()
    figure.savefig("importance_sampling.png")
