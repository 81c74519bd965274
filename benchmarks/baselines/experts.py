"""What someone who knows a sweep's structure writes by hand. None of it checks its answers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.polynomial.chebyshev import chebpts2
from scipy.sparse.linalg import eigsh, expm_multiply, splu

Array = np.ndarray


def modal_response(a: Array, b: Array, c: Array, s: Array) -> Array:
    """C (s I - A)^-1 B from the eigenvectors of A, which must be well conditioned."""
    poles, modes = np.linalg.eig(a)
    residues = np.einsum("ik,kj->kij", c @ modes, np.linalg.solve(modes, b))
    return np.tensordot(1 / (s[:, None] - poles), residues, 1)


def shifted_solutions(a: Array, b: Array, shifts: Array) -> Array:
    """(A + s I)^-1 b for a real symmetric A."""
    values, vectors = np.linalg.eigh(a)
    return (b @ vectors / (values + shifts[:, None])) @ vectors.T


def resolvent_diagonal(h: Array, z: Array) -> Array:
    """The diagonal of (z I - H)^-1 for a Hermitian H."""
    values, vectors = np.linalg.eigh(h)
    return (1 / (z[:, None] - values)) @ (abs(vectors) ** 2).T


def projected_response(terms: list[Any], b: Array, left: Array, snapshots: int, ps: Array) -> Array:
    """left (sum of p^j M_j)^-1 b, projected on the solutions at evenly spaced points."""
    samples = [
        splu(sp.csc_array(sum(p**j * m for j, m in enumerate(terms)))).solve(b)
        for p in np.linspace(ps.min(), ps.max(), snapshots)
    ]
    # A real basis keeps the symmetry of the terms, and with it twice the order of accuracy.
    basis = np.linalg.qr(np.concatenate([np.real(samples), np.imag(samples)]).T).Q
    small = np.stack([basis.T @ (m @ basis) for m in terms])
    systems = np.tensordot(np.vander(ps, len(terms), increasing=True), small, 1)
    return np.linalg.solve(systems, basis.T @ b) @ (left @ basis).T


def woodbury(a: Any, u: Array, b: Array, changes: Array) -> Array:
    """(A + U diag(d) U^T)^-1 b for each row d of `changes`, with A sparse."""
    factors = splu(a)
    x, w = factors.solve(b), factors.solve(u)
    small = np.eye(u.shape[1]) + changes[:, :, None] * (u.T @ w)
    return x - np.linalg.solve(small, (changes * (x @ u))[..., None])[..., 0] @ w.T


def uniform_steps(generator: Any, b: Array, times: Array) -> Array:
    """exp(t Q) b by SciPy's own stepping, which needs evenly spaced times."""
    return expm_multiply(generator, b, start=times[0], stop=times[-1], num=len(times))


def warm_lanczos(matrix: Callable[[float], Any], k: int, tol: float, ps: Array) -> Array:
    """The k lowest eigenvalues, each search starting from the previous point's vectors."""
    levels, start = [], None
    for p in ps:
        values, vectors = eigsh(matrix(p), k, which="SA", v0=start, tol=tol)
        levels.append(np.sort(values))
        start = vectors.sum(axis=1)
    return np.array(levels)


def projected_levels(h0: Any, h1: Any, k: int, snapshots: int, ps: Array) -> Array:
    """The k lowest eigenvalues of H0 + p H1, projected on the eigenvectors at a few points."""
    nodes = np.interp(chebpts2(snapshots), [-1, 1], [ps.min(), ps.max()])
    # Two spare vectors a point follow the levels that cross into the lowest k.
    samples = [eigsh(h0 + p * h1, k + 2, which="SA", tol=1e-8)[1] for p in nodes]
    basis = scipy.linalg.orth(np.hstack(samples))
    small0, small1 = basis.T @ (h0 @ basis), basis.T @ (h1 @ basis)
    return np.linalg.eigvalsh(small0 + ps[:, None, None] * small1)[:, :k]


def fourier_stack(shifts: Array, matrices: Array, ps: Array) -> Array:
    """Every matrix of a Fourier series, by one product."""
    turns = ps.reshape(len(ps), -1) @ shifts.reshape(len(shifts), -1).T
    return np.tensordot(np.exp(2j * np.pi * turns), matrices, 1)


def gram_triplets(shifts: Array, taps: Array, k: int, ps: Array) -> tuple[Array, Array, Array]:
    """The k leading triplets of wide channels from H H^H, which squares the condition number."""
    h = fourier_stack(shifts, taps, ps)
    squares, vectors = np.linalg.eigh(h @ h.conj().mT)
    u, s = vectors[..., ::-1][..., :k], np.sqrt(squares[:, ::-1][:, :k])
    return u, s, (u / s[:, None]).conj().mT @ h
