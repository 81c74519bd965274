"""Settings and fixtures for the whole suite."""

import pytest

pytest.register_assert_rewrite("tests.contract", "tests.residuals")


@pytest.fixture
def dear_determinants(monkeypatch):
    """Overprice the exact `slogdet`, so that its surrogate serves even small matrices."""
    monkeypatch.setattr("neumatc_linalg._operations.slogdet.LogDeterminant.relative_cost", 3.0)
