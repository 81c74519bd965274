// Reflectors H = I - tau v v^H, with LAPACK's conventions, and qr.
#pragma once

#include "matrix.h"

// Replace the column x by v, whose first entry is 1, so that H^H x = beta e1. Returns beta.
static Vec make_reflector(Matrix x, Num *tau) {
    Num head = *x.data;
    Matrix tail = column(x, 1, 0);
    Vec rest = largest_entry(tail) + absolute(imaginary(head));
    Vec power = power_below(rest + absolute(head.re)), scale = inverse_power(power);
    Num alpha = scaled(head, scale);
    Vec squares = squared(alpha);
    for (int i = 0; i < tail.rows; i++)
        squares += squared(scaled(*at(tail, i, 0), scale));
    Mask identity = rest == 0;
    Vec beta = choose(identity, splat(1), -with_sign(root(squares), alpha.re));
    Num gap = plus(alpha, real(-beta));
    Num factor = pick(identity, real(ZERO), reciprocal(gap));
    *tau = pick(identity, real(ZERO), number(-gap.re / beta, -imaginary(gap) / beta));
    for (int i = 0; i < tail.rows; i++)
        *at(tail, i, 0) = times(scaled(*at(tail, i, 0), scale), factor);
    *x.data = real(splat(1));
    return choose(identity, head.re, beta * power);
}

INLINE void reflect_columns(Matrix v, Num tau, Matrix a, int first, int width) {
    Num sums[BLOCK];
    EACH_COLUMN (j, width)
        sums[j] = *at(a, 0, first + j);
    for (int i = 1; i < a.rows; i++) {
        Num weight = conjugate(*at(v, i, 0));
        EACH_COLUMN (j, width)
            sums[j] = plus_times(sums[j], weight, *at(a, i, first + j));
    }
    EACH_COLUMN (j, width)
        sums[j] = times(negated(tau), sums[j]);
    for (int i = 0; i < a.rows; i++) {
        Num weight = *at(v, i, 0);
        EACH_COLUMN (j, width)
            *at(a, i, first + j) = plus_times(*at(a, i, first + j), weight, sums[j]);
    }
}

// A = H A.
INLINE void reflect(Matrix v, Num tau, Matrix a) { IN_BLOCKS(a.cols, reflect_columns, v, tau, a); }

// A = H0 H1 ... A, for the reflectors in the columns of v. If A is the identity, its zeros are
// skipped. A few columns at a time meet every reflector, so that they stay in the cache.
static void apply_reflectors(Matrix v, const Num *tau, Matrix a, bool is_identity) {
    for (int first = 0; first < a.cols; first += BLOCK) {
        int width = least(BLOCK, a.cols - first), count = least(v.rows, v.cols);
        for (int k = (is_identity ? least(count, first + width) : count) - 1; k >= 0; k--)
            reflect(column(v, k, k), tau[k], part(a, k, first, a.rows - k, width));
    }
}

// Replace A by the reflectors of its Q, and write R.
static void triangularise(Matrix a, Num *tau, Matrix r) {
    fill(r, 0);
    for (int first = 0; first < a.cols; first += BLOCK) {
        int end = least(first + BLOCK, a.cols);
        for (int k = 0; k < least(end, a.rows); k++) {
            int next = k < first ? first : k + 1;
            if (k >= first)
                *at(r, k, k) = real(make_reflector(column(a, k, k), &tau[k]));
            reflect(column(a, k, k), conjugate(tau[k]), part(a, k, next, a.rows - k, end - next));
            for (int j = next; j < end; j++)
                *at(r, k, j) = *at(a, k, j);
        }
    }
}

// A -> Q, R. The mode follows from their shapes; Q may have no columns.
static void qr(Group *group) {
    int m = group->stacks[0].rows, n = group->stacks[0].cols;
    Matrix a = new_matrix(group, m, n), q = new_matrix(group, m, group->stacks[1].cols);
    Matrix r = new_matrix(group, group->stacks[2].rows, n);
    Num *tau = new_numbers(group, least(m, n));
    load(group, 0, a, false);
    triangularise(a, tau, r);
    fill(q, 1);
    apply_reflectors(a, tau, q, true);
    store(group, 1, q);
    store(group, 2, r);
}
