// The GPU's path loop, around the rendered advance(), finish() and observe().
// A thread block takes a leaf: LEAF paths of one simulation, which give one record for each trade.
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
    const Row* table;   // from the first step
    const int* slots;   // from today
    const Real* draws;  // this path's, in the buffer
    Data data;
    u64 path;
    int index;  // of the path in its simulation
    int steps;
    Scalar sign;
    Real* state;
};

INLINE void keep(const Walker& w, int date) {
    if (!RECORDS || !w.launch.records || w.slots[date] < 0) return;
    u64 padded = w.launch.padded;
    observe(w.state, w.launch.records + w.slots[date] * padded * RECORDS + w.index, padded);
}

template <bool MAY_END>
INLINE void walk_run(const Walker& w, int run) {
    Real z[RUN * FACTORS + 4];
    UNROLL for (int u = 0; u < RUN; ++u) {
        int step = run * RUN + u;
        if (MAY_END && step >= w.steps) return;
#if BUFFERED
        UNROLL for (int f = 0; f < FACTORS; ++f) z[f] = w.draws[(step * FACTORS + f) * TILE];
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

INLINE void walk(const Launch& launch, int which, int index, Scalar sign, Real* state) {
    const Simulation& s = launch.simulations[which];
    const Scalar* inputs = launch.inputs + u64(which) * (STATES + INPUTS);
    Walker w = {launch, (const Row*)launch.table + s.row + 1, launch.slots + s.row,
                launch.draws + s.draws + index / TILE * s.draw_rows * TILE + index % TILE,
                {inputs + STATES, grids_of(launch, s), Real(index % TILE)},
                launch.origin + s.first + index, index, int(s.dates) - 1, sign, state};
    UNROLL for (int i = 0; i < STATES; ++i) state[i] = inputs[i];
    keep(w, 0);
    // A thread leaves when its path has ended, and a warp when all of its threads have.
    auto going = [&] { return !(ENDS && launch.sums && has_ended(state)); };
    int run = 0;
    if (LIGHT && RUN > 1)  // a second copy of a short body saves its tests for the end
        _Pragma("unroll 1") for (; run < w.steps / RUN && going(); ++run) walk_run<false>(w, run);
    _Pragma("unroll 1") for (; run * RUN < w.steps && going(); ++run) walk_run<true>(w, run);
}

extern "C" __global__ void __launch_bounds__(THREADS, 1) simulate(const Launch launch) {
    __shared__ Scalar outputs[OUTPUTS][THREADS];
    const Simulation* all = launch.simulations;
    int which = last_at_most(launch.count, blockIdx.x, [=](int i) { return all[i].leaf; });
    const Simulation& s = all[which];
    int leaf = blockIdx.x - int(s.leaf), end = min(int(s.paths), (leaf + 1) * LEAF);
    int walks = PAIRED ? 1 + int(s.mirrored) : 1;
    _Pragma("unroll 1") for (int start = leaf * LEAF; start < end; start += THREADS) {
        int index = start + threadIdx.x;
        Real state[STATES + 1] = {}, twin[STATES + 1] = {};
        _Pragma("unroll 1") for (int mirror = 0; mirror < walks && index < end; ++mirror) {
            if (PAIRED) UNROLL for (int i = 0; i < STATES; ++i) twin[i] = state[i];
            walk(launch, which, index, 1 - 2 * mirror, state);
        }
        _Pragma("unroll 1") for (int trade = 0; trade < int(s.trades); ++trade) {
            Data data = {launch.terms + (s.term + trade) * TERMS, grids_of(launch, s),
                         Real(index % TILE)};
            _Pragma("unroll 1") for (int mirror = 0; mirror < walks && index < end; ++mirror) {
                Real final[STATES + 1], y[OUTPUTS];
                UNROLL for (int i = 0; i < STATES; ++i) final[i] = mirror ? twin[i] : state[i];
                finish(final, y, data);
                UNROLL for (int k = 0; k < OUTPUTS; ++k) {
                    Scalar& out = outputs[k][threadIdx.x];
                    out = mirror ? (out + y[k]) * Scalar(0.5) : y[k];
                }
            }
            __syncthreads();
            if (launch.sums) {
                i64 place = s.output + i64(trade) * ((int(s.paths) + LEAF - 1) / LEAF) + leaf;
                reduce(outputs, launch.reduced, min(THREADS, end - start), start == leaf * LEAF,
                       launch.sums + place * record_size(launch.reduced));
            } else if (index < end) {
                _Pragma("unroll 1") for (int k = 0; k < OUTPUTS; ++k)
                    launch.values[((s.output + trade) * OUTPUTS + k) * launch.padded + index] =
                        outputs[k][threadIdx.x];
            }
            __syncthreads();
        }
        if (THREADS == LEAF) break;
    }
}
