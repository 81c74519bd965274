"""Small eigenvalue problems from mechanics and quantum physics."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from tests.families import laplacian


def one(p):
    return 1.0


def beam(elements):
    """Return the stiffness and mass of a free aluminium beam of 1.5 m, in SI units."""
    h = 1.5 / elements
    nodes, weights = np.polynomial.legendre.leggauss(4)
    x, weights = (nodes + 1) / 2, weights / 2
    cubics = np.array([[1, 0, -3, 2], [0, h, -2 * h, h], [0, 0, 3, -2], [0, 0, -h, h]])
    shapes = cubics @ np.vander(x, 4, increasing=True).T
    bends = cubics @ np.array([0 * x, 0 * x, 2 + 0 * x, 6 * x]) / h**2
    stiffness, mass = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for start in range(0, 2 * elements, 2):
        at = slice(start, start + 4)
        stiffness[at, at] += 9e3 * h * (bends * weights) @ bends.T
        mass[at, at] += 3.2 * h * (shapes * weights) @ shapes.T
    return (stiffness + stiffness.T) / 2, (mass + mass.T) / 2


def spring(n, *places):
    return np.diag(np.isin(np.arange(n), np.array(places) % n).astype(float))


def lowest_by_inversion(a, mass, k, shift=0.0):
    """The lowest values of a pencil that is definite above `shift`, each with its own digits."""
    return shift + 1 / scipy.linalg.eigvalsh(mass, a - shift * mass)[::-1][:k]


def spin_ring(sites):
    """Return the Ising bonds and the transverse field of a ring, whose levels come in pairs."""
    z, x = sp.diags_array([1.0, -1.0]), sp.csr_array([[0, 1.0], [1.0, 0]])

    def on(site, operator):
        before, after = sp.eye_array(2**site), sp.eye_array(2 ** (sites - site - 1))
        return sp.csr_array(sp.kron(sp.kron(before, operator), after))

    bonds = sum(on(i, z) @ on((i + 1) % sites, z) for i in range(sites))
    return -bonds, -sum(on(i, x) for i in range(sites))


def trap(side):
    """Return a round quantum well, which has exactly repeated levels, and its two coordinates."""
    line, step = np.linspace(-5, 5, side, retstep=True)
    x, y = (sp.diags_array(grid.ravel()) for grid in np.meshgrid(line, line))
    kinetic = sp.kronsum(laplacian(side), laplacian(side)) / step**2
    return sp.csc_array(kinetic + x @ x + y @ y), sp.csc_array(x), sp.csc_array(y)
