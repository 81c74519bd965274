// Hermitian eigenproblems by reduction to a real tridiagonal matrix and implicit QR sweeps.
#pragma once

#include "householder.h"
#include "spectral.h"

// Reduce A, held in full, to the diagonal d and subdiagonal e. The reflectors stay below row 0.
static void tridiagonalise(Group *group, Matrix a, Vec *d, Vec *e, Num *tau) {
    int n = a.rows;
    Matrix work = new_matrix(group, n, 1);
    for (int k = 0; k + 1 < n; k++) {
        Matrix v = column(a, k + 1, k), rest = corner(a, k + 1, k + 1), w = column(work, k + 1, 0);
        e[k] = make_reflector(v, &tau[k]);
        // H^H A H = A - v w^H - w v^H, with y = tau A v and w = y - tau (y^H v) v / 2.
        fill(w, 0);
        add_image(w, 1, rest, v);
        Num overlap = real(ZERO);
        for (int i = 0; i < v.rows; i++) {
            w.data[i] = times(tau[k], w.data[i]);
            overlap = plus_times(overlap, conjugate(w.data[i]), v.data[i]);
        }
        Num weight = scaled(times(tau[k], overlap), splat(-0.5));
        for (int i = 0; i < v.rows; i++)
            w.data[i] = plus_times(w.data[i], weight, v.data[i]);
        for (int j = 0; j < v.rows; j++) {
            Num wj = negated(conjugate(w.data[j])), vj = negated(conjugate(v.data[j]));
            for (int i = j; i < v.rows; i++) {
                Num x = plus_times(plus_times(*at(rest, i, j), v.data[i], wj), w.data[i], vj);
                *at(rest, j, i) = conjugate(x);
                *at(rest, i, j) = x;
            }
            *at(rest, j, j) = real(at(rest, j, j)->re);
        }
    }
    for (int k = 0; k < n; k++)
        d[k] = at(a, k, k)->re;
}

// Sweeps keep the digits of small values only if they run from the larger end to the smaller.
static void put_larger_end_first(Vec *d, Vec *e, int n, Basis z) {
    Mask reverse = absolute(d[n - 1]) > absolute(d[0]);
    for (int i = 0, j = n - 1; i < j; i++, j--) {
        swap_reals(reverse, &d[i], &d[j]);
        swap_reals(reverse, &e[i], &e[j - 1]);
        for (int row = 0; row < z.rows; row++)
            swap_reals(reverse, &z.data[i * z.rows + row], &z.data[j * z.rows + row]);
    }
}

// Judged against its neighbours and not against the norm, as in LAPACK's steqr.
INLINE Mask is_negligible(const Vec *d, const Vec *e, int i) {
    return e[i] * e[i] <= EPSILON * EPSILON / 4 * absolute(d[i] * d[i + 1]) + TINY;
}

// One sweep with Wilkinson's shift, over each lane's own block.
INLINE void sweep_tridiagonal(Vec *d, Vec *e, int first, int last, const Mask *inside, Basis z) {
    Vec ratio = (d[last - 1] - d[last]) / (2 * e[last - 1]);
    Vec shift = d[last] - e[last - 1] / (ratio + with_sign(root(ratio * ratio + 1), ratio));
    Rotation turn = {splat(1), ZERO, ZERO};
    Vec g = ZERO, moved = ZERO;
    Mask begun = NONE;
    for (int i = first; i < last; i++) {
        Mask begins = inside[i] & ~begun;
        Vec b = turn.c * e[i];
        turn = rotation(choose(begins, d[i] - shift, g), choose(begins, e[i], turn.s * e[i]));
        if (i > first)
            e[i - 1] = choose(begun, turn.r, e[i - 1]);
        Vec top = d[i] - moved, r = (d[i + 1] - top) * turn.s + 2 * turn.c * b;
        moved = turn.s * r;
        d[i] = top + moved;
        g = turn.c * r - b;
        rotate(z, i, turn);
        begun = inside[i];
    }
    d[last] -= moved;
    e[last - 1] = choose(begun, g, e[last - 1]);
}

static void diagonalise_tridiagonal(Group *group, Vec *d, Vec *e, int n, Basis z) {
    Mask *inside = (Mask *)new_reals(group, n);
    Mask sweeps = NONE;
    for (int last = n - 1; last > 0; last--)
        for (Mask active = group->good;;) {
            active &= group->good & ~is_negligible(d, e, last - 1);
            if (!any(active))
                break;
            for (int i = 0; i < last - 1; i++)
                e[i] = choose(active & is_negligible(d, e, i), ZERO, e[i]);
            sweep_tridiagonal(d, e, mark_block(e, last, active, inside), last, inside, z);
            sweeps -= active;
            group->good &= sweeps < MAX_SWEEPS * n;
        }
}

// The lower triangle of A -> the values, ascending, and as many vectors as there is room for.
static void eigh(Group *group) {
    int n = group->stacks[0].rows;
    Matrix a = new_matrix(group, n, n), vectors = new_matrix(group, n, group->stacks[2].cols);
    load(group, 0, a, true);
    for (int j = 0; j < n; j++) {
        *at(a, j, j) = real(at(a, j, j)->re);
        for (int i = 0; i < j; i++)
            *at(a, i, j) = conjugate(*at(a, j, i));
    }
    Vec power = normalise(group, a);
    if (!any(group->good))
        return;
    Vec *d = new_reals(group, n), *e = new_reals(group, n);
    Num *tau = new_numbers(group, n);
    Basis z = new_basis(group, n, vectors.cols > 0);
    tridiagonalise(group, a, d, e, tau);
    put_larger_end_first(d, e, n, z);
    diagonalise_tridiagonal(group, d, e, n, z);
    const Mask *places = places_of(group, d, n);
    store_values(group, 1, (Basis){d, 1}, n, places, power);
    arrange(z, n, places, vectors);
    apply_reflectors(corner(a, 1, 0), tau, corner(vectors, 1, 0), false);
    store(group, 2, vectors);
}
