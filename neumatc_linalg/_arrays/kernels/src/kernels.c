// Every kernel for one instruction set and scalar type, under the name RUNNER.
#include <stdlib.h>

#include "eigh.h"
#include "expm.h"
#include "match.h"
#include "svd.h"

static void (*const KERNELS[OPERATIONS])(Group *) = {
    [INV] = inv, [SOLVE] = solve, [SLOGDET] = slogdet, [CHOLESKY] = cholesky,
    [QR] = qr,   [EIGH] = eigh,   [SVD] = svd,         [EXPM] = expm,
};

// No kernel needs more than this many padded copies of its inputs and outputs.
enum { COPIES = 4, PADDING = 3 };

#define JOINED(first, second) first##second
#define NAMED(runner, suffix) JOINED(runner, suffix)

Runner RUNNER;
Matcher NAMED(RUNNER, _match);

void NAMED(RUNNER, _match)(const Comparison *job) { match(job); }

ptrdiff_t RUNNER(const Job *job) {
    size_t entries = 0;
    for (const Stack *stack = job->stacks; stack < job->stacks + MAX_STACKS; stack++)
        entries += (size_t)(stack->rows + PADDING) * (size_t)(stack->cols + PADDING);
    void *memory = malloc((COPIES * entries + 1) * sizeof(Num)); // Windows has no aligned_alloc
    if (!memory)
        return -1;
    Vec *scratch = (Vec *)((char *)memory + (-(uintptr_t)memory % sizeof(Num)));
    ptrdiff_t declined = 0;
    for (ptrdiff_t first = 0; first < job->count; first += LANES) {
        Group group = {
            .good = ~NONE, .stacks = job->stacks, .single = job->single, .scratch = scratch};
        EACH_LANE (lane) // spare lanes repeat the last matrix
            group.index[lane] = first + lane < job->count ? first + lane : job->count - 1;
        KERNELS[job->operation](&group);
        for (int lane = 0; lane < LANES && first + lane < job->count; lane++) {
            job->declined[first + lane] = !group.good[lane];
            declined += !group.good[lane];
        }
    }
    free(memory);
    return declined;
}
