// Four normals of one path, from its Philox counter.
#pragma once
#include "box_muller.h"
#include "philox.h"

INLINE void draw_four(const Stream& stream, u64 path, u32 group, Real* z) {
    Word counters[1][4] = {{Word(path), group, upper_half(path), stream.number}};
    philox(counters, stream);
    UNROLL for (int j = 0; j < 4; j += 2) {
        Turn normals = turned(radius_of(counters[0][j]), counters[0][j + 1]);
        z[j] = normals.cosine;
        z[j + 1] = normals.sine;
    }
}

// A warp fills a tile, so every access is coalesced. `first` is a multiple of four, and `z` has
// room for `rows` rounded up to one.
INLINE void fill_column(const Stream& stream, u64 path, int first, int rows, Real* z) {
    for (int row = 0; row < rows; row += 4) {
        Real normals[4];
        draw_four(stream, path, (first + row) / 4, normals);
        UNROLL for (int j = 0; j < 4; ++j) z[(row + j) * TILE] = normals[j];
    }
}
