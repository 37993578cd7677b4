// exp, log, sin and cos on a Real, since calls into libm stay scalar. Each keeps a NaN.
#pragma once
#ifdef __CUDACC__
#include "thread.h"
#else
#include "lanes.h"
#endif
#include "polynomials.h"

constexpr int FRACTION = FLOAT64 ? 52 : 23;
constexpr int SIGN = FLOAT64 ? 63 : 31;
constexpr ScalarBits BIAS = FLOAT64 ? 1023 : 127;
constexpr Scalar WHOLE = Scalar(ScalarBits(1) << FRACTION);  // every larger number is whole
constexpr Scalar ROUNDER = WHOLE * Scalar(1.5);  // x + ROUNDER holds round(x) in its low bits
constexpr Scalar LOG_TWO = 0.6931471805599453, LOG2_E = 1.4426950408889634;
constexpr Scalar LOG_TWO_HEAD = 0.693359375, LOG_TWO_TAIL = -2.1219444005469058e-4;
constexpr Scalar EXP_LOW = FLOAT64 ? -707 : -86, EXP_HIGH = FLOAT64 ? 710 : 89;

INLINE Real infinity() { return real_of(Bits{} + ((2 * BIAS + 1) << FRACTION)); }
INLINE Real not_a_number() { return real_of(~Bits{}); }
INLINE Real absolute(Real x) { return real_of(bits_of(x) & ~(ScalarBits(1) << SIGN)); }
INLINE Real negated_if_odd(Real x, Bits k) { return real_of(bits_of(x) ^ k << SIGN); }

// These two give the bound in place of a NaN.
INLINE Real at_least(Real x, Scalar low) { return larger(x, splat(low)); }
INLINE Real at_most(Real x, Scalar high) { return smaller(x, splat(high)); }

// The hardware's own maximum and minimum would hide a broken path.
INLINE Real maximum(Real a, Real b) { return choose(b != b, b, larger(b, a)); }
INLINE Real minimum(Real a, Real b) { return choose(b != b, b, smaller(b, a)); }

INLINE Real round_down(Real x) {
#if defined(__CUDACC__)
    return floor(x);
#elif AVX512
    EACH(asm("vrndscale" PACKED " $9, %0, %0" : "+v"(x.part[i])))
    return x;
#elif defined(__AVX2__)
    EACH(asm("vround" PACKED " $9, %0, %0" : "+x"(x.part[i])))
    return x;
#else
    Real size = absolute(x), nearest = (size + WHOLE) - WHOLE;
    nearest = choose(x < Scalar(0), -nearest, nearest);
    return choose(size < WHOLE, choose(nearest > x, nearest - Scalar(1), nearest), x);
#endif
}

#if AVX512
#include "avx512.h"
#elif HARDWARE_MATHS
INLINE Real exponential(Real x) {
    asm("ex2.approx.ftz.f32 %0, %1;" : "=f"(x) : "f"(x * LOG2_E));
    return x;
}
#else
INLINE Real exponential(Real x) {
    Real capped = smaller(splat(EXP_HIGH), x);
    Real rounded = capped * LOG2_E + ROUNDER, k = rounded - ROUNDER;
    Real r = capped - k * LOG_TWO_HEAD - k * LOG_TWO_TAIL;
    Real half_power = real_of((bits_of(rounded) + (BIAS - 1)) << FRACTION);
    return choose(x < EXP_LOW, Real{}, ((r + r) * exp_series(r) + Scalar(2)) * half_power);
}
#endif

// A normal, finite, positive number as (1 + rest) times a power of two, with the rest near zero.
struct Split {
    Real power, rest;
};

INLINE Split split(Real x) {
    constexpr ScalarBits ROOT_HALF = FLOAT64 ? ScalarBits(0x3fe6a09e667f3bcd) : 0x3f3504f3;
    Bits moved = bits_of(x) + ((BIAS << FRACTION) - ROOT_HALF);
    return {real_of(moved >> FRACTION | (BIAS + FRACTION) << FRACTION) - (WHOLE + BIAS),
            real_of((moved & ((ScalarBits(1) << FRACTION) - 1)) + ROOT_HALF) - Scalar(1)};
}

#if AVX512 && FLOAT64
INLINE Real log_of_positive(Real x) { return logarithm(x); }
#else
INLINE Real log_of_positive(Real x) {
    auto [k, r] = split(x);
    return k * LOG_TWO + (r * r * log_series(r) + r);
}

INLINE Real logarithm(Real x) {
    constexpr Scalar SMALLEST = FLOAT64 ? 2.2250738585072014e-308 : 1.17549435e-38;
    Real edge = choose(x < Scalar(0), not_a_number(), choose(x < SMALLEST, -infinity(), x));
    return choose((x >= SMALLEST) & (x < infinity()), log_of_positive(x), edge);
}
#endif

struct Turn {
    Real cosine, sine;
};

INLINE Turn radians(Real x) {
    constexpr Scalar INVERSE_PI = 0.3183098861837907;
    constexpr Scalar HEAD = 3.140625, MIDDLE = 9.67502593994140625e-4, TAIL = 1.5099579909783765e-7;
    Real rounded = x * INVERSE_PI + ROUNDER, k = rounded - ROUNDER;
    Real y = (x - k * HEAD - k * MIDDLE - k * TAIL) * INVERSE_PI;
    Real sign = choose(absolute(k) < WHOLE / 4, splat(1), not_a_number());
    sign = negated_if_odd(sign, bits_of(rounded));
    return {sign * cosine_series(y * y), sign * y * sine_series(y * y)};
}

INLINE Real sine(Real x) { return radians(x).sine; }
INLINE Real cosine(Real x) { return radians(x).cosine; }
