// The CPU's Real: one path in each lane of a pack of the widest vector registers.
#pragma once
#include "pack.h"

#if FLOAT64
#define PACKED "pd"
#else
#define PACKED "ps"
#endif

typedef Pack<Scalar> Real;
typedef Pack<ScalarBits> Bits;
typedef Pack<u32> Digits;
typedef Pack<Truth> Mask;
typedef u64 Word __attribute__((vector_size(BYTES)));  // 32 bits; the upper half is arbitrary

INLINE Real splat(Scalar x) { return x; }
INLINE Bits bits_of(Real x) { return recast<ScalarBits>(x); }
INLINE Real real_of(Bits x) { return recast<Scalar>(x); }
INLINE Real converted(Digits x) { return convert<Scalar>(recast<int>(x)); }

INLINE Real choose(Mask test, Real yes, Real no) {
    EACH(no.part[i] = test.part[i] ? yes.part[i] : no.part[i])
    return no;
}

// Each gives `b` if either is NaN, as x86's own instructions do.
#if defined(__AVX2__)
INLINE Real larger(Real a, Real b) {
    EACH(asm("vmax" PACKED " %2, %1, %0" : "=v"(a.part[i]) : "v"(a.part[i]), "v"(b.part[i])))
    return a;
}
INLINE Real smaller(Real a, Real b) {
    EACH(asm("vmin" PACKED " %2, %1, %0" : "=v"(a.part[i]) : "v"(a.part[i]), "v"(b.part[i])))
    return a;
}
#else
INLINE Real larger(Real a, Real b) { return choose(a > b, a, b); }
INLINE Real smaller(Real a, Real b) { return choose(a < b, a, b); }
#endif

INLINE bool any(Mask test) {
    Word some = {};
    EACH(some |= (Word)test.part[i])
#if AVX512
    unsigned found;
    asm("vptestmd %1, %1, %%k1\n\tkmovw %%k1, %0" : "=r"(found) : "v"(some) : "k1");
#else
    u64 found = 0;
    UNROLL for (int i = 0; i < BYTES / 8; ++i) found |= some[i];
#endif
    return found;
}

// A bit for each lane in which the test holds.
INLINE u32 lanes_of(Mask test) {
    u32 all = 0, own = 0;
#if AVX512 && FLOAT64
    EACH(asm("vpmovq2m %1, %%k1\n\tkmovb %%k1, %0" : "=r"(own) : "v"(test.part[i]) : "k1");
         all |= own << i * WIDTH)
#elif AVX512
    EACH(asm("vpmovd2m %1, %%k1\n\tkmovw %%k1, %0" : "=r"(own) : "v"(test.part[i]) : "k1");
         all |= own << i * WIDTH)
#elif defined(__AVX2__)
    EACH(asm("vmovmsk" PACKED " %1, %0" : "=r"(own) : "x"(test.part[i])); all |= own << i * WIDTH)
#else
    UNROLL for (int lane = 0; lane < LANES; ++lane) all |= u32(test[lane] & 1) << lane;
#endif
    return all;
}

#if !AVX512
INLINE Real root(Real x) {
#if defined(__AVX2__)
    EACH(asm("vsqrt" PACKED " %0, %0" : "+v"(x.part[i])))
#else
    EACH(UNROLL for (int k = 0; k < WIDTH; ++k) x.part[i][k] = __builtin_sqrt(x.part[i][k]))
#endif
    return x;
}
#endif

// In both halves, since a load can then broadcast it without the vector units.
INLINE Word as_word(u32 x) {
    typedef u32 Halves __attribute__((vector_size(BYTES)));
    return Word(x - Halves{});
}

INLINE Word mixed(Word a, Word b, const u32& key) {
#if AVX512
    asm("vpternlogd $0x96, %2%{1to16%}, %1, %0" : "+v"(a) : "v"(b), "m"(key));  // a ^ b ^ key
    return a;
#else
    return a ^ b ^ as_word(key);
#endif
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

// Rounded by itself, and never fused with a sum, so that NumPy can repeat it to the bit.
INLINE double unfused_product(double a, double b) {
    double product = a * b;
#if defined(__SSE2__)
    asm("" : "+x"(product));
#elif defined(__aarch64__)
    asm("" : "+w"(product));
#else
    asm("" : "+m"(product));
#endif
    return product;
}

INLINE Scalar first_lane(Real x) { return x.part[0][0]; }

// `index` is whole, and must lie inside the array.
INLINE Real read_at(const Scalar* values, Real index) {
    Real found;
#if AVX512
#if FLOAT64
#define GATHER "vgatherqpd (%1,%2,8), %0%{%%k1%}"
#else
#define GATHER "vgatherdps (%1,%2,4), %0%{%%k1%}"
#endif
    Pack<Truth> whole = convert<Truth>(index);
    EACH(asm("kxnorw %%k0, %%k0, %%k1\n\t" GATHER
             : "=&v"(found.part[i]) : "r"(values), "v"(whole.part[i]) : "k1"))
#else
    Pack<int> whole = convert<int>(index);
    EACH(UNROLL for (int k = 0; k < WIDTH; ++k) found.part[i][k] = values[u32(whole.part[i][k])])
#endif
    return found;
}

struct Neighbours {
    Real left, right;
};

#if AVX512 && FLOAT64
// The pairs of values that start at every other one of some places.
INLINE Real::Vector four_pairs(const Scalar* values, const u32* places) {
    typedef const double Two __attribute__((vector_size(16), aligned(8)));
    Real::Vector found;
    asm("vbroadcastf64x2 %1, %0\n\tvinsertf64x2 $1, %2, %0, %0\n\t"
        "vinsertf64x2 $2, %3, %0, %0\n\tvinsertf64x2 $3, %4, %0, %0"
        : "=v"(found)
        : "m"(*(Two*)(values + places[0])), "m"(*(Two*)(values + places[2])),
          "m"(*(Two*)(values + places[4])), "m"(*(Two*)(values + places[6])));
    return found;
}
#endif

// The entries at `index` and after it. One load of both is far quicker than two gathers.
INLINE Neighbours read_two(const Scalar* values, Real index) {
#if AVX512 && FLOAT64
    alignas(BYTES) u32 places[LANES];
    Pack<int> whole = convert<int>(index);
    EACH(*(Pack<int>::Vector*)(places + i * WIDTH) = whole.part[i])
    asm("" : "+m"(places));  // loads are cheaper than taking lanes from registers
    Neighbours found;
    EACH(Real::Vector even = four_pairs(values, places + i * WIDTH);
         Real::Vector odd = four_pairs(values, places + i * WIDTH + 1);
         asm("vunpcklpd %2, %1, %0" : "=v"(found.left.part[i]) : "v"(even), "v"(odd));
         asm("vunpckhpd %2, %1, %0" : "=v"(found.right.part[i]) : "v"(even), "v"(odd)))
    return found;
#else
    return {read_at(values, index), read_at(values + 1, index)};
#endif
}

// Adds each lane to its own one of some consecutive sums.
INLINE void credit(double* sums, Real amounts) {
    typedef double Sums __attribute__((vector_size(WIDTH * 8), aligned(BYTES)));
    EACH(((Sums*)sums)[i] += __builtin_convertvector(amounts.part[i], Sums))
}

// Each lane has an array, `apart` from the one before, and adds to two neighbours in it. One
// that has ended, or will pay nothing, is passed over.
INLINE void credit_pairs(double* sums, int apart, Real index, Real left, Real right) {
    typedef double Two __attribute__((vector_size(16), aligned(8)));
    int places[LANES];
    Scalar amounts[2][LANES];
    Pack<int> whole = convert<int>(index);
    __builtin_memcpy(places, &whole, sizeof places);
    __builtin_memcpy(amounts[0], &left, sizeof left);
    __builtin_memcpy(amounts[1], &right, sizeof right);
    asm("" : "+m"(places), "+m"(amounts));  // loads are cheaper than taking lanes from registers
    for (u32 lanes = lanes_of((left != Scalar(0)) | (right != Scalar(0))); lanes; lanes &= lanes - 1) {
        u32 lane = __builtin_ctz(lanes);
        *(Two*)(sums + (lane * apart + places[lane])) += Two{amounts[0][lane], amounts[1][lane]};
    }
}

// Subnormal numbers are a hundred times slower on x86, so a kernel treats them as zero.
struct FlushSubnormals {
#if defined(__SSE2__)
    unsigned saved = __builtin_ia32_stmxcsr();
    FlushSubnormals() { __builtin_ia32_ldmxcsr(saved | 0x8040); }
    ~FlushSubnormals() { __builtin_ia32_ldmxcsr(saved); }
#endif
};
