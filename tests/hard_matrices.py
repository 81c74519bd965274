"""Sparse matrices on which a fast factorisation goes wrong unless it is watched."""

from contextlib import contextmanager
from functools import reduce

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from neumatc_linalg._core.types import SPARSE_SOLVER

# One mesh for each route: a band, minimum degree, and nested dissection.
MESHES = {"strip": (6, 80), "plane": (43, 46), "cube": (10, 10, 10)}


@contextmanager
def choosing(solver):
    """Factor as within a call of a family with this `sparse_solver`."""
    outer = SPARSE_SOLVER.set(solver)
    try:
        yield
    finally:
        SPARSE_SOLVER.reset(outer)


def laplacian(*sides, free=False):
    def line(n):
        step = sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1)
        step = sp.csr_array(step)[1:-1] if free else step
        return step.T @ step

    return sp.csc_array(reduce(sp.kronsum, map(line, sides)))


def _shifted(k, shift):
    return k - shift * sp.eye_array(k.shape[0])


def _penalty(k, weight, shift=0.0):
    return _shifted(k, shift) + sp.diags_array(weight * (np.arange(k.shape[0]) % 37 == 0))


def _graded(k, rows, columns):
    exponents = np.random.default_rng(1).uniform(-1, 1, k.shape[0])
    return (
        sp.diags_array(10 ** (rows * exponents)) @ k @ sp.diags_array(10 ** (columns * exponents))
    )


def _saddle(k, regularisation):
    n = k.shape[0]
    ties = sp.csr_array(sp.eye_array(n) - sp.eye_array(n, k=1))[:-1:5]
    corner = -regularisation * sp.eye_array(ties.shape[0]) if regularisation else None
    return sp.block_array([[k, ties.T], [ties, corner]])


def _fixed_rows(k):
    fixed = np.arange(k.shape[0]) % 41 == 0
    return sp.diags_array(1e3 * ~fixed) @ _shifted(k, 0.7) + sp.diags_array(1.0 * fixed)


HARD = {
    "indefinite": lambda k: _shifted(k, 0.7),
    "damped": lambda k: _shifted(k, 1.3 + 0.01j),
    "cancelling pivots": lambda k: _shifted(k, k[0, 0] - 1 + 1e-13),
    "tiny diagonal": lambda k: _shifted(k, k[0, 0] - 1e-6j),
    "saddle point": lambda k: _saddle(k, 0),
    "regularised saddle point": lambda k: _saddle(k, 1e-7),
    "penalty 1e8": lambda k: _penalty(k, 1e8),
    "penalty 1e30": lambda k: _penalty(k, 1e30),
    "indefinite penalty": lambda k: _penalty(k, 1e20, 0.7),
    "fixed rows": _fixed_rows,
    "graded": lambda k: _graded(_shifted(k, 0.7), 5, 5),
    "graded rows": lambda k: _graded(_shifted(k, 0.7), 5, 0),
    "graded columns": lambda k: _graded(_shifted(k, 0.7), 0, 8),
    "decaying": lambda k: _shifted(k, -30),
}


def right_hand_sides(a):
    n = a.shape[0]
    loads = np.random.default_rng(2).standard_normal(n) * (np.arange(n) % 41 != 0)
    return np.column_stack([loads, np.eye(1, n, 3)[0]])


def backward_error(a, x, b):
    """Return that of Oettli and Prager, which bounds the error of every entry."""
    return (abs(b - a @ x) / (abs(a) @ abs(x) + abs(b) + 1e-290)).max()


def assert_as_accurate_as_splu(a, x, b, trans="N"):
    theirs = spla.splu(a).solve(b.astype(a.dtype), trans)
    a = a.T if trans == "T" else a
    assert backward_error(a, x, b) <= max(5e-14, 2 * backward_error(a, theirs, b))
