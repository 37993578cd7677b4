// What all GPU kernels share: buffers of draws, and the merging of records.
#pragma once
#include "cuda_draws.h"
#include "net.h"
#include "record.h"

extern "C" __global__ void fill_normals(Stream stream, u64 path, int tiles, int rows, Real* z) {
    u64 index = u64(blockIdx.x) * blockDim.x + threadIdx.x, tile = index / TILE;
    if (tile < tiles) fill_column(stream, path + index, 0, rows, z + tile * rows * TILE + index % TILE);
}

extern "C" __global__ void fill_nets(Nets nets, Stream stream, const Fill* fills, int count,
                                     int tiles, Real* z) {
    i64 index = i64(blockIdx.x) * blockDim.x + threadIdx.x, tile = index / TILE;
    if (tile >= tiles) return;
    const Fill& fill = fills[last_at_most(count, tile, [=](int i) { return fills[i].tile; })];
    const Construction& construction = nets.constructions[fill.layout];
    int lane = index % TILE;
    tile -= fill.tile, z += fill.start + tile * construction.rows * TILE;
    if (needs_padding(nets, construction))
        fill_column(stream, fill.first + tile * TILE + lane, 0, construction.rows, z + lane);
    fill_from_net(nets, construction, fill.first / TILE + tile, lane, z);
}

// The records of one trade's thread blocks, and the first thread block of `merge_leaves` for them.
struct Leaves {
    i64 start, count, block;
};
constexpr int FAN = 32;

// One pass up the binary tree: a thread block merges FAN records that lie `stride` apart.
extern "C" __global__ void merge_leaves(const Leaves* trades, int count, int stride, int outputs,
                                        double* leaves, double* merged) {
    int trade = last_at_most(count, blockIdx.x, [=](int i) { return trades[i].block; });
    i64 first = (blockIdx.x - trades[trade].block) * FAN * stride, all = trades[trade].count;
    i64 size = record_size(outputs), apart = size * stride;
    double* records = leaves + (trades[trade].start + first) * size;
    int here = min(i64(FAN), (all - first + stride - 1) / stride), warps = blockDim.x / 32;
    for (int gap = 1; gap < here; gap *= 2) {
        for (int i = threadIdx.x / 32 * 2 * gap; i + gap < here; i += warps * 2 * gap)
            merge(records + i * apart, records + (i + gap) * apart, outputs, threadIdx.x % 32, 32);
        __syncthreads();
    }
    if (all <= i64(FAN) * stride)
        for (int i = threadIdx.x; i < size; i += blockDim.x) merged[trade * size + i] = records[i];
}

// The sums of a sweep's warps for one simulation: `count` runs of `size` numbers, from `start`.
struct Shares {
    i64 start, count, size, total;  // `total` is the place of their sum
};

extern "C" __global__ void add_shares(const Shares* all, int count, const double* shares,
                                      double* totals) {
    i64 at = i64(blockIdx.x) * blockDim.x + threadIdx.x;
    const Shares& own = all[last_at_most(count, at, [=](int i) { return all[i].total; })];
    if (at >= own.total + own.size) return;
    double sum = 0;
    for (i64 k = 0; k < own.count; ++k) sum += shares[own.start + k * own.size + at - own.total];
    totals[at] = sum;
}

extern "C" __global__ void encrypt(Stream stream, u32* words) {
    Word counters[1][4] = {{words[0], words[1], words[2], words[3]}};
    philox(counters, stream);
    UNROLL for (int j = 0; j < 4; ++j) words[j] = counters[0][j];
}
