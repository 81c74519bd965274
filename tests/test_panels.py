"""Matrices large enough for the products that are cut into panels."""

import numpy as np
import pytest

from neumatc_linalg._arrays.host import by_panels, suits_panels
from tests.families import gaussian


@pytest.mark.parametrize("rows", [384, 401])
@pytest.mark.parametrize(("batch", "other"), [((), ()), ((2,), ()), ((2,), (2,)), ((), (3,))])
def test_panels_give_the_plain_product(rows, batch, other):
    a, b = gaussian((*batch, rows + 5, 420))[..., 5:, :400], gaussian((*other, 400, 8), seed=1)
    assert suits_panels(a, b) and not suits_panels(a.mT, gaussian((rows, 8)))
    np.testing.assert_allclose(by_panels(a, b), a @ b, atol=1e-11)
