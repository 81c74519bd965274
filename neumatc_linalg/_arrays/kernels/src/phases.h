// Phases that move smoothly along a sweep. Each depends on the one before, so there are no lanes.
#pragma once

#include <math.h>
#include <stdint.h>

#include "job.h"

// The vectors are the rows of each matrix. Row t of `phases` belongs to matrix order[t].
typedef struct {
    Stack vectors;
    const int64_t *order;
    ptrdiff_t count;
    double *phases; // complex if the vectors are
} Path;

// An overlap whose square is below this has no phase worth following.
#define NO_OVERLAP 1e-60

INLINE double get_imaginary(const char *entry, bool single, int parts) {
    return parts == 2 ? get(entry, 1, single) : 0;
}

// Find the unit factors that make each vector's overlap with its predecessor real and positive.
INLINE void transport(Path path, bool single, int parts) {
    const Stack s = path.vectors;
    for (ptrdiff_t t = 0; t < path.count; t++)
        for (int j = 0; j < s.rows; j++) {
            double *phase = path.phases + (t * s.rows + j) * parts, re = t == 0, im = 0;
            const char *now = s.data + path.order[t] * s.next + j * s.down;
            const char *before = s.data + path.order[t - (t > 0)] * s.next + j * s.down;
            for (int i = 0; t > 0 && i < s.cols; i++, now += s.right, before += s.right) {
                double a = get(now, 0, single), b = get_imaginary(now, single, parts);
                double c = get(before, 0, single), d = get_imaginary(before, single, parts);
                re += a * c + b * d;
                im += a * d - b * c;
            }
            if (!(re * re + im * im > NO_OVERLAP))
                re = 1, im = 0;
            const double *earlier = phase - s.rows * parts * (t > 0);
            double c = t > 0 ? earlier[0] : 1, d = t > 0 && parts == 2 ? earlier[1] : 0;
            double x = re * c - im * d, y = re * d + im * c, length = sqrt(x * x + y * y);
            phase[parts - 1] = y / length;
            phase[0] = parts == 2 ? x / length : copysign(1, x);
        }
}

// Multiply each vector by its factor.
INLINE void rephase(Path path, bool single, int parts) {
    const Stack s = path.vectors;
    for (ptrdiff_t t = 0; t < path.count; t++)
        for (int j = 0; j < s.rows; j++) {
            const double *phase = path.phases + (t * s.rows + j) * parts;
            const double c = phase[0], d = parts == 2 ? phase[1] : 0;
            char *entry = s.data + path.order[t] * s.next + j * s.down;
            for (int i = 0; i < s.cols; i++, entry += s.right) {
                double a = get(entry, 0, single), b = get_imaginary(entry, single, parts);
                put(entry, parts - 1, single, a * d + b * c);
                put(entry, 0, single, a * c - b * d);
            }
        }
}

INLINE void walk_as(Path path, bool multiply, bool single, int parts) {
    if (multiply)
        rephase(path, single, parts);
    else
        transport(path, single, parts);
}

// One copy of the loops for each scalar type.
static void walk(Path path, bool multiply, bool single, bool is_complex) {
    if (single && is_complex)
        walk_as(path, multiply, true, 2);
    else if (single)
        walk_as(path, multiply, true, 1);
    else if (is_complex)
        walk_as(path, multiply, false, 2);
    else
        walk_as(path, multiply, false, 1);
}
