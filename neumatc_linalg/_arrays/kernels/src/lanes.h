// Arithmetic on one number from each of LANES matrices. The build defines VECTOR_BYTES and
// IS_COMPLEX. As in numpy.linalg, single precision is widened to double and rounded at the end.
//
// Lanes never exchange values. A branch on `any` may only skip work that would change no lane, so
// a matrix's result does not depend on its neighbours.
#pragma once

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>

#include "job.h"

#define EPSILON DBL_EPSILON
#define TINY DBL_MIN
#define LARGEST 0x1p1000 // leaves room for sums and reciprocals
#define EXPONENT_BITS 0x7ff0000000000000

enum { LANES = VECTOR_BYTES / sizeof(double), PARTS = 1 + IS_COMPLEX };

typedef double Vec __attribute__((vector_size(VECTOR_BYTES)));
typedef int64_t Mask __attribute__((vector_size(VECTOR_BYTES))); // all ones or all zeros in a lane

#define EACH_LANE(lane) _Pragma("GCC unroll 8") for (int lane = 0; lane < LANES; lane++)

static const Vec ZERO = {0};
static const Mask NONE = {0};

INLINE Vec choose(Mask m, Vec yes, Vec no) { return (Vec)((m & (Mask)yes) | (~m & (Mask)no)); }
INLINE Vec larger(Vec x, Vec y) { return choose(x > y, x, y); }
INLINE Vec smaller(Vec x, Vec y) { return choose(x < y, x, y); }
INLINE bool any(Mask m) {
    int64_t some = 0;
    EACH_LANE (lane)
        some |= m[lane];
    return some != 0;
}

INLINE Vec splat(double x) { return x - ZERO; }
INLINE Vec absolute(Vec x) { return (Vec)((Mask)x & INT64_MAX); }
INLINE Vec with_sign(Vec x, Vec sign) { return choose(sign < 0, -x, x); }

INLINE Vec root(Vec x) {
    Vec y = ZERO;
    EACH_LANE (lane)
        y[lane] = sqrt(x[lane]);
    return y;
}

// The power of two just below x >= 0, and the inverse of one. Scaling by them is exact.
INLINE Vec power_below(Vec x) { return (Vec)((Mask)(x + TINY) & EXPONENT_BITS); }
INLINE Vec inverse_power(Vec power) { return (Vec)((Mask)splat(1) - (Mask)power + (Mask)splat(1)); }

INLINE void swap_reals(Mask m, Vec *x, Vec *y) {
    Vec first = *x;
    *x = choose(m, *y, first);
    *y = choose(m, first, *y);
}

// A real or complex number in each lane.
#if IS_COMPLEX
typedef struct {
    Vec re, im;
} Num;

INLINE Num number(Vec re, Vec im) { return (Num){re, im}; }
INLINE Vec imaginary(Num x) { return x.im; }
INLINE Vec size(Num x) { return absolute(x.re) + absolute(x.im); } // as LAPACK's pivoting has it
INLINE Vec squared(Num x) { return x.re * x.re + x.im * x.im; }
INLINE Num times(Num x, Num y) {
    return (Num){x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re};
}
INLINE Num plus_times(Num sum, Num x, Num y) {
    return (Num){sum.re + x.re * y.re - x.im * y.im, sum.im + x.re * y.im + x.im * y.re};
}
#else
typedef struct {
    Vec re;
} Num;

INLINE Num number(Vec re, __attribute__((unused)) Vec im) { return (Num){re}; }
INLINE Vec imaginary(__attribute__((unused)) Num x) { return ZERO; }
INLINE Vec size(Num x) { return absolute(x.re); }
INLINE Vec squared(Num x) { return x.re * x.re; }
INLINE Num times(Num x, Num y) { return (Num){x.re * y.re}; }
INLINE Num plus_times(Num sum, Num x, Num y) { return (Num){sum.re + x.re * y.re}; }
#endif

INLINE Num real(Vec x) { return number(x, ZERO); }
INLINE Num conjugate(Num x) { return number(x.re, -imaginary(x)); }
INLINE Num negated(Num x) { return number(-x.re, -imaginary(x)); }
INLINE Num scaled(Num x, Vec factor) { return number(x.re * factor, imaginary(x) * factor); }
INLINE Num plus(Num x, Num y) { return number(x.re + y.re, imaginary(x) + imaginary(y)); }

INLINE Num pick(Mask m, Num yes, Num no) {
    return number(choose(m, yes.re, no.re), choose(m, imaginary(yes), imaginary(no)));
}

INLINE void swap(Mask m, Num *x, Num *y) {
    Num first = *x;
    *x = pick(m, *y, first);
    *y = pick(m, first, *y);
}

INLINE Vec modulus(Num x) {
    if (!IS_COMPLEX)
        return size(x);
    Vec power = power_below(size(x));
    return power * root(squared(scaled(x, inverse_power(power))));
}

INLINE Num reciprocal(Num x) {
    if (!IS_COMPLEX)
        return real(1 / x.re);
    Vec scale = inverse_power(power_below(size(x)));
    Num unit = scaled(x, scale);
    return scaled(conjugate(unit), scale / squared(unit));
}
