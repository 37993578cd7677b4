// Longstaff and Schwartz's backward regression for many trades, in float64, on the CPU or a GPU.
// gpumc/backends/interpreted/regression.py does the same on arrays.
//
// A team takes one trade through all its dates. Its workers, which are threads on the CPU and warps
// on a GPU, share out the blocks of paths. Sums are kept by block, so the team's size changes no bit.
// The rendered finish() turns the standardised inputs and the martingales' gains into the columns of
// the regression, of which the first BASIS make up the rule.
#pragma once
#include "team.h"

struct Training {
    const i64* dates;      // [trade + 1]: the first slot of each trade
    const double* notes;   // [slot][NOTES][paths]: allowed, paid, the inputs, the martingales
    const double* finals;  // [trade][1 + MARTINGALES][paths], if the right is never used
    double* future;        // the same under the rules so far, with the martingales stopped
    double* rules;         // [slot][RULE]: the centres, the scales and the coefficients
    double* verdicts;      // [trade][3][2]: a mean and its variance; see `judge`
    double* scratch;       // a team's own space
    i64 scratch_size;
    int trades, paths;
    int begins, ends;      // whether these dates are the trade's last, and whether its first
};

constexpr int ALLOWED = 0, PAID = 1, VALUE = 2, NOTES = 2 + REGRESSED + MARTINGALES;
constexpr int RULE = 2 * REGRESSED + BASIS, SIDE = OUTPUTS + 1, MOMENTS = 2 * REGRESSED + 1;
constexpr double NEVER = 1e30, COLLINEAR = 1e-10;

struct Space {
    Real* columns;    // [SIDE][PACKS_IN_BLOCK], this worker's
    double* grams;    // [block][SIDE][SIDE]; the first ends up with the total
    double* moments;  // [block][MOMENTS]
    double* solution; // [SIDE]: the coefficients, and last the residual sum of squares
};

// The lower triangle of the products of a block's columns, three by three to save loads.
INLINE void gram_of_block(const Real* columns, int size, double* gram) {
    _Pragma("unroll 1") for (int i = 0; i < size; i += 3) {
        _Pragma("unroll 1") for (int j = 0; j <= i; j += 3) {
            const Real *left[3], *right[3];
            UNROLL for (int k = 0; k < 3; ++k) {
                left[k] = columns + (i + k < size ? i + k : i) * PACKS_IN_BLOCK;
                right[k] = columns + (j + k < size ? j + k : j) * PACKS_IN_BLOCK;
            }
            Real sums[9] = {};
            EACH_PACK(p) UNROLL for (int k = 0; k < 9; ++k)
                sums[k] = sums[k] + left[k / 3][p] * right[k % 3][p];
            UNROLL for (int k = 0; k < 9; ++k) {
                double sum = across(sums[k]);
                if (speaks() && i + k / 3 < size && j + k % 3 < size)
                    gram[(i + k / 3) * SIDE + j + k % 3] = sum;
            }
        }
    }
}

// Least squares for the last column. One that the earlier ones explain gets no weight.
INLINE void solve(double* gram, int size, double* solution) {
    double trace = 0;
    for (int i = 0; i < size; ++i) trace += solution[i] = gram[i * SIDE + i];
    for (int c = 0; c < size - 1; ++c) {
        double pivot = gram[c * SIDE + c];
        double inverse = gram[c * SIDE + c] = pivot > COLLINEAR * solution[c] ? 1 / pivot : 0;
        for (int i = c + 1; i < size; ++i) {
            double factor = gram[i * SIDE + c] * inverse;
            for (int j = c + 1; j <= i; ++j) gram[i * SIDE + j] -= factor * gram[j * SIDE + c];
        }
    }
    const double* target = gram + (size - 1) * SIDE;
    solution[size - 1] = target[size - 1];
    for (int c = size - 2; c >= 0; --c) {
        double rest = target[c] + 0 * trace;  // NaN if any column was not finite
        for (int i = c + 1; i < size - 1; ++i) rest -= gram[i * SIDE + c] * solution[i];
        solution[c] = rest * gram[c * SIDE + c];
    }
}

// `fill(pack, columns)` writes `size` columns, each PACKS_IN_BLOCK apart, for one pack of paths.
template <class Fill>
INLINE void regress(Team& team, const Space& space, int blocks, int size, Fill fill) {
    for (int block = team.worker; block < blocks; block += team.workers) {
        EACH_PACK(p) fill(block * PACKS_IN_BLOCK + p, space.columns + p);
        gram_of_block(space.columns, size, space.grams + block * SIDE * SIDE);
    }
    meet(team);
    for (int at = team.member; at < size * SIDE; at += team.members)
        for (int block = 1; block < blocks && at % SIDE <= at / SIDE; ++block)
            space.grams[at] += space.grams[block * SIDE * SIDE + at];
    meet(team);
    if (team.member == 0) solve(space.grams, size, space.solution);
    meet(team);
}

// The centres and scales of the inputs where exercise is allowed, and the count of those paths.
INLINE double standardise(Team& team, const Space& space, int blocks, const Real* notes, i64 row,
                          double* rule) {
    for (int block = team.worker; block < blocks; block += team.workers) {
        Real sums[MOMENTS] = {};
        EACH_PACK(p) {
            const Real* note = notes + block * PACKS_IN_BLOCK + p;
            Mask allowed = note[ALLOWED * row] > 0.5;
            UNROLL for (int i = 0; i < REGRESSED; ++i) {
                Real x = choose(allowed, note[(VALUE + i) * row], Real{});
                sums[2 * i] = sums[2 * i] + x, sums[2 * i + 1] = sums[2 * i + 1] + x * x;
            }
            sums[MOMENTS - 1] = sums[MOMENTS - 1] + choose(allowed, splat(1), Real{});
        }
        UNROLL for (int k = 0; k < MOMENTS; ++k) {
            double sum = across(sums[k]);
            if (speaks()) space.moments[block * MOMENTS + k] = sum;
        }
    }
    meet(team);
    double sums[MOMENTS] = {};
    for (int block = 0; block < blocks; ++block)
        UNROLL for (int k = 0; k < MOMENTS; ++k) sums[k] += space.moments[block * MOMENTS + k];
    UNROLL for (int i = 0; i < REGRESSED; ++i) {
        double centre = rule[i] = sums[2 * i] / sums[MOMENTS - 1];
        double variance = sums[2 * i + 1] / sums[MOMENTS - 1] - centre * centre;
        rule[REGRESSED + i] = variance > 1e-12 * centre * centre ? 1 / scalar_root(variance) : 0;
    }
    return sums[MOMENTS - 1];
}

INLINE void columns_at(const Real* note, const Real* future, i64 row, const double* rule, Real* y) {
    Real x[REGRESSED + MARTINGALES];
    UNROLL for (int i = 0; i < REGRESSED; ++i)
        x[i] = (note[(VALUE + i) * row] - rule[i]) * rule[REGRESSED + i];
    UNROLL for (int m = 0; m < MARTINGALES; ++m)
        x[REGRESSED + m] = future[(1 + m) * row] - note[(VALUE + REGRESSED + m) * row];
    finish(x, y, Data{});
}

INLINE void fit_date(Team& team, const Space& space, int blocks, const Real* notes, Real* future,
                     double* kept) {
    i64 row = i64(blocks) * PACKS_IN_BLOCK;
    double rule[RULE];
    if (standardise(team, space, blocks, notes, row, rule) < 4 * RULE) {
        if (team.member == 0)
            for (int k = 0; k < RULE; ++k) kept[k] = k == 2 * REGRESSED ? NEVER : 0;
        return meet(team);
    }
    regress(team, space, blocks, SIDE, [&](i64 at, Real* columns) {
        Real y[SIDE];
        Mask allowed = notes[at + ALLOWED * row] > 0.5;
        columns_at(notes + at, future + at, row, rule, y);
        y[SIDE - 1] = future[at] - notes[at + PAID * row];
        UNROLL for (int k = 0; k < SIDE; ++k)
            columns[k * PACKS_IN_BLOCK] = choose(allowed, y[k], Real{});
    });
    UNROLL for (int k = 0; k < BASIS; ++k) rule[2 * REGRESSED + k] = space.solution[k];
    if (team.member == 0) UNROLL for (int k = 0; k < RULE; ++k) kept[k] = rule[k];
    for (int block = team.worker; block < blocks; block += team.workers) {
        EACH_PACK(p) {
            const Real* note = notes + block * PACKS_IN_BLOCK + p;
            Real *later = future + block * PACKS_IN_BLOCK + p, y[SIDE], waiting = {};
            columns_at(note, later, row, rule, y);
            UNROLL for (int k = 0; k < BASIS; ++k) waiting = waiting + y[k] * rule[2 * REGRESSED + k];
            Mask taken = (note[ALLOWED * row] > 0.5) & (note[VALUE * row] > waiting);
            later[0] = choose(taken, note[PAID * row] + note[VALUE * row], later[0]);
            UNROLL for (int m = 1; m <= MARTINGALES; ++m)
                later[m * row] = choose(taken, note[(1 + REGRESSED + m) * row], later[m * row]);
        }
    }
}

// With the martingales as controls: what the rules gain, the value with them, and that without.
INLINE void judge(Team& team, const Space& space, int blocks, const Real* future, const Real* finals,
                  double* verdicts) {
    i64 row = i64(blocks) * PACKS_IN_BLOCK;
    _Pragma("unroll 1") for (int which = 0; which < 3; ++which) {
        double with = which < 2, without = which == 0 ? -1 : which == 2;
        regress(team, space, blocks, MARTINGALES + 2, [&](i64 at, Real* columns) {
            columns[0] = splat(1);
            for (int m = 0; m <= MARTINGALES; ++m)
                columns[(m ? m : MARTINGALES + 1) * PACKS_IN_BLOCK] =
                    future[at + m * row] * with + finals[at + m * row] * without;
        });
        double paths = double(blocks) * BLOCK;
        if (team.member == 0) {
            verdicts[2 * which] = space.solution[0];
            verdicts[2 * which + 1] = space.solution[MARTINGALES + 1] / (paths * paths);
        }
    }
}

INLINE void train_trade(Team& team, const Training& t, int trade, double* scratch) {
    int blocks = t.paths / BLOCK;
    i64 row = i64(blocks) * PACKS_IN_BLOCK, start = trade * row * (1 + MARTINGALES);
    double* grams = scratch + i64(team.workers) * SIDE * BLOCK;
    double* moments = grams + blocks * SIDE * SIDE;
    Space space = {(Real*)(scratch + i64(team.worker) * SIDE * BLOCK), grams, moments,
                   moments + blocks * MOMENTS};
    const Real* finals = (const Real*)t.finals + start;
    Real* future = (Real*)t.future + start;
    for (int block = team.worker; t.begins && block < blocks; block += team.workers)
        for (int m = 0; m <= MARTINGALES; ++m)
            EACH_PACK(p) future[m * row + block * PACKS_IN_BLOCK + p] =
                finals[m * row + block * PACKS_IN_BLOCK + p];
    for (i64 slot = t.dates[trade + 1] - 1; slot >= t.dates[trade]; --slot)
        fit_date(team, space, blocks, (const Real*)t.notes + slot * NOTES * row, future,
                 t.rules + slot * RULE);
    if (t.ends) judge(team, space, blocks, future, finals, t.verdicts + 6 * trade);
}

#ifdef __CUDACC__
extern "C" __global__ void __launch_bounds__(THREADS, 1) train(const Training training) {
    Team team;
    train_trade(team, training, blockIdx.x, training.scratch + blockIdx.x * training.scratch_size);
}
#else
extern "C" void train(const Training* training, int* barrier, int thread, int threads) {
    [[maybe_unused]] FlushSubnormals flush;
    Team team = {thread, threads, thread, threads, barrier, 0};
    for (int trade = 0; trade < training->trades; ++trade)
        train_trade(team, *training, trade, training->scratch);
}
#endif
