// The test that each entry of a matrix is within rounding of a sum of terms, in one pass.
//
// Here the lanes hold consecutive entries of one matrix. Moduli of complex numbers are bounded to
// within 8 % without squares, which could overflow or vanish in a graded matrix.
#pragma once

#include "lanes.h"

typedef struct {
    Vec re, im;
} Entries;

INLINE Vec modulus_above(Entries z, int parts) {
    Vec a = absolute(z.re), b = absolute(z.im);
    return parts == 2 ? 0.4143 * (a + b) + 0.5857 * larger(a, b) : a; // the sum passes on a NaN
}

INLINE Vec modulus_below(Entries z, int parts) {
    Vec a = absolute(z.re), b = absolute(z.im);
    return parts == 2 ? larger(larger(a, b), 0.7071 * (a + b)) : a;
}

// Lanes beyond `count` get zeros.
INLINE Entries entries_at(const char *data, ptrdiff_t first, int count, bool single, int parts) {
    Entries z = {ZERO, ZERO};
    data += first * parts * (single ? 4 : 8);
    EACH_LANE (lane) {
        z.re[lane] = lane < count ? get(data, lane * parts, single) : 0;
        z.im[lane] = lane < count && parts == 2 ? get(data, 2 * lane + 1, single) : 0;
    }
    return z;
}

INLINE Mask lanes_fit(const Comparison *job, ptrdiff_t point, ptrdiff_t first, int count,
                      bool single, int parts) {
    const Entries a = entries_at(job->entries, point * job->size + first, count, single, PARTS);
    if (job->exact) {
        Entries m = entries_at(job->terms, first, count, single, parts);
        return ((a.re == m.re) & (a.im == m.im)) | ~(absolute(m.re) >= 0); // or it is a NaN
    }
    Entries error = {-a.re, -a.im};
    Vec limit = ZERO;
    for (ptrdiff_t k = 0; k < job->count; k++) {
        const Entries m = entries_at(job->terms, k * job->size + first, count, single, parts);
        const double *c = job->table + (point * job->count + k) * PARTS;
        error.re += parts == 2 ? c[0] * m.re - c[PARTS - 1] * m.im : c[0] * m.re;
        error.im += parts == 2 ? c[0] * m.im + c[PARTS - 1] * m.re : c[PARTS - 1] * m.re;
        limit += job->allowed[point * job->count + k] * modulus_below(m, parts);
    }
    const Vec size = modulus_above(error, PARTS);
    return (size <= limit) & (size <= job->cancelled * modulus_below(a, PARTS)) & (size <= DBL_MAX);
}

INLINE bool point_fits(const Comparison *job, ptrdiff_t point, bool single, int parts) {
    const ptrdiff_t whole = job->size - job->size % LANES;
    Mask fit = lanes_fit(job, point, whole, (int)(job->size - whole), single, parts);
    for (ptrdiff_t first = 0; first < whole; first += LANES)
        fit &= lanes_fit(job, point, first, LANES, single, parts);
    return !any(~fit);
}

// One copy of the loops for each precision and kind of term.
static void match(const Comparison *job) {
    for (ptrdiff_t point = 0; point < job->points; point++)
        if (IS_COMPLEX && job->complex_terms)
            job->holds[point] =
                job->single ? point_fits(job, point, true, 2) : point_fits(job, point, false, 2);
        else
            job->holds[point] =
                job->single ? point_fits(job, point, true, 1) : point_fits(job, point, false, 1);
}
