"""The reference Asian on a GPU without gpumc: CuPy array code, and a kernel on cuRAND."""

import functools
import math
from importlib import metadata
from typing import Any

import numpy as np

from bench import workloads as w

CHUNK = 2**22  # paths of the array code
HEADERS = {
    "nvidia-curand-cu12": "nvidia/curand/include",
    "nvidia-cuda-runtime-cu12": "nvidia/cuda_runtime/include",
    "cupy-cuda12x": "cupy/_core/include/cupy/_cccl/libcudacxx",
}
CURAND = """
#include <curand_kernel.h>
extern "C" __global__ void asian(
    Real drift, Real scale, Real spot, Real strike, int steps, Real* paid) {
    unsigned long long path = blockIdx.x * (unsigned long long)blockDim.x + threadIdx.x;
    curandStatePhilox4_32_10_t state;
    curand_init(0, path, 0, &state);
    Real x = 0, total = 0;
    _Pragma("unroll 1") for (int step = 0; step < steps; step += 4) {
        auto z = NORMALS(&state);
        total += exp(x += drift + scale * z.x);
        total += exp(x += drift + scale * z.y);
        total += exp(x += drift + scale * z.z);
        total += exp(x += drift + scale * z.w);
    }
    paid[path] = max(spot * total / steps - strike, Real(0));
}
"""


def curand_source(precision: str) -> tuple[str, tuple[str, ...]]:
    """And the flags that find its headers."""
    real, normals = (
        ("double", "curand_normal4_double")
        if precision == "float64"
        else ("float", "curand_normal4")
    )
    folders = [metadata.distribution(name).locate_file(folder) for name, folder in HEADERS.items()]
    return f"typedef {real} Real;\n#define NORMALS {normals}\n{CURAND}", (
        "-default-device",
        *(f"-I{f}" for f in folders),
    )


@functools.cache
def _kernel(precision: str) -> Any:
    import cupy

    source, flags = curand_source(precision)
    return cupy.RawKernel(source, "asian", flags[1:])


def _step(steps: int) -> tuple[float, float]:
    return (w.RATE - w.VOL**2 / 2) / steps, w.VOL / math.sqrt(steps)


def with_curand(paths: int, steps: int, precision: str) -> float:
    import cupy

    paid, numbers = (
        cupy.empty(paths, precision),
        np.array([*_step(steps), w.SPOT, w.STRIKE], precision),
    )
    _kernel(precision)((paths // 256,), (256,), (*numbers, np.int32(steps), paid))
    return w.DISCOUNT * float(paid.mean(dtype=np.float64))


class _HostNormals:
    """The simulated device has no cuRAND library, so there the draws are copied from the host."""

    def __init__(self) -> None:
        self._random = np.random.default_rng(0)

    def normal(self, mean: float, scale: float, size: int, precision: str) -> Any:
        import cupy

        return cupy.asarray(self._random.normal(mean, scale, size).astype(precision))


def with_arrays(paths: int, steps: int, precision: str, simulated: bool = False) -> float:
    import cupy

    random, (drift, scale), size, total = (
        _HostNormals() if simulated else cupy.random.RandomState(0),
        _step(steps),
        min(paths, CHUNK),
        0.0,
    )
    for _ in range(paths // size):
        x, summed = cupy.zeros((2, size), precision)
        for _ in range(steps):
            x += random.normal(drift, scale, size, precision)
            summed += cupy.exp(x)
        total += float(cupy.maximum(summed * (w.SPOT / steps) - w.STRIKE, 0).sum(dtype=np.float64))
    return w.DISCOUNT * total / paths
