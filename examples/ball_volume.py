"""The volume of the unit ball: a grid loses to random points as the dimension grows."""

import math
from typing import Any

import numpy as np
from matplotlib import pyplot

import gpumc as gm


def inside(x: Any) -> Any:
    return (x * x).sum(axis=1) < 1


def on_a_grid(dimensions: int, side: int) -> float:
    middles = (np.arange(side) + 0.5) * 2 / side - 1
    points = np.stack(np.meshgrid(*[middles] * dimensions), axis=-1).reshape(-1, dimensions)
    return float(inside(points).mean() * 2**dimensions)


if __name__ == "__main__":
    figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
    for panel, d, sides in zip(
        panels, (3, 6), ([10, 16, 25, 40, 64], [3, 4, 5, 6, 8]), strict=True
    ):
        exact, counts = math.pi ** (d / 2) / math.gamma(d / 2 + 1), 2 ** np.arange(10, 19, 2)
        errors = [abs(on_a_grid(d, side) / exact - 1) for side in sides]
        panel.loglog(np.array(sides) ** d, errors, "o-", label="grid: error")
        for sampler in ("philox", "sobol"):
            found = [gm.integrate(inside, [(-1, 1)] * d, points=n, sampler=sampler) for n in counts]
            panel.loglog(
                counts, [f.stderr / exact for f in found], "o-", label=f"{sampler}: stderr"
            )
            print(f"d = {d}, {sampler}: {found[-1]}, exactly {exact:.4f}")
        panel.set(title=f"{d} dimensions", xlabel="points")
    panels[0].set_ylabel("relative to the volume")
    panels[0].legend()
    figure.savefig("ball_volume.png")
