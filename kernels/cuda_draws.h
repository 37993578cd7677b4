// Four normals of one path, from its Philox counter.
#pragma once
#include "box_muller.h"
#include "philox.h"

// The parts of Philox's first three rounds that are the same for every counter of one path. The
// compiler would work them out again in each turn of a loop, to save five registers.
struct Primed {
    u32 words[5];
};

INLINE Primed primed(const Stream& stream, u64 path) {
    const u32* keys = stream.keys;
    u64 low = wide_product(Word(path), FIRST_FACTOR), high = wide_product(upper_half(path), SECOND_FACTOR);
    u64 second = wide_product(mixed(upper_half(low), stream.number, keys[1]), SECOND_FACTOR);
    u64 third = wide_product(mixed(upper_half(second), Word(high), keys[2]), FIRST_FACTOR);
    Primed p = {{upper_half(high) ^ keys[0], Word(low), Word(second), upper_half(third), Word(third)}};
    UNROLL for (int i = 0; i < 5; ++i) asm volatile("" : "+r"(p.words[i]));
    return p;
}

INLINE void draw_four(const Stream& stream, const Primed& path, u32 group, Real* z) {
    const u32 *keys = stream.keys, *words = path.words;
    u64 second = wide_product(words[0] ^ group, FIRST_FACTOR);
    u64 third = wide_product(mixed(upper_half(second), words[1], keys[3]), SECOND_FACTOR);
    Word counters[1][4] = {{mixed(upper_half(third), words[2], keys[4]), Word(third),
                            mixed(words[3], Word(second), keys[5]), words[4]}};
    philox<3>(counters, stream);
    UNROLL for (int j = 0; j < 4; j += 2) {
        Turn normals = turned(radius_of(counters[0][j]), counters[0][j + 1]);
        z[j] = normals.cosine;
        z[j + 1] = normals.sine;
    }
}

// A warp fills a tile, so every access is coalesced. `first` is a multiple of four, and `z` has
// room for `rows` rounded up to one.
INLINE void fill_column(const Stream& stream, u64 path, int first, int rows, Real* z) {
    Primed own = primed(stream, path);
    for (int row = 0; row < rows; row += 4) {
        Real normals[4];
        draw_four(stream, own, (first + row) / 4, normals);
        UNROLL for (int j = 0; j < 4; ++j) z[(row + j) * TILE] = normals[j];
    }
}
