"""The fair spread of a first-to-default swap on five names, under four copulas of one tau."""

from typing import Any

import numpy as np
from scipy import stats

import gpumc as gm

HAZARDS, RECOVERY, RATE, YEARS = (0.01, 0.015, 0.02, 0.025, 0.03), 0.4, 0.03, 5


def fair_spread(copula: Any, count: int = 2**18, **options: Any) -> tuple[float, float]:
    """And its standard error. The premium is paid continuously until the first default."""
    lives = [stats.expon(scale=1 / hazard) for hazard in HAZARDS]
    first = copula.sample(count, marginals=lives, **options).min(axis=1)
    discount = np.exp(-RATE * first.clip(0, YEARS))
    protection, annuity = (1 - RECOVERY) * discount * (first < YEARS), (1 - discount) / RATE
    spread = float(protection.mean() / annuity.mean())
    return spread, float((protection - spread * annuity).std() / annuity.mean()) / count**0.5


if __name__ == "__main__":
    tau, names = 0.3, len(HAZARDS)
    rho = gm.sampling.convert_correlation(tau, given="kendall", to="linear")
    matrix = rho + (1 - rho) * np.eye(names)
    for copula in (
        gm.sampling.Gaussian(correlation=matrix),
        gm.sampling.StudentT(correlation=matrix, freedom=4),
        gm.sampling.Clayton(theta=2 * tau / (1 - tau), dimensions=names),
        gm.sampling.Gumbel(theta=1 / (1 - tau), dimensions=names),
    ):
        spread, stderr = fair_spread(copula)
        print(f"{type(copula).__name__:10}{1e4 * spread:6.1f} ± {1e4 * stderr:.1f} basis points")
