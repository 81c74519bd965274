// What eigh and svd share: scaling, plane rotations, and sorting.
#pragma once

#include "matrix.h"

// Where rows or columns differ in size by more than this, the digits of the small values depend
// on the order of the reduction. LAPACK answers, so that none of its digits is lost.
#define GRADED 0x1p-16

// Sweeps per value before a lane is given up; LAPACK allows as many. Two or three are usual.
enum { MAX_SWEEPS = 30 };

INLINE void decline_graded_columns(Group *group, Matrix a) {
    for (int j = 0; j < a.cols; j++) {
        Vec largest = largest_entry(column(a, 0, j));
        group->good &= (largest >= GRADED) | (largest == 0);
    }
}

// Divide A by a power of two, which is returned, so that its largest entry is near 1.
static Vec normalise(Group *group, Matrix a) {
    Vec largest = largest_entry(a), power = power_below(largest);
    group->good &= (largest > 1 / LARGEST) | (largest == 0);
    scale_by(a, inverse_power(power));
    decline_graded_columns(group, a);
    return power;
}

typedef struct {
    Vec c, s, r;
} Rotation;

// c f + s g = r and c g - s f = 0. Where g = 0 it is exactly the identity.
INLINE Rotation rotation(Vec f, Vec g) {
    Vec power = power_below(absolute(f) + absolute(g)), scale = inverse_power(power);
    Vec x = f * scale, y = g * scale, length = root(x * x + y * y);
    Mask identity = g == 0;
    return (Rotation){choose(identity, splat(1), x / length), choose(identity, ZERO, y / length),
                      choose(identity, f, length * power)};
}

// The product of the rotations so far: real, by columns. It has no rows if no vectors are wanted.
typedef struct {
    Vec *data;
    ptrdiff_t rows;
} Basis;

static Basis new_basis(Group *group, int n, bool wanted) {
    int rows = wanted ? n : 0;
    Basis z = {new_reals(group, rows * n), rows};
    for (int j = 0; j < n; j++)
        for (int i = 0; i < rows; i++)
            z.data[j * rows + i] = splat(i == j ? 1 : 0);
    return z;
}

// Rotate columns j and j + 1.
INLINE void rotate(Basis z, int j, Rotation by) {
    Vec *left = z.data + j * z.rows, *right = left + z.rows;
    for (int i = 0; i < z.rows; i++) {
        Vec x = left[i], y = right[i];
        left[i] = by.c * x + by.s * y;
        right[i] = by.c * y - by.s * x;
    }
}

// Mark, in each active lane, the off-diagonal entries of the unreduced block that ends at row
// `last`. Returns the first entry that is marked in some lane.
INLINE int mark_block(const Vec *e, int last, Mask active, Mask *inside) {
    int first = last;
    for (; first > 0; first--) {
        active &= e[first - 1] != 0;
        if (!any(active))
            break;
        inside[first - 1] = active;
    }
    return first;
}

// The place of each key in ascending order. Equal keys keep their order.
static Mask *places_of(Group *group, const Vec *keys, int n) {
    Mask *places = (Mask *)new_reals(group, n);
    for (int j = 0; j < n; j++) {
        Mask place = NONE;
        for (int i = 0; i < n; i++)
            place -= i < j ? keys[i] <= keys[j] : keys[i] < keys[j];
        places[j] = place;
    }
    return places;
}

// Move the n columns of z to their places in the top of `target`, as far as it has columns.
// The rest of `target` is that of the identity.
static void arrange(Basis z, int n, const Mask *places, Matrix target) {
    fill(target, 1);
    for (int j = 0; j < n; j++)
        for (int lane = 0; lane < LANES; lane++) {
            int place = (int)places[j][lane];
            for (int i = 0; place < target.cols && i < z.rows; i++)
                at(target, i, place)->re[lane] = z.data[j * z.rows + i][lane];
        }
}

static void store_values(Group *group, int which, Basis values, int n, const Mask *places,
                         Vec factor) {
    Matrix sorted = new_matrix(group, 1, n);
    arrange(values, n, places, sorted);
    scale_by(sorted, factor);
    store_real(group, which, sorted);
}
