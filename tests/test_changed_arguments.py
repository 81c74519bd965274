"""What a method keeps from one call must not answer another, whose arguments have changed."""

import pickle

import numpy as np
import pytest
import scipy.linalg as sl
from numpy.testing import assert_allclose

from neumatc_linalg import ParametricFamily
from tests.contract import assert_served

N, PS = 90, np.linspace(0.1, 0.4, 40)
BAND = np.eye(N, k=1) + np.eye(N, k=-1)
K, D = np.diag(np.linspace(2.5, 11, N)) - BAND, np.diag(np.linspace(0.4, 0.1, N))
TERMS = {"multiple": [0 * K, K], "exponential": [0 * K, -K], "update": [K, D * (D > 0.395)]}


@pytest.fixture(params=["same", "pickle", "cache"])
def families(request, tmp_path):
    """Yield one family again and again, as it is or as another process would find it."""

    def again(terms, method):
        cache = tmp_path if request.param == "cache" else None
        family = ParametricFamily.polynomial(terms, method=method, cache=cache)
        while True:
            yield family
            if cache is not None:
                family = ParametricFamily.polynomial(terms, method=method, cache=cache)
            elif request.param == "pickle":
                family = pickle.loads(pickle.dumps(family))

    return again


@pytest.mark.parametrize("method", ["galerkin", "pencil", "surrogate", *TERMS])
def test_b_and_left_that_change_in_place(method, families):
    terms, rng = TERMS.get(method, [K, D]), np.random.default_rng(0)
    b, left = rng.random((N, 2)), rng.random((2, N))
    matrices = terms[0] + PS[::13, None, None] * terms[1]
    maps = sl.expm(matrices) if method == "exponential" else np.linalg.inv(matrices)
    changed = [b[:0], left, b, left[0], b[:, 0], left[1, :9], b[:9]]
    for part, family in zip(changed, families(terms, method), strict=False):
        part *= 2
        call = family.expm_multiply if method == "exponential" else family.solve
        assert_allclose(call(PS, b, left=left)[::13], left @ maps @ b, rtol=1e-3)
        assert_served(family, 0.5, method)


def test_a_mass_that_changes_in_place(families):
    mass = np.eye(N) + 0.1 * BAND
    for part, family in zip([mass[:0], mass, mass[:1, :1]], families([K, D], "ritz"), strict=False):
        part *= 4
        true = [sl.eigvalsh(K + p * D, mass)[:2] for p in PS[::13]]
        assert_allclose(family.eigvalsh(PS, k=2, M=mass)[::13], true, rtol=1e-4)
        assert_served(family, 0.5, "ritz")
