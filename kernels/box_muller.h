// Two normals from two 32-bit words. They are good to about 1e-12 in float64, which is far finer
// than the words' own spacing, so their series are shorter than those of elementary.h.
#pragma once
#include "elementary.h"

// A word in the form that is cheapest to work on. On a CPU in float64, it is the last 32 bits of
// the number 2^52 + word.
#if defined(__CUDACC__)
INLINE Real plain(Bits word) { return Real(u32(word)); }
constexpr Scalar WORD_BIAS = 0;
#elif FLOAT64
INLINE Real plain(Bits word) { return real_of((word & 0xffffffff) | (BIAS + FRACTION) << FRACTION); }
constexpr Scalar WORD_BIAS = WHOLE;
#else
INLINE Real plain(Bits word) { return convert<Scalar>(word); }
constexpr Scalar WORD_BIAS = 0;
#endif

// In float32 the scale is one unit smaller, so that nothing rounds to 1.
#if HARDWARE_MATHS
__constant__ Scalar WORD_SCALE = 0x1.fffffep-33;  // an instruction has room for one literal only
#else
constexpr Scalar WORD_SCALE = FLOAT64 ? 0x1p-32 : 0x1.fffffep-33;
#endif

// (word + 1/2) / 2^32.
INLINE Real uniform(Bits word) {
    return plain(word) * WORD_SCALE + Scalar(0x1p-33 - WORD_BIAS * 0x1p-32);
}

// The normals of two words are turned(radius_of(first), second).
#if HARDWARE_MATHS
// The hardware's logarithm can be slightly positive near 1, and its sine is best on [-pi, pi],
// where the word lies if it is read with a sign.
INLINE Real radius_of(Bits word) {
    Real square = __log2f(uniform(word)) * (2 * LOG_TWO);
    asm("abs.f32 %0, %1;" : "=f"(square) : "f"(square));  // without .ftz it costs nothing
    return root(square);
}

INLINE Turn turned(Real radius, Bits word) {
    Real angle = Real(int(word)) * Scalar(6.283185307179586 * 0x1p-32);
    return {radius * __cosf(angle), radius * __sinf(angle)};
}
#else
#if AVX512
// The mantissa's first four bits pick a centre. The last centre is 2, so no digit is lost near 1.
INLINE Real radius_of(Bits word) {
    static const Table reciprocals = {RADIUS_RECIPROCALS}, squares = {RADIUS_SQUARES};
    Real u = uniform(word), index = real_of(bits_of(u) >> FRACTION - 4), k, m;
    EACH(asm("vgetexp" PACKED " %1, %0" : "=v"(k.part[i]) : "v"(u.part[i])))
    EACH(asm("vgetmant" PACKED " $0, %1, %0" : "=v"(m.part[i]) : "v"(u.part[i])))
    Real r = m * entry(reciprocals, index) - Scalar(1);
    return root_of_positive<2>(r * radius_near(r) + (k * (-2 * LOG_TWO) + entry(squares, index)));
}
#else
INLINE Real radius_of(Bits word) {
    auto [k, r] = split(uniform(word));
    Real square = r * radius_series(r) + k * (-2 * LOG_TWO);
#ifdef __CUDACC__  // a series on the 20-bit estimate, with none of sqrt's special cases
    Real inverse;
    asm("rsqrt.approx.ftz.f64 %0, %1;" : "=d"(inverse) : "d"(square));
    Real guess = square * inverse;
    return guess * polynomial(1 - guess * inverse, 0.375, 0.5, 1.0);
#else
    return root(square);
#endif
}
#endif

// The word's first bit picks a half of the circle, and y is the angle from its middle, over pi.
INLINE Turn turned(Real radius, Bits word) {
#if FLOAT64  // 2^20 and twice the other bits and 1, in units of 2^-32
    constexpr ScalarBits FRAME = (BIAS + 20) << FRACTION | 1;
    Real y = real_of((word + word & 0xffffffff) | FRAME) - (0x1p20 + 0.5);
#else
    Real y = convert<Scalar>(recast<int>(word & 0x7fffffff)) * 0x1p-31f - 0.5f;
#endif
    constexpr ScalarBits MINUS = ScalarBits(1) << SIGN;
    radius = real_of(bits_of(radius) ^ (word << SIGN - 31 & MINUS));
    return {radius * y * circle_minus_sine(y * y), radius * circle_cosine(y * y)};
}
#endif
