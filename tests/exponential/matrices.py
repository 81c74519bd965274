"""Matrices whose exponentials are hard in different ways, and references to judge them by."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from tests.families import gaussian, laplacian


def queue(n=40):
    """A birth and death chain, whose far transitions are very unlikely at first."""
    rates = 0.6 * np.eye(n, k=1) + 1.1 * np.eye(n, k=-1)
    return rates - np.diag(rates.sum(axis=1))


def generator(n=40, seed=0):
    """A sparse random chain with rates over four decades."""
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-4, 0, (n, n)) * (rng.random((n, n)) < 4 / n)
    np.fill_diagonal(rates, 0)
    return rates - np.diag(rates.sum(axis=1))


def oscillators(n=40):
    """Lightly damped masses on springs, with positions first and velocities last."""
    eye = np.eye(n // 2)
    return np.block([[0 * eye, eye], [-eye - 0.2 * laplacian(n // 2).toarray(), -0.03 * eye]])


def stiff(n=40, seed=0):
    """Decay rates from 1e-3 to 1, in a dense basis that is not orthogonal."""
    basis = np.eye(n) + gaussian((n, n), seed=seed) / (3 * n**0.5)
    return basis * -np.geomspace(1e-3, 1, n) @ np.linalg.inv(basis)


def jordan(n=40):
    """Defective, with a transient far above its eigenvalues."""
    return -0.5 * np.eye(n) - np.eye(n, k=1) + 0.3 * np.eye(n, k=2)


def hamiltonian(n=40, seed=0):
    h = gaussian((n, n), complex, seed)
    return -1j * (h + h.conj().T) / (4 * n**0.5)


def beside_growth(n=40):
    """A decaying block of mixed signs, uncoupled from one growing mode."""
    return scipy.linalg.block_diag([[4.0]], stiff(n - 1))


KINDS = {
    kind.__name__: kind
    for kind in (queue, generator, oscillators, stiff, jordan, hamiltonian, beside_growth)
}


def plume(side=20):
    """Sparse diffusion with drift on a square."""
    wind = sp.diags_array([0.4, -0.4], offsets=[-1, 0], shape=(side, side))
    return sp.csr_array(sp.kronsum(wind - laplacian(side), -0.8 * laplacian(side)))


def units(n, decades, seed):
    """Powers of two, so that a change of units rounds nothing."""
    bits = round(decades * np.log2(10))
    return 2.0 ** np.random.default_rng(seed).integers(-bits, bits + 1, n)


def in_units(matrix, d):
    return matrix * d[:, None] / d


def is_metzler(a):
    return not np.iscomplexobj(a) and (a - np.diag(a.diagonal()) >= 0).all()


def reference(a, d=None):
    """Return e^A from a long series in extended precision, which gets small entries right too.

    `d` gives the units in which A is balanced.
    """
    n, dtype = len(a), np.promote_types(a.dtype, float)
    d = np.ones(n) if d is None else d
    a = in_units(a.astype(np.promote_types(dtype, np.longdouble)), 1 / d)
    squarings = max(0, int(np.ceil(np.log2(abs(a).sum(axis=1).max() + 1e-300))))
    a = a / 2**squarings
    shift = a.diagonal().real.min()
    term = total = np.eye(n, dtype=a.dtype)
    rest = a - shift * term
    for k in range(1, 25 if a.all() else 25 + n):
        term = term @ rest / k
        total = total + term
    total *= np.exp(shift)
    for _ in range(squarings):
        total = total @ total
    return in_units(total, d).astype(dtype)


def assert_right(result, a, tol, d=None):
    """Hold one exponential to every rule."""
    true = reference(a, d)
    error = result - true
    assert np.linalg.norm(error) <= tol * np.linalg.norm(true)
    assert (np.linalg.norm(error, axis=1) <= tol**0.5 * np.linalg.norm(true, axis=1)).all()
    if is_metzler(a):
        seen = true > 1e-10 * true.max()
        assert result.min() >= 0 and (abs(error[seen]) <= tol**0.5 * true[seen]).all()
