// The CPU's path loop, around the rendered advance(), finish() and observe().
#pragma once

#include "cpu_calls.h"

// Steps whose draws are staged together: a multiple of four, and few enough to stay in L1.
// Paths that have ended are taken out between two runs.
constexpr int STAGED = ENDS ? 16 : 32;
constexpr int RUN = 4 * FACTORS > STAGED ? 4 : STAGED / (FACTORS + !FACTORS) / 4 * 4;
constexpr int TILES = BLOCK / TILE;

struct Tile {
    Real states[PACKS][STATES + !STATES];
};

struct Workspace {
    Real stage[(RUN * FACTORS + 4) * PACKS];
    Real replicates[PACKS];
    Tile finals[TILES][PAIRED ? 2 : 1];
    Tile live[ENDS ? TILES : 1][PAIRED ? 2 : 1];
    u32 offsets[BLOCK];  // of the live paths, in their block
    Real outputs[OUTPUTS][BLOCK / LANES];
    double shifted[OUTPUTS][BLOCK];
};

extern "C" u64 workspace_bytes() { return sizeof(Workspace); }

INLINE int walks_of(const Simulation& s) { return PAIRED ? 1 + s.mirrored : 1; }

INLINE void keep(const Launch& launch, const Tile& tile, i64 row, i64 index) {
    if (!RECORDS || !launch.records || launch.slots[row] < 0) return;
    u64 packs = launch.padded / LANES;
    Real* out = (Real*)launch.records + launch.slots[row] * packs * RECORDS + index * PACKS;
    for (int p = 0; p < PACKS; ++p) observe(tile.states[p], out + p, packs);
}

// Through the table's rows from `from` up to `to`.
INLINE void walk(const Launch& launch, Tile& saved, i64 index, i64 from, i64 to, const Real* draws,
                 Scalar sign, Data data, const Real* replicates) {
    Tile tile = saved;
    const Scalar* table = launch.table;
    for (i64 row = from; row < to; ++row, draws += FACTORS * PACKS) {
#if LIGHT && AVX512
        UNROLL
#else
        ROLLED
#endif
        for (int p = 0; p < PACKS; ++p) {
            Real z[FACTORS + 1];
            UNROLL for (int f = 0; f < FACTORS; ++f)
                z[f] = PAIRED ? draws[f * PACKS + p] * sign : draws[f * PACKS + p];
            data.replicate = replicates[p];
            advance(tile.states[p], z, table + row * COLUMNS, data);
        }
        keep(launch, tile, row, index);
    }
    saved = tile;
}

// `ready` holds the tile's draws, or is null if they are still to be made.
INLINE void simulate_tile(const Launch& launch, const Runtime& runtime, Workspace& work, int which,
                          i64 index, const Real* ready) {
    const Simulation& s = launch.simulations[which];
    const Scalar* inputs = launch.inputs + u64(which) * (STATES + INPUTS);
    Data data = {inputs + STATES, grids_of(launch, s), {}};
    Tile* finals = work.finals[index % TILES];
    for (int mirror = 0; mirror < walks_of(s); ++mirror)
        for (int p = 0; p < PACKS; ++p)
            for (int i = 0; i < STATES; ++i) finals[mirror].states[p][i] = splat(inputs[i]);
    keep(launch, finals[0], s.row, index);
    u64 path = launch.origin + s.first + index * TILE;
    for (int from = 0, steps = s.dates - 1; from < steps; from += RUN) {
        int to = from + RUN < steps ? from + RUN : steps;
        const Real* draws = ready ? ready + from * FACTORS * PACKS : work.stage;
        if (!ready)
            runtime.draw_tile(&launch.stream, path, IN_ORDER, from * FACTORS / 4,
                              (to - from) * FACTORS, work.stage);
        ROLLED for (int mirror = 0; mirror < walks_of(s); ++mirror)
            walk(launch, finals[mirror], index, s.row + 1 + from, s.row + 1 + to, draws,
                 1 - 2 * mirror, data, work.replicates);
    }
}

#include "cpu_thinning.h"

INLINE void settle(const Launch& launch, Workspace& work, const Simulation& s, i64 trade, int tiles) {
    Data data = {launch.terms + (s.term + trade) * TERMS, grids_of(launch, s), {}};
    ROLLED for (int mirror = 0; mirror < walks_of(s); ++mirror) {
        for (int pack = 0; pack < tiles * PACKS; ++pack) {
            Real y[OUTPUTS];
            data.replicate = work.replicates[pack % PACKS];
            finish(work.finals[pack / PACKS][mirror].states[pack % PACKS], y, data);
            UNROLL for (int k = 0; k < OUTPUTS; ++k)
                work.outputs[k][pack] = mirror ? (work.outputs[k][pack] + y[k]) * Scalar(0.5) : y[k];
        }
    }
}

INLINE void finish_block(const Launch& launch, const Runtime& runtime, Workspace& work,
                         const Simulation& s, i64 block, int paths) {
    int tiles = (paths + TILE - 1) / TILE;
    for (i64 trade = 0, place = s.output; trade < s.trades; ++trade, ++place) {
        settle(launch, work, s, trade, tiles);
        if (launch.sums)
            runtime.add_block((const Scalar*)work.outputs, launch.reduced, paths, block,
                              (block + 1) * BLOCK >= s.paths, work.shifted[0],
                              launch.sums + place * launch.depth * record_size(launch.reduced));
        else
            for (int k = 0; k < OUTPUTS; ++k)
                __builtin_memcpy(launch.values + (place * OUTPUTS + k) * launch.padded + block * BLOCK,
                                 work.outputs[k], tiles * TILE * sizeof(Scalar));
    }
}

// Neighbouring simulations with the same draws take each block together. Given `scratch`, with room
// for a block of draws, they make those once: from the `nets` if there are any, and else by Philox.
// A thread that stores paths may take only every `parts`-th block, from `part`.
extern "C" void simulate(const Launch* argument, const Runtime* runtime, Workspace* workspace,
                         const void* nets, Real* scratch, int part, int parts) {
    const Launch& launch = *argument;
    const Simulation* all = launch.simulations;
    Workspace& work = *workspace;
    [[maybe_unused]] FlushSubnormals flush;
    for (int lane = 0; lane < TILE; ++lane) ((Scalar*)work.replicates)[lane] = lane;
    for (int low = 0, high = 0; low < launch.count; low = high) {
        i64 most = 0, rows = 0, first = all[low].first, layout = all[low].layout;
        for (; high < launch.count && all[high].first == first && all[high].layout == layout; ++high) {
            most = all[high].paths > most ? all[high].paths : most;
            rows = all[high].draw_rows > rows ? all[high].draw_rows : rows;
        }
        bool alone = high - low == 1, staged = scratch && (nets || !alone);
        for (i64 block = part; block * BLOCK < most; block += parts) {
            for (int which = low, made = 0; which < high; ++which) {
                const Simulation& s = all[which];
                i64 left = s.paths - block * BLOCK, paths = left < BLOCK ? left : BLOCK;
                // To pick out the draws of the live paths costs more than a light step does.
                bool thinned = ENDS && launch.sums && !(LIGHT && (staged || launch.draws));
                Real* ready_block = nullptr;
                for (int tile = 0; tile * TILE < paths; ++tile) {
                    i64 index = block * TILES + tile;
                    Real* ready = staged ? scratch + (thinned || !alone) * tile * rows * PACKS : nullptr;
                    if (launch.draws)
                        ready = (Real*)(launch.draws + s.draws) + index * s.draw_rows * PACKS;
                    if (staged && tile == made) {
                        u64 path = launch.origin + first + block * BLOCK + made++ * TILE;
                        runtime->fill_tile(nets, layout, &launch.stream, path, rows, ready);
                    }
                    if (!tile) ready_block = ready;
                    if (!thinned) simulate_tile(launch, *runtime, work, which, index, ready);
                }
                if (thinned && paths > 0)
                    simulate_live(launch, *runtime, work, which, block, paths, ready_block,
                                  (launch.draws ? s.draw_rows : rows) * PACKS);
                if (paths > 0) finish_block(launch, *runtime, work, s, block, paths);
            }
        }
    }
}
