// The operations of the graph that are built on the elementary functions.
#pragma once
#include "elementary.h"

// The normal tail beyond x >= 0, over the density at x.
INLINE Real mills(Real x) {
    Real inverse = Scalar(1) / (x + Scalar(4));
    return mills_series(Scalar(1) - Scalar(8) * inverse) * inverse;
}

INLINE Real normal_cdf(Real x) {
    Real tail = mills(absolute(x)) * exponential(Scalar(-0.5) * x * x) * Scalar(0.3989422804014327);
    return choose(x > Scalar(0), Scalar(1) - tail, tail);
}

// The Poisson quantile at a normal score. The search ends where further mass is lost to rounding.
INLINE Real poisson(Real mean, Real score) {
    constexpr Scalar SMALLEST = Scalar(0.25) / WHOLE;
    Real uniform = normal_cdf(score), mass = exponential(-mean), below = mass, count = mass - mass;
    for (Scalar k = 0; k < 1000;) {
        Mask going = (uniform > below) & ((mass > SMALLEST) | (mean > k));
        if (!any(going)) break;
        k += 1;
        count = choose(going, count + Scalar(1), count);
        mass = mass * mean * (1 / k);
        below = below + mass;
    }
    return count;
}

// All the grids of one trade, end to end.
struct Grids {
    const Scalar* values;
    Scalar last;
};

INLINE Real gather(Grids grids, Real index) {
    return read_at(grids.values, at_most(at_least(index, 0), grids.last));
}

// The same for an index that is in range unless it is NaN, from a start that all the lanes share.
INLINE Real gather_from(Grids grids, Real start, Real index) {
    return read_at(grids.values + int(first_lane(start)), at_least(index, 0));
}

INLINE Neighbours gather_pair(Grids grids, Real start, Real index) {
    return read_two(grids.values + int(first_lane(start)), at_least(index, 0));
}

// The last of `size` knots that is at or below x, or else the first.
INLINE Real locate(Grids grids, Real x, Real offset, Real size) {
    Real index = {};
    while (any(size > Scalar(1))) {
        Real half = round_down(size * Scalar(0.5));
        index = choose(gather(grids, offset + index + half) <= x, index + half, index);
        size = size - half;
    }
    return index;
}
