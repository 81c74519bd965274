"""Settings and fixtures for the whole suite."""

import pytest

pytest.register_assert_rewrite("tests.contract", "tests.residuals")


@pytest.fixture
def dear_determinants(monkeypatch):
    """Overprice the exact `slogdet`, so that its surrogate serves even small matrices."""
    monkeypatch.setattr("neumatc_linalg._operations.slogdet.LogDeterminant.relative_cost", 3.0)


@pytest.fixture(autouse=True)
def lapack_prices(request, monkeypatch):
    """Price kernels as LAPACK and checks as cheap, so that small matrices exercise every method.

    The kernels still do the factoring. Their own tests, and those of prices, see the true ones.
    """
    if "kernels" not in request.path.parts[-2:] and request.path.name != "test_prices.py":
        monkeypatch.setattr("neumatc_linalg._core.costs.COLD_CHECK", 1.0)
        monkeypatch.setattr("neumatc_linalg._operations.cholesky.Cholesky.relative_cost", 0.42)
        monkeypatch.setattr("neumatc_linalg._arrays.host.HostSolvers.share", lambda *_: 1.0)
