// Adds the outputs of a thread block to a record, in a fixed order and with no atomics.
#pragma once
#include "launch.h"

INLINE double warp_sum(double x) {
    UNROLL for (int gap = 16; gap; gap /= 2) x += __shfl_xor_sync(0xffffffff, x, gap);
    return x;
}

INLINE double warp_maximum(double x) {
    UNROLL for (int gap = 16; gap; gap /= 2) x = fmax(x, __shfl_xor_sync(0xffffffff, x, gap));
    return x;
}

// y[output][thread] holds `paths` values of each output. A lane is a replicate, and the warps take
// the entries of the record in turn. `fresh` starts the record.
INLINE void reduce(const Scalar (*y)[THREADS], int outputs, int paths, const double* shifts,
                   bool fresh, double* record) {
    constexpr int WARPS = THREADS / 32;
    int lane = threadIdx.x % 32, warp = threadIdx.x / 32, entry = 0;
    double* products = record + outputs * TILE;
    _Pragma("unroll 1") for (int i = 0; i < outputs; ++i) {
        _Pragma("unroll 1") for (int j = 0; j <= i; ++j, ++entry) {
            if (entry % WARPS != warp) continue;
            double sum = 0, product = 0;
            _Pragma("unroll 1") for (int p = lane; p < paths; p += 32) {
                double shifted = y[i][p] - shifts[i];
                sum += shifted;
                product += shifted * (y[j][p] - shifts[j]);
            }
            product = warp_sum(product);
            if (j == i) record[i * TILE + lane] = fresh ? sum : record[i * TILE + lane] + sum;
            if (lane == 0) products[entry] = fresh ? product : products[entry] + product;
        }
    }
    if (warp != WARPS - 1) return;
    double paying = 0, high = y[0][0], minus_low = -high, *first = products + entry;
    _Pragma("unroll 1") for (int p = lane; p < paths; p += 32) {
        paying += y[0][p] != 0;
        high = fmax(high, double(y[0][p]));
        minus_low = fmax(minus_low, -double(y[0][p]));
    }
    paying = warp_sum(paying), high = warp_maximum(high), minus_low = warp_maximum(minus_low);
    if (lane) return;
    first[0] = fresh ? paying : first[0] + paying;
    first[1] = fresh ? high : fmax(first[1], high);
    first[2] = fresh ? minus_low : fmax(first[2], minus_low);
}
