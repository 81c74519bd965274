"""Each test runs on every instruction set that this processor has."""

import numpy as np
import pytest

from neumatc_linalg._arrays.kernels import AVAILABLE

_ABSENT = pytest.param(None, marks=pytest.mark.skip(reason="the kernels were not built"))


@pytest.fixture(params=AVAILABLE or [_ABSENT], ids=lambda found: getattr(found, "name", "absent"))
def kernels(request):
    return request.param


@pytest.fixture(params=["float32", "float64", "complex64", "complex128"])
def dtype(request):
    return np.dtype(request.param)
