// Polynomials by Horner's rule.
#pragma once

template <class... Lower>
INLINE Real polynomial(Real x, Scalar highest, Lower... lower) {
    Real sum = splat(highest);
    ((sum = sum * x + lower), ...);
    return sum;
}
