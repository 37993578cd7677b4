// What all CPU kernels share: draws and the block reduction. It is compiled once for a precision.
#pragma once
#include "box_muller.h"
#include "launch.h"
#include "cpu_calls.h"
#include "net.h"

constexpr int WORDS = BYTES / 8;  // counters in a register
constexpr int IN_FLIGHT = 4;      // registers of counters that are encrypted together
constexpr int SPREAD = WIDTH / WORDS;
constexpr int REGISTERS = TILE / WIDTH;  // in a row of a tile
typedef Real::Vector Register;

// The words of one register of paths. In float32 two registers of counters interleave.
INLINE Register words_of(const Word (*counters)[4], int j) {
    if (FLOAT64) return Register(counters[0][j]);
    return Register((counters[0][j] & 0xffffffff) | counters[SPREAD - 1][j] << 32);
}

// Draws [row][TILE] for the paths that lie `offsets` after `path`. The bits are staged in `z`
// before any becomes a normal, which keeps each loop within the registers. `z` has room for `rows`
// rounded up to a multiple of four.
template <int USED>  // words of each counter
INLINE void draw_rows(const Stream* stream, u64 path, const u32* offsets, u32 group, int rows,
                      Real* z) {
    typedef u32 Offsets __attribute__((vector_size(WIDTH * 4), aligned(4)));
    const Stream keys = *stream;  // no store can change a copy, so the first rounds are hoisted
    for (int start = 0; start < REGISTERS; start += IN_FLIGHT / SPREAD) {
        Word paths[IN_FLIGHT];
        UNROLL for (int i = 0; i < IN_FLIGHT; ++i) {
            Offsets own = ((const Offsets*)offsets)[start + i / SPREAD];
#if FLOAT64
            paths[i] = __builtin_convertvector(own, Word) + path;
#else
            paths[i] = (Word(own) >> i % 2 * 32 & 0xffffffff) + path;
#endif
        }
        for (int row = 0; row < rows; row += 4) {
            Word counters[IN_FLIGHT][4];
            UNROLL for (int i = 0; i < IN_FLIGHT; ++i) {
                counters[i][0] = paths[i];
                counters[i][1] = as_word(group + row / 4);
                counters[i][2] = upper_half(paths[i]);
                counters[i][3] = as_word(keys.number);
            }
            philox(counters, keys);
            UNROLL for (int j = 0; j < (USED > 2 ? 4 : 2); ++j)
                UNROLL for (int i = 0; i < IN_FLIGHT; i += SPREAD)
                    ((Register*)z)[(row + j) * REGISTERS + start + i / SPREAD] =
                        words_of(counters + i, j);
        }
    }
    Real* end = z + rows * PACKS;
    for (Real* pair = z; pair < end; pair += 2 * PACKS)
        for (int p = 0; p < PACKS; ++p) pair[p] = radius_of(bits_of(pair[p]));
    for (Real* pair = z; pair < end; pair += 2 * PACKS) {
        for (int p = 0; p < PACKS; ++p) {
            Turn normals = turned(pair[p], bits_of(pair[PACKS + p]));
            pair[p] = normals.cosine;
            if (USED > 1) pair[PACKS + p] = normals.sine;
        }
    }
}

extern "C" void draw_tile(const Stream* stream, u64 path, const u32* offsets, u32 group, int rows,
                          Real* z) {
    if (rows == 1) draw_rows<1>(stream, path, offsets, group, 1, z);
    else draw_rows<4>(stream, path, offsets, group, rows, z);
}

// One tile of a net's draws or, with no nets, of Philox's. `rows` is a multiple of four.
extern "C" void fill_tile(const void* given, int layout, const Stream* stream, u64 path, int rows,
                          Real* z) {
    const Nets* nets = (const Nets*)given;
    if (!nets || needs_padding(*nets, nets->constructions[layout]))
        for (int row = 0; row < rows; row += 32)
            draw_tile(stream, path, IN_ORDER, row / 4, rows - row < 32 ? rows - row : 32,
                      z + row * PACKS);
    for (int pack = 0; nets && pack < PACKS; ++pack)
        fill_from_net(*nets, nets->constructions[layout], path / TILE, pack, z);
}

extern "C" void fill_normals(const Stream* stream, u64 path, int tiles, int rows, Real* z) {
    for (i64 tile = 0; tile < tiles; ++tile)
        fill_tile(nullptr, 0, stream, path + tile * TILE, rows, z + tile * rows * PACKS);
}

extern "C" void fill_nets(const Nets* nets, const Stream* stream, const Fill* fills, int count,
                          Scalar* z) {
    for (const Fill* fill = fills; fill < fills + count; ++fill) {
        i64 rows = nets->constructions[fill->layout].rows;
        for (i64 tile = 0; tile < fill->tiles; ++tile)
            fill_tile(nets, fill->layout, stream, fill->first + tile * TILE, rows,
                      (Real*)(z + fill->start) + tile * rows * PACKS);
    }
}

extern "C" void encrypt(const Stream* stream, u32* words) {
    Word counters[1][4];
    for (int j = 0; j < 4; ++j) counters[0][j] = Word{} + words[j];
    philox(counters, *stream);
    for (int j = 0; j < 4; ++j) words[j] = counters[0][j][WORDS - 1];
}

typedef double Wide __attribute__((vector_size(BYTES)));
constexpr int WIDES = TILE / WORDS;

INLINE double total(const Wide (&parts)[WIDES]) {
    Wide sum = parts[0];
    UNROLL for (int p = 1; p < WIDES; ++p) sum += parts[p];
    double result = 0;
    UNROLL for (int i = 0; i < WORDS; ++i) result += sum[i];
    return result;
}

INLINE void summarise_first(const Scalar* y, int paths, double* record) {
    Real paying = {}, high = splat(y[0]), low = high;
    int whole = paths / LANES;
    for (int p = 0; p < whole; ++p) {
        Real value = ((const Real*)y)[p];
        paying = paying + choose(value != Scalar(0), splat(1), Real{});
        high = choose(value > high, value, high);
        low = choose(value < low, value, low);
    }
    Scalar count = 0, highest = y[0], lowest = y[0];
    for (int i = 0; i < LANES; ++i) {
        bool left_over = whole * LANES + i < paths;
        Scalar value = y[left_over ? whole * LANES + i : 0];
        count += paying[i] + (left_over && value != 0);
        Scalar above = high[i] > value ? high[i] : value, below = low[i] < value ? low[i] : value;
        highest = above > highest ? above : highest;
        lowest = below < lowest ? below : lowest;
    }
    record[COUNT] = paths, record[PAYING] = count;
    record[HIGHEST] = highest, record[MINUS_LOWEST] = -lowest;
}

// One block's record from y[output][BLOCK]. `shifted` has room for as many doubles.
INLINE void reduce_block(const Scalar* __restrict y, int outputs, int paths,
                         double* __restrict shifted, double* record) {
    int tiles = (paths + TILE - 1) / TILE;
    double* products = record + products_at(outputs);
    for (int i = 0; i < outputs; ++i) {
        double* row = shifted + i * BLOCK;
        const double shift = record[HEADER + i] = y[i * BLOCK];
        for (int p = 0; p < paths; ++p) row[p] = y[i * BLOCK + p] - shift;
        for (int p = paths; p < tiles * TILE; ++p) row[p] = 0;
        const Wide* a = (const Wide*)row;
        Wide sums[WIDES] = {};
        for (int t = 0; t < tiles; ++t)
            UNROLL for (int p = 0; p < WIDES; ++p) sums[p] += a[t * WIDES + p];
        __builtin_memcpy(record + replicates_at(outputs) + i * TILE, sums, sizeof sums);
        record[totals_at(outputs) + i] = total(sums);
        for (int j = 0; j <= i; ++j) {
            const Wide* b = (const Wide*)(shifted + j * BLOCK);
            Wide parts[WIDES] = {};
            for (int t = 0; t < tiles * WIDES; t += WIDES)
                UNROLL for (int p = 0; p < WIDES; ++p) parts[p] += a[t + p] * b[t + p];
            *products++ = total(parts);
        }
    }
    summarise_first(y, paths, record);
}

// Adds a block to a stack of subtrees, one for each set bit in the count of blocks before it. The
// last block leaves the total at the bottom.
extern "C" void add_block(const Scalar* y, int outputs, int paths, i64 block, bool last,
                          double* shifted, double* stack) {
    int size = record_size(outputs);
    double* top = stack + __builtin_popcountll(block) * size;
    reduce_block(y, outputs, paths, shifted, top);
    for (; last ? top > stack : block & 1; top -= size, block >>= 1)
        merge(top - size, top, outputs, 0, 1);
}
