"""A loop of single points takes a short cut, which must not show."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from neumatc_linalg import ParametricFamily
from tests.contract import OPERATIONS, fields, required
from tests.families import Recorded, definite, gaussian


@pytest.mark.parametrize("dtype", [float, "complex64"])
@pytest.mark.parametrize("op", [*OPERATIONS, "eig", "det", "cond", "inv_diagonal"])
def test_later_calls_answer_as_a_first_one_does(op, dtype):
    recorded, arguments = Recorded(definite(4, dtype)), required(op, 4)
    family = ParametricFamily(recorded)
    for p in 0.1, 0.2, 0.3:
        new = ParametricFamily(recorded.function)
        results = (fields(getattr(f, op)(p, **arguments)) for f in (family, new))
        for ours, first in zip(*results, strict=True):
            assert_array_equal(ours, first, strict=True)
        assert str(family.last_report) == str(new.last_report)
    assert recorded.points == [0.1, 0.2, 0.3]


def test_real_eigenvalues_have_the_dtype_that_a_batch_gives():
    family = ParametricFamily(definite(4))
    dtypes = [family.eigvals(p).dtype for p in (0.1, 0.2, [0.1, 0.2])]
    assert dtypes == [np.linalg.eigvals(np.eye(2)).dtype] * 3


def test_arguments_may_change():
    matrix = definite(4)
    family = ParametricFamily(matrix)
    for seed, (shape, dtype) in enumerate([(4, float)] * 2 + [(4, complex), ((4, 2), int)] * 2):
        b = gaussian(shape, dtype, seed)
        assert_allclose(family.solve(0.5, b), np.linalg.solve(matrix(0.5), b), strict=True)
    for upper in False, True, False, True:
        assert_allclose(
            family.cholesky(0.5, upper=upper), np.linalg.cholesky(matrix(0.5), upper=upper)
        )


@pytest.mark.parametrize("later", [1j * np.eye(2), 2 * np.eye(3), [[1, 2], [3, 4]]], ids=str)
def test_the_matrix_may_change_its_kind(later):
    family = ParametricFamily(lambda p: later if p > 2 else np.eye(2))
    for p in 0.0, 1.0, 3.0, 4.0, 1.0:
        assert_allclose(family.inv(p), np.linalg.inv(later if p > 2 else np.eye(2)), strict=True)


@pytest.mark.parametrize("entry", [0.0, np.nan])
def test_a_later_failure_names_its_point(entry):
    family = ParametricFamily.affine([(lambda p: entry if p == 3 else p, np.eye(2))])
    for p in 1.0, 2.0:
        assert_allclose(family.inv(p), np.eye(2) / p)
    with pytest.raises(np.linalg.LinAlgError, match=r"p = 3\.0"):
        family.inv(3.0)


def test_a_family_pickles_after_a_loop():
    family = ParametricFamily.affine([(np.exp, np.eye(2))])
    family.inv(0.0), family.inv(1.0)
    assert_allclose(pickle.loads(pickle.dumps(family)).inv(2.0), np.eye(2) / np.exp(2))
