// LU with partial pivoting and Cholesky: inv, solve, slogdet and cholesky.
#pragma once

#include "matrix.h"

// A pivot this small beside the terms that formed it may be zero or negative in LAPACK's order of
// operations. LAPACK then decides, so that both fail on the same matrices.
#define CANCELLED (1024 * EPSILON)

// Bring the largest entry of column k to the diagonal, whose own entry counts `bias` times.
// Returns the lanes in which rows were swapped.
INLINE Mask pivot(Matrix a, int k, double bias, Vec *row_sizes) {
    Vec best = bias * size(*at(a, k, k)), row = ZERO;
    for (int i = k + 1; i < a.rows; i++) {
        Vec candidate = size(*at(a, i, k));
        row = choose(candidate > best, splat((double)i), row);
        best = larger(candidate, best);
    }
    for (int i = k + 1; i < a.rows; i++) {
        Mask chosen = row == (double)i;
        if (!any(chosen))
            continue;
        swap_reals(chosen, &row_sizes[k], &row_sizes[i]);
        for (int j = 0; j < a.cols; j++)
            swap(chosen, at(a, k, j), at(a, i, j));
    }
    return row != 0;
}

INLINE Mask pivot_is_safe(Matrix a, int k, Vec row_size) {
    Vec terms = ZERO, above = ZERO, value = size(*at(a, k, k));
    for (int j = 0; j < k; j++) {
        terms += size(*at(a, k, j)) * size(*at(a, j, k));
        above = larger(size(*at(a, j, k)), above);
    }
    // The terms may be rounding errors themselves, so the pivot's row and column count too.
    Vec noise = CANCELLED * larger(terms, smaller(row_size, above));
    return (value > noise) & (value > 1 / LARGEST) & (value < LARGEST);
}

// Turn [A B] into [L\U inv(L) P B], in Crout's order. Returns the lanes in which P is odd.
static Mask eliminate(Group *group, Matrix a, double bias) {
    int n = a.rows;
    Mask odd = NONE;
    Vec *row_sizes = new_reals(group, n);
    for (int i = 0; i < n; i++)
        row_sizes[i] = largest_entry(part(a, i, 0, 1, n));
    for (int k = 0; k < n; k++) {
        add_image(column(a, k, k), -1, part(a, k, 0, n - k, k), part(a, 0, k, k, 1));
        odd ^= pivot(a, k, bias, row_sizes);
        group->good &= pivot_is_safe(a, k, row_sizes[k]);
        Num inverse = reciprocal(*at(a, k, k));
        for (int i = k + 1; i < n; i++)
            *at(a, i, k) = times(*at(a, i, k), inverse);
        int rest = a.cols - k - 1;
        add_product(part(a, k, k + 1, 1, rest), -1, part(a, k, 0, 1, k),
                    part(a, 0, k + 1, k, rest));
    }
    return odd;
}

// Solve A X = B in place, given [A B], and return X.
static Matrix solve_in_place(Group *group, Matrix both, double bias) {
    int n = both.rows;
    Matrix x = corner(both, 0, n);
    eliminate(group, both, bias);
    for (int k = n - 1; k >= 0 && any(group->good); k--) {
        add_product(part(x, k, 0, 1, x.cols), -1, part(both, k, k + 1, 1, n - k - 1),
                    corner(x, k + 1, 0));
        Num inverse = reciprocal(*at(both, k, k));
        for (int j = 0; j < x.cols; j++)
            *at(x, k, j) = times(*at(x, k, j), inverse);
    }
    return x;
}

// A -> X
static void inv(Group *group) {
    int n = group->stacks[0].rows;
    Matrix both = new_matrix(group, n, 2 * n);
    load(group, 0, part(both, 0, 0, n, n), false);
    fill(corner(both, 0, n), 1);
    store(group, 1, solve_in_place(group, both, 1));
}

// A, B -> X
static void solve(Group *group) {
    int n = group->stacks[0].rows;
    Matrix both = new_matrix(group, n, n + group->stacks[1].cols);
    load(group, 0, part(both, 0, 0, n, n), false);
    load(group, 1, corner(both, 0, n), false);
    store(group, 2, solve_in_place(group, both, 1));
}

// A -> sign, logarithm
static void slogdet(Group *group) {
    int n = group->stacks[0].rows;
    Matrix a = new_matrix(group, n, n), result = new_matrix(group, 1, 1);
    load(group, 0, a, false);
    Num sign = real(choose(eliminate(group, a, 1), splat(-1), splat(1)));
    Vec logarithm = ZERO;
    for (int k = 0; k < n; k++) {
        Num entry = *at(a, k, k);
        Vec length = modulus(entry);
        sign = times(sign, number(entry.re / length, imaginary(entry) / length));
        EACH_LANE (lane)
            logarithm[lane] += log(length[lane]);
    }
    *result.data = sign;
    store(group, 1, result);
    *result.data = real(logarithm);
    store_real(group, 2, result);
}

// The lower triangle of A -> L
static void cholesky(Group *group) {
    int n = group->stacks[0].rows;
    Matrix a = new_matrix(group, n, n), row = new_matrix(group, n, 1);
    load(group, 0, a, true);
    for (int k = 0; k < n; k++) {
        Vec noise = larger(CANCELLED * at(a, k, k)->re, splat(1 / LARGEST));
        for (int j = 0; j < k; j++) {
            *at(row, j, 0) = conjugate(*at(a, k, j));
            *at(a, j, k) = real(ZERO);
        }
        add_image(column(a, k, k), -1, part(a, k, 0, n - k, k), part(row, 0, 0, k, 1));
        group->good &= at(a, k, k)->re > noise;
        Vec diagonal = root(at(a, k, k)->re);
        *at(a, k, k) = real(diagonal);
        scale_by(column(a, k + 1, k), 1 / diagonal);
    }
    store(group, 1, a);
}
