"""Families made to fool a surrogate. The tolerance must hold at every point all the same."""

import numpy as np
import pytest

from neumatc_linalg import ParametricFamily
from tests.contract import OPERATIONS, assert_served, fields, required, trained, verify
from tests.families import (
    between,
    definite,
    direction,
    grid,
    noise,
    perturbed,
    smooth,
    stack,
    unitary,
    with_spectrum,
)

N = 40
each_operation = pytest.mark.parametrize("op", OPERATIONS)
PROFILES = {
    "kink": lambda p: 0.3 * abs(p - 0.4137),
    "jump": lambda p: 0.2 * (p > 0.4137),
    "cusp": lambda p: 0.1 * abs(p - 0.4137) ** 0.5,
}


@each_operation
@pytest.mark.parametrize("profile", PROFILES)
def test_rough_point(op, profile):
    matrix, arguments = perturbed(PROFILES[profile], N), required(op, N)
    family = trained(matrix, op, grid(400), **arguments)
    verify(family, op, between(400), matrix, **arguments)
    assert_served(family, 0.2 if profile == "cusp" else 0.5)


@each_operation
@pytest.mark.parametrize("height", [0.3, 1e-4])
def test_bump_between_training_points(op, height):
    centre = between()[77]
    matrix = perturbed(lambda p: height * np.exp(-(((p - centre) / 1e-4) ** 2)), N)
    family = trained(matrix, op, **required(op, N))
    verify(family, op, between(), matrix, **required(op, N))
    assert_served(family, 0.8)


@each_operation
@pytest.mark.parametrize("entry", [(0, 0), (N - 1, 3)], ids=["diagonal", "corner"])
def test_errors_around_the_tolerance_in_one_entry(op, entry):
    """An error of rank one is the hardest for random probes to see."""
    base, ps = definite(N), between()
    sizes = dict(zip(ps[::5], np.geomspace(1e-7, 1e-3, 40), strict=True))

    def matrix(p):
        a = base(p)
        a[entry] += sizes.get(p, 0)
        return a

    family = trained(matrix, op, **required(op, N))
    verify(family, op, ps, matrix, **required(op, N))
    assert_served(family, 0.2)


@each_operation
@pytest.mark.parametrize("change", [0.3, 1e-4])
def test_family_changes_after_training(op, change):
    state = {"offset": 0.0}
    matrix, arguments = perturbed(lambda p: state["offset"], N), required(op, N)
    family = trained(matrix, op, **arguments)
    state["offset"] = change
    verify(family, op, grid(), matrix, **arguments)  # the very points that were samples
    family.fit(op, grid(), **arguments)
    verify(family, op, between(), matrix, **arguments)
    assert_served(family)


@pytest.mark.parametrize("op", ["inv", "solve", "svd", "expm", "slogdet"])
@pytest.mark.parametrize(
    "later",
    [smooth(N, dtype=complex), smooth(N, dtype="float32"), smooth(N + 1)],
    ids=["complex", "single", "larger"],
)
def test_dtype_or_shape_changes_after_training(op, later):
    current = [smooth(N)]
    family = trained(lambda p: current[0](p), op, **required(op, N))
    current[0] = later
    a = later(0.0)
    verify(family, op, grid(), later, **required(op, len(a), a.dtype))


@pytest.mark.parametrize("op", ["inv", "solve", "pinv", "slogdet", "qr", "svd", "eigh"])
def test_singular_point_between_the_points(op):
    matrix = with_spectrum(lambda p: np.r_[p - 0.50123, np.linspace(1, 2, N - 1)])
    family = trained(matrix, op, grid(400), **required(op, N))
    verify(family, op, between(400), matrix, **required(op, N))
    assert_served(family, 0.4)


@pytest.mark.parametrize("op", ["inv", "solve"])
def test_nearly_singular_point_gets_the_exact_solvers_answer(op):
    ps, arguments = between(), required(op, N)
    matrix = with_spectrum(lambda p: np.r_[p - ps[90] + 1e-14, np.linspace(1, 2, N - 1)])
    family = trained(matrix, op, **arguments)
    result = getattr(family, op)(ps, **arguments)
    assert family.last_report.exact[90]
    assert np.abs(result[90]).max() > 1e10


@pytest.mark.parametrize("scale", [1e-200, 1e-30, 1e30, 1e200])
@pytest.mark.parametrize("op", [op for op in OPERATIONS if op != "expm"])
def test_huge_and_tiny_scales(op, scale):
    base, state = definite(N), {"broken": None}
    extra = 1e-3 * direction(N)

    def matrix(p):
        return scale * (base(p) + extra * (p == state["broken"]))

    family = trained(matrix, op, **required(op, N))
    state["broken"] = between(121)[50]  # the check must still see, at this scale
    verify(family, op, between(121), matrix, **required(op, N))
    assert_served(family, 0.8)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
@pytest.mark.parametrize("op", ["inv", "solve", "svd", "qr", "cholesky", "eigh"])
def test_scales_whose_squares_leave_single_precision(op, scale):
    base, arguments = definite(N, "float32"), required(op, N, "float32")

    def matrix(p):
        return np.float32(scale) * base(p)

    family = trained(matrix, op, **arguments)
    verify(family, op, between(121), matrix, **arguments)
    assert_served(family, 0.8)


@pytest.mark.parametrize("op", ["inv", "solve", "svd", "qr", "cholesky", "eigh", "slogdet"])
def test_scale_that_varies_over_the_sweep(op):
    base = definite(N)

    def matrix(p):
        return 10.0 ** (24 * p - 12) * base(p)

    verify(trained(matrix, op, **required(op, N)), op, between(), matrix, **required(op, N))


@pytest.mark.parametrize("op", ["inv", "solve", "svd", "qr", "cholesky", "slogdet"])
def test_badly_scaled_rows_and_columns(op):
    base, weights = definite(N), np.geomspace(1e-3, 1e3, N)

    def matrix(p):
        return weights[:, None] * base(p) * weights

    verify(trained(matrix, op, **required(op, N)), op, between(), matrix, **required(op, N))


@pytest.mark.parametrize(("start", "width"), [(1e9, 1.0), (0, 1e-200), (-1e200, 2e200), (-7, 3)])
def test_huge_tiny_and_distant_points(start, width):
    base = smooth(N)

    def matrix(p):
        return base((p - start) / width)

    family = trained(matrix, "inv", start + width * grid())
    verify(family, "inv", start + width * between(), matrix)
    assert_served(family)


@each_operation
@pytest.mark.parametrize("state", ["fresh", "trained while real", "trained on both"])
def test_real_then_complex_loses_no_imaginary_part(op, state):
    base, extra, arguments = definite(N), direction(N, complex), required(op, N)

    def matrix(p):
        return base(p) if p < 0.7 else base(p) + 0.2 * (p - 0.7) * extra

    family = ParametricFamily(matrix)
    if state != "fresh":
        family.fit(op, grid() * (0.69 if state == "trained while real" else 1), **arguments)
    verify(family, op, between(), matrix, **arguments)


def test_one_complex_point_in_a_served_sweep():
    base, ps = smooth(N), between()

    def matrix(p):
        return base(p) * (1j if p == ps[150] else 1)

    verify(trained(matrix, "inv"), "inv", ps, matrix)


def test_single_then_double_is_answered_in_double():
    base = smooth(N)

    def matrix(p):
        return base(p).astype("float32" if p < 0.8 else "float64")

    verify(trained(matrix, "inv", 0.7 * grid()), "inv", between(), matrix, tol=1e-6)


@each_operation
@pytest.mark.parametrize("n", [3, N])
def test_reused_buffer(op, n):
    matrix, buffer, arguments = definite(n), np.empty((n, n)), required(op, n)

    def reusing(p):
        buffer[...] = matrix(p)
        return buffer

    family = trained(reusing, op, **arguments)
    result = verify(family, op, between(121), matrix, **arguments)
    assert not any(np.shares_memory(part, buffer) for part in fields(result))
    if n == N:
        assert_served(family)


def test_reused_buffer_in_the_stack_of_matrices():
    buffer = np.empty((2, 2))

    def reusing(p):
        buffer[...] = p
        return buffer

    family = ParametricFamily(reusing)
    first, several = family(1.0), family([2.0, 3.0])
    assert (first == 1).all() and several[:, 0, 0].tolist() == [2, 3]


@pytest.mark.parametrize("forced", [False, True])
@pytest.mark.parametrize("op", ["inv", "solve", "svd", "cholesky", "expm"])
def test_pure_noise(op, forced):
    matrix, arguments = noise(N), required(op, N)
    family = trained(matrix, op, **arguments) if forced else ParametricFamily(matrix)
    verify(family, op, between(), matrix, **arguments)
    assert family.last_report.exact_solves <= 1.1 * len(between())
    assert family.last_report.reason


def test_oscillation_that_aliases_with_the_training_grid():
    matrix = perturbed(lambda p: 0.1 * np.sin(199 * np.pi * p), N)
    verify(trained(matrix, "inv"), "inv", between(), matrix)


@each_operation
def test_constant_family(op):
    constant = definite(N)(0.0)
    family = trained(lambda p: constant, op, options={"method": "surrogate"}, **required(op, N))
    verify(family, op, between(121), lambda p: constant, **required(op, N))
    assert_served(family)


@pytest.mark.parametrize("op", ["svd", "qr", "expm", "eigh", "pinv", "slogdet"])
def test_family_that_passes_through_the_zero_matrix(op):
    base = definite(N)

    def matrix(p):
        return (p - 0.5) * base(p)

    verify(trained(matrix, op), op, grid(201), matrix)


def test_cholesky_notices_that_definiteness_was_lost():
    """The negative eigenvalue is too small to show in a residual relative to ‖A‖."""
    ps, q = between(), unitary(N)

    def matrix(p):
        return q * np.r_[-1e-7 if p == ps[60] else 1e-7, np.linspace(1, 2, N - 1) + p] @ q.T

    family = trained(matrix, "cholesky")
    with pytest.raises(np.linalg.LinAlgError, match="index 60"):
        family.cholesky(ps)


@pytest.mark.parametrize("op", ["inv", "solve", "svd", "expm"])
def test_unreachable_tolerance_is_answered_exactly_and_explained(op):
    matrix, arguments = smooth(64), required(op, 64)
    family = ParametricFamily(matrix, tol=1e-17)
    family.fit(op, grid(), **arguments)
    assert family.last_report.exact_solves <= 100
    verify(family, op, between(), matrix, tol=1e-11, **arguments)
    assert family.last_report.exact.all()
    assert "tol" in family.last_report.reason


def test_ill_conditioning_beyond_the_tolerance_gives_numpys_answer():
    matrix = with_spectrum(lambda p: np.geomspace(1e-13, 1 + p, 64))
    family, b = ParametricFamily(matrix), np.ones(64)
    x = family.fit("solve", grid(), b=b).solve(between(), b)
    assert family.last_report.exact.all()
    np.testing.assert_allclose(x, np.linalg.solve(stack(matrix, between()), b), rtol=1e-6)
