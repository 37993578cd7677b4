// Normal draws from a scrambled digital net, turned into the increments of a path.
#pragma once
#include "elementary.h"

// How the normals of a net become the steps of one layout. Normal k starts at step order[k]. The
// first `leading` are then mixed by a dense rotation, and each split of the bridge mixes two steps.
struct Construction {
    i64 steps, rows, leading, splits;  // `rows` are those of a tile, with room for the rotation
    i64 order, dense, split;           // where its entries start in the arrays of the `Nets`
};

struct Nets {
    const Construction* constructions;
    const u32* directions;  // [dimension][32], with their bits reversed
    const u32* scrambles;   // [dimension][2][TILE]
    const int* order;       // [step]
    const Scalar* dense;    // [leading][leading]
    const int* pairs;       // [split][2]: the steps that it mixes
    const Scalar* angles;   // [split][2]: its cosine and sine
    int dimensions, factors;
};

// Some tiles of a buffer, from the path `first`. `tile` counts those of the fills before it.
struct Fill {
    i64 layout, first, tiles, start, tile;
};

// Whether Philox must first give the dimensions that the net lacks.
INLINE bool needs_padding(const Nets& nets, const Construction& c) {
    return nets.dimensions < c.steps * nets.factors;
}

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
    return centred * quantile_series(root(depth) - Scalar(3.125));
}

// Fills one pack of a tile, which holds one point of the net under TILE scrambles.
INLINE void fill_from_net(const Nets& nets, const Construction& c, u32 point, int pack, Real* tile) {
    Real* z = tile + pack;
    const int *order = nets.order + c.order, *pairs = nets.pairs + 2 * c.split;
    const Scalar *dense = nets.dense + c.dense, *angles = nets.angles + 2 * c.split;
    int steps = c.steps, leading = c.leading, factors = nets.factors;
    u32 gray = point ^ point >> 1;
    for (int k = 0, d = 0; k < steps; ++k) {
        for (int f = 0; f < factors && d < nets.dimensions; ++f, ++d) {
            u32 digits = 0;
            for (int bit = 0; bit < 32; ++bit)
                digits ^= nets.directions[32 * d + bit] & -(gray >> bit & 1);
            const Digits* keys = (const Digits*)nets.scrambles + 2 * PACKS * d + pack;
            z[((k < leading ? steps + k : order[k]) * factors + f) * PACKS] =
                normal_quantile(reversed(scrambled(digits, keys[0], keys[PACKS])));
        }
    }
    for (int f = 0; f < factors; ++f) {
        const Real* spare = z + (steps * factors + f) * PACKS;
        for (int i = 0; i < leading; i += 2) {
            int next = i + (i + 1 < leading);  // two rows share each load
            Real first = {}, second = {};
            for (int j = 0; j < leading; ++j) {
                Real normal = spare[j * factors * PACKS];
                first = first + dense[i * leading + j] * normal;
                second = second + dense[next * leading + j] * normal;
            }
            z[(order[i] * factors + f) * PACKS] = first;
            z[(order[next] * factors + f) * PACKS] = second;
        }
        for (int s = 0; s < int(c.splits); ++s) {
            Real& left = z[(pairs[2 * s] * factors + f) * PACKS];
            Real& right = z[(pairs[2 * s + 1] * factors + f) * PACKS];
            Real whole = left, fresh = right;
            Scalar cosine = angles[2 * s], sine = angles[2 * s + 1];
            left = cosine * whole + sine * fresh;
            right = sine * whole - cosine * fresh;
        }
    }
}
