// The kernels that fill a buffer of draws. A warp fills a tile, so every access is coalesced.
#pragma once
#include "cuda_draws.h"
#include "net.h"

// `rows` is a multiple of four.
extern "C" __global__ void fill_normals(Stream stream, u64 path, int tiles, int rows, Real* z) {
    u64 index = u64(blockIdx.x) * blockDim.x + threadIdx.x;
    if (index / TILE >= tiles) return;
    z += index / TILE * rows * TILE + index % TILE;
    for (int row = 0; row < rows; row += 4) {
        Real normals[4];
        draw_four(stream, path + index, row / 4, normals);
        UNROLL for (int j = 0; j < 4; ++j) z[(row + j) * TILE] = normals[j];
    }
}

extern "C" __global__ void fill_net(Net net, u64 point, int tiles, int rows, Real* z) {
    u64 index = u64(blockIdx.x) * blockDim.x + threadIdx.x, tile = index / TILE;
    if (tile < tiles) fill_from_net(net, point + tile, index % TILE, z + tile * rows * TILE);
}

extern "C" __global__ void encrypt(Stream stream, u32* words) {
    Word counters[1][4] = {{words[0], words[1], words[2], words[3]}};
    philox(counters, stream);
    UNROLL for (int j = 0; j < 4; ++j) words[j] = counters[0][j];
}
