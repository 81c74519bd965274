"""Gradient training: the paper's algorithm, behind the same check as every other surrogate."""

import logging
import pickle
import random
import sys

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.families import synthetic
from neumatc_linalg import GradientTraining, ParametricFamily
from tests.contract import assert_exact, assert_served, fields, measure, required, trained, verify
from tests.families import (
    Recorded,
    between,
    definite,
    direction,
    gaussian,
    grid,
    laplacian,
    perturbed,
    smooth,
    stack,
    with_spectrum,
)

torch = pytest.importorskip("torch")

N, TOL = 16, 0.02
MAIN = ["inv", "svd", "qr", "cholesky", "expm", "solve"]
LEARNED = [*MAIN, "eigh", "pinv", "slogdet"]
OPTIONS = {"tol": TOL, "training": "gradient"}


def options(tol=TOL, **settings):
    return {"tol": tol, "training": GradientTraining(**settings)}


def learn_and_verify(matrix, op, chosen=OPTIONS, **arguments):
    """Train, and assert that the network answers unseen points within the tolerance."""
    family = trained(matrix, op, options=chosen, **arguments)
    result = verify(family, op, between(), matrix, tol=chosen["tol"], **arguments)
    assert_served(family)
    assert "network" in family.last_report.reason
    assert family.last_report.exact_solves == family.last_report.exact.sum()
    return result


def suited(op, dtype=float):
    """Return a family that suits an operation, and is Hermitian only if it must be."""
    if op == "slogdet":  # it learns an elimination without row exchanges
        base = definite(N, dtype)
        return lambda p: base(p) * np.linspace(1, 2, N, dtype=dtype)
    return smooth(N, dtype=dtype, hermitian=op in ("cholesky", "eigh"))


def reviews(caplog):
    """Return the step, collocation count and typical residual of each logged review."""
    return np.array([r.args[1:4] for r in caplog.records if "collocation" in r.msg])


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.DEBUG, "neumatc_linalg")
    return caplog


# Operations and families


@pytest.mark.parametrize("dtype", ["float64", "complex128", "float32"])
@pytest.mark.parametrize("op", LEARNED)
def test_network_answers(op, dtype):
    learn_and_verify(suited(op, dtype), op, **required(op, N, dtype))


@pytest.mark.parametrize("shape", [(20, 12), (12, 20)])
@pytest.mark.parametrize(
    ("op", "arguments"),
    [
        ("svd", {}),
        ("svd", {"full_matrices": False}),
        ("svd", {"k": 3}),
        ("qr", {"mode": "complete"}),
        ("qr", {"mode": "r"}),
        ("pinv", {}),
    ],
)
def test_rectangular(op, arguments, shape):
    matrix = smooth(*shape, dtype=complex)
    # QR is checked against R, so the leading columns of a wide matrix must be well conditioned.
    shift = 9 * np.eye(*shape) * (op == "qr" and shape[0] < shape[1])
    learn_and_verify(lambda p: matrix(p) + shift, op, **arguments)


def test_upper_cholesky_reads_one_triangle():
    base = definite(N, complex)
    learn_and_verify(lambda p: np.triu(base(p)), "cholesky", upper=True)


def test_matrices_smaller_than_the_random_projection():
    learn_and_verify(smooth(3), "svd")


def test_crossing_values():
    matrix = with_spectrum(lambda p: np.r_[5 + p, 6 - p, np.linspace(3, 1, 46)], rows=48)
    learn_and_verify(matrix, "svd", options(0.5))


def test_constant_family():
    a = definite(N)(0.0)
    learn_and_verify(lambda p: a, "inv")


@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.parametrize("op", ["inv", "svd", "cholesky"])
def test_scale_does_not_matter(op, scale):
    base = definite(N)
    learn_and_verify(lambda p: scale * base(p), op)


@pytest.mark.parametrize(
    "b",
    [gaussian((N, 20)), gaussian(N, complex), lambda p: np.cos(p * np.arange(N) / N)],
    ids=["many columns", "complex", "callable"],
)
def test_right_hand_sides(b):
    learn_and_verify(smooth(N), "solve", b=b)


def test_sparse_solve():
    stiffness, eye = laplacian(300), sp.eye_array(300, format="csc")
    learn_and_verify(lambda p: stiffness + (1 + p) * eye, "solve", options(0.05), b=gaussian(300))


def test_affine_family_over_a_domain():
    base, extra = definite(N)(0.0), direction(N)
    terms = [(lambda p: 1.0, base), (lambda p: np.sin(p) / 2, extra)]
    family = ParametricFamily.affine(terms, (0, 1), **OPTIONS).fit("inv")
    verify(family, "inv", between(), lambda p: base + np.sin(p) / 2 * extra, tol=TOL)
    assert_served(family)


def test_two_parameters():
    base, extra = definite(N), direction(N)

    def matrix(p):
        return base(p[0]) + 0.3 * p[1] * extra

    ps = np.random.default_rng(0).random((600, 2))
    family = ParametricFamily(matrix, n_params=2, **options(0.1))
    verify(family, "inv", ps, matrix, tol=0.1, n_params=2)
    assert_served(family, 0.7)


@pytest.mark.parametrize(("op", "target"), [("inv", 7.2e-4), ("svd", 6.4e-4)])
def test_reaches_the_papers_accuracy(op, target):
    matrix = synthetic(128).matrix
    family = trained(matrix, op, grid(400), {"tol": 0.5, "training": "gradient"})
    ps = between(101)
    result, a = getattr(family, op)(ps), stack(matrix, ps)
    assert_served(family)
    assert measure(op, a, result).max() <= 0.5
    if op == "inv":
        product, expected = a @ result, np.eye(128)[None]
    else:
        product, expected = result.U * result.S[:, None, :] @ result.Vh, a
    squared = ((product - expected) ** 2).sum(axis=(1, 2)) / (expected**2).sum(axis=(1, 2))
    assert squared[~family.last_report.exact].mean() <= target


# The algorithm


@pytest.mark.parametrize("op", LEARNED)
def test_structure_loss_teaches_what_the_samples_miss(op, log):
    """The results stay near a short arc, but run along it too fast for six samples."""
    base = suited(op, complex)
    # Residuals say little about vectors whose values are close, so there the values move instead.
    turn, growth = (0.01, 0.2) if op in ("svd", "eigh") else (0.15, 0)

    def matrix(p):
        return base(turn * np.sin(20 * p)) * (1 + growth * np.sin(20 * p))

    residuals = []
    for weight in (0, 1):
        chosen = options(1e-3, samples=6, steps=200, goal=0, structure_weight=weight)
        trained(matrix, op, options=chosen, **required(op, N))
        residuals.append(reviews(log)[-1, 2])
        log.clear()
    assert residuals[1] < residuals[0] / 3


def test_adaptive_sampling_finds_a_bump_between_the_samples():
    base = smooth(N)

    def matrix(p):
        return base(0.3 * (p + np.exp(-(((p - 0.42) / 0.04) ** 2)) / 2))

    shares = {}
    for count in (0, 10):
        chosen = options(0.05, samples=8, collocation=0, add_count=count, steps=800)
        family = ParametricFamily(matrix, **chosen)
        verify(family, "inv", grid(), matrix, tol=0.05)
        shares[count] = family.last_report.exact[np.abs(grid() - 0.42) < 0.03].mean()
    assert shares[10] < 0.2 < 0.8 < shares[0]


@pytest.mark.parametrize("sampling", ["adaptive", "random"])
def test_schedule(sampling, log):
    chosen = options(steps=70, goal=0, collocation=9, add_every=20, add_count=3, sampling=sampling)
    trained(smooth(N), "inv", options=chosen)
    assert reviews(log)[:4, :2].tolist() == [[20, 9], [40, 12], [60, 15], [70, 18]]


def test_stops_at_the_goal(log):
    trained(smooth(N), "inv", options=OPTIONS)
    assert reviews(log)[-1, 0] < GradientTraining().steps / 2


@pytest.mark.parametrize("activation", ["relu", "tanh", "gelu", "sigmoid"])
def test_activations(activation):
    learn_and_verify(smooth(N), "inv", options(0.1, activation=activation))


def test_shape_settings():
    family = trained(
        smooth(N), "inv", options=options(0.1, depth=1, width=12, latent_dim=3, samples=9)
    )
    assert family.last_report.exact_solves == 9
    assert "d ≤ 3" in family.last_report.reason


# Promises


def test_first_call_trains_and_wastes_no_solve():
    matrix = Recorded(smooth(N))
    family = ParametricFamily(matrix, **OPTIONS)
    verify(family, "inv", grid(), matrix.function, tol=TOL)
    assert family.last_report.exact_solves == family.last_report.exact.sum() == 40
    assert np.isin(matrix.points, grid()).all()


def test_unreachable_tolerance_is_reported_and_not_retried(log):
    matrix = smooth(N)
    family = ParametricFamily(matrix, **options(1e-10, steps=50))
    for ps in (grid(), between()):
        verify(family, "inv", ps, matrix, tol=1e-10)
        assert_exact(family)
        assert "gradient training did not reach tol=1e-10" in family.last_report.reason
    assert len(reviews(log)) == 1


@pytest.mark.parametrize("op", ["inv", "svd"])
def test_divergence_falls_back(op):
    matrix = smooth(N)
    family = ParametricFamily(matrix, **options(steps=30, learning_rate=1e200))
    verify(family, op, grid(), matrix, tol=TOL)
    assert_exact(family)
    assert "did not reach" in family.last_report.reason


def test_too_few_points():
    family = trained(smooth(N), "inv", grid(5), OPTIONS)
    assert "more distinct points" in family.last_report.reason


def test_too_little_memory():
    matrix = smooth(N)
    family = ParametricFamily(matrix, max_memory=20_000, **OPTIONS)
    verify(family, "inv", grid(), matrix, tol=TOL)
    assert_exact(family)
    assert "max_memory" in family.last_report.reason


def test_bump_that_training_never_saw_falls_back():
    spot = between()[77]
    matrix = perturbed(lambda p: 0.5 * (p == spot), N)
    family = trained(matrix, "inv", options=OPTIONS)
    verify(family, "inv", between(), matrix, tol=TOL)
    assert family.last_report.exact[77]
    assert_served(family)


def test_points_without_an_answer_do_not_spoil_training():
    base, bad = smooth(N), np.abs(grid() - 0.5) < 0.02

    def matrix(p):
        return base(p) * (np.nan if abs(p - 0.5) < 0.02 else 1)

    family = ParametricFamily(matrix, on_error="nan", **OPTIONS)
    x = family.inv(grid())
    assert np.array_equal(family.last_report.failed, bad)
    assert measure("inv", stack(base, grid()[~bad]), x[~bad]).max() <= TOL
    assert_served(family, 0.7)


def test_repeatable_and_leaves_global_state_alone():
    def states():
        generators = random.getstate(), np.random.get_state()  # noqa: NPY002
        return pickle.dumps(generators), torch.get_rng_state().tolist(), torch.is_grad_enabled()

    before = states()
    first, again, other = (
        ParametricFamily(smooth(N), seed=seed, **OPTIONS).inv(grid()) for seed in (1, 1, 2)
    )
    assert states() == before
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_callers_torch_mode_changes_nothing(mode):
    expected = ParametricFamily(smooth(N), **OPTIONS).svd(grid())
    with mode():
        result = ParametricFamily(smooth(N), **OPTIONS).svd(grid())
    assert all(map(np.array_equal, result, expected))


@pytest.mark.parametrize("device", ["cpu", "cuda"])
@pytest.mark.parametrize("op", MAIN)
def test_torch_family_stays_on_its_device(op, device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("torch finds no CUDA device")
    matrix, arguments = definite(N, complex), required(op, N)
    family = trained(
        lambda p: torch.asarray(matrix(p), device=device), op, None, OPTIONS, **arguments
    )
    result = getattr(family, op)(between(), **arguments)
    assert_served(family, 0.5)
    assert {part.device.type for part in fields(result)} == {device}
    parts = [part.cpu().numpy(force=True) for part in fields(result)]
    host = type(result)(*parts) if isinstance(result, tuple) else parts[0]
    assert measure(op, stack(matrix, between()), host, **arguments).max() <= TOL


def test_cached_network_answers_without_training(tmp_path):
    matrix, chosen = smooth(N), OPTIONS | {"cache": tmp_path}
    trained(matrix, "inv", options=chosen)
    family = ParametricFamily(matrix, **chosen)
    verify(family, "inv", between(), matrix, tol=TOL)
    assert family.last_report.exact_solves == 0


# Settings


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("depth", 0, ValueError),
        ("width", 2.0, TypeError),
        ("steps", True, TypeError),
        ("steps", None, TypeError),
        ("latent_dim", 1, ValueError),
        ("collocation", -1, ValueError),
        ("frequency", 0, ValueError),
        ("goal", -1, ValueError),
        ("learning_rate", np.nan, ValueError),
        ("structure_weight", np.inf, ValueError),
        ("structure_weight", "1", TypeError),
        ("sampling", "greedy", ValueError),
        ("activation", np.sin, ValueError),
    ],
)
def test_bad_setting_is_named(name, value, error):
    with pytest.raises(error, match=f"^{name} must be"):
        GradientTraining(**{name: value})


def test_missing_torch_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match=r'pip install "neumatc-linalg\[torch\]"'):
        ParametricFamily(smooth(N), training="gradient")
