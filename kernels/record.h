// A record holds the sums over some paths. gpumc/backends/records.py has the same layout, and
// merges records to the same bits.
//
// After the header come: each output's shift, which is its value on the first path and is taken
// from it before it is summed; its total; the sums of products i >= j; and its sum in each replicate.
#pragma once
#include "elementary.h"

// The last three are of the first output: the paths on which it is not zero, and its extremes.
enum Header { COUNT, PAYING, HIGHEST, MINUS_LOWEST, HEADER };

INLINE int totals_at(int outputs) { return HEADER + outputs; }
INLINE int products_at(int outputs) { return HEADER + 2 * outputs; }
INLINE int replicates_at(int outputs) { return products_at(outputs) + outputs * (outputs + 1) / 2; }
INLINE int record_size(int outputs) { return replicates_at(outputs) + outputs * TILE; }

#ifdef __CUDACC__  // a loop that a warp shares turns once, and a CPU's may be vectorised
#define SHARED ROLLED
#else
#define SHARED
#endif

// Adds the record of the paths that follow. `lanes` threads may share the work, in any order.
INLINE void merge(double* left, const double* right, int outputs, int lane, int lanes) {
    const double* totals = right + totals_at(outputs);
    double count = right[COUNT];
    u64 rounded_up = u64(count) + TILE - 1;
    ROLLED for (int i = 0; i < outputs; ++i) {
        double gap = right[HEADER + i] - left[HEADER + i];
        SHARED for (int r = lane, at = replicates_at(outputs) + i * TILE; r < TILE; r += lanes)
            left[at + r] += right[at + r] + unfused_product(double((rounded_up - r) / TILE), gap);
        SHARED for (int j = lane, at = products_at(outputs) + i * (i + 1) / 2; j <= i; j += lanes) {
            double other = right[HEADER + j] - left[HEADER + j];
            double moved = totals[j] + unfused_product(count, other);
            left[at + j] +=
                right[at + j] + (unfused_product(gap, moved) + unfused_product(other, totals[i]));
        }
        if (!lane) left[totals_at(outputs) + i] += totals[i] + unfused_product(count, gap);
    }
    SHARED for (int k = lane; k < HEADER; k += lanes)
        left[k] = k < HIGHEST ? left[k] + right[k] : right[k] > left[k] ? right[k] : left[k];
}
