// The CPU's path loop, around the rendered advance(), finish() and observe().
#pragma once

struct Runtime {
    void (*draw_tile)(const Stream*, u64 path, u32 group, int rows, Real* z);
    void (*reduce_block)(const Scalar*, int, int, const double*, double*, double*);
};

// Steps whose draws are staged together: a multiple of four, and few enough to stay in L1.
constexpr int RUN = FACTORS > 8 ? 4 : 32 / (FACTORS + !FACTORS) / 4 * 4;
constexpr int LEGS = PAIRED ? 2 : 1;

struct Tile {
    Real states[PACKS][STATES + !STATES];
};

struct Workspace {
    Real stage[(RUN * FACTORS + 4) * PACKS];
    Real replicates[PACKS];
    Tile finals[BLOCK / TILE][LEGS];
    Real outputs[OUTPUTS][BLOCK / LANES];
    double shifted[OUTPUTS][BLOCK];
};

extern "C" u64 workspace_bytes() { return sizeof(Workspace); }

INLINE void keep(const Launch& launch, const Tile& tile, int step, int index) {
    if (!RECORDS || !launch.records || launch.slots[step] < 0) return;
    u64 packs = u64(launch.paths + TILE - 1) / TILE * PACKS;
    Real* out = (Real*)launch.records + launch.slots[step] * packs * RECORDS + index * PACKS;
    for (int p = 0; p < PACKS; ++p) observe(tile.states[p], out + p, packs);
}

INLINE void walk(const Launch& launch, Tile& saved, int index, int from, int to, const Real* draws,
                 Scalar sign, const Scalar* table, Data data, const Real* replicates) {
    Tile tile = saved;
    for (int step = from; step < to; ++step, draws += FACTORS * PACKS) {
#if LIGHT && AVX512
        UNROLL
#else
        _Pragma("GCC unroll 1")
#endif
        for (int p = 0; p < PACKS; ++p) {
            Real z[FACTORS + 1];
            UNROLL for (int f = 0; f < FACTORS; ++f)
                z[f] = PAIRED ? draws[f * PACKS + p] * sign : draws[f * PACKS + p];
            data.replicate = replicates[p];
            advance(tile.states[p], z, table + u64(step) * COLUMNS, data);
        }
        keep(launch, tile, step + 1, index);
    }
    saved = tile;
}

INLINE void simulate_tile(const Launch& launch, const Runtime& runtime, Workspace& work,
                          int simulation, int index) {
    const Scalar* inputs = launch.inputs + u64(simulation) * (STATES + INPUTS);
    Data data = {inputs + STATES, grids_of(launch, simulation), {}};
    Tile* legs = work.finals[index % (BLOCK / TILE)];
    for (int leg = 0; leg < (PAIRED ? launch.legs : 1); ++leg)
        for (int p = 0; p < PACKS; ++p)
            for (int s = 0; s < STATES; ++s) legs[leg].states[p][s] = splat(inputs[s]);
    keep(launch, legs[0], 0, index);
    u64 path = launch.first_path + simulation * launch.path_stride + u64(index) * TILE;
    for (int from = 0; from < launch.steps; from += RUN) {
        int to = from + RUN < launch.steps ? from + RUN : launch.steps;
        const Real* draws = work.stage;
        if (launch.draws)
            draws = (const Real*)launch.draws +
                    (u64(index) * launch.draw_rows + from * FACTORS) * PACKS;
        else
            runtime.draw_tile(&launch.stream, path, from * FACTORS / 4, (to - from) * FACTORS,
                              work.stage);
        _Pragma("GCC unroll 1") for (int leg = 0; leg < (PAIRED ? launch.legs : 1); ++leg)
            walk(launch, legs[leg], index, from, to, draws, 1 - 2 * leg,
                 launch.table + simulation * launch.table_stride, data, work.replicates);
    }
}

INLINE void settle(const Launch& launch, Workspace& work, int simulation, int trade, int tiles) {
    Data data = {launch.terms + u64(trade) * TERMS, grids_of(launch, simulation), {}};
    _Pragma("GCC unroll 1") for (int leg = 0; leg < (PAIRED ? launch.legs : 1); ++leg) {
        for (int pack = 0; pack < tiles * PACKS; ++pack) {
            Real y[OUTPUTS];
            data.replicate = work.replicates[pack % PACKS];
            finish(work.finals[pack / PACKS][leg].states[pack % PACKS], y, data);
            UNROLL for (int k = 0; k < OUTPUTS; ++k)
                work.outputs[k][pack] = leg ? (work.outputs[k][pack] + y[k]) * Scalar(0.5) : y[k];
        }
    }
}

extern "C" void simulate(const Launch* argument, const Runtime* runtime, Workspace* workspace) {
    const Launch& launch = *argument;
    Workspace& work = *workspace;
    [[maybe_unused]] FlushSubnormals flush;
    for (int lane = 0; lane < TILE; ++lane) ((Scalar*)work.replicates)[lane] = lane;
    int blocks = (launch.paths + BLOCK - 1) / BLOCK;
    u64 padded = u64(launch.paths + TILE - 1) / TILE * TILE;
    for (int block = 0; block < blocks; ++block) {
        int left = launch.paths - block * BLOCK, paths = left < BLOCK ? left : BLOCK;
        int tiles = (paths + TILE - 1) / TILE;
        for (int simulation = 0; simulation < launch.simulations; ++simulation) {
            for (int tile = 0; tile < tiles; ++tile)
                simulate_tile(launch, *runtime, work, simulation, block * (BLOCK / TILE) + tile);
            const int* trades = launch.offsets + simulation;
            for (u64 trade = trades[0]; trade < u64(trades[1]); ++trade) {
                settle(launch, work, simulation, trade, tiles);
                if (launch.sums)
                    runtime->reduce_block(
                        (const Scalar*)work.outputs, launch.reduced, paths,
                        launch.shifts + trade * launch.reduced, work.shifted[0],
                        launch.sums + (trade * blocks + block) * record_size(launch.reduced));
                else
                    for (int k = 0; k < OUTPUTS; ++k)
                        __builtin_memcpy(launch.values + (trade * OUTPUTS + k) * padded + block * BLOCK,
                                         work.outputs[k], tiles * TILE * sizeof(Scalar));
            }
        }
    }
}
