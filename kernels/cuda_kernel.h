// The GPU's path loop, around the rendered advance(), finish() and observe().
// A thread block takes a leaf: LEAF paths of one simulation, which give one record for each trade.
#pragma once
#include "cuda_draws.h"
#include "cuda_reduce.h"

// Steps that together use whole Philox counters.
constexpr int RUN = BUFFERED || FACTORS % 4 == 0 ? 1 : FACTORS % 2 ? 4 : 2;
// With so many numbers, each step loads them from the cache again rather than hold them in registers.
constexpr bool CROWDED = STATES + INPUTS + COLUMNS > 20;
constexpr int ROW_BYTES = COLUMNS * sizeof(Scalar);

struct alignas(ROW_BYTES % 16 == 0 ? 16 : ROW_BYTES % 8 == 0 ? 8 : 4) Row {
    Scalar columns[COLUMNS + !COLUMNS];
};

// The same address, whose loads the compiler cannot move out of the loop around this call.
INLINE const Scalar* afresh(const Scalar* numbers) {
    if (CROWDED) asm volatile("" : "+l"(numbers));
    return numbers;
}

struct Walker {
    const Launch& launch;
    const Row* table;   // from the first step
    const int* slots;   // from today
    const Real* draws;  // this path's, in the buffer
    Data data;
    u64 first;    // the Philox index of the simulation's first path
    Primed path;  // unless there are no registers for it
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

// The draws `own` of step `u` of a run. Those of the run are made in `z` as they are needed.
INLINE void draw_step(const Walker& w, int run, int u, Real* z, Real* own) {
#if BUFFERED
    UNROLL for (int f = 0; f < FACTORS; ++f) z[f] = w.draws[(run * FACTORS + f) * TILE];
#else
    UNROLL for (int g = (u * FACTORS + 3) / 4; 4 * g < (u + 1) * FACTORS; ++g)
        draw_four(w.launch.stream, CROWDED ? primed(w.launch.stream, w.first + w.index) : w.path,
                  run * (RUN * FACTORS / 4) + g, z + 4 * g);
#endif
    UNROLL for (int f = 0; f < FACTORS; ++f) own[f] = z[u * FACTORS + f] * (PAIRED ? w.sign : 1);
}

template <bool MAY_END>
INLINE void walk_run(const Walker& w, int run, const Row* rows) {
    Real z[RUN * FACTORS + 4] = {}, own[FACTORS + 1] = {};
    // Copies of a large step would share their loads, and spill them.
    _Pragma("unroll (LIGHT && !CROWDED ? RUN : 1)") for (int u = 0; u < RUN; ++u) {
        int step = run * RUN + u;
        if (MAY_END && step >= w.steps) return;
        UNROLL for (int known = 0; known < RUN; ++known)
            if (known == u) draw_step(w, run, known, z, own);
        Row row = {};
        if (COLUMNS && !CROWDED) row = rows[u];
        Data data = {afresh(w.data.numbers), w.data.grids, w.data.replicate};
        advance(w.state, own, CROWDED ? rows[u].columns : row.columns, data);
        if (SHARED_STATES) asm volatile("" ::: "memory");  // or they would move to registers
        keep(w, step + 1);
    }
}

INLINE void walk(const Launch& launch, int which, int index, Scalar sign, Real* state) {
    const Simulation& s = launch.simulations[which];
    const Scalar* inputs = afresh(launch.inputs + u64(which) * (STATES + INPUTS));
    u64 first = launch.origin + s.first;
    Walker w = {launch, (const Row*)launch.table + s.row + 1, launch.slots + s.row,
                launch.draws + s.draws + index / TILE * s.draw_rows * TILE + index % TILE,
                {inputs + STATES, grids_of(launch, s), Real(index % TILE)},
                first, CROWDED ? Primed{} : primed(launch.stream, first + index), index,
                int(s.dates) - 1, sign, state};
    UNROLL for (int i = 0; i < STATES; ++i) state[i] = inputs[i];
    keep(w, 0);
    // A thread leaves when its path has ended, and a warp when all of its threads have.
    auto going = [&] { return !(ENDS && launch.sums && has_ended(state)); };
    int run = 0;
    const Row* rows = w.table;
    // More copies of a short body save its tests for the end, and in float32 most of the loop's own.
    constexpr int COPIES = FLOAT64 ? 1 : 4;
    if (LIGHT && RUN > 1) {
        ROLLED for (int end = w.steps / (COPIES * RUN) * COPIES; run < end && going(); run += COPIES) {
            UNROLL for (int k = 0; k < COPIES; ++k) walk_run<false>(w, run ^ k, rows + k * RUN);  // adds k
            rows += COPIES * RUN;
        }
    }
    ROLLED for (; run * RUN < w.steps && going(); ++run, rows += RUN) walk_run<true>(w, run, rows);
}

extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT) simulate(const Launch launch) {
    __shared__ Scalar outputs[OUTPUTS][THREADS];
    // A large kernel keeps its states in shared memory, on an odd stride that no banks conflict on.
    // The first walk of a pair then waits in local memory, which it reads and writes once.
    __shared__ Scalar shared_states[SHARED_STATES ? THREADS : 1][SHARED_STATES ? STATES | 1 : 1];
    Real own_states[STATES + 1] = {}, first_walk[STATES + 1] = {};
    Real *state = SHARED_STATES ? shared_states[threadIdx.x] : own_states, *twin = first_walk;
    if (SHARED_STATES && PAIRED) asm volatile("" : "+l"(twin));
    const Simulation* all = launch.simulations;
    int which = last_at_most(launch.count, blockIdx.x, [=](int i) { return all[i].leaf; });
    const Simulation& s = all[which];
    int walks = PAIRED ? 1 + int(s.mirrored) : 1;
    for (int index = (blockIdx.x - int(s.leaf)) * LEAF + threadIdx.x;; index += THREADS) {
        ROLLED for (int mirror = 0; mirror < walks && index < int(s.paths); ++mirror) {
            if (mirror) UNROLL for (int i = 0; i < STATES; ++i) twin[i] = state[i];
            walk(launch, which, index, 1 - 2 * mirror, state);
        }
        asm volatile("" : "+r"(index));  // what follows from it need not outlast the walk
        int start = index - threadIdx.x, left = int(s.paths) - start, leaf = index / LEAF;
        ROLLED for (int trade = 0; trade < int(s.trades); ++trade) {
            const Scalar* terms = launch.terms + (s.term + trade) * TERMS;
            ROLLED for (int mirror = 0; mirror < walks && threadIdx.x < left; ++mirror) {
                Real final[STATES + 1], y[OUTPUTS];
                UNROLL for (int i = 0; i < STATES; ++i) final[i] = mirror ? twin[i] : state[i];
                finish(final, y, {afresh(terms), grids_of(launch, s), Real(index % TILE)});
                UNROLL for (int k = 0; k < OUTPUTS; ++k) {
                    Scalar& out = outputs[k][threadIdx.x];
                    out = mirror ? (out + y[k]) * Scalar(0.5) : y[k];
                }
            }
            __syncthreads();
            if (launch.sums) {
                i64 place = s.output + i64(trade) * ((int(s.paths) + LEAF - 1) / LEAF) + leaf;
                reduce(outputs, launch.reduced, min(THREADS, left), THREADS == LEAF || start % LEAF == 0,
                       launch.sums + place * record_size(launch.reduced));
            } else if (threadIdx.x < left) {
                ROLLED for (int k = 0; k < OUTPUTS; ++k)
                    launch.values[((s.output + trade) * OUTPUTS + k) * launch.padded + index] =
                        outputs[k][threadIdx.x];
            }
            __syncthreads();
        }
        if (THREADS == LEAF || left <= THREADS || (start + THREADS) % LEAF == 0) break;
    }
}
