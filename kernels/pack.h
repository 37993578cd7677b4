// A few vector registers that act as one value.
//
// A path is one long chain of dependent operations, and a core looks too few instructions ahead to
// find another. Doing each operation on WAYS registers in turn keeps its arithmetic units full.
#pragma once
#include "scalars.h"

#define INLINE static inline __attribute__((always_inline))
#define MEMBER inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#define ROLLED _Pragma("GCC unroll 1")
#if defined(__AVX512F__) && defined(__AVX512DQ__)
#define AVX512 1
#define BYTES 64
#elif defined(__AVX2__)
#define BYTES 32
#else
#define BYTES 16
#endif

// A large program has work enough of its own, and would be slow to compile.
#if SIZE > (SWEEPS ? 1000 : 2000)
#define WAYS 1
#define EACH(...) WAY(0, __VA_ARGS__)
#elif SIZE > (AVX512 ? 900 : 620) || (AVX512 && !FLOAT64)
#define WAYS 2
#define EACH(...) WAY(0, __VA_ARGS__) WAY(1, __VA_ARGS__)
#else
#define WAYS 4
#define EACH(...) WAY(0, __VA_ARGS__) WAY(1, __VA_ARGS__) WAY(2, __VA_ARGS__) WAY(3, __VA_ARGS__)
#endif
#define WAY(n, ...) { constexpr int i = n; __VA_ARGS__; }

constexpr int WIDTH = BYTES / sizeof(Scalar);  // of one register
constexpr int LANES = WAYS * WIDTH;
constexpr int PACKS = TILE / LANES;

#if FLOAT64
typedef long Truth;
#else
typedef int Truth;
#endif

#define BINARY(Result, op)                                    \
    friend MEMBER Result operator op(In a, In b) {            \
        Result r;                                             \
        EACH(r.part[i] = a.part[i] op b.part[i])              \
        return r;                                             \
    }
#define UNARY(op)                                             \
    friend MEMBER Pack operator op(In a) {                    \
        Pack r;                                               \
        EACH(r.part[i] = op a.part[i])                        \
        return r;                                             \
    }

template <class Element>
struct Pack {
    typedef Element Vector __attribute__((vector_size(WIDTH * sizeof(Element))));
    typedef const Pack& In;
    Vector part[WAYS];

    Pack() = default;
    MEMBER Pack(Element x) { EACH(part[i] = x - Vector{}) }
    // Copies go a register at a time, or the compiler would make them in memory.
    MEMBER Pack(const Pack& x) { EACH(part[i] = x.part[i]) }
    MEMBER void operator=(const Pack& x) { EACH(part[i] = x.part[i]) }
    Element operator[](int lane) const { return part[lane / WIDTH][lane % WIDTH]; }

    BINARY(Pack, +) BINARY(Pack, -) BINARY(Pack, *) BINARY(Pack, /)
    BINARY(Pack, &) BINARY(Pack, |) BINARY(Pack, ^) BINARY(Pack, <<) BINARY(Pack, >>)
    BINARY(Pack<Truth>, <) BINARY(Pack<Truth>, <=) BINARY(Pack<Truth>, ==)
    BINARY(Pack<Truth>, >) BINARY(Pack<Truth>, >=) BINARY(Pack<Truth>, !=)
    UNARY(-) UNARY(~) UNARY(!)
};

// The same bits as another type.
template <class To, class From>
INLINE Pack<To> recast(Pack<From> x) {
    Pack<To> y;
    EACH(y.part[i] = (typename Pack<To>::Vector)x.part[i])
    return y;
}

// The same numbers as another type.
template <class To, class From>
INLINE Pack<To> convert(Pack<From> x) {
    Pack<To> y;
    EACH(y.part[i] = __builtin_convertvector(x.part[i], typename Pack<To>::Vector))
    return y;
}
