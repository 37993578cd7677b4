// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).
//
// The key is the seed. The counter is (path's low word, dimension / 4, path's high word, stream),
// and word j of the output serves dimension 4 (dimension / 4) + j.
#pragma once
#include "elementary.h"

constexpr u32 FIRST_FACTOR = 0xd2511f53, SECOND_FACTOR = 0xcd9e8d57;

struct Stream {
    u32 keys[20];  // the key of each round, which the host works out once
    u32 number;
    u32 unused;
};

// Encrypts N counters in place. Their rounds are interleaved, since one alone waits on latency.
template <int FIRST_ROUND = 0, int N>
INLINE void philox(Word (&counters)[N][4], const Stream& stream) {
    UNROLL for (int round = FIRST_ROUND; round < 10; ++round) {
        UNROLL for (int i = 0; i < N; ++i) {
            Word(&c)[4] = counters[i];
            auto first = wide_product(c[0], FIRST_FACTOR), second = wide_product(c[2], SECOND_FACTOR);
            c[0] = mixed(upper_half(second), c[1], stream.keys[2 * round]);
            c[1] = Word(second);
            c[2] = mixed(upper_half(first), c[3], stream.keys[2 * round + 1]);
            c[3] = Word(first);
        }
    }
}
