"""The delta and gamma of an up-and-out call, by each method that is valid for it."""

from matplotlib import pyplot

import gpumc as gm

if __name__ == "__main__":
    option = gm.Barrier(
        type="call", strike=100, expiry=1, knock="out", upper_barrier=150, monitoring=12
    )
    model = gm.BlackScholes(spot=100, vol=0.3, rate=0.05)
    figure, panels = pyplot.subplots(1, 2, figsize=(9, 2.8), layout="constrained", sharey=True)
    for method in ("pathwise", "likelihood_ratio", "central_difference", "forward_difference"):
        try:
            greeks = gm.price(option, model, greeks=["delta", "gamma"], greek_method=method).greeks
        except gm.InputError as refusal:
            print(refusal)
            continue
        for panel, (name, greek) in zip(panels, greeks.items(), strict=True):
            panel.errorbar(greek.value, method, xerr=greek.ci[1] - greek.value, fmt="o")
            panel.set_title(name)
            panel.locator_params(axis="x", nbins=5)
            print(f"{method:20}{name} {greek}")
    figure.savefig("barrier_greeks.png")
