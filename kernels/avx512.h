// exp and log by AVX-512's scaling instructions and, in float64, its 16-entry register tables.
#pragma once

INLINE Real times_power_of_two(Real x, Real k) {  // k is rounded down
    Real y;
    EACH(asm("vscalef" PACKED " %2, %1, %0" : "=v"(y.part[i]) : "v"(x.part[i]), "v"(k.part[i])))
    return y;
}

// By the low four bits of the index.
#if FLOAT64
typedef Real::Vector Table[2];
INLINE Real entry(const Table& table, Real index) {
    EACH(asm("vpermi2pd %2, %1, %0" : "+v"(index.part[i]) : "v"(table[0]), "vm"(table[1])))
    return index;
}
#else
typedef Real::Vector Table[1];
INLINE Real entry(const Table& table, Real index) {
    EACH(asm("vpermps %1, %0, %0" : "+v"(index.part[i]) : "vm"(table[0])))
    return index;
}
#endif

// A series on the 14-bit estimate, since the divider is slower than all the rest of Box-Muller.
// Two terms are good to 2e-13, once the first is raised to stand in for the third.
template <int TERMS_KEPT>
INLINE Real root_of_positive(Real x) {
    Real inverse;
    EACH(asm("vrsqrt14" PACKED " %1, %0" : "=v"(inverse.part[i]) : "v"(x.part[i])))
    Real guess = x * inverse, miss = Scalar(1) - guess * inverse;
    if (!FLOAT64) return guess * miss * Scalar(0.5) + guess;
    if (TERMS_KEPT == 2) return guess * polynomial(miss, 0.375, Scalar(0.5 + 2.7e-9), Scalar(1));
    return guess * miss * polynomial(miss, 0.3125, Scalar(0.375), Scalar(0.5)) + guess;
}

INLINE Real root(Real x) {
    constexpr ScalarBits KEEP_ZERO_AND_INFINITY = 0x00100100;
    Real y = root_of_positive<3>(x);
    EACH(asm("vfixupimm" PACKED " $0, %2, %1, %0"
             : "+v"(y.part[i]) : "v"(x.part[i]), "v"(KEEP_ZERO_AND_INFINITY + Bits::Vector{})))
    return y;
}

#if FLOAT64
INLINE Real exponential(Real x) {
    static const Real::Vector powers[2] = {POWERS_OF_TWO};
    constexpr Scalar SIXTEENTHS = ROUNDER / 16;
    x = smaller(splat(EXP_HIGH), larger(splat(-750), x));
    Real rounded = x * LOG2_E + SIXTEENTHS, k = rounded - SIXTEENTHS;
    Real r = x - k * LOG_TWO_HEAD - k * LOG_TWO_TAIL, power = entry(powers, rounded);
    return times_power_of_two(power * r * exp_near(r) + power, k);
}

INLINE Real logarithm(Real x) {
    static const Real::Vector reciprocals[2] = {RECIPROCALS}, logarithms[2] = {LOGARITHMS};
    Real k, m;
    // The mantissa lies in [3/4, 3/2), and is NaN for a negative x.
    EACH(asm("vgetexppd %1, %0" : "=v"(k.part[i]) : "v"(x.part[i])))
    EACH(asm("vgetmantpd $11, %1, %0" : "=v"(m.part[i]) : "v"(x.part[i])))
    k = choose(m < 1.0, k + 1.0, k);
    Real index = m * 20.0 + ROUNDER, r = m * entry(reciprocals, index) - 1.0;
    return (k * LOG_TWO + entry(logarithms, index)) + (r * r * log_near(r) + r);
}
#else
INLINE Real exponential(Real x) {
    Real power = x * LOG2_E, rest;  // the rest of an infinite power is zero
    EACH(asm("vreduceps $9, %1, %0" : "=v"(rest.part[i]) : "v"(power.part[i])))
    return times_power_of_two(rest * two_series(rest) + 1.0f, power);
}
#endif
