// exp and log by AVX-512's scaling instructions and, in float64, its 16-entry register tables.
#pragma once

INLINE Real times_power_of_two(Real x, Real k) {  // k is rounded down
    Real y;
    asm("vscalef" PACKED " %2, %1, %0" : "=v"(y) : "v"(x), "v"(k));
    return y;
}

INLINE Real within(Real x, Scalar low, Scalar high) {  // a NaN in the last operand is kept
    Real y;
    asm("vmax" PACKED " %1, %2, %0" : "=v"(y) : "v"(x), "v"(splat(low)));
    asm("vmin" PACKED " %1, %2, %0" : "=v"(x) : "v"(y), "v"(splat(high)));
    return x;
}

#if FLOAT64
INLINE Real entry(const Real (&table)[2], Real index) {  // by the low four bits
    asm("vpermi2pd %2, %1, %0" : "+v"(index) : "v"(table[0]), "v"(table[1]));
    return index;
}

INLINE Real exponential(Real x) {
    static const Real powers[2] = {POWERS_OF_TWO};
    constexpr Scalar SIXTEENTHS = ROUNDER / 16;
    x = within(x, -750, EXP_HIGH);
    Real rounded = x * LOG2_E + SIXTEENTHS, k = rounded - SIXTEENTHS;
    Real r = x - k * LOG_TWO_HEAD - k * LOG_TWO_TAIL, power = entry(powers, rounded);
    return times_power_of_two(power * r * exp_near(r) + power, k);
}

INLINE Real logarithm(Real x) {
    static const Real reciprocals[2] = {RECIPROCALS}, logarithms[2] = {LOGARITHMS};
    Real k, m;
    asm("vgetexppd %1, %0" : "=v"(k) : "v"(x));
    asm("vgetmantpd $11, %1, %0" : "=v"(m) : "v"(x));  // in [3/4, 3/2); NaN for negative x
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
