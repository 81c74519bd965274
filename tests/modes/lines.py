"""Families whose values are straight lines in p, with known vectors."""

import numpy as np

from tests.families import adjoint, gaussian, unitary

OFFSETS, SLOPES = np.array([1.0, 2.0, 3.0, 4.0, 6.0]), np.array([4.0, 0.0, -2.0, 1.0, -4.0])


def lines(ps, offsets=OFFSETS, slopes=SLOPES):
    return offsets + np.asarray(ps)[..., None] * slopes


def turning(n, dtype=float, speed=0.5):
    """Return p ↦ a unitary matrix that turns smoothly."""
    start, generator = unitary(n, dtype, 3), gaussian((n, n), dtype, 4)
    generator = speed * (generator - adjoint(generator)) / (4 * n**0.5)
    return lambda p: start @ np.linalg.solve(np.eye(n) - p * generator, np.eye(n) + p * generator)


def hermitian(offsets=OFFSETS, slopes=SLOPES, dtype=float, speed=0.5):
    frame = turning(len(offsets), dtype, speed)
    return lambda p: frame(p) * lines(p, offsets, slopes) @ adjoint(frame(p))


def skewed(offsets=OFFSETS, slopes=SLOPES, dtype=float, decades=0):
    """Return a family that is far from normal, its unknowns in units that span so many decades."""
    n = len(offsets)
    frame, shear = turning(n, dtype), np.eye(n) + np.triu(np.ones((n, n)), 1)
    units = np.logspace(0, decades, n)[:, None]

    def matrix(p):
        v = units * (frame(p) @ shear)
        return v * lines(p, offsets, slopes) @ np.linalg.inv(v)

    return matrix


def overlaps(vectors):
    """Return ⟨v(pⱼ), v(pⱼ₊₁)⟩ for each column."""
    return np.einsum("pij,pij->pj", vectors[:-1].conj(), vectors[1:])


def misfit(a, values, vectors, mass=None):
    """Return the largest ‖AV − MVΛ‖/‖A‖."""
    image = (vectors if mass is None else mass @ vectors) * values[..., None, :]
    sizes = (np.linalg.norm(x, axis=(-2, -1)) for x in (a @ vectors - image, a))
    return np.divide(*sizes).max()
