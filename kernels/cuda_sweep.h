// The GPU's entry to the adjoint's path loop. Each warp takes one simulation.
#pragma once
#include "cuda_draws.h"

constexpr int OWN = 1, LANES_IN_PACK = 1;
#include "sweep.h"

extern "C" __global__ void __launch_bounds__(THREADS, 1) sweep(const Launch launch) {
    int which = (blockIdx.x * THREADS + threadIdx.x) / TILE, lane = threadIdx.x % TILE;
    if (which >= launch.count) return;
    auto make_draws = [&](u64 path, int first, int rows, Real* z) {
        fill_column(launch.stream, path + lane, first, rows, z);
    };
    sweep_paths(launch, which, lane, launch.values + i64(which) * launch.padded, make_draws);
}
