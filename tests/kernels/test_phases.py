"""The compiled loops make phases continuous along a path, and touch nothing else."""

import numpy as np
import pytest

from neumatc_linalg._arrays.kernels import AVAILABLE, are_short, rescale, transport
from tests.kernels.matrices import gaussian

pytestmark = pytest.mark.skipif(not AVAILABLE, reason="the kernels were not built")


@pytest.mark.parametrize("transposed", [False, True])
def test_overlaps_become_real_and_positive(dtype, transposed):
    vectors = gaussian(dtype, 5, 4).mT if transposed else gaussian(dtype, 4, 5)
    order = np.random.default_rng(0).permutation(len(vectors))[:15]
    vectors[order[6], 1] = 0
    expected = vectors.copy()
    assert are_short(vectors)
    factors = transport(order, vectors[:, :3])
    np.testing.assert_allclose(np.abs(factors), 1, rtol=1e-15)
    assert (factors[0] == 1).all()
    expected[order, :3] *= factors[:, :, None]
    rescale(order, factors, vectors)
    np.testing.assert_allclose(vectors, expected, rtol=4 * np.finfo(dtype).eps)
    overlaps = np.vecdot(vectors[order[1:], :3], vectors[order[:-1], :3])
    np.testing.assert_allclose(overlaps, np.abs(overlaps), atol=50 * np.finfo(dtype).eps)


def test_rows_and_phases_that_misfit_are_refused():
    vectors = gaussian("D", 3, 3)
    for order in ([0, len(vectors)], [-1, 0]):
        with pytest.raises(ValueError, match="do not suit"):
            transport(np.array(order), vectors)
    with pytest.raises(ValueError, match="do not suit"):
        rescale(np.arange(4), np.ones((3, 3)), vectors)
