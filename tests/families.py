"""Matrix families with known behaviour. Unless stated otherwise they are meant for p in [0, 1]."""

import numpy as np
import scipy.sparse as sp

DTYPES = ["float64", "complex128", "float32", "complex64"]


def grid(count=200):
    return np.linspace(0.0, 1.0, count)


def between(count=200):
    """Return the midpoints of `grid(count)`, which no training on that grid has seen."""
    return (grid(count)[1:] + grid(count)[:-1]) / 2


def gaussian(shape, dtype=float, seed=0):
    """Return a read-only array of normal deviates."""
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    values = np.array(values, dtype)
    values.flags.writeable = False
    return values


def unitary(n, dtype=float, seed=0):
    return np.linalg.qr(gaussian((n, n), dtype, seed)).Q


def adjoint(a):
    return a.conj().swapaxes(-1, -2)


def dense(a):
    return a.toarray() if sp.issparse(a) else np.asarray(a)


def stack(matrix, ps, n_params=None):
    """Return the dense matrices at all points, with the batch shape of `ps` in front."""
    ps = np.asarray(ps)
    batch = ps.shape if n_params is None else ps.shape[:-1]
    flat = np.array([np.array(dense(matrix(ps[index]))) for index in np.ndindex(batch)])
    return flat.reshape(batch + flat.shape[1:])


def smooth(m=32, n=None, dtype=float, hermitian=False, seed=0):
    """Return an analytic family with simple singular values between about 1 and 3.

    Every entry oscillates at its own frequency, so the family is not a short affine sum. With
    `hermitian` it is positive definite.
    """
    n = m if n is None else n
    rank, wide = min(m, n), np.promote_types(dtype, float)
    left = unitary(m, wide, seed)[:, :rank]
    right = left if hermitian else unitary(n, wide, seed + 1)[:, :rank]
    centre = left * np.linspace(3, 1, rank) @ adjoint(right)
    amplitude = 0.2 / max(m, n, 1) * gaussian((m, n), wide, seed + 2)
    frequency, phase = np.random.default_rng(seed).uniform(0, 3, (2, m, n))

    def matrix(p):
        a = centre + amplitude * np.cos(frequency * p + phase)
        return ((a + adjoint(a)) / 2 if hermitian else a).astype(dtype)

    return matrix


def definite(n=32, dtype=float, seed=0):
    """Return a positive definite family, which suits every operation."""
    return smooth(n, dtype=dtype, hermitian=True, seed=seed)


def direction(n=32, dtype=float, seed=7):
    """Return a Hermitian matrix whose spectral norm is 1."""
    a = gaussian((n, n), dtype, seed)
    return (a + adjoint(a)) / np.linalg.norm(a + adjoint(a), 2)


def perturbed(profile, n=32, dtype=float):
    """Return `definite` plus `profile(p)` times a fixed Hermitian matrix of norm 1."""
    base, extra = definite(n, dtype), direction(n, dtype)
    return lambda p: base(p) + profile(p) * extra


def with_spectrum(values, dtype=float, rows=None):
    """Return a Hermitian family with the eigenvalues `values(p)` and slowly turning vectors.

    With `rows`, it is a general matrix of that height, and `values(p)` are its singular values.
    """
    n = len(values(0.0))

    def turning(size, seed):
        start, half = unitary(size, dtype, seed), size // 2
        rates = np.linspace(0.2, 0.7, half)

        def at(p):
            q, c, s = start.copy(), np.cos(rates * p), np.sin(rates * p)
            q[:half] = c[:, None] * start[:half] - s[:, None] * start[half : 2 * half]
            q[half : 2 * half] = s[:, None] * start[:half] + c[:, None] * start[half : 2 * half]
            return q[:, :n]

        return at

    right = turning(n, 1)
    left = right if rows is None else turning(rows, 2)

    def matrix(p):
        a = left(p) * values(p) @ adjoint(right(p))
        return (a + adjoint(a)) / 2 if rows is None else a

    return matrix


def noise(n=32):
    """Return a positive definite family whose values at any two points are unrelated."""

    def matrix(p):
        a = gaussian((n, n), seed=int(np.float64(p).view(np.uint64)))
        return 3 * np.eye(n) + (a + a.T) / n

    return matrix


def laplacian(n):
    """Return the sparse second-difference matrix."""
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csc")


def membrane(side):
    """Return the five-point Laplacian of a square grid, slightly anisotropic."""
    return sp.csc_array(sp.kronsum(laplacian(side), 1.37 * laplacian(side)))


def affine_sum(terms):
    return lambda p: sum(f(p) * matrix for f, matrix in terms)


class Recorded:
    """Wraps a function, keeping every argument that it was called with."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, p):
        self.points.append(p.copy() if isinstance(p, np.ndarray) else p)
        return self.function(p)
