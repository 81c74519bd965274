// What module.c asks of kernels.c, which is compiled per instruction set, for real and for complex
// numbers.
#pragma once

#include <stdbool.h>
#include <stddef.h>

#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__
#error "The kernels rely on NaN, on infinity and on the order of their operations."
#endif

#define INLINE static inline __attribute__((always_inline))

typedef enum { INV, SOLVE, SLOGDET, CHOLESKY, QR, EIGH, SVD, EXPM, OPERATIONS } Operation;

enum { MAX_STACKS = 4 };

// A 3-D array of the caller's. Strides are in bytes, and may be zero or negative.
typedef struct {
    char *data;
    ptrdiff_t next, down, right;
    int rows, cols;
} Stack;

// Read and write the real (0) or imaginary (1) part of an entry.
INLINE double get(const char *entry, int index, bool single) {
    return single ? ((const float *)entry)[index] : ((const double *)entry)[index];
}

INLINE void put(char *entry, int index, bool single, double x) {
    if (single)
        ((float *)entry)[index] = (float)x;
    else
        ((double *)entry)[index] = x;
}

typedef struct {
    Operation operation;
    ptrdiff_t count;          // of matrices in each stack
    Stack stacks[MAX_STACKS]; // inputs, then outputs
    bool single;              // the precision of all of them
    bool *declined;           // set for each matrix whose outputs must not be used
} Job;

// Returns the number of declined matrices, or -1 if there is no memory.
typedef ptrdiff_t Runner(const Job *job);

// Rows of entries, and the sum of terms that each should equal. All arrays are packed.
typedef struct {
    ptrdiff_t points, count, size; // rows, terms, and entries in each
    const char *entries, *terms;   // of one precision
    const double *table;           // the coefficients of each row, complex if the entries are
    const double *allowed;         // the misfit that each term allows, relative to its entry
    double cancelled;              // and the most that is allowed, relative to the row's own entry
    bool single, complex_terms;
    bool exact;  // instead, each row must equal the one term wherever that is not a NaN
    bool *holds; // set for each row that fits in every entry
} Comparison;

typedef void Matcher(const Comparison *job);
