// The CPU's Real: one path in each lane of the widest vector register.
#pragma once
#include "scalars.h"

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#if defined(__AVX512F__) && defined(__AVX512DQ__)
#define AVX512 1
constexpr int BYTES = 64;
#elif defined(__AVX2__)
constexpr int BYTES = 32;
#else
constexpr int BYTES = 16;
#endif
#if FLOAT64
#define PACKED "pd"
#else
#define PACKED "ps"
#endif

constexpr int LANES = BYTES / sizeof(Scalar);
constexpr int PACKS = TILE / LANES;
typedef Scalar Real __attribute__((vector_size(BYTES)));
typedef ScalarBits Bits __attribute__((vector_size(BYTES)));
typedef u64 Word __attribute__((vector_size(BYTES)));  // 32 bits; the upper half is arbitrary
typedef u32 Digits __attribute__((vector_size(4 * LANES)));
typedef int Whole __attribute__((vector_size(4 * LANES)));
typedef decltype(Real{} < Real{}) Mask;

INLINE Real splat(Scalar x) { return x - Real{}; }
INLINE Bits bits_of(Real x) { return (Bits)x; }
INLINE Real real_of(Bits x) { return (Real)x; }
INLINE Real converted(Digits x) { return __builtin_convertvector((Whole)x, Real); }
INLINE Real choose(Mask test, Real yes, Real no) { return test ? yes : no; }

INLINE bool any(Mask test) {
#if AVX512
    unsigned found;
    asm("vptestmd %1, %1, %%k1\n\tkmovw %%k1, %0" : "=r"(found) : "v"(test) : "k1");
    return found;
#else
    u64 found = 0;
    UNROLL for (int i = 0; i < BYTES / 8; ++i) found |= ((Word)test)[i];
    return found;
#endif
}

INLINE Real root(Real x) {
    Real y = x;
#if defined(__AVX2__)
    asm("vsqrt" PACKED " %1, %0" : "=v"(y) : "v"(x));
#else
    UNROLL for (int i = 0; i < LANES; ++i) y[i] = FLOAT64 ? __builtin_sqrt(x[i]) : __builtin_sqrtf(x[i]);
#endif
    return y;
}

// The 64-bit product of the lower halves.
INLINE Word wide_product(Word a, u32 factor) {
    Word b = Word{} + factor, product;
#if defined(__AVX2__)
    asm("vpmuludq %2, %1, %0" : "=v"(product) : "v"(a), "v"(b));
#elif defined(__SSE2__)
    asm("pmuludq %2, %0" : "=x"(product) : "0"(a), "x"(b));
#elif defined(__aarch64__)
    asm("xtn %0.2s, %1.2d\n\tumull %0.2d, %0.2s, %2.2s" : "=&w"(product) : "w"(a), "w"(b | b << 32));
#else
    product = (a & 0xffffffff) * b;
#endif
    return product;
}

INLINE Word upper_half(Word a) {
#if AVX512
    Word upper;  // a shuffle, since shifts share their one port with the multiplier
    asm("vpshufd $0xf5, %1, %0" : "=v"(upper) : "v"(a));
    return upper;
#else
    return a >> 32;
#endif
}

INLINE Digits reversed(Digits x) {
    x = (x >> 1 & 0x55555555) | (x << 1 & 0xaaaaaaaa);
    x = (x >> 2 & 0x33333333) | (x << 2 & 0xcccccccc);
    x = (x >> 4 & 0x0f0f0f0f) | (x << 4 & 0xf0f0f0f0);
    x = (x >> 8 & 0x00ff00ff) | (x << 8 & 0xff00ff00);
    return x >> 16 | x << 16;
}

// `index` must lie inside the array.
INLINE Real read_at(const Scalar* values, Real index) {
    Whole whole = __builtin_convertvector(index, Whole);
    Real found = index;
    UNROLL for (int i = 0; i < LANES; ++i) found[i] = values[whole[i]];
    return found;
}

// Subnormal numbers are a hundred times slower on x86, so a kernel treats them as zero.
struct FlushSubnormals {
#if defined(__SSE2__)
    unsigned saved = __builtin_ia32_stmxcsr();
    FlushSubnormals() { __builtin_ia32_ldmxcsr(saved | 0x8040); }
    ~FlushSubnormals() { __builtin_ia32_ldmxcsr(saved); }
#endif
};
