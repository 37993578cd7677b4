// The argument of a kernel. gpumc/backends/abi.py holds the same layout.
//
// A simulation is a walk of the paths. Its trades differ only in what they make of the final state.
#pragma once
#include "philox.h"
#include "special.h"

struct Launch {
    const Scalar* inputs;  // [simulation][STATES + INPUTS]: today's state, then the steps' numbers
    const Scalar* table;   // [simulation][step][COLUMNS]
    const Scalar* grids;   // [simulation][grid_size]
    const Scalar* terms;   // [trade][TERMS]
    const int* offsets;    // the first trade of each simulation, and one past the last
    const double* shifts;  // [trade][reduced], taken from each output before it is summed
    const int* slots;      // [step + 1]: where the states are recorded after it, or -1
    const Scalar* draws;   // [tile][draw_rows][TILE], or null for Philox
    double* sums;          // [trade][block][record], or null to store
    Scalar* values;        // [trade][OUTPUTS][padded paths]
    Scalar* records;       // [slot][RECORDS][padded paths]
    u64 first_path, path_stride, table_stride, grid_stride;
    int paths, simulations, steps, legs, reduced, draw_rows, grid_size, unused;
    Stream stream;
};

// A record holds the sum of each output in each replicate, the sums of products i >= j, and for the
// first output the number of paths that pay, its largest value and minus its smallest.
INLINE int record_size(int outputs) { return outputs * TILE + outputs * (outputs + 1) / 2 + 3; }

// What the rendered functions read besides the path.
struct Data {
    const Scalar* numbers;
    Grids grids;
    Real replicate;
};

INLINE Grids grids_of(const Launch& launch, int simulation) {
    return {launch.grids + simulation * launch.grid_stride, Scalar(launch.grid_size - 1)};
}
