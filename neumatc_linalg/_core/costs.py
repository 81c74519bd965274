"""The cost model: operation counts, converted to nominal microseconds.

No clock is ever read, so every decision is repeatable. Only ratios between these figures matter.
They were fitted to OpenBLAS and SuperLU on two cores.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from neumatc_linalg._core.types import DType

COLD_CHECK = 3.5  # A dense check is this many times slower when it reads from memory on one core.
PYTHON_CALL = 1.5  # Calling a trivial A(p) and stacking its result takes so many microseconds.
PRODUCT_CALL = 3.0  # BLAS takes this many microseconds for a small product, beyond its arithmetic.
FIRST_BLOCK = 1000.0  # Python takes this many microseconds for a model's trial and first block.
COORDINATE = 0.015  # A round of training spends so many microseconds on each waiting coordinate.
SQUARING_CALL = 12.0  # Python adds this many microseconds to each product of a series or squaring.
TIME_STEP = 400.0  # Python adds this many microseconds to each time step that is kept.
NEW_EXPONENTIAL = 1500.0  # A call of fewer microseconds cannot repay a new model of an exponential.
GREEDY_ROUND = 500.0  # Python adds this many microseconds to each extension of a subspace.
GREEDY_OVERHEAD = 1.5  # Growing a subspace takes this many times the operations that are counted.
GREEDY_TRAINING = 30_000.0  # Growing a subspace takes about this long, besides its factorisations.
BLOCK_OVERHEAD = 150.0  # Python adds this many microseconds to predicting and checking a block.
PENCIL_SET_UP = 1500.0  # Python adds this many microseconds to diagonalising a pencil.
BASE_SET_UP = 800.0  # Scaling and testing one factored matrix takes this many microseconds.
RITZ_CALL = 2500.0  # Serving from kept Ritz vectors adds this many microseconds to a call.
RITZ_SOLVE = 1.4  # With its extra pairs, an anchor costs this many exact solves.
VECTOR_COEFFICIENT = 0.01  # One coefficient among a batch of them takes so many microseconds.
EXECUTOR_TASK = 2000.0  # A task of fewer microseconds is not worth the trip to a worker.
SPARSE_CALL = 60.0  # Building and converting a sparse A(p) takes at least so many microseconds.
SINGLY_PAYS = 240.0  # A dense matrix is factored on its own if LU takes so many microseconds.
PATTERN_PAYS = 500.0  # It is searched for zeros if LU takes so many microseconds.
SELECTED_COLUMN = 50.0  # Selected inversion spends so many microseconds on each column.
TRIANGLE_ROW = 0.1  # Inverting a triangle's diagonal blocks takes so many microseconds a row.
# A GPU against these two cores, on large stacks: from timings in CuPy's issues 2735 and 3936.
GPU_SPEEDUP = 50.0
POLYNOMIAL, POLE, SINE = 0.002, 0.008, 0.012  # One such feature takes so many microseconds.
NETWORK_WEIGHT = 1e-4  # One weight of a network takes this many microseconds at a point.
ADAM_STEP = 1000.0  # Python and torch take this many microseconds for one step of training.
ALIGNING, GAUGE_GROUP = 150.0, 80.0  # Aligning adds so many microseconds a sample, and a group.
CHECK_PRODUCT = 70.0  # Python adds this many microseconds to each product of a piece's check.
FIT_THREADS = 4000.0  # A step of a surrogate's work repays threads from so many microseconds.
LEAST_TRAINING = 900.0  # Any attempt at a fit takes at least this many microseconds.
SURROGATE_POINT = 0.04  # The bookkeeping for one answer of a surrogate takes so many microseconds.
USER_RESIDUAL_SHARE = 0.01  # A residual of the user's costs this share of the function it checks.

WASTE = 400.0  # Any call may waste this many microseconds of the millisecond that it may lose.
EXACT_CALL = 100.0  # Each exact call costs at least this many microseconds besides its solves.
SERVING = 60.0  # Python adds this many microseconds to a model's answer and check.
ONE_ATTEMPT = 5000.0  # One fit of small matrices takes this many microseconds.
SECOND_ATTEMPT = 1e6  # A call that insists risks this many microseconds on each further attempt.
# A guess: an accelerator takes so many microseconds to start an operation, and to wait for a copy.
LAUNCH, _TRANSFER = 10.0, 30.0
DEVICE_PASS = 100 * LAUNCH + 10 * _TRANSFER  # This is a model's pass over one block there.
DEVICE_FIT = 700 * LAUNCH + 80 * _TRANSFER  # This is an attempt at a fit there.

EXACT_THREADS = 2500.0  # Factoring repays starting threads from so many microseconds.
CHECK_THREADS = 8000.0  # Predicting and checking do so from this many microseconds.
SHORTEST_TASK = 1000.0  # A task for a thread repays its hand-over from so many microseconds.
BLAS_SPINNING = 30_000.0  # BLAS's threads spin for this many microseconds after A has used them.
TINY_SOLVE = 300.0  # Beside a solve of fewer microseconds, A may be all the cost.
_REAL = np.dtype(float)


def _complex_factor(dtype: DType) -> float:
    return 2.5 if dtype.kind == "c" else 1.0


def flops(count: float) -> float:
    """A large matrix product."""
    return count / 9e4


def product(multiplications: float, dtype: DType) -> float:
    """A matrix product on one core, as each of our threads makes it."""
    return multiplications * (8 if dtype.kind == "c" else 2) / 3.5e4


def stream(nbytes: float) -> float:
    """One pass over memory."""
    return nbytes / 2e4


def elementwise(entries: float) -> float:
    """One NumPy operation on arrays in the cache."""
    return 0.002 * entries


def fresh(nbytes: float) -> float:
    """Filling new memory page by page, which also takes warm buffers from the next solve."""
    return 15 + nbytes / 1.5e3


def summing(terms: int, nbytes: float, coefficient: float) -> float:
    """Building one matrix from declared terms, given the cost of one coefficient."""
    return terms * (coefficient + stream(nbytes) / 4) + stream(nbytes)


def recognition(nbytes: float, samples: int, terms: int) -> float:
    """Searching so many samples of a plain function for a sum of up to so many terms."""
    return 800 + 16 * terms**3 + samples * (fresh(nbytes) / 2 + 3 * stream(nbytes))


def declared_recognition(nbytes: float, terms: int) -> float:
    """Looking for structure among declared terms."""
    return 600 + terms * stream(nbytes)


def fitting(terms: int, entries: int, dtype: DType) -> float:
    """Recovering the terms of a sum, from so many sampled entries that move."""
    return 700 * terms + entries * (0.09 if dtype.kind == "c" else 0.05)


def match(nbytes: float, terms: int, compiled: bool) -> float:
    """Testing entries against a sum of terms, by the vector kernel or by NumPy."""
    return terms * stream(nbytes) if compiled else nbytes / 1e3


def thin_product(entries: float, columns: int, dtype: DType) -> float:
    """A dense matrix times a few vectors, which memory limits as much as arithmetic."""
    return 0.06 + entries * (3 + columns) * _complex_factor(dtype) / 3.5e4


def sparse_product(entries: float, columns: int, dtype: DType) -> float:
    """A sparse matrix times a few vectors."""
    return entries * columns * _complex_factor(dtype) / 1e3


def inversion(rows: int, columns: int, dtype: DType) -> float:
    """A dense inverse. The other factorisations are stated as multiples of it."""
    entries = rows * columns
    return (0.3 + 0.02 * entries + 4.5e-5 * entries * min(rows, columns)) * _complex_factor(dtype)


def user_function(entries: int, nbytes: int, count: int) -> float:
    """A function that we cannot price, and take to be worth learning. `nbytes` are its result's.

    What a call risks on training follows this price. So it is modest, but for a share that lets a
    call of `count` points afford one attempt, however few they are.
    """
    return 300 + min(1000, 1e5 / max(count, 1)) + 0.1 * entries + 100 * stream(nbytes)


def sketch(nbytes: int) -> float:
    """Folding one sample of a surrogate into a few random sums."""
    return 25 + stream(2 * nbytes)


def polynomial_fit(samples: int, parameters: int) -> float:
    """Fitting the sketches of so many samples, with leave-one-out errors."""
    return 700 + inversion(samples, samples, _REAL) * (2 if parameters == 1 else 5)


def rational_fit(samples: int, dtype: DType) -> float:
    """The same with a few denominators."""
    return 1800 + 12 * inversion(samples, samples, dtype)


def sine_fit(samples: int) -> float:
    """The same with a hidden layer at each frequency scale."""
    return 500 + 10 * inversion(samples, samples, _REAL)


def latent_tensor(samples: int, nbytes: int) -> float:
    """Compressing so many samples of so many bytes each."""
    combining = stream(3 * samples * nbytes) + flops(samples**2 * nbytes / 6)
    return 400 + combining + 8 * inversion(samples, samples, _REAL)


def thin_qr(rows: int, columns: int, dtype: DType) -> float:
    """An orthonormal basis of a few columns, which LAPACK works out one by one."""
    return rows * columns**2 * _complex_factor(dtype) / 1e3


def pencil(n: int, dtype: DType, definite: bool, bounded: bool) -> float:
    """Diagonalising a pencil, and perhaps measuring the errors of its factors."""
    return PENCIL_SET_UP + ((4.5 if definite else 28.0) + 1.5 * bounded) * inversion(n, n, dtype)


def woodbury(rank: int, width: int, entries: int, blocked: bool, dtype: DType) -> float:
    """The small system of an update, and correcting so many entries, perhaps by a large product."""
    each = elementwise(1) + flops(2 * rank) if blocked else elementwise(rank / 4)
    passes = (3 if dtype.kind == "c" else 1) * (elementwise(4 * rank * width) + entries * each)
    return 2 + 2 * inversion(rank, rank, dtype) + passes


def triangular_form(n: int, matrices: int, dtype: DType) -> float:
    """The Schur form of one matrix or the QZ form of two, with the test of its factors."""
    return (25.0 if matrices == 1 else 120.0) * inversion(n, n, dtype)


def triangular_step(n: int, triangles: int, points: int, blocks: int) -> float:
    """A Lanczos step with such a form at some points. Python loops over the rows for each block."""
    return points * (0.04 * n + triangles * flops(30 * n**2)) + blocks * 10 * n * triangles


def mixing(terms: float, entries: int, dtype: DType) -> float:
    """A weighted sum of so many arrays, as one row of a large product."""
    return flops(terms * entries * (8 if dtype.kind == "c" else 2))


def stacked_product(n: int, dtype: DType) -> float:
    """One product in a stack of square matrices, with the passes that gather and scatter it."""
    return mixing(n, n * n, dtype) + 4 * stream(n * n * dtype.itemsize)


def exponential(n: int, growth: float, dtype: DType) -> float:
    """A dense exponential of a matrix whose powers grow so fast."""
    return 8 + (2 + math.log2(max(growth, 1)) / 4) * inversion(n, n, dtype)


def series_term(n: int, nonzeros: int | None, columns: int, dtype: DType) -> float:
    """One term of the series of e^A b. `nonzeros` is None for a dense matrix."""
    vectors = 4 + stream(3 * n * columns * dtype.itemsize)
    if nonzeros is None:
        return vectors + thin_product(n * n, columns, dtype)
    return vectors + 3 + sparse_product(nonzeros, columns, dtype)


def series(growth: float, term: float) -> float:
    """The whole series of e^A b, given the cost of one term."""
    return 200 + (35 + 5.5 * growth) * term


def lanczos(n: int, pairs: int, product: float) -> float:
    """A few pairs of a sparse Hermitian matrix, one product with which costs so much."""
    return 2000 + (20 * pairs + 100) * (30 + product + n / 100)


def lanczos_steps(n: int, nonzeros: int, fill: int, dtype: DType) -> tuple[float, float]:
    """One step of that on the matrix itself, and one on its inverse."""
    plain = 25 + sparse_product(nonzeros + 8 * n, 1, dtype)
    return plain, plain + sparse_product(fill / 0.6, 1, dtype)


def arnoldi(pairs: int, product: float) -> float:
    """The same for any sparse matrix, by ARPACK."""
    return (100 + 10 * pairs) * (40 + 5 * product)


def gram_triplets(short: int, long: int, k: int | None, share: float, dtype: DType) -> float:
    """All singular triplets or k, by a Gram matrix whose `eigh` costs this share of LAPACK's."""
    calls, columns = (15, 2.6 * short) if k is None else (8, short + 4 * k)
    passes = calls * PRODUCT_CALL + stream(4 * short * long * dtype.itemsize)
    solving = 2.2 * share * inversion(short, short, dtype)
    return product(columns * short * long, dtype) + passes + solving


def joint_span(terms: int, m: int, n: int, dtype: DType) -> float:
    """Testing the rank of a mixture of dense terms, and copying them to be sketched."""
    return 300 + 2 * inversion(m, n, dtype) + fresh(2 * terms * m * n * dtype.itemsize)


def span_sketch(entries: int, width: int, side: int, dtype: DType) -> float:
    """Mixing all rows of those terms into a few, and finding a basis of these."""
    return product(width * entries, dtype) + 4 * inversion(side, width, dtype)


def ritz_setup(terms: int, nbytes: int) -> float:
    """Restating terms of so many bytes each as a Hermitian pencil."""
    return 1500 + terms * (8 * stream(nbytes) + fresh(nbytes))


def ritz_point(rank: int, pairs: int, terms: int, dtype: DType) -> float:
    """Forming and solving a reduced eigenvalue problem, with its proof."""
    reduced = (0.08 + terms / 1e3) * rank**2 + 5e-4 * rank**3 + 0.4 * pairs**2
    return 60 + reduced * (2.2 if dtype.kind == "c" else 1.0)


def ritz_extension(n: int, rank: int, pairs: int, terms: int, dtype: DType) -> float:
    """Orthogonalising new vectors of length n, and projecting and sketching their images."""
    return 1500 + flops((12 + 4 * terms) * n * (rank + 32) * pairs) * _complex_factor(dtype)


def reduced_solve(terms: int, rank: int, dtype: DType) -> float:
    """Summing projected terms of this order, and solving with the sum."""
    return 0.3 * inversion(rank, rank, dtype) + thin_product(rank * rank, terms, dtype) / 2


def reduced_pencil(terms: int, rank: int, degree: int | None, count: float, dtype: DType) -> float:
    """The same at so many points through one pencil, if the sum is a polynomial of some degree."""
    if degree is None:
        return math.inf
    order = degree * rank
    each = mixing(4 * order + terms * rank, order, np.dtype(complex)) + elementwise(9 * order)
    return PENCIL_SET_UP + pencil(order, dtype, False, False) + count * each


def lifting(entries: int, rank: int, dtype: DType) -> float:
    """Forming one result of so many entries from a basis."""
    return stream(entries * dtype.itemsize) + product(entries * rank, dtype) / 4


def greedy_round(nbytes: int) -> float:
    """Extending a basis of so many bytes, apart from what each new vector costs."""
    return GREEDY_ROUND + 15 * stream(nbytes)


def sketching(n: int, terms: int, ranks: list[int], times_a: Callable[[int], float]) -> float:
    """Sketching the terms' images of some bases. `times_a` prices a product of A with columns."""
    products = terms * (times_a(64) * len(ranks) + flops(128 * n * sum(ranks))) / 2
    return 2 * GREEDY_ROUND + products + elementwise(320 * n)


def dense_lu(n: int, columns: int, dtype: DType) -> float:
    """A dense LU factorisation, with a solve for so many columns."""
    return (0.3 + 0.7 * columns / max(n, 1)) * inversion(n, n, dtype)


def band_lu(n: int, below: int, above: int, dtype: DType) -> float:
    """LAPACK's LU of a matrix with so many diagonals below the main one, and above it."""
    column = 0.04 + 0.004 * (2 * below + above) + 4e-5 * below * (below + above)
    return 50 + n * column * _complex_factor(dtype)


def sparse_lu(n: int, fill: int, dtype: DType, flops: float = 0.0) -> float:
    """A SuperLU factorisation whose factors hold `fill` entries. A forecast adds its `flops`."""
    forecast = 0.7 * n + flops / 8e3 if flops else 0.0
    return 50 + (0.3 * n + 0.035 * fill + forecast) * _complex_factor(dtype)


def multifrontal(n: int, stored: int, flops: float, dtype: DType) -> float:
    """A MUMPS factorisation that stores so many entries, after its analysis."""
    return 500 + 1.5 * n + (0.012 * stored + flops / 3e4) * _complex_factor(dtype)
