// Adds the outputs of a thread block to a record, in a fixed order and with no atomics.
#pragma once
#include "launch.h"

// y[output][thread] holds `paths` values of each output. A lane is a replicate, and the warps take
// the entries of the record in turn. `fresh` starts the record.
INLINE void reduce(const Scalar (*y)[THREADS], int outputs, int paths, bool fresh, double* record) {
    constexpr int WARPS = THREADS / 32;
    int lane = threadIdx.x % 32, warp = threadIdx.x / 32, entry = 0;
    auto add = [&](int at, double x) { record[at] = fresh ? x : record[at] + x; };
    auto shift_of = [&](int i) { return fresh ? double(y[i][0]) : record[HEADER + i]; };
    _Pragma("unroll 1") for (int i = 0; i < outputs; ++i) {
        _Pragma("unroll 1") for (int j = 0; j <= i; ++j, ++entry) {
            if (entry % WARPS != warp) continue;
            double sum = 0, product = 0, shift = shift_of(i), other = shift_of(j);
            _Pragma("unroll 1") for (int p = lane; p < paths; p += 32) {
                double shifted = y[i][p] - shift;
                sum += shifted;
                product += shifted * (y[j][p] - other);
            }
            product = across_warp(product);
            if (lane == 0) add(products_at(outputs) + entry, product);
            if (j < i) continue;
            add(replicates_at(outputs) + i * TILE + lane, sum);
            sum = across_warp(sum);
            if (lane == 0) add(totals_at(outputs) + i, sum);
            if (lane == 0 && fresh) record[HEADER + i] = shift;
        }
    }
    if (warp != WARPS - 1) return;
    int counts = 0;  // of all the paths in its upper half, and of those that pay in its lower
    Scalar high = y[0][0], low = high;
    _Pragma("unroll 1") for (int p = lane; p < paths; p += 32) {
        counts += 1 << 16 | y[0][p] != 0;
        high = fmax(high, y[0][p]), low = fmin(low, y[0][p]);
    }
    UNROLL for (int gap = 16; gap; gap /= 2) {
        counts += __shfl_xor_sync(0xffffffff, counts, gap);
        high = fmax(high, __shfl_xor_sync(0xffffffff, high, gap));
        low = fmin(low, __shfl_xor_sync(0xffffffff, low, gap));
    }
    if (lane) return;
    add(COUNT, counts >> 16), add(PAYING, counts & 0xffff);
    record[HIGHEST] = fresh ? high : fmax(record[HIGHEST], double(high));
    record[MINUS_LOWEST] = fresh ? -low : fmax(record[MINUS_LOWEST], double(-low));
}
