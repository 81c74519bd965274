"""The contract, on every array library."""

import pickle

import array_api_strict
import numpy as np
import pytest
import torch

from neumatc_linalg import ParametricFamily
from neumatc_linalg._arrays import HOST, backend_of
from tests.backends import cupy_stand_in
from tests.contract import (
    ONE_ARRAY,
    OPERATIONS,
    assert_exact,
    assert_served,
    measure,
    required,
    trained,
)
from tests.families import (
    affine_sum,
    between,
    definite,
    direction,
    gaussian,
    grid,
    perturbed,
    smooth,
    stack,
)

N = 48
each_kind = pytest.mark.parametrize("kind", [float, complex])
each_operation = pytest.mark.parametrize("op", OPERATIONS)
MODES = [
    ("svd", {"full_matrices": False}),
    ("svd", {"hermitian": True}),
    ("svd", {"k": 2}),
    ("qr", {"mode": "r"}),
    ("qr", {"mode": "complete"}),
    ("cholesky", {"upper": True}),
    ("eigh", {"UPLO": "U"}),
    ("eigh", {"k": 2}),
    ("pinv", {"hermitian": True}),
]
REQUESTS = pytest.mark.parametrize(("op", "mode"), [(op, {}) for op in OPERATIONS] + MODES, ids=str)


@each_kind
@REQUESTS
def test_exact_path(library, op, mode, kind):
    dtype = library.dtype(kind)
    matrix, ps = definite(5, dtype), grid(6).reshape(2, 3)
    family = ParametricFamily(library.family(matrix))
    library.verify(family, op, ps, matrix, **mode, **required(op, 5, dtype))
    assert_exact(family)


@each_kind
@REQUESTS
def test_surrogate_path(library, op, mode, kind):
    dtype = library.dtype(kind)
    matrix, arguments = definite(N, dtype), mode | required(op, N, dtype)
    family = trained(library.family(matrix), op, **arguments)
    library.verify(family, op, between(100), matrix, **arguments)
    if library.double or op not in ("svd", "svdvals", "eigh", "eigvalsh", "pinv"):
        assert_served(family, 0.5)


@pytest.mark.parametrize("shape", [(40, 12), (12, 40)])
@pytest.mark.parametrize(("op", "mode"), [("svd", {}), ("pinv", {}), *MODES[3:5]], ids=str)
def test_rectangular(library, op, mode, shape):
    matrix = smooth(*shape, dtype=library.dtype(float))
    family = trained(library.family(matrix), op, **mode)
    library.verify(family, op, between(100), matrix, **mode)


@each_operation
def test_bump_and_unsorted_points(library, op):
    dtype, ps = library.dtype(float), np.random.default_rng(0).permutation(between(100))
    bumpy = perturbed(lambda p: 0.3 * (p == ps[40]), N)
    matrix, arguments = lambda p: bumpy(p).astype(dtype), required(op, N, dtype)
    family = trained(library.family(matrix), op, **arguments)
    library.verify(family, op, ps, matrix, **arguments)
    assert family.last_report.exact[40]


@pytest.mark.parametrize("op", ["inv", "solve", "cholesky"])
def test_singular_point_is_never_silent(library, op):
    dtype = library.dtype(float)
    matrix, arguments = lambda p: np.diag([p, 1]).astype(dtype), required(op, 2, dtype)
    with pytest.raises(np.linalg.LinAlgError, match=r"index 1, p = 0\.0"):
        getattr(ParametricFamily(library.family(matrix)), op)([1.0, 0.0, 2.0], **arguments)
    family = ParametricFamily(library.family(matrix), on_error="nan")
    result = library.fetch(getattr(family, op)([1.0, 0.0, 2.0], **arguments))
    assert np.isnan(result[1]).all() and np.isfinite(result[::2]).all()


@each_operation
def test_infinite_entry_is_never_silent(library, op):
    dtype = library.dtype(float)
    family = ParametricFamily(
        library.family(lambda p: np.diag([np.inf if p else 1, 1]).astype(dtype))
    )
    with pytest.raises(np.linalg.LinAlgError, match="index 1"):
        getattr(family, op)([0.0, 1.0], **required(op, 2, dtype))


def test_stiff_exponentials(library):
    dtype = library.dtype(float)
    generator = -definite(N)(0.0) * 30
    matrix = lambda t: (t * generator).astype(dtype)  # noqa: E731
    family = ParametricFamily(library.family(matrix), method="surrogate")
    library.verify(family, "expm", grid(300) / 2, matrix)


def test_raw_qr_and_the_matrices(library):
    matrix = smooth(5, 3, library.dtype(float))
    family, a = ParametricFamily(library.family(matrix)), stack(matrix, grid(3))
    np.testing.assert_array_equal(library.fetch(family(grid(3))), a)
    raw = library.fetch(family.qr(grid(3), "raw"))
    for ours, theirs in zip(raw, np.linalg.qr(a, "raw"), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


@each_operation
def test_like_moves_a_numpy_family(library, op):
    dtype = library.dtype(float)
    matrix, arguments = definite(N, dtype), required(op, N, dtype)
    family = trained(matrix, op, options={"like": library.put(np.zeros(0, dtype))}, **arguments)
    library.verify(family, op, between(100), matrix, **arguments)


def test_points_and_b_on_the_device(library):
    dtype = library.dtype(float)
    matrix, seen, ps = definite(N, dtype), set(), grid(300).astype(dtype)
    b = gaussian((300, N, 2), dtype)

    def on_device(p):
        seen.add(type(p))
        return library.put(matrix(float(library.get(p))))

    family = ParametricFamily(on_device, method="surrogate").fit("inv", library.put(ps))
    x = library.fetch(family.solve(library.put(ps), library.put(b)))
    assert measure("solve", stack(matrix, ps), x, b=b).max() <= (1e-6 if library.double else 1e-3)
    assert seen == {type(library.put(ps)[0])}


def test_affine_terms_and_tables(library):
    dtype = library.dtype(float)
    terms = [
        (lambda p: 1.0, definite(N, dtype)(0.0)),
        (lambda p: float(p) / 2, direction(N, dtype)),
    ]
    on_device = [(f, library.put(m)) for f, m in terms]
    table = library.put(stack(affine_sum(terms), grid(3)))
    for family in (
        ParametricFamily.affine(on_device, method="surrogate"),
        ParametricFamily.from_samples(grid(3), table, method="surrogate"),
    ):
        library.verify(family.fit("inv", grid()), "inv", between(), affine_sum(terms))
        assert_served(family)


@pytest.mark.parametrize("op", ONE_ARRAY)
def test_out(library, op):
    dtype = library.dtype(float)
    arguments = required(op, N, dtype)
    family = trained(library.family(definite(N, dtype)), op, **arguments)
    expected = library.fetch(getattr(family, op)(between(50), **arguments))
    out = library.put(np.zeros_like(expected))
    assert getattr(family, op)(between(50), **arguments, out=out) is out
    np.testing.assert_allclose(library.get(out), expected, atol=1e-3)


def test_vectors_do_not_flip(library):
    matrix = smooth(6, dtype=library.dtype(complex))
    vh = library.verify(ParametricFamily(library.family(matrix)), "svd", grid(50), matrix).Vh
    assert (np.vecdot(vh[1:], vh[:-1]).real > 0.9).all()


@each_operation
def test_transfers_grow_with_chunks_not_points(library, op, monkeypatch):
    backend, dtype = backend_of(library.put(np.zeros(1, "f"))), library.dtype(float)
    if backend is HOST or not library.double:
        pytest.skip("counted on devices with float64")
    monkeypatch.setattr(backend, "block_bytes", 64 << 20)  # as on a GPU
    arguments, sizes, fetch = required(op, N, dtype), [], backend.to_host
    family = trained(library.family(definite(N, dtype)), op, **arguments)
    monkeypatch.setattr(backend, "to_host", lambda x: sizes.append(np.prod(x.shape)) or fetch(x))
    counts = []
    for count in 100, 1000:
        sizes.clear()
        getattr(family, op)(between(count), **arguments)
        counts.append(len(sizes))
        assert sum(sizes) <= 4 * N * count  # vectors at most, never matrices
    assert 0 < counts[1] <= counts[0] + 10 < 40


def test_two_libraries_or_devices_are_both_named():
    family = ParametricFamily(lambda p: torch.eye(2))
    with pytest.raises(TypeError, match=r"torch on cpu.*array_api_strict"):
        family.solve([0.0], array_api_strict.ones(2))
    first, second = (array_api_strict.Device(f"device{i}") for i in (1, 2))
    family = ParametricFamily(lambda p: array_api_strict.eye(2, device=first))
    with pytest.raises(TypeError, match=r"device1.*device2"):
        family.solve([0.0], array_api_strict.ones(2, device=second))


@pytest.mark.parametrize("library", ["cupy-stand-in"], indirect=True)
@pytest.mark.parametrize("op", ["inv", "solve", "qr", "expm"])
def test_tf32_does_not_reach_the_check(library, op, monkeypatch):
    monkeypatch.setattr(cupy_stand_in.STATE, "compute_type", cupy_stand_in.TF32)
    a = library.put(gaussian((N, N), "f"))
    assert np.abs((a @ a).get() - a.get() @ a.get()).max() > 1e-3
    matrix, arguments = definite(N, "f"), required(op, N, "f")
    family = trained(library.family(matrix), op, **arguments)
    library.verify(family, op, between(), matrix, **arguments)
    assert_served(family)


@pytest.mark.parametrize("library", ["cupy-stand-in"], indirect=True)
def test_arrays_of_another_gpu_than_the_current_one(library):
    with cupy_stand_in.Device(1):
        a = library.put(np.eye(2))
    with pytest.raises(ValueError, match=r"cuda:1.*cuda:0"):
        ParametricFamily(lambda p: a).inv([0.0, 1.0])


@pytest.mark.parametrize("library", ["torch"], indirect=True)
def test_torchs_reduced_precision_does_not_reach_the_check(library):
    matrix = definite(N, "f")
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            family = trained(library.family(matrix), "inv")
            library.verify(family, "inv", between(), matrix)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_served(family)


def _tensor(p):
    return torch.from_numpy(definite(N)(p))


@pytest.mark.parametrize("library", ["torch"], indirect=True)
def test_a_torch_family_pickles(library):
    family = pickle.loads(pickle.dumps(trained(_tensor, "inv")))
    library.verify(family, "inv", between(), definite(N))
    assert family.last_report.exact_solves == 0


@pytest.mark.parametrize("library", ["cupy", "cupy-stand-in"], indirect=True)
def test_a_family_with_cupy_results_pickles(library):
    options = {"like": library.put(np.zeros(1)), "method": "surrogate"}
    family = ParametricFamily.polynomial([definite(N)(0), direction(N) / 4], **options)
    family = pickle.loads(pickle.dumps(family.fit("inv", grid())))
    library.verify(family, "inv", between(), lambda p: definite(N)(0) + p * direction(N) / 4)
    assert family.last_report.exact_solves == 0
