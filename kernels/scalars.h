// The scalar types. FLOAT64 is defined by the renderer. No kernel includes a standard header:
// NVRTC has none, and a host compiler is several times faster without them.
#pragma once

typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;

#if FLOAT64
typedef double Scalar;
typedef u64 ScalarBits;
#else
typedef float Scalar;
typedef u32 ScalarBits;
#endif

constexpr int TILE = 32;     // paths that lie side by side in a buffer, one of each replicate
constexpr int BLOCK = 1024;  // paths that are summed into one record
