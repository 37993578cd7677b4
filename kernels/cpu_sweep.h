// The CPU's entry to the adjoint's path loop. One thread takes the simulations in turn.
#pragma once
#include "cpu_calls.h"

constexpr int OWN = PACKS, LANES_IN_PACK = LANES;
#include "sweep.h"

extern "C" void sweep(const Launch* launch, const Runtime* runtime) {
    [[maybe_unused]] FlushSubnormals flush;
    auto make_draws = [&](u64 path, int first, int rows, Real* z) {
        for (int row = 0; row < rows; row += 32)
            runtime->draw_tile(&launch->stream, path, IN_ORDER, (first + row) / 4,
                               rows - row < 32 ? rows - row : 32, z + row * PACKS);
    };
    for (int which = 0; which < launch->count; ++which)
        sweep_paths(*launch, which, 0, (Real*)launch->values, make_draws);
}
