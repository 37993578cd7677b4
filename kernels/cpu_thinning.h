// Walks a block of paths that can end early. All its tiles take a few steps, and then the last live
// paths fill the lanes of those that have ended. A path keeps its own draws wherever it sits, and
// its states go back to its own place, so no number changes.
#pragma once

INLINE Scalar& state_of(Tile& tile, int lane, int i) {
    return ((Scalar*)&tile.states[lane / LANES][i])[lane % LANES];
}

template <int WALKS>
INLINE void move_path(Tile (*from)[WALKS], int source, Tile (*to)[WALKS], int target, int mirror) {
    for (int i = 0; i < STATES; ++i)
        state_of(to[target / TILE][mirror], target % TILE, i) =
            state_of(from[source / TILE][mirror], source % TILE, i);
}

// The count of live paths after those that have ended, in each of some mirrors, are taken out. It
// goes from the last path to the first, so that the path which fills a lane is known to be live.
INLINE int thin(Workspace& work, int live, int low, int high) {
    for (int pack = (live - 1) / LANES; pack >= 0; --pack) {
        Mask ended = has_ended(work.live[pack / PACKS][low].states[pack % PACKS]);
        if (high - low > 1) ended = ended & has_ended(work.live[pack / PACKS][high - 1].states[pack % PACKS]);
        for (u32 lanes = lanes_of(ended); lanes;) {
            int lane = 31 - __builtin_clz(lanes), path = pack * LANES + lane;
            lanes ^= 1u << lane;
            if (path >= live) continue;
            --live;
            for (int mirror = low; mirror < high; ++mirror) {
                move_path(work.live, path, work.finals, work.offsets[path], mirror);
                move_path(work.live, live, work.live, path, mirror);
            }
            work.offsets[path] = work.offsets[live];
        }
    }
    return live;
}

// `ready` holds the draws of the block's tiles, `apart` from each other, or is null.
INLINE void simulate_live(const Launch& launch, const Runtime& runtime, Workspace& work, int which,
                          i64 block, int paths, const Real* ready, i64 apart) {
    const Simulation& s = launch.simulations[which];
    const Scalar* inputs = launch.inputs + u64(which) * (STATES + INPUTS);
    const Data data = {inputs + STATES, grids_of(launch, s), {}};
    // A pair seldom ends together. It shares its draws only if they are most of a step's cost.
    int together = LIGHT ? walks_of(s) : 1, steps = s.dates - 1;
    ROLLED for (int low = 0, high = together; low < walks_of(s); low = high++) {
        int live = (paths + TILE - 1) / TILE * TILE;
        for (int path = 0; path < live; ++path) work.offsets[path] = path;
        for (int pack = 0; pack < live / LANES; ++pack)
            for (int mirror = low; mirror < high; ++mirror)
                for (int i = 0; i < STATES; ++i)
                    work.live[pack / PACKS][mirror].states[pack % PACKS][i] = splat(inputs[i]);
        for (int from = 0; from < steps && (live = thin(work, live, low, high)); from += RUN) {
            int to = from + RUN < steps ? from + RUN : steps, rows = (to - from) * FACTORS;
            for (int tile = 0; tile * TILE < live; ++tile) {
                const u32* offsets = work.offsets + tile * TILE;
                if (!ready)
                    runtime.draw_tile(&launch.stream, launch.origin + s.first + block * BLOCK, offsets,
                                      from * FACTORS / 4, rows, work.stage);
                for (int lane = 0; ready && lane < TILE; ++lane) {
                    auto own = (const Scalar*)(ready + offsets[lane] / TILE * apart) + offsets[lane] % TILE;
                    for (int row = 0; row < rows; ++row)
                        ((Scalar*)work.stage)[row * TILE + lane] = own[(from * FACTORS + row) * TILE];
                }
                ROLLED for (int mirror = low; mirror < high; ++mirror)
                    walk(launch, work.live[tile][mirror], 0, s.row + 1 + from, s.row + 1 + to,
                         work.stage, 1 - 2 * mirror, data, work.replicates);
            }
        }
        for (int mirror = low; mirror < high; ++mirror)
            for (int path = 0; path < live; ++path)
                move_path(work.live, path, work.finals, work.offsets[path], mirror);
    }
}
