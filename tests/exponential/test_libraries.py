"""The exponential method on every array library."""

import numpy as np
import pytest
import scipy.linalg

from neumatc_linalg import ParametricFamily
from tests.backends.conftest import library  # noqa: F401
from tests.contract import assert_exact, assert_served
from tests.exponential.matrices import queue, stiff
from tests.families import gaussian

TIMES = np.linspace(0, 6, 120)


@pytest.mark.parametrize("kind", [queue, stiff])
def test_results_stay_home(library, kind):  # noqa: F811
    dtype = library.dtype(float)
    m, b, left = (x.astype(dtype) for x in (kind(40), gaussian(40), gaussian((2, 40), seed=1)))
    true = scipy.linalg.expm(TIMES[:, None, None] * m)
    close = {"atol": 1e-6 if library.double else 1e-3}
    matrix = library.family(lambda t: float(t) * m)
    family = ParametricFamily(matrix, method="exponential").fit("expm", TIMES)
    np.testing.assert_allclose(library.fetch(family.expm(TIMES)), true, **close)
    assert_served(family, by="exponential")
    x = family.fit("expm_multiply", TIMES, b=library.put(b)).expm_multiply(TIMES, library.put(b))
    np.testing.assert_allclose(library.fetch(x), true @ b, **close)
    assert_served(family, by="exponential")
    exact = ParametricFamily(matrix, method="exact")
    for one in (family, exact):
        outputs = one.expm_multiply(TIMES, b * 1j, left=library.put(left))
        np.testing.assert_allclose(library.fetch(outputs), left @ true @ b * 1j, **close)
    assert_exact(exact)
