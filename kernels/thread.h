// The GPU's Real: one path in each thread.
#pragma once
#include "scalars.h"

#define INLINE static __device__ __forceinline__
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define HARDWARE_MATHS (!FLOAT64)

constexpr int PACKS = TILE;
typedef Scalar Real;
typedef ScalarBits Bits;
typedef u32 Word;
typedef u32 Digits;
typedef bool Mask;

INLINE Real splat(Scalar x) { return x; }
INLINE Real converted(Digits x) { return Real(int(x)); }
INLINE Real choose(Mask test, Real yes, Real no) { return test ? yes : no; }
INLINE Real larger(Real a, Real b) { return a > b ? a : b; }
INLINE Real smaller(Real a, Real b) { return a < b ? a : b; }
INLINE bool any(Mask test) { return test; }
INLINE u64 wide_product(Word a, u32 factor) { return u64(a) * factor; }
INLINE Word mixed(Word a, Word b, u32 key) { return a ^ b ^ key; }
INLINE Word upper_half(u64 a) { return Word(a >> 32); }
INLINE Digits reversed(Digits x) { return __brev(x); }
INLINE Scalar first_lane(Real x) { return x; }
INLINE Real read_at(const Scalar* values, Real index) { return values[int(index)]; }
struct Neighbours {
    Real left, right;
};
INLINE Neighbours read_two(const Scalar* values, Real index) {
    return {values[int(index)], values[int(index) + 1]};
}
INLINE void credit(double* sum, Real amount) { *sum += amount; }
INLINE void credit_pairs(double* sums, int, Real index, Real left, Real right) {
    sums[int(index)] += left, sums[int(index) + 1] += right;
}
INLINE double unfused_product(double a, double b) { return __dmul_rn(a, b); }

INLINE double across_warp(double x) {
    UNROLL for (int gap = 16; gap; gap /= 2) x += __shfl_xor_sync(0xffffffff, x, gap);
    return x;
}

// The last of `count` items whose start is at most `place`. The starts never fall.
template <class Start>
INLINE int last_at_most(int count, i64 place, Start start) {
    int found = 0;
    _Pragma("unroll 1") for (; count > 1; count -= count / 2)
        if (start(found + count / 2) <= place) found += count / 2;
    return found;
}

#if FLOAT64
INLINE Bits bits_of(Real x) { return __double_as_longlong(x); }
INLINE Real real_of(Bits x) { return __longlong_as_double(x); }
INLINE Real root(Real x) { return sqrt(x); }
#else
INLINE Bits bits_of(Real x) { return __float_as_uint(x); }
INLINE Real real_of(Bits x) { return __uint_as_float(x); }
INLINE Real root(Real x) {
    asm("sqrt.approx.ftz.f32 %0, %1;" : "=f"(x) : "f"(x));
    return x;
}
#endif
