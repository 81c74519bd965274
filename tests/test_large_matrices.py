"""Large matrices from a plain function are checked where A left them, some by a loose bound."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from neumatc_linalg import ParametricFamily
from tests.contract import OPERATIONS, assert_served, required, verify
from tests.families import Recorded, definite, direction, gaussian, grid, laplacian, stack

N = 192
PS, B = 1 + grid(300), gaussian(N)
BASE = 2 * np.eye(N) + direction(N)


def shifted(p):
    return BASE + p * np.eye(N)


def updated(p):
    a = BASE.copy()
    a[[3, 50], [3, 50]] += p, 1 / p
    return a


@pytest.mark.parametrize("op", OPERATIONS)
def test_a_reused_buffer(op):
    matrix, buffer = definite(N), np.empty((N, N))

    def reusing(p):
        buffer[...] = matrix(p)
        return buffer

    verify(ParametricFamily(reusing), op, grid(12), matrix, **required(op, N))


@pytest.mark.parametrize(("matrix", "by"), [(shifted, "pencil"), (updated, "update")])
def test_each_matrix_is_built_once(matrix, by):
    recorded = Recorded(matrix)
    family = ParametricFamily(recorded)
    verify(family, "solve", PS, matrix, b=B)
    assert_served(family, 1, by)
    assert sorted(recorded.points) == list(PS)


@pytest.mark.parametrize("matrix", [shifted, updated])
@pytest.mark.parametrize("entry", [(7, 7), (7, 100)])
def test_a_change_in_a_light_row_at_one_point(matrix, entry):
    """The plain residual stays near rounding there, so only the scaled one can tell."""
    weights = np.where(np.arange(N) == 7, 1e-13, 1.0)

    def light(p):
        a = matrix(p)
        a[entry] += 0.5 * (p == PS[133])
        return weights[:, None] * a

    family = ParametricFamily(light)
    x = family.solve(PS, weights * B)
    assert_allclose(x, np.linalg.solve(stack(light, PS) / weights[:, None], B), atol=1e-6)
    assert family.last_report.exact.mean() < 0.1


def test_a_zero_diagonal_takes_the_full_check():
    chain, swap = laplacian(N).toarray(), np.eye(N)[::-1]
    family = ParametricFamily(lambda p: swap @ (chain + p * np.eye(N)))
    verify(family, "solve", 1 + grid(600), lambda p: swap @ (chain + p * np.eye(N)), b=B)
    assert family.last_report.exact.mean() < 0.1


def test_a_pencil_is_checked_quickly(monkeypatch):
    monkeypatch.delattr("neumatc_linalg._operations.solve.Solve.relative_residual")
    family = ParametricFamily(shifted)
    verify(family, "solve", PS, shifted, b=B)
    assert_served(family, 1, "pencil")
