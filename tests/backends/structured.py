"""Families with structure, and the calls beyond NumPy's own, for any array library."""

import numpy as np
from numpy.testing import assert_allclose

from neumatc_linalg import ParametricFamily
from tests.contract import fields
from tests.families import definite, direction, gaussian

PS = np.linspace(0.1, 1, 40)


def _wave(p):
    return p * p / 2


def build(kind, put=np.asarray, n=16, dtype=float, **options):
    """Return a family that is positive definite for p in (0, 1]."""
    still, moving = definite(n, dtype)(0.0), direction(n, dtype) / 3
    if kind == "pencil":
        return ParametricFamily.polynomial([put(still), put(moving)], **options)
    if kind == "multiple":
        return ParametricFamily.affine([(abs, put(still))], **options)
    if kind == "fourier":
        terms = [put(x) for x in (moving / 2, still, moving / 2)]
        return ParametricFamily.fourier([-0.25, 0, 0.25], terms, **options)
    if kind == "update":
        first, second = (put(np.diag(np.arange(n) == i).astype(dtype)) for i in (0, 1))
        return ParametricFamily.affine([(1, put(still)), (abs, first), (_wave, second)], **options)
    still, moving = put(still), put(moving)
    return ParametricFamily(lambda p: still + float(p) * moving, **options)


def arguments_of(call, put=np.asarray, n=16, dtype=float):
    """Return the name of the operation and its arguments."""
    b, left = put(gaussian(n, dtype, 3)), put(gaussian((2, n), dtype, 4))
    mass = put(definite(n, dtype, seed=5)(0.0))
    op, *words = call.split()
    known = {
        "b": {"b": b},
        "left": {"left": left},
        "M": {"M": mass},
        "k": {"k": 2},
        "sigma": {"k": 2, "sigma": 1.9},
        "track": {"track": True},
        "smallest": {"k": 1, "which": "smallest"},
    }
    return op, {name: value for word in words for name, value in known[word].items()}


# A family, a call, and a method that can serve it.
CASES = [
    ("pencil", "solve b left", "pencil"),
    ("function", "solve b left", "pencil"),
    ("update", "solve b left", "update"),
    ("fourier", "solve b left", "galerkin"),
    ("pencil", "inv_diagonal", "pencil"),
    ("update", "inv_diagonal", "update"),
    ("multiple", "inv_diagonal", "multiple"),
    ("fourier", "inv_diagonal", None),
    ("multiple", "expm_multiply b", "exponential"),
    ("multiple", "expm_multiply b left", "exponential"),
    ("fourier", "expm_multiply b left", None),
    ("pencil", "det", "pencil"),
    ("fourier", "inv", "surrogate"),
    ("pencil", "cond", None),
    ("pencil", "lstsq b", None),
    ("fourier", "svdvals k", "ritz"),
    ("pencil", "svdvals smallest", None),
    ("pencil", "eigvalsh k", "ritz"),
    ("fourier", "eigvalsh sigma", None),
    ("pencil", "eigvalsh M", None),
    ("pencil", "eigvalsh k M", "ritz"),
    ("pencil", "eigvalsh k M track", None),
    ("pencil", "eigvals sigma M", None),
    ("pencil", "eigvals k track", None),
]
IDS = [f"{kind} {call}" for kind, call, _ in CASES]


def expected(kind, call, ps=PS, n=16, dtype=float):
    op, arguments = arguments_of(call, n=n, dtype=dtype)
    return getattr(build(kind, n=n, dtype=dtype, method="exact"), op)(ps, **arguments)


def assert_same(ours, theirs, tol=1e-5):
    for x, y in zip(fields(ours), fields(theirs), strict=True):
        assert np.shape(x) == np.shape(y)
        assert_allclose(x, y, rtol=tol, atol=tol * np.abs(y).max(initial=0) / 10)
