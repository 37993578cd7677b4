// The adjoint's path loop, around the rendered advance(), finish() and retreat(), for a CPU thread
// or a GPU's warp. gpumc/backends/interpreted/sweeps.py does the same on arrays.
//
// The steps are cut into spans. The walk keeps the states at the start of each span, and the draws
// and notes of only one span. On the way back, each earlier span is walked again on draws that are
// made again.
//
// A walker takes the tiles of a simulation in turn, and a lane adds only to the sums of its own
// replicate, so there are no atomics and the order is fixed. The sums are [sum][TILE] for the
// trade, then the same for each date, and last [TILE][entry] for the grids.
//
// The including file gives OWN, the packs of a tile that one thread holds, and LANES_IN_PACK.
#pragma once

constexpr int NOTES = RECORDS * PACKS;  // packs in the notes of one step

// `make_draws(path, first row, rows, z)` fills z[row][PACKS] for this thread's packs. The first of
// those is `mine`. `scratch` has room for the draws and notes of a span, and for the checkpoints.
template <class MakeDraws>
INLINE void sweep_paths(const Launch& launch, int which, int mine, Real* scratch,
                        MakeDraws make_draws) {
    const Simulation& s = launch.simulations[which];
    const Scalar *inputs = launch.inputs + u64(which) * (STATES + INPUTS);
    const Scalar* table = launch.table + (s.row + 1) * COLUMNS;
    const int steps = s.dates - 1, span = launch.depth, last = steps ? (steps - 1) / span : 0;
    Real *stage = scratch + mine, *notes = stage + i64(span) * FACTORS * PACKS;
    Real* checkpoints = notes + i64(span) * NOTES;
    double* const sums = launch.sums + s.output * TILE;
    const Grids grids = grids_of(launch, s);

    auto data_of = [&](const Scalar* numbers, int p, int from, int k) {
        int lane = (mine + p) * LANES_IN_PACK;
        double* rows = sums + TRADE_SUMS * TILE;
        return Data{numbers, grids, {}, notes + k * NOTES + p, sums + lane,
                    rows + (from + k + 1) * i64(ROW_SUMS * TILE) + lane,
                    rows + s.dates * (ROW_SUMS * TILE) + lane * (s.grid_size + 1)};
    };

    ROLLED for (i64 tile = 0; tile * TILE < s.paths; ++tile) {
        Real states[OWN][STATES + 1], adjoints[OWN][OUTPUTS];
        for (int p = 0; p < OWN; ++p)
            for (int i = 0; i < STATES; ++i) states[p][i] = splat(inputs[i]);

        // Out through every span, and then back from the last, which need not be walked again.
        ROLLED for (int turn = 0; turn <= 2 * last; ++turn) {
            int part = turn <= last ? turn : 2 * last - turn, from = part * span;
            int count = from + span < steps ? span : steps - from;
            Real* saved = checkpoints + i64(part) * STATES * PACKS;
            for (int p = 0; p < OWN && turn != last; ++p) {
                for (int i = 0; i < STATES; ++i) {
                    if (turn < last) saved[i * PACKS + p] = states[p][i];
                    else states[p][i] = saved[i * PACKS + p];
                }
            }
            const Real* draws = stage;
            if (launch.draws)
                draws = (Real*)(launch.draws + s.draws) + (tile * s.draw_rows + from * FACTORS) * PACKS + mine;
            else
                make_draws(launch.origin + s.first + tile * TILE, from * FACTORS, count * FACTORS, stage);

            ROLLED for (int k = 0; k < count; ++k) {
                ROLLED for (int p = 0; p < OWN; ++p) {
                    Real z[FACTORS + 1];
                    UNROLL for (int f = 0; f < FACTORS; ++f) z[f] = draws[(k * FACTORS + f) * PACKS + p];
                    advance(states[p], z, table + i64(from + k) * COLUMNS, Data{inputs + STATES, grids, {}});
                    observe(states[p], notes + k * NOTES + p, PACKS);
                }
            }
            if (turn < last) continue;
            ROLLED for (int p = 0; p < OWN && turn == last; ++p)
                finish(states[p], adjoints[p], data_of(launch.terms + s.term * TERMS, p, 0, 0));
            ROLLED for (int k = count - 1; k >= 0; --k) {
                ROLLED for (int p = 0; p < OWN; ++p) {
                    Real z[FACTORS + 1];
                    UNROLL for (int f = 0; f < FACTORS; ++f) z[f] = draws[(k * FACTORS + f) * PACKS + p];
                    retreat(adjoints[p], z, table + i64(from + k) * COLUMNS,
                            data_of(inputs + STATES, p, from, k));
                }
            }
        }
        for (int p = 0; p < OWN; ++p)
            for (int i = 0; i < OUTPUTS; ++i)
                credit(sums + i * TILE + (mine + p) * LANES_IN_PACK, adjoints[p][i]);
    }
}
