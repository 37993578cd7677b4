// Four normals of one path, from its Philox counter.
#pragma once
#include "box_muller.h"
#include "philox.h"

INLINE void draw_four(const Stream& stream, u64 path, u32 group, Real* z) {
    Word counters[1][4] = {{Word(path), group, upper_half(path), stream.number}};
    philox(counters, stream);
    UNROLL for (int j = 0; j < 4; j += 2) {
        Turn normals = turned(radius_of(Real(counters[0][j])), Real(counters[0][j + 1]));
        z[j] = normals.cosine;
        z[j + 1] = normals.sine;
    }
}
