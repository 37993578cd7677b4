// Two normals from two 32-bit words.
#pragma once
#include "elementary.h"

// (word + 1/2) / 2^32. In float32 the scale is one unit smaller, so that nothing rounds to 1.
INLINE Real uniform(Real word) {
    return word * Scalar(FLOAT64 ? 0x1p-32 : 0x1.fffffep-33) + Scalar(0x1p-33);
}

// The normals of two words are turned(radius_of(first), second).
#if HARDWARE_MATHS
// The hardware's logarithm can be slightly positive near 1, and its sine is best on [-pi, pi].
INLINE Real radius_of(Real word) { return root(fabsf(__log2f(uniform(word)) * (2 * LOG_TWO))); }

INLINE Turn turned(Real radius, Real word) {
    Real angle = word * Scalar(6.283185307179586 * 0x1p-32) - Scalar(3.141592653589793);
    return {-radius * __cosf(angle), -radius * __sinf(angle)};
}
#else
INLINE Real radius_of(Real word) {
    return root_of_positive(Scalar(-2) * log_of_positive(uniform(word)));
}

INLINE Turn turned(Real radius, Real word) {
    Real turns = word * Scalar(0x1p-31) + Scalar(0x1p-32), rounded = turns + ROUNDER;
    return half_turns(bits_of(rounded), turns - (rounded - ROUNDER), radius);
}
#endif
