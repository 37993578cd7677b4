"""Variates, copulas, processes and diagnostics.

What is random takes `seed`, `sampler` and `backend`, and returns CuPy arrays on the GPU.
"""

from gpumc.market.matrices import cholesky_root, spectral_root
from gpumc.sampling.copulas import Clayton, Elliptical, Frank, Gaussian, Gumbel, StudentT
from gpumc.sampling.dependence import convert_correlation, correlation
from gpumc.sampling.diagnostics import discrepancy, path_matrix, variability_explained
from gpumc.sampling.processes import gamma_paths, poisson_arrivals, poisson_paths
from gpumc.sampling.variates import by_inversion, by_rejection, normals, uniforms

__all__ = [
    "Clayton",
    "Elliptical",
    "Frank",
    "Gaussian",
    "Gumbel",
    "StudentT",
    "by_inversion",
    "by_rejection",
    "cholesky_root",
    "convert_correlation",
    "correlation",
    "discrepancy",
    "gamma_paths",
    "normals",
    "path_matrix",
    "poisson_arrivals",
    "poisson_paths",
    "spectral_root",
    "uniforms",
    "variability_explained",
]
