"""With the true prices, no method is chosen where checking it costs more than factoring."""

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from tests.contract import assert_exact, assert_served, verify
from tests.families import definite, direction, gaussian, grid


@pytest.mark.parametrize(
    ("op", "n", "arguments"),
    [("cholesky", 40, {}), ("cholesky", 120, {}), ("qr", 40, {}), ("eigvalsh", 120, {"k": 4})],
    ids=str,
)
def test_a_dear_check_is_not_chosen(op, n, arguments):
    family = ParametricFamily(definite(n))
    getattr(family, op)(grid(400), **arguments)
    assert_exact(family)


@pytest.mark.parametrize("op", ["inv", "qr", "pinv"])
def test_a_cheap_check_is(op):
    matrix = definite(120)
    family = ParametricFamily(matrix)
    verify(family, op, grid(300), matrix)
    assert_served(family, 0.8)


def test_matching_every_entry_without_the_kernel_counts_against_a_pencil(monkeypatch):
    monkeypatch.setattr("neumatc_linalg._arrays.kernels.CAN_MATCH", False)
    base, moving = 3 * np.eye(120), direction(120)
    for extra, by in (moving, "exact"), (np.diag(moving[0]), "pencil"):
        family = ParametricFamily(lambda p, extra=extra: base + moving + p * extra)
        family.slogdet(grid(600))
        assert_served(family, 0.9, by)


def test_nothing_is_sampled_of_a_series_that_oscillates_too_fast():
    family = ParametricFamily.fourier([0, 40, 90], gaussian((3, 100, 100)))
    family.inv(grid(500))
    assert_exact(family)
    assert "oscillates" in family.last_report.reason


def test_a_known_cost_goes_before_a_guess():
    """With a resonance for each mode, a projection would grow to the whole space."""
    turns = np.exp(1j * np.linspace(0.01, 3.1, 150))
    basis = np.eye(150) + gaussian((150, 150)) / 50
    a, b = basis * (0.999 * turns) @ np.linalg.inv(basis), gaussian(150)
    family = ParametricFamily(lambda z: z * np.eye(150) - a)
    verify(family, "solve", np.exp(3j * grid(1000)), lambda z: z * np.eye(150) - a, b=b)
    assert_served(family, 0.9, "pencil")
    assert family.last_report.exact_solves < 20
