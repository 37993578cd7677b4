"""How evenly points fill the cube, and how much of a path its first draws decide."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumc.arrays import Array, Floats, Ragged
from gpumc.errors import InputError
from gpumc.samplers.constructions import ConstructionName, constructions
from gpumc.sampling.dependence import on_host
from gpumc.terms.kinds import Choice, is_list, shown
from gpumc.terms.series import Dates

MOST_DATES = 4096
MOST_POINTS = 2**16  # the discrepancy costs their square


def discrepancy(points: Array) -> float:
    """The L2-star discrepancy of points (count, dimensions) in the unit cube.

    Args:
        points: An array with a row for each point.

    >>> gap = gm.sampling.discrepancy(gm.sampling.uniforms(256, 2))
    """
    from scipy.stats import qmc

    array = on_host("points", points)
    if len(array) > MOST_POINTS or array.min() < 0 or array.max() > 1:
        raise InputError(f"points must lie in the unit cube, and be at most {MOST_POINTS:,}")
    return float(qmc.discrepancy(array, method="L2-star"))


def path_matrix(times: Sequence[float], *, construction: ConstructionName) -> Floats:
    """A with W(times) = A z for independent normals z, so that A A' is min(s, t).

    Args:
        times: In years.
        construction: "spectral", "bridge" or "incremental".

    >>> matrix = gm.sampling.path_matrix([0.5, 1], construction="bridge")
    """
    dates: Any = Dates().check("times", times) if is_list(times) else ()
    if not 0 < len(dates) <= MOST_DATES or dates[0] <= 0:
        raise InputError(
            f"times must list from 1 to {MOST_DATES:,} positive times, got {shown(times)}"
        )
    name = Choice(("spectral", "bridge", "incremental")).check("construction", construction)
    gaps = np.diff(dates, prepend=0)
    return np.cumsum(
        np.sqrt(gaps)[:, None] * constructions(name, Ragged.from_rows(gaps[None])).matrix(), axis=0
    )


def variability_explained(times: Sequence[float], *, construction: ConstructionName) -> Floats:
    """The fraction of a Brownian path's variance that its first 1, 2, ... normals explain.

    Args:
        times: In years.
        construction: "spectral", "bridge" or "incremental".

    >>> shares = gm.sampling.variability_explained([0.5, 1], construction="spectral")
    """
    shares = (path_matrix(times, construction=construction) ** 2).sum(axis=0).cumsum()
    explained: Floats = shares / shares[-1]
    return explained
