"""`apply` on every array library."""

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from tests.families import grid, smooth, stack


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("by_like", [False, True])
def test_results_stay_home(library, kind, by_like):
    matrix, ps = smooth(6, dtype=library.dtype(kind)), grid(300)
    if by_like:
        family = ParametricFamily(matrix, like=library.put(np.zeros(1, "f")), method="surrogate")
    else:
        family = ParametricFamily(library.family(matrix))
    result = family.apply(
        ps, lambda a: (a * a, a[0, 0]), residual=lambda x, a: (x[0] - a * a, x[1] - a[0, 0])
    )
    squares, corners = library.fetch(result)
    assert (family.last_report.method == "surrogate").mean() > 0.7
    true, tol = stack(matrix, ps), 1e-6 if library.double else 1e-3
    assert np.allclose(squares, true * true, atol=tol)
    assert np.allclose(corners, true[:, 0, 0], atol=tol)
