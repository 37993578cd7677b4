// exp and log by AVX-512's scaling instructions and, in float64, its 16-entry register tables.
#pragma once

INLINE Real times_power_of_two(Real x, Real k) {  // k is rounded down
    Real y;
    EACH(asm("vscalef" PACKED " %2, %1, %0" : "=v"(y.part[i]) : "v"(x.part[i]), "v"(k.part[i])))
    return y;
}

INLINE Real within(Real x, Scalar low, Scalar high) {  // a NaN in the last operand is kept
    Real y;
    EACH(asm("vmax" PACKED " %1, %2, %0"
             : "=v"(y.part[i]) : "v"(x.part[i]), "v"(low - Real::Vector{})))
    EACH(asm("vmin" PACKED " %1, %2, %0"
             : "=v"(x.part[i]) : "v"(y.part[i]), "v"(high - Real::Vector{})))
    return x;
}

// A series on the 14-bit estimate, since the divider is slower than all the rest of Box-Muller.
INLINE Real root_of_positive(Real x) {
    Real inverse;
    EACH(asm("vrsqrt14" PACKED " %1, %0" : "=v"(inverse.part[i]) : "v"(x.part[i])))
    Real guess = x * inverse, miss = Scalar(1) - guess * inverse;
    Real series = FLOAT64 ? polynomial(miss, 0.3125, Scalar(0.375), Scalar(0.5)) : splat(0.5);
    return guess * miss * series + guess;
}

INLINE Real root(Real x) {
    constexpr ScalarBits KEEP_ZERO_AND_INFINITY = 0x00100100;
    Real y = root_of_positive(x);
    EACH(asm("vfixupimm" PACKED " $0, %2, %1, %0"
             : "+v"(y.part[i]) : "v"(x.part[i]), "v"(KEEP_ZERO_AND_INFINITY + Bits::Vector{})))
    return y;
}

#if FLOAT64
INLINE Real entry(const Real::Vector (&table)[2], Real index) {  // by the low four bits
    EACH(asm("vpermi2pd %2, %1, %0" : "+v"(index.part[i]) : "v"(table[0]), "vm"(table[1])))
    return index;
}

INLINE Real exponential(Real x) {
    static const Real::Vector powers[2] = {POWERS_OF_TWO};
    constexpr Scalar SIXTEENTHS = ROUNDER / 16;
    x = within(x, -750, EXP_HIGH);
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

INLINE Real log_of_positive(Real x) { return logarithm(x); }
#else
INLINE Real exponential(Real x) {
    x = within(x, -110, EXP_HIGH);
    Real k = (x * LOG2_E + ROUNDER) - ROUNDER, r = x - k * LOG_TWO_HEAD - k * LOG_TWO_TAIL;
    return times_power_of_two(r * exp_series(r) + 1.0f, k);
}
#endif
