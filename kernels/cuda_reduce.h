// Adds the outputs of a thread block to a record, in a fixed order and with no atomics.
#pragma once
#include "launch.h"

INLINE double warp_maximum(double x) {
    UNROLL for (int gap = 16; gap; gap /= 2) x = fmax(x, __shfl_xor_sync(0xffffffff, x, gap));
    return x;
}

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
    double paying = 0, high = y[0][0], minus_low = -high;
    _Pragma("unroll 1") for (int p = lane; p < paths; p += 32) {
        paying += y[0][p] != 0;
        high = fmax(high, double(y[0][p]));
        minus_low = fmax(minus_low, -double(y[0][p]));
    }
    paying = across_warp(paying), high = warp_maximum(high), minus_low = warp_maximum(minus_low);
    if (lane) return;
    add(COUNT, paths), add(PAYING, paying);
    record[HIGHEST] = fresh ? high : fmax(record[HIGHEST], high);
    record[MINUS_LOWEST] = fresh ? minus_low : fmax(record[MINUS_LOWEST], minus_low);
}
