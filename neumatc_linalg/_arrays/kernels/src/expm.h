// The exponential by balancing, scaling, the Pade approximant of degree 13, and squaring. The
// scaling and the care for triangular matrices are Al-Mohy and Higham's (2009).
#pragma once

#include "triangular.h"

// The approximant is exact to double precision while the norms of A's powers are within this one's.
#define THETA 4.25
// Its first error term is this multiple of A^27.
#define FIRST_ERROR 8.8299616020186782e-36
// A row swap mixes large entries into small ones, such as a Markov chain's rare events. The
// denominator is well conditioned, so its diagonal is kept unless another entry is this much
// larger.
#define DIAGONAL_BIAS 8
enum { DEGREE = 13, BALANCING_PASSES = 8 };

static void multiply(Matrix c, Matrix a, Matrix b) {
    fill(c, 0);
    add_product(c, 1, a, b);
}

INLINE Vec total_size(Matrix a) {
    Vec total = ZERO;
    EACH_ENTRY (a, i, j)
        total += size(*at(a, i, j));
    return total;
}

static Vec one_norm(Matrix a) {
    Vec norm = ZERO;
    for (int j = 0; j < a.cols; j++) {
        Vec sum = total_size(column(a, 0, j));
        norm = choose(sum < INFINITY, larger(sum, norm), splat(INFINITY));
    }
    return norm;
}

static void transpose_where(Mask m, Matrix a) {
    for (int j = 0; j < a.cols; j++)
        for (int i = 0; i < j; i++)
            swap(m, at(a, i, j), at(a, j, i));
}

static Mask is_upper_triangular(Matrix a) {
    Vec below = ZERO;
    for (int j = 0; j < a.cols; j++)
        below += total_size(column(a, j + 1, j));
    return below == 0;
}

// A = inv(D) A D, with powers of two that make each row about as large as its column. Units then
// decide neither the pivots nor the squarings. The diagonal counts, which prevents overdoing it.
static void balance(Matrix a, Vec *d) {
    for (int k = 0; k < a.rows; k++)
        d[k] = splat(1);
    for (int pass = 0, changed = 1; changed && pass < BALANCING_PASSES; pass++) {
        changed = 0;
        for (int k = 0; k < a.rows; k++) {
            Matrix down = column(a, 0, k), across = column(transposed(a), 0, k);
            Vec c = total_size(down), r = total_size(across);
            Mask uneven = (smaller(c, r) > 0) & (larger(c, r) > 4 * smaller(c, r));
            if (!any(uneven))
                continue;
            Vec factor = choose(uneven, power_below(root(2 * r) / root(c)), splat(1));
            Num diagonal = *at(a, k, k);
            scale_by(down, factor);
            scale_by(across, inverse_power(factor));
            *at(a, k, k) = diagonal;
            d[k] *= factor;
            changed = 1;
        }
    }
}

// The largest power of two, at most 1, that brings A within reach of the approximant. The powers
// of a non-normal A grow more slowly than its norm suggests, and a needless squaring loses digits.
static Vec choose_scale(Group *group, Matrix a, Vec sixth, Vec eighth) {
    const double cube = THETA * THETA * THETA;
    Vec scale = splat(1);
    group->good &= (sixth < LARGEST) & (eighth < LARGEST);
    for (;;) {
        Mask large = (sixth > (cube * cube)) | (eighth > (cube * cube * THETA * THETA));
        if (!any(large & group->good))
            break;
        scale = choose(large, scale / 2, scale);
        sixth /= 64;
        eighth /= 256;
    }
    // Cancellation in the powers hides rounding errors: bound the first error term through |A|.
    int n = a.rows;
    Vec *sizes = new_reals(group, n * n), *row = new_reals(group, n), *next = new_reals(group, n);
    EACH_ENTRY (a, i, j)
        sizes[j * n + i] = modulus(*at(a, i, j)) * scale;
    for (int i = 0; i < n; i++)
        row[i] = splat((FIRST_ERROR * 2 / EPSILON));
    for (int power = 0; power <= 2 * DEGREE; power++) {
        for (int j = 0; j < n; j++) {
            Vec sum = ZERO;
            for (int i = 0; i < n; i++)
                sum += row[i] * sizes[j * n + i];
            next[j] = sum;
        }
        Vec *previous = row;
        row = next;
        next = previous;
    }
    Vec error = ZERO, norm = one_norm(a) * scale;
    for (int i = 0; i < n; i++) {
        group->good &= row[i] < LARGEST;
        error = larger(row[i], error);
    }
    while (any((error > norm) & group->good)) {
        scale = choose(error > norm, scale / 2, scale);
        error /= (1 << (2 * DEGREE));
    }
    return scale;
}

// result = c[0] I + c[2] A^2 + ... + c[12] A^12, given A^2, A^4 and A^6.
static void even_polynomial(Matrix result, const double *c, const Matrix *powers, Matrix work) {
    EACH_ENTRY (result, i, j) {
        Num low = real(ZERO), high = real(ZERO);
        for (int k = 2; k >= 0; k--) {
            low = plus(low, scaled(*at(powers[k], i, j), splat(c[2 * k + 2])));
            high = plus(high, scaled(*at(powers[k], i, j), splat(c[2 * k + 8])));
        }
        *at(result, i, j) = low;
        *at(work, i, j) = high;
    }
    add_product(result, 1, powers[2], work);
    for (int i = 0; i < result.rows; i++)
        at(result, i, i)->re += c[0];
}

// The approximant at A, whose even powers are given.
static Matrix approximant(Group *group, Matrix a, const Matrix *powers, Matrix work) {
    double c[DEGREE + 1] = {1};
    for (int k = 1; k <= DEGREE; k++)
        c[k] = c[k - 1] * (DEGREE + 1 - k) / (k * (2 * DEGREE + 1 - k));
    int n = a.rows;
    Matrix both = new_matrix(group, n, 2 * n);
    Matrix even = part(both, 0, 0, n, n), odd = corner(both, 0, n);
    even_polynomial(even, c + 1, powers, work);
    multiply(odd, a, even);
    even_polynomial(even, c, powers, work);
    // I + 2 odd / (even - odd) keeps the digits of a result near I.
    EACH_ENTRY (even, i, j) {
        *at(even, i, j) = plus(*at(even, i, j), negated(*at(odd, i, j)));
        *at(odd, i, j) = scaled(*at(odd, i, j), splat(2));
    }
    Matrix result = solve_in_place(group, both, DIAGONAL_BIAS);
    for (int i = 0; i < n; i++)
        at(result, i, i)->re += 1;
    return result;
}

// The diagonal of a triangular exp(factor A) is known, however far apart its rates are.
static void restore_diagonal(Mask triangular, Matrix x, Matrix a, Vec factor) {
    for (int lane = 0; lane < LANES; lane++)
        for (int i = 0; triangular[lane] && i < a.rows; i++) {
            Num z = scaled(*at(a, i, i), factor);
            double length = exp(z.re[lane]), angle = imaginary(z)[lane];
            Num value = number(splat((length * cos(angle))), splat((length * sin(angle))));
            Mask only = NONE;
            only[lane] = -1;
            *at(x, i, i) = pick(only, value, *at(x, i, i));
        }
}

// A -> exp(A)
static void expm(Group *group) {
    int n = group->stacks[0].rows;
    Matrix a = new_matrix(group, n, n), work = new_matrix(group, n, n), powers[3];
    Vec *d = new_reals(group, n);
    load(group, 0, a, false);
    // Pivoting would fill the zeros of a lower triangular matrix, but never those of an upper one.
    Mask lower = is_upper_triangular(transposed(a)), triangular = lower | is_upper_triangular(a);
    transpose_where(lower, a);
    balance(a, d);
    for (int k = 0; k < 3; k++) {
        powers[k] = new_matrix(group, n, n);
        multiply(powers[k], k ? powers[k - 1] : a, k ? powers[0] : a);
    }
    multiply(work, powers[1], powers[1]);
    Vec scale = choose_scale(group, a, one_norm(powers[2]), one_norm(work)), factor = splat(1);
    scale_by(a, scale);
    for (int k = 0; k < 3; k++) {
        factor *= scale * scale;
        scale_by(powers[k], factor);
    }
    Matrix x = approximant(group, a, powers, work);
    restore_diagonal(triangular, x, a, splat(1));
    for (Vec reached = splat(2);; reached *= 2) {
        Mask pending = (reached * scale <= 1) & group->good;
        if (!any(pending))
            break;
        multiply(work, x, x);
        EACH_ENTRY (x, i, j)
            *at(x, i, j) = pick(pending, *at(work, i, j), *at(x, i, j));
        restore_diagonal(triangular & pending, x, a, reached);
    }
    EACH_ENTRY (x, i, j)
        *at(x, i, j) = scaled(*at(x, i, j), d[i] * inverse_power(d[j]));
    transpose_where(lower, x);
    store(group, 1, x);
}
