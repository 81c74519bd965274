"""The families that the benchmarks build themselves. All are seeded; most have p in [0, 1]."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.problem import Problem

TWO_PI = 2 * np.pi


def _shifted(matrix: Any, epsilon: float) -> Any:
    """Add epsilon * I in place: building an identity would cost more than the rest of A(p)."""
    matrix.reshape(-1)[:: len(matrix) + 1] += epsilon
    return matrix


def synthetic(
    n: int,
    *,
    definite: bool = False,
    epsilon: float = 1.0,
    xp: Any = np,
    put: Callable[[np.ndarray], Any] = np.asarray,
) -> Problem:
    """The paper's H(p) = A(p) B(p)^T + epsilon I, or A(p) A(p)^T + epsilon I if `definite`.

    Every entry of the n x 10 factors oscillates with its own phase and a frequency in [0.5, 1.5].
    Amplitudes are normal, times 0.7^j / sqrt(n) in column j. The paper fixes neither these, the
    rank nor epsilon. At epsilon = 0.01 the family has singular points. `xp` and `put` build the
    same family in another array library.
    """
    rng, shape = np.random.default_rng(0), (2, n, 10)
    amplitude = rng.standard_normal(shape) * 0.7 ** np.arange(shape[2]) / np.sqrt(n)
    omega, phase = TWO_PI * rng.uniform(0.5, 1.5, shape), rng.uniform(0, TWO_PI, shape)
    (a0, b0), (omega_a, omega_b), (phase_a, phase_b) = map(put, (amplitude, omega, phase))

    def matrix(p: float) -> Any:
        a = a0 * xp.sin(omega_a * float(p) + phase_a)
        # The copy avoids NumPy's symmetric product, which is slower for so thin a factor.
        b = 1.0 * a if definite else b0 * xp.cos(omega_b * float(p) + phase_b)
        return _shifted(a @ b.T, epsilon)

    return Problem(matrix)


def synthetic_for(op: str, n: int, **options: Any) -> Problem:
    """The form of the synthetic family that `op` accepts."""
    return synthetic(n, definite=op in ("cholesky", "eigh"), **options)


def two_parameter(n: int) -> Problem:
    """A(p) = B(p) B(p)^T + I on the unit square, with B a short Fourier series.

    The paper leaves the series open. Here B = B0 + 0.1 (B1 cos 2 pi p1 + B2 sin 2 pi p1 +
    B3 cos 2 pi p2 + B4 sin 2 pi p2), and each Bk is n x n with normal entries of variance 1 / n.
    """
    modes = np.random.default_rng(0).standard_normal((5, n * n)) / np.sqrt(n)
    modes[1:] *= 0.1

    def matrix(p: np.ndarray) -> np.ndarray:
        x, y = TWO_PI * p
        b = (np.array([1, np.cos(x), np.sin(x), np.cos(y), np.sin(y)]) @ modes).reshape(n, n)
        return _shifted(b @ b.T, 1.0)

    return Problem(matrix, [(0.0, 1.0), (0.0, 1.0)])


def noise(n: int) -> Problem:
    """An unrelated normal matrix at every p, which no surrogate can fit.

    It is cut from a pool at a hashed offset. Drawing it would be slow enough to hide our overhead.
    """
    offsets = 2**20
    pool = np.random.default_rng(0).standard_normal(offsets + n * n)

    def matrix(p: float) -> np.ndarray:
        start = zlib.crc32(np.float64(p).tobytes()) % offsets
        return pool[start : start + n * n].reshape(n, n).copy()

    return Problem(matrix)


def controlled_rank(n: int, rank: int, parametric_rank: int) -> Problem:
    """U(p) diag(s(p)) V(p)^T, each factor a mix of `parametric_rank` Gaussian bumps in p.

    The paper leaves the rest open. Here the bumps are evenly spaced and two spacings wide, U and V
    have normal coefficients, and s decays as 0.95^j.
    """
    rng = np.random.default_rng(0)
    centres = np.linspace(0, 1, parametric_rank)
    left, right = rng.standard_normal((2, parametric_rank, n, rank)) / np.sqrt(n)
    values = rng.uniform(0.5, 1.5, (parametric_rank, rank)) * 0.95 ** np.arange(rank)

    def matrix(p: float) -> np.ndarray:
        bumps = np.exp(-(((p - centres) / (2 * centres[1])) ** 2))
        return (np.tensordot(bumps, left, 1) * (bumps @ values)) @ np.tensordot(bumps, right, 1).T

    return Problem(matrix)


def pde(side: int) -> Problem:
    """The paper's -Laplace(u) + v(p) . grad(u) + u = f, with v = 50 (cos 2 pi p, sin 2 pi p).

    Central differences on side x side interior nodes of the unit square, with u = 0 on its edge.
    The paper leaves f open; here it is 1.
    """
    h, eye = 1 / (side + 1), sp.eye_array(side)
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side)) / h**2
    first = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(side, side)) * (50 / (2 * h))
    still = sp.csc_array(sp.kron(eye, second) + sp.kron(second, eye) + sp.eye_array(side**2))
    along_x, along_y = sp.kron(eye, first, format="csc"), sp.kron(first, eye, format="csc")
    terms = [
        (lambda p: 1.0, still),
        (lambda p: np.cos(TWO_PI * p), along_x),
        (lambda p: np.sin(TWO_PI * p), along_y),
    ]

    def matrix(p: float) -> sp.csc_array:
        return still + np.cos(TWO_PI * p) * along_x + np.sin(TWO_PI * p) * along_y

    return Problem(matrix, rhs=np.ones(side**2), terms=terms)


def random_stack(op: str, n: int, count: int, dtype: type) -> Callable[[np.ndarray], np.ndarray]:
    """A vectorised A(p) for p = 0 ... count - 1: unrelated matrices that cost nothing to build.

    Entries are normal with variance 1 / n. `cholesky` and `eigh` get A A^H + I.
    """
    real, imaginary = np.random.default_rng(0).standard_normal((2, count, n, n)) / np.sqrt(n)
    stack = (real + 1j * imaginary) / np.sqrt(2) if np.dtype(dtype).kind == "c" else real
    if op in ("cholesky", "eigh"):
        stack = stack @ stack.conj().mT + np.eye(n)
        stack = (stack + stack.conj().mT) / 2
    stack = stack.astype(dtype)

    def matrices(ps: np.ndarray) -> np.ndarray:
        return stack[ps[0] : ps[-1] + 1] if np.all(np.diff(ps) == 1) else stack[ps]

    return matrices
