// The argument of a kernel. gpumc/backends/launch.py and compiled/abi.py hold the same layouts.
#pragma once
#include "philox.h"
#include "record.h"
#include "special.h"

// One walk of a range of paths. Its trades differ only in what they make of the final state.
struct Simulation {
    i64 first, paths, mirrored;  // `mirrored` paths are each walked with their antithetic twin
    i64 row, dates;              // its rows of the table, of which the first is today's
    i64 grid, grid_size;
    i64 term, trades;
    i64 layout;                  // simulations with one layout and one `first` have the same draws
    i64 draws, draw_rows;        // where its draws start in the buffer, and their rows in a tile
    i64 output;                  // the place of its first trade among the results
    i64 leaf;                    // its first thread block, on a GPU
};

struct Launch {
    const Simulation* simulations;
    const Scalar* inputs;  // [simulation][STATES + INPUTS]: today's state, then the steps' numbers
    const Scalar* table;   // [row][COLUMNS]
    const Scalar* grids;
    const Scalar* terms;   // [trade][TERMS]
    const int* slots;      // [row]: where the states are recorded on that date, or -1
    Scalar* draws;         // [tile][draw_rows][TILE] for each simulation, or null
    double* sums;          // records, or null to store
    Scalar* values;        // [trade][OUTPUTS][padded]
    Scalar* records;       // [slot][RECORDS][padded]
    u64 origin;            // the Philox index of path 0
    int count;             // of simulations
    int reduced;           // outputs that are summed
    int padded;            // paths in a stored row
    int depth;             // records that a trade has room for in `sums`, on the CPU
    Stream stream;
};

// What the rendered functions read besides the path.
struct Data {
    const Scalar* numbers;
    Grids grids;
    Real replicate;
#if SWEEPS
    const Real* notes;  // of this step
    // This path's own among the sums of a sweep, as kernels/sweep.h lays them out.
    double *trade_sums, *row_sums, *cell_sums;
#endif
};

INLINE Grids grids_of(const Launch& launch, const Simulation& simulation) {
    return {launch.grids + simulation.grid, Scalar(int(simulation.grid_size) - 1)};
}

// Two sums side by side, so that neither waits for the other.
INLINE Real dot(const Scalar* weights, const Real* values, int length) {
    Real even = {}, odd = {};
    ROLLED for (int i = 0; i + 1 < length; i += 2)
        even = even + values[i] * weights[i], odd = odd + values[i + 1] * weights[i + 1];
    return (length % 2 ? even + values[length - 1] * weights[length - 1] : even) + odd;
}

#if SWEEPS
INLINE void credit_run(double* sums, Real amount, const Real* values, int length) {
    ROLLED for (int i = 0; i < length; ++i) credit(sums + i * TILE, amount * values[i]);
}

// Each replicate has a copy of the grids, with one spare entry, so no two paths share an address.
INLINE void credit_cells(const Data& data, Real index, Real left, Real right) {
    index = at_most(at_least(index, 0), data.grids.last);
    credit_pairs(data.cell_sums, int(data.grids.last) + 2, index, left, right);
}
#endif
