"""Settings and fixtures for the whole suite."""

import pytest

pytest.register_assert_rewrite("tests.contract", "tests.residuals")


@pytest.fixture
def dear_determinants(monkeypatch):
    """Overprice the exact `slogdet`, so that its surrogate serves even small matrices."""
    monkeypatch.setattr("neumatc_linalg._operations.slogdet.LogDeterminant.relative_cost", 3.0)


@pytest.fixture(autouse=True)
def lapack_prices(request, monkeypatch):
    """Price the vector kernels as LAPACK, so that small matrices exercise the other methods too.

    The kernels still do the factoring. Their own tests see the true prices.
    """
    if "kernels" not in request.path.parts[-2:]:
        monkeypatch.setattr("neumatc_linalg._arrays.host_solvers.HostSolvers.share", lambda *_: 1.0)
