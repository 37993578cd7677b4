// Adds the outputs of a thread block to a record, in a fixed order and with no atomics.
#pragma once
#include "cuda_sums.h"
#include "launch.h"

// y[output][thread] holds `paths` values of each output. A lane is a replicate, and the warps take
// the entries of the record in turn. `fresh` starts the record.
INLINE void reduce(const Scalar (*y)[THREADS], int outputs, int paths, bool fresh, double* record) {
    constexpr int WARPS = THREADS / 32;
    int lane = threadIdx.x % 32, warp = threadIdx.x / 32, entry = 0;
    auto add = [&](int at, double x) { record[at] = fresh ? x : record[at] + x; };
    auto shift_of = [&](int i) { return fresh ? y[i][0] : Scalar(record[HEADER + i]); };
    ROLLED for (int i = 0; i < outputs; ++i) {
        ROLLED for (int j = 0; j <= i; ++j, ++entry) {
            if (entry % WARPS != warp) continue;
            Scalar shift = shift_of(i), other = shift_of(j);
            int first = exponent_of(y[i], paths, shift), second = exponent_of(y[j], paths, other);
            Sum sum = {}, product = {};
            UNROLL for (int p = lane; p < lane + THREADS; p += 32) {
                if (p >= paths) break;
                Sum shifted = difference(y[i][p], shift);
                sum = sum + shifted;
                product = product + scaled(shifted, first) * scaled(difference(y[j][p], other), second);
            }
            // Three lanes take the product, the total and the shift, so they share the conversions.
            product = over_warp(product);
            Sum total = over_warp(sum), own = lane == 0 ? product : lane == 1 ? total : sum_of(shift);
            double found = unscaled(widened(own), lane ? 0 : first + second);
            if (lane == 0) add(products_at(outputs) + entry, found);
            if (j < i) continue;
            add(replicates_at(outputs) + i * TILE + lane, widened(sum));
            if (lane == 1) add(totals_at(outputs) + i, found);
            if (lane == 2 && fresh) record[HEADER + i] = found;
        }
    }
    if (warp != WARPS - 1) return;
    int counts = 0;  // of all the paths in its upper half, and of those that pay in its lower
    Scalar high = y[0][0], low = high;
    ROLLED for (int p = lane; p < paths; p += 32) {
        counts += 1 << 16 | y[0][p] != 0;
        high = fmax(high, y[0][p]), low = fmin(low, y[0][p]);
    }
    UNROLL for (int gap = 16; gap; gap /= 2) {
        counts += __shfl_xor_sync(0xffffffff, counts, gap);
        high = fmax(high, __shfl_xor_sync(0xffffffff, high, gap));
        low = fmin(low, __shfl_xor_sync(0xffffffff, low, gap));
    }
    if (lane >= HEADER) return;
    double own = lane == COUNT ? Scalar(counts >> 16) : lane == PAYING ? Scalar(counts & 0xffff)
                 : lane == HIGHEST ? high : -low;
    record[lane] = fresh ? own : lane < HIGHEST ? record[lane] + own : fmax(record[lane], own);
}
