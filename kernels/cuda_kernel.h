// The GPU's path loop, around the rendered advance(), finish() and observe().
// A thread block takes one block of paths of one simulation.
#pragma once
#include "cuda_draws.h"
#include "cuda_reduce.h"

// Steps that together use whole Philox counters.
constexpr int RUN = BUFFERED || FACTORS % 4 == 0 ? 1 : FACTORS % 2 ? 4 : 2;
constexpr int ROW_BYTES = COLUMNS * sizeof(Scalar);

struct alignas(ROW_BYTES % 16 == 0 ? 16 : ROW_BYTES % 8 == 0 ? 8 : 4) Row {
    Scalar columns[COLUMNS + !COLUMNS];
};

struct Walker {
    const Launch& launch;
    const Row* table;
    Data data;
    u64 path;
    int index;  // of the path in this launch
    Scalar sign;
    Real* state;
};

INLINE u64 padded_paths(const Launch& launch) { return u64(launch.paths + TILE - 1) / TILE * TILE; }

INLINE void keep(const Walker& w, int step) {
    if (!RECORDS || !w.launch.records || w.launch.slots[step] < 0) return;
    u64 padded = padded_paths(w.launch);
    observe(w.state, w.launch.records + w.launch.slots[step] * padded * RECORDS + w.index, padded);
}

template <bool MAY_END>
INLINE void walk_run(const Walker& w, int run) {
    Real z[RUN * FACTORS + 4];
    UNROLL for (int u = 0; u < RUN; ++u) {
        int step = run * RUN + u;
        if (MAY_END && step >= w.launch.steps) return;
#if BUFFERED
        const Real* tile = w.launch.draws + u64(w.index / TILE) * w.launch.draw_rows * TILE;
        UNROLL for (int f = 0; f < FACTORS; ++f)
            z[f] = tile[(step * FACTORS + f) * TILE + w.index % TILE];
#else
        UNROLL for (int g = (u * FACTORS + 3) / 4; 4 * g < (u + 1) * FACTORS; ++g)
            draw_four(w.launch.stream, w.path, run * (RUN * FACTORS / 4) + g, z + 4 * g);
#endif
        if (PAIRED) UNROLL for (int f = 0; f < FACTORS; ++f) z[u * FACTORS + f] *= w.sign;
        Row row = {};
        if (COLUMNS) row = (w.table + run * RUN)[u];
        advance(w.state, z + u * FACTORS, row.columns, w.data);
        keep(w, step + 1);
    }
}

INLINE void walk(const Launch& launch, int simulation, int index, Scalar sign, Real* state) {
    const Scalar* inputs = launch.inputs + u64(simulation) * (STATES + INPUTS);
    Walker w = {launch, (const Row*)(launch.table + simulation * launch.table_stride),
                {inputs + STATES, grids_of(launch, simulation), Real(index % TILE)},
                launch.first_path + simulation * launch.path_stride + index, index, sign, state};
    UNROLL for (int s = 0; s < STATES; ++s) state[s] = inputs[s];
    keep(w, 0);
    int run = 0;
    if (LIGHT && RUN > 1)  // a second copy of a short body saves its tests for the end
        _Pragma("unroll 1") for (; run < launch.steps / RUN; ++run) walk_run<false>(w, run);
    _Pragma("unroll 1") for (; run * RUN < launch.steps; ++run) walk_run<true>(w, run);
}

extern "C" __global__ void __launch_bounds__(THREADS, 1) simulate(const Launch launch) {
    __shared__ Scalar outputs[OUTPUTS][THREADS];
    int blocks = (launch.paths + BLOCK - 1) / BLOCK;
    int simulation = blockIdx.x / blocks, block = blockIdx.x % blocks;
    int end = min(launch.paths, (block + 1) * BLOCK), legs = PAIRED ? launch.legs : 1;
    _Pragma("unroll 1") for (int start = block * BLOCK; start < end; start += THREADS) {
        int index = start + threadIdx.x;
        Real state[STATES + 1] = {}, twin[STATES + 1] = {};
        _Pragma("unroll 1") for (int leg = 0; leg < legs && index < end; ++leg) {
            if (PAIRED) UNROLL for (int s = 0; s < STATES; ++s) twin[s] = state[s];
            walk(launch, simulation, index, 1 - 2 * leg, state);
        }
        const int* trades = launch.offsets + simulation;
        _Pragma("unroll 1") for (int trade = trades[0]; trade < trades[1]; ++trade) {
            Data data = {launch.terms + u64(trade) * TERMS, grids_of(launch, simulation),
                         Real(index % TILE)};
            _Pragma("unroll 1") for (int leg = 0; leg < legs && index < end; ++leg) {
                Real final[STATES + 1], y[OUTPUTS];
                UNROLL for (int s = 0; s < STATES; ++s) final[s] = leg ? twin[s] : state[s];
                finish(final, y, data);
                UNROLL for (int k = 0; k < OUTPUTS; ++k) {
                    Scalar& out = outputs[k][threadIdx.x];
                    out = leg ? (out + y[k]) * Scalar(0.5) : y[k];
                }
            }
            __syncthreads();
            if (launch.sums)
                reduce(outputs, launch.reduced, min(THREADS, end - start),
                       launch.shifts + u64(trade) * launch.reduced, start == block * BLOCK,
                       launch.sums + (u64(trade) * blocks + block) * record_size(launch.reduced));
            else if (index < end)
                _Pragma("unroll 1") for (int k = 0; k < OUTPUTS; ++k)
                    launch.values[(u64(trade) * OUTPUTS + k) * padded_paths(launch) + index] =
                        outputs[k][threadIdx.x];
            __syncthreads();
        }
    }
}
