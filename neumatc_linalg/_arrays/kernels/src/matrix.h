// Matrices of lanes: views, scratch memory, copies from and to the caller, and the product.
#pragma once

#include "job.h"
#include "lanes.h"

typedef struct {
    Num *data;
    int rows, cols;
    ptrdiff_t down, right;
} Matrix;

// The LANES matrices that are being factored together.
typedef struct {
    Mask good; // cleared in a lane that is left to LAPACK
    const Stack *stacks;
    bool single;
    ptrdiff_t index[LANES];
    Vec *scratch;
} Group;

INLINE Num *at(Matrix a, int i, int j) { return a.data + i * a.down + j * a.right; }
INLINE Matrix transposed(Matrix a) { return (Matrix){a.data, a.cols, a.rows, a.right, a.down}; }
INLINE Matrix part(Matrix a, int i, int j, int rows, int cols) {
    return (Matrix){at(a, i, j), rows, cols, a.down, a.right};
}
INLINE Matrix corner(Matrix a, int i, int j) { return part(a, i, j, a.rows - i, a.cols - j); }
INLINE Matrix column(Matrix a, int i, int j) { return part(a, i, j, a.rows - i, 1); }
INLINE int least(int x, int y) { return x < y ? x : y; }

#define EACH_ENTRY(a, i, j)                                                                        \
    for (int j = 0; j < (a).cols; j++)                                                             \
        for (int i = 0; i < (a).rows; i++)

INLINE Vec *new_reals(Group *group, int count) {
    Vec *start = group->scratch;
    group->scratch += count;
    return start;
}

INLINE Num *new_numbers(Group *group, int count) { return (Num *)new_reals(group, count * PARTS); }

INLINE Matrix new_matrix(Group *group, int rows, int cols) {
    int stride = rows | 1; // an odd stride spreads a row over the cache's sets
    return (Matrix){new_numbers(group, stride * cols), rows, cols, 1, stride};
}

// Set a to `diagonal` times the identity.
INLINE void fill(Matrix a, double diagonal) {
    EACH_ENTRY (a, i, j)
        *at(a, i, j) = real(splat(i == j ? diagonal : 0));
}

INLINE void scale_by(Matrix a, Vec factor) {
    EACH_ENTRY (a, i, j)
        *at(a, i, j) = scaled(*at(a, i, j), factor);
}

INLINE Vec largest_entry(Matrix a) {
    Vec largest = ZERO;
    EACH_ENTRY (a, i, j)
        largest = larger(size(*at(a, i, j)), largest);
    return largest;
}

INLINE void gather(Group *group, Stack stack, Matrix a, bool lower, bool single) {
    const char *starts[LANES];
    EACH_LANE (lane)
        starts[lane] = stack.data + group->index[lane] * stack.next;
    Mask good = group->good;
    for (int i = 0; i < a.rows; i++)
        for (int j = 0; j < (lower ? i + 1 : a.cols); j++) {
            Vec re = ZERO, im = ZERO;
            EACH_LANE (lane) {
                const char *entry = starts[lane] + i * stack.down + j * stack.right;
                re[lane] = get(entry, 0, single);
                im[lane] = get(entry, PARTS - 1, single);
            }
            *at(a, i, j) = number(re, im);
            good &= size(number(re, im)) < LARGEST;
        }
    group->good = good;
}

INLINE void scatter(Group *group, Stack stack, Matrix a, int parts, bool single) {
    char *starts[LANES];
    EACH_LANE (lane)
        starts[lane] = stack.data + group->index[lane] * stack.next;
    Mask good = group->good;
    for (int i = 0; i < stack.rows; i++)
        for (int j = 0; j < stack.cols; j++) {
            // Adding 0 turns -0 into 0: idle steps in a lane can change the sign of a zero.
            Num x = plus(*at(a, i, j), real(ZERO));
            good &= size(x) <= (single ? FLT_MAX : DBL_MAX);
            EACH_LANE (lane) {
                char *entry = starts[lane] + i * stack.down + j * stack.right;
                put(entry, parts - 1, single, imaginary(x)[lane]);
                put(entry, 0, single, x.re[lane]);
            }
        }
    group->good = good;
}

// Read an input, or only its lower triangle. An entry that is not finite, or nearly so, declines.
static void load(Group *group, int which, Matrix a, bool lower) {
    if (group->single)
        gather(group, group->stacks[which], a, lower, true);
    else
        gather(group, group->stacks[which], a, lower, false);
}

// Write an output. An entry that is not finite declines.
static void store(Group *group, int which, Matrix a) {
    if (group->single)
        scatter(group, group->stacks[which], a, PARTS, true);
    else
        scatter(group, group->stacks[which], a, PARTS, false);
}

static void store_real(Group *group, int which, Matrix a) {
    scatter(group, group->stacks[which], a, 1, group->single);
}

// So many running sums fit in the registers, and hide the latency of a multiply-add.
enum { BLOCK = 8 / PARTS };

// Run `step(..., j, width)` over `count` columns, with widths that the compiler knows.
#define IN_BLOCKS(count, step, ...)                                                                \
    do {                                                                                           \
        int done = 0;                                                                              \
        for (; done + BLOCK <= (count); done += BLOCK)                                             \
            step(__VA_ARGS__, done, BLOCK);                                                        \
        if (BLOCK > 4 && ((count) & 4))                                                            \
            step(__VA_ARGS__, done, 4), done += 4;                                                 \
        if ((count) & 2)                                                                           \
            step(__VA_ARGS__, done, 2), done += 2;                                                 \
        if ((count) & 1)                                                                           \
            step(__VA_ARGS__, done, 1);                                                            \
    } while (0)

#define EACH_COLUMN(j, width) _Pragma("GCC unroll 8") for (int j = 0; j < (width); j++)

INLINE void add_columns(Matrix c, double sign, Matrix a, Matrix b, int first, int width) {
    for (int i = 0; i < c.rows; i++) {
        Num sums[BLOCK];
        EACH_COLUMN (j, width)
            sums[j] = real(ZERO);
        for (int k = 0; k < a.cols; k++) {
            EACH_COLUMN (j, width)
                sums[j] = plus_times(sums[j], *at(a, i, k), *at(b, k, first + j));
        }
        EACH_COLUMN (j, width)
            *at(c, i, first + j) = plus(*at(c, i, first + j), scaled(sums[j], splat(sign)));
    }
}

// C += sign A B.
INLINE void add_product(Matrix c, double sign, Matrix a, Matrix b) {
    IN_BLOCKS(c.cols, add_columns, c, sign, a, b);
}

// y += sign A x, for columns x and y.
INLINE void add_image(Matrix y, double sign, Matrix a, Matrix x) {
    add_product(transposed(y), sign, transposed(x), transposed(a));
}
