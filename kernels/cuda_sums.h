// The sums of a thread block's paths, before they join a record.
//
// A consumer card does float64 at a sixty-fourth of the rate of float32. So a float32 kernel adds
// pairs of floats, which keep 48 bits, and converts only the totals.
#pragma once
#include "elementary.h"

#if FLOAT64
typedef double Sum;
INLINE Sum sum_of(Real x) { return x; }
INLINE Sum difference(Real a, Real b) { return a - b; }
INLINE Sum over_warp(Sum x) { return across_warp(x); }
INLINE double widened(Sum x) { return x; }
INLINE int exponent_of(const Scalar*, int, Real) { return 0; }
INLINE Sum scaled(Sum x, int) { return x; }
INLINE double unscaled(double x, int) { return x; }
#else
struct Sum {
    float high, low;
};

// Knuth's sum of two numbers, with its rounding error.
INLINE Sum exact_sum(float a, float b) {
    float high = __fadd_rn(a, b), part = __fsub_rn(high, a);
    return {high, __fadd_rn(__fsub_rn(a, __fsub_rn(high, part)), __fsub_rn(b, part))};
}

INLINE Sum operator+(Sum a, Sum b) {
    Sum sum = exact_sum(a.high, b.high);
    return {sum.high, sum.low + (a.low + b.low)};
}

INLINE Sum operator*(Sum a, Sum b) {
    float high = __fmul_rn(a.high, b.high);
    return {high, fmaf(a.high, b.high, -high) + (a.high * b.low + a.low * b.high)};
}

// Both members are named, because NVRTC 12 can leave one that is omitted undefined.
INLINE Sum sum_of(Real x) { return {x, 0}; }
INLINE Sum difference(Real a, Real b) { return exact_sum(a, -b); }
INLINE double widened(Sum x) { return double(x.high) + double(x.low); }

INLINE Sum over_warp(Sum x) {
    UNROLL for (int gap = 16; gap; gap /= 2)
        x = x + Sum{__shfl_xor_sync(0xffffffff, x.high, gap), __shfl_xor_sync(0xffffffff, x.low, gap)};
    return x;
}

// Of the largest of some values and a shift. They are scaled by it, so that no square overflows or
// is flushed to zero.
INLINE int exponent_of(const Scalar* values, int count, Real shift) {
    Real most = fabsf(shift);
    for (int p = threadIdx.x % 32; p < count; p += 32) most = fmaxf(most, fabsf(values[p]));
    UNROLL for (int gap = 16; gap; gap /= 2) most = fmaxf(most, __shfl_xor_sync(0xffffffff, most, gap));
    return min(int(bits_of(most) >> FRACTION), 253) - 127;
}

INLINE Sum scaled(Sum x, int exponent) {
    Real factor = real_of(Bits(127 - exponent) << FRACTION);
    return {x.high * factor, x.low * factor};
}

INLINE double unscaled(double x, int exponent) { return x * __longlong_as_double(i64(1023 + exponent) << 52); }
#endif
