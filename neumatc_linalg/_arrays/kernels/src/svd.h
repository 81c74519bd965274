// Singular values by reduction to a real bidiagonal matrix and implicit QR sweeps. The tests for
// convergence and the sweeps without a shift are Demmel and Kahan's (1990), which find each value
// of the bidiagonal matrix to high relative accuracy.
#pragma once

#include "householder.h"
#include "spectral.h"

// Dropping an off-diagonal entry changes no value by more than about this, relatively.
#define CONVERGED (2 * EPSILON)
// A shift costs the small values cond(B) roundings, so beyond this condition per row there is none.
#define SHIFTED_CONDITION 100

// A = Q B P^T. The reflectors of Q stay in the columns of A, and those of P in its rows.
static void bidiagonalise(Matrix a, Vec *d, Vec *e, Num *left, Num *right) {
    for (int k = 0; k < a.cols; k++) {
        d[k] = make_reflector(column(a, k, k), &left[k]);
        if (k + 1 == a.cols)
            break;
        reflect(column(a, k, k), conjugate(left[k]), corner(a, k, k + 1));
        Matrix row = column(transposed(a), k + 1, k);
        e[k] = make_reflector(row, &right[k]);
        reflect(row, conjugate(right[k]), transposed(corner(a, k + 1, k + 1)));
    }
}

// Drop negligible entries of e, and return the shift for the block that ends at row `last`.
INLINE Vec split_and_shift(const Vec *d, Vec *e, int last, Mask active, int n) {
    Vec bound = absolute(d[0]), lowest = bound, highest = bound;
    for (int i = 0; i < last; i++) {
        Vec off = absolute(e[i]), next = absolute(d[i + 1]);
        Mask split = off <= CONVERGED * bound + TINY;
        e[i] = choose(active & split, ZERO, e[i]);
        bound = choose(split, next, next * (bound / (bound + off)));
        lowest = choose(split, next, smaller(lowest, bound));
        highest = choose(split, next, larger(highest, larger(off, next)));
    }
    // The smaller singular value of the last 2 x 2 block.
    Vec power = power_below(highest), scale = inverse_power(power);
    Vec f = absolute(d[last - 1]) * scale, g = e[last - 1] * scale, h = absolute(d[last]) * scale;
    Vec shift = 2 * f * h / (root((f + h) * (f + h) + g * g) + root((f - h) * (f - h) + g * g));
    return choose(SHIFTED_CONDITION * n * lowest > highest, shift * power, ZERO);
}

// One sweep over each lane's own block. Without a shift, an entry that would be a rounding error
// is set to its true value 0, and then nothing is ever subtracted.
INLINE void sweep_bidiagonal(Vec *d, Vec *e, int first, int last, const Mask *inside, Vec shift,
                             Basis u, Basis v) {
    Mask unshifted = shift == 0, begun = NONE;
    Vec f = ZERO, g = ZERO, weight = ZERO; // the entries to be merged are weight f and weight g
    for (int i = first; i < last; i++) {
        Mask begins = inside[i] & ~begun;
        Vec start = (absolute(d[i]) - shift) * (with_sign(splat(1), d[i]) + shift / d[i]);
        f = choose(begins, choose(unshifted, d[i], start), f);
        Rotation right = rotation(f, choose(begins, e[i], choose(begun, g, ZERO)));
        if (i > first)
            e[i - 1] = choose(begun, weight * right.r, e[i - 1]);
        Vec above = choose(unshifted & inside[i], ZERO, right.c * e[i] - right.s * d[i]);
        Vec below = right.c * d[i + 1];
        Rotation left = rotation(right.c * d[i] + right.s * e[i], right.s * d[i + 1]);
        d[i] = left.r;
        d[i + 1] = left.c * below - left.s * above;
        weight = choose(unshifted, left.s, splat(1));
        f = choose(unshifted, below, left.c * above + left.s * below);
        if (i + 1 < last) {
            g = choose(unshifted, e[i + 1], left.s * e[i + 1]);
            e[i + 1] *= left.c;
        }
        rotate(v, i, right);
        rotate(u, i, left);
        begun = inside[i];
    }
    e[last - 1] = choose(begun, weight * f, e[last - 1]);
}

static void diagonalise_bidiagonal(Group *group, Vec *d, Vec *e, int n, Basis u, Basis v) {
    Mask *inside = (Mask *)new_reals(group, n);
    Mask sweeps = NONE;
    for (int last = n - 1; last > 0; last--)
        for (Mask active = group->good;;) {
            active &= group->good & (absolute(e[last - 1]) > CONVERGED * absolute(d[last]) + TINY);
            if (!any(active))
                break;
            Vec shift = split_and_shift(d, e, last, active, n);
            int first = mark_block(e, last, active, inside);
            sweep_bidiagonal(d, e, first, last, inside, shift, u, v);
            sweeps -= active;
            group->good &= sweeps < MAX_SWEEPS * n;
        }
}

// A, not wide -> U, the values, descending, and Vh, with as many vectors as there is room for.
static void svd(Group *group) {
    int m = group->stacks[0].rows, n = group->stacks[0].cols;
    Matrix a = new_matrix(group, m, n);
    load(group, 0, a, false);
    Vec power = normalise(group, a);
    decline_graded_columns(group, transposed(a));
    if (!any(group->good))
        return;
    Num *outer = new_numbers(group, n), *left = new_numbers(group, n);
    Num *right = new_numbers(group, n);
    bool tall = 3 * m >= 5 * n; // from here on, a QR factorisation first saves operations
    Matrix core = tall ? new_matrix(group, n, n) : a;
    if (tall)
        triangularise(a, outer, core);

    Matrix u = new_matrix(group, m, group->stacks[1].cols);
    Matrix v = new_matrix(group, n, group->stacks[3].rows);
    Vec *d = new_reals(group, n), *e = new_reals(group, n);
    Basis zu = new_basis(group, n, u.cols > 0), zv = new_basis(group, n, v.cols > 0);
    bidiagonalise(core, d, e, left, right);
    diagonalise_bidiagonal(group, d, e, n, zu, zv);
    for (int j = 0; j < n; j++) {
        for (int i = 0; i < zv.rows; i++)
            zv.data[j * zv.rows + i] = with_sign(zv.data[j * zv.rows + i], d[j]);
        d[j] = -absolute(d[j]);
    }
    const Mask *places = places_of(group, d, n);
    store_values(group, 2, (Basis){d, 1}, n, places, -power);

    arrange(zu, n, places, u);
    apply_reflectors(core, left, part(u, 0, 0, core.rows, least(u.cols, core.rows)), false);
    if (tall)
        apply_reflectors(a, outer, u, false);
    store(group, 1, u);
    arrange(zv, n, places, v);
    apply_reflectors(transposed(part(core, 0, 1, n, n - 1)), right, corner(v, 1, 0), false);
    store(group, 3, transposed(v));
}
