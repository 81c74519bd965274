"""Holding a few values and their vectors to a dense reference."""

import numpy as np
import scipy.linalg

from tests.contract import fields
from tests.families import adjoint, dense
from tests.residuals import from_triangle

EPS = np.finfo(float).eps


def assert_values(values, expected, a, tol=1e-6):
    noise = len(a) * EPS * np.linalg.norm(a)
    allowed = np.minimum(tol**0.5 * abs(expected), tol * np.linalg.norm(a))
    assert (abs(values - expected) <= np.maximum(allowed, noise)).all()


def verify_pairs(family, matrix, ps, op="eigh", every=7, tol=1e-6, mass=None, **arguments):
    """Call eigh or eigvalsh and check some points. `mass` is M as a function, if M is given."""
    result = fields(getattr(family, op)(ps, **arguments))
    k, sigma, lower = arguments.get("k"), arguments.get("sigma"), arguments.get("UPLO") != "U"
    for i in range(0, len(ps), every):
        a = from_triangle(dense(matrix(ps[i])), lower).astype(np.result_type(*result, float))
        m = np.eye(len(a)) if mass is None else from_triangle(dense(mass(ps[i])), lower)
        every_value, values = scipy.linalg.eigvalsh(a, m), result[0][i]
        order = np.arange(len(a)) if sigma is None else np.argsort(abs(every_value - sigma))
        assert_values(values, np.sort(every_value[order[:k]]), a, tol)
        if op == "eigh":
            v = result[1][i]
            error = (a @ v - m @ v * values) / np.linalg.norm(v, axis=0)
            assert np.linalg.norm(error) <= tol * np.linalg.norm(a)
            assert np.linalg.norm(adjoint(v) @ m @ v - np.eye(len(values))) <= tol
    return result[0]


def verify_triplets(family, matrix, ps, op="svd", every=7, tol=1e-6, **arguments):
    result = fields(getattr(family, op)(ps, **arguments))
    k = arguments["k"]
    wanted = slice(-k, None) if arguments.get("which") == "smallest" else slice(k)
    for i in range(0, len(ps), every):
        a, s = dense(matrix(ps[i])), result[op == "svd"][i]
        a = from_triangle(a) if arguments.get("hermitian") else a
        assert (np.diff(s) <= 0).all()
        assert_values(s, np.linalg.svdvals(a)[wanted], a, tol)
        if op == "svd":
            u, v = result[0][i], adjoint(result[2][i])
            errors = np.linalg.norm(a @ v - u * s), np.linalg.norm(adjoint(a) @ u - v * s)
            assert max(errors) <= tol * np.linalg.norm(a)
            assert all(np.linalg.norm(adjoint(q) @ q - np.eye(k)) <= tol for q in (u, v))
    return result[op == "svd"]
