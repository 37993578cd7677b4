// Normal draws from a scrambled digital net, turned into the increments of a path.
#pragma once
#include "elementary.h"

struct Net {
    const u32* directions;  // [dimension][32], with their bits reversed
    const u32* scrambles;   // [dimension][2][TILE]
    const int* rows;        // [dimension]: where each normal is put
    const int* targets;     // [leading][factors]: where the dense rotation puts its results
    const Scalar* dense;    // [leading][leading]
    const int* pairs;       // [splits][2]: the steps that each split of the bridge mixes
    const Scalar* angles;   // [splits][2]: its cosine and sine
    int dimensions, leading, splits, factors, steps, unused;
};

// A nested scramble in the manner of Laine and Karras, with Vegdahl's multipliers: each digit is
// flipped by a hash of those before it. The sum makes every point exactly uniform.
INLINE Digits scrambled(Digits x, Digits offset, Digits multiplier) {
    x = x ^ x * 0x3d20adea;
    x = (x + offset) * multiplier;
    x = x ^ x * 0x05526c56;
    return x ^ x * 0x53a22864;
}

// The normal quantile of (word + 1/2) / 2^32. Folding as an integer keeps both tails in float32.
INLINE Real normal_quantile(Digits word) {
    Digits upper = word >> 31;
    Real tail = converted(word ^ (0 - upper)) * Scalar(0x1p-32) + Scalar(0x1p-33);
    Real centred = converted(word ^ 0x80000000) * Scalar(0x1p-31) + Scalar(0x1p-32);
    Real depth = Scalar(2) - log_of_positive(Scalar(4) * tail * (Scalar(1) - tail));
    return centred * quantile_series(root_of_positive(depth) - Scalar(3.125));
}

// Fills one pack of a tile, which holds one point of the net under TILE scrambles.
INLINE void fill_from_net(const Net& net, u32 point, int pack, Real* tile) {
    Real* z = tile + pack;
    u32 gray = point ^ point >> 1;
    for (int d = 0; d < net.dimensions; ++d) {
        u32 digits = 0;
        for (int bit = 0; bit < 32; ++bit) digits ^= net.directions[32 * d + bit] & -(gray >> bit & 1);
        const Digits* keys = (const Digits*)net.scrambles + 2 * PACKS * d + pack;
        z[net.rows[d] * PACKS] = normal_quantile(reversed(scrambled(digits, keys[0], keys[PACKS])));
    }
    for (int f = 0; f < net.factors; ++f) {
        const Real* spare = z + (net.steps * net.factors + f) * PACKS;
        for (int i = 0; i < net.leading; i += 2) {
            int next = i + (i + 1 < net.leading);  // two rows share each load
            Real first = {}, second = {};
            for (int j = 0; j < net.leading; ++j) {
                Real normal = spare[j * net.factors * PACKS];
                first = first + net.dense[i * net.leading + j] * normal;
                second = second + net.dense[next * net.leading + j] * normal;
            }
            z[net.targets[i * net.factors + f] * PACKS] = first;
            z[net.targets[next * net.factors + f] * PACKS] = second;
        }
        for (int s = 0; s < net.splits; ++s) {
            Real& left = z[(net.pairs[2 * s] * net.factors + f) * PACKS];
            Real& right = z[(net.pairs[2 * s + 1] * net.factors + f) * PACKS];
            Real whole = left, fresh = right;
            Scalar cosine = net.angles[2 * s], sine = net.angles[2 * s + 1];
            left = cosine * whole + sine * fresh;
            right = sine * whole - cosine * fresh;
        }
    }
}
