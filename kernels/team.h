// Threads that work on one trade together: a thread block on a GPU, and some threads on the CPU.
//
// A worker takes whole blocks of paths, and is a warp or a CPU thread. A member is any one thread.
#pragma once
#include "elementary.h"

#ifdef __CUDACC__
constexpr int PACKS_IN_BLOCK = BLOCK;
#define EACH_PACK(p) _Pragma("unroll 1") for (int p = threadIdx.x % 32; p < BLOCK; p += 32)

struct Team {
    int worker = threadIdx.x / 32, workers = blockDim.x / 32;
    int member = threadIdx.x, members = blockDim.x;
};

INLINE void meet(Team&) { __syncthreads(); }
INLINE bool speaks() { return threadIdx.x % 32 == 0; }  // for its worker
INLINE double across(Real x) { return across_warp(x); }
INLINE double scalar_root(double x) { return sqrt(x); }
#else
constexpr int PACKS_IN_BLOCK = BLOCK / LANES;
#define EACH_PACK(p) for (int p = 0; p < PACKS_IN_BLOCK; ++p)

struct Team {
    int worker, workers, member, members;
    int* arrivals;  // shared, and zero at first
    int expected;
};

extern "C" int sched_yield();

INLINE void meet(Team& team) {
    team.expected += team.members;
    __atomic_fetch_add(team.arrivals, 1, __ATOMIC_ACQ_REL);
    while (__atomic_load_n(team.arrivals, __ATOMIC_ACQUIRE) < team.expected) sched_yield();
}

INLINE bool speaks() { return true; }

INLINE double across(Real x) {
    double sum = 0;
    UNROLL for (int lane = 0; lane < LANES; ++lane) sum += x[lane];
    return sum;
}

INLINE double scalar_root(double x) { return __builtin_sqrt(x); }
#endif
