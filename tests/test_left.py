"""`solve(..., left=)`, and Galerkin projection for a few outputs."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from tests.contract import assert_served
from tests.families import affine_sum, between, gaussian, grid, membrane, smooth, stack

N = 12
ROOM = [
    (lambda w: 1 + 0.01j, membrane(24)),
    (lambda w: 1j * w, sp.diags_array(0.1 * (np.arange(576) < 24))),
    (lambda w: -w * w, sp.eye_array(576)),
]


def close(ours, true):
    assert (ours.shape, ours.dtype) == (true.shape, true.dtype)
    np.testing.assert_allclose(ours, true, rtol=1e-3)


@pytest.mark.parametrize("left", [(N,), (3, N), (7, N), (0, N)])
@pytest.mark.parametrize("b", [(N,), (N, 2), (N, 9)])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("basis", ["chebyshev", "projection"])
def test_shapes_and_dtypes_are_those_of_the_product(left, b, dtype, basis):
    matrix, left, b = smooth(N), gaussian(left, dtype, 1), gaussian(b, seed=2)
    family = ParametricFamily(matrix, method="surrogate", basis=basis)
    family.fit("solve", grid(), b=b, left=left)
    for ps in 0.3, between(41).reshape(4, 10):
        x = np.linalg.solve(stack(matrix, ps), b)
        close(family.solve(ps, b, left=left), x @ left.T if b.ndim == 1 else left @ x)
    if left.size:
        assert_served(family, 0.8, by="galerkin" if basis == "projection" else "surrogate")


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("sources", [1, 20])
def test_a_few_outputs_of_a_sparse_system(declared, sources):
    b, left = np.eye(576)[:, 30 : 30 + 25 * sources : 25], sp.eye_array(576, format="csr")[[7, 300]]
    make = ParametricFamily.affine if declared else ParametricFamily
    family = make(ROOM if declared else affine_sum(ROOM), method="galerkin")
    ws = np.linspace(0.1, 0.6, 600)
    y = family.solve(ws, b, left=left)
    assert_served(family, by="galerkin")
    close(y[::20], left.toarray() @ np.linalg.solve(stack(affine_sum(ROOM), ws[::20]), b))


def test_b_as_a_function_and_for_each_point():
    matrix, left, ps = smooth(N), gaussian((2, N)), between()

    def b(p):
        return np.cos(p * np.arange(N))

    true = left @ np.linalg.solve(stack(matrix, ps), stack(b, ps)[..., None])
    for basis in "chebyshev", "projection":
        family = ParametricFamily(matrix, method="surrogate", basis=basis)
        close(family.fit("solve", grid(), b=b, left=left).solve(ps, b, left=left), true[..., 0])
        assert family.last_report.exact.mean() < 0.2
    close(family.solve(ps, stack(b, ps)[..., None], left=left), true)


@pytest.mark.parametrize("shape", ["circle", "grid"])
def test_projection_takes_complex_points_off_a_line(shape):
    a, d, b = gaussian((150, 150)) / 40, np.diag(np.linspace(0, 0.1, 150)), gaussian(150)
    circle, side = np.exp(2j * np.pi * grid(400)), np.linspace(1, 2, 20)
    zs = circle if shape == "circle" else np.add.outer(side, 1j * side)

    def matrix(z):
        return z * np.eye(150) - a + np.exp(-z) * d

    family = ParametricFamily(matrix, basis="projection")
    x = family.fit("solve", zs, b=b).solve(zs * 1.001, b)
    assert_served(family, by="galerkin")
    assert np.abs(x - np.linalg.solve(stack(matrix, zs * 1.001), b)).max() < 1e-5


def test_memory_follows_the_result():
    family, peaks = ParametricFamily.affine(ROOM), []
    for count in 3000, 30_000:
        tracemalloc.start()
        family.solve(np.linspace(0.1, 0.2, count), np.ones(576), left=np.ones(576))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 27_000 * 576 * 16 / 10


def test_out_failures_and_dask():
    left, b, out = gaussian((2, 3)), np.ones(3), np.empty((3, 2))
    family = ParametricFamily(lambda p: p * np.eye(3), on_error="nan")
    assert family.solve([1.0, 0.0, 2.0], b, left=left, out=out) is out
    np.testing.assert_allclose(out, [left @ b, [np.nan] * 2, left @ b / 2])
    ps = 1 + grid(300)
    close(family.solve(da.from_array(ps, 100), b, left=left).compute(), left @ b / ps[:, None])


@pytest.mark.parametrize("moving", ["p", "b", "left"])
def test_gradients(moving):
    torch = pytest.importorskip("torch")
    m = torch.tensor(smooth(4)(0))
    values = {"p": grid(3), "b": gaussian(4), "left": gaussian((2, 4))}
    given = {name: torch.tensor(value) for name, value in values.items()}

    def outputs(x):
        own = given | {moving: x}
        family = ParametricFamily(lambda p: m + p * torch.eye(4).double())
        return family.solve(own["p"], own["b"], left=own["left"])

    assert torch.autograd.gradcheck(outputs, given[moving].requires_grad_())


def test_results_follow_a_tensor_left():
    torch = pytest.importorskip("torch")
    y = ParametricFamily(smooth(4)).solve(grid(3), np.ones(4), left=torch.ones(4))
    assert isinstance(y, torch.Tensor) and y.dtype == torch.float64


@pytest.mark.parametrize(
    "left",
    [1.0, "text", np.ones(5), np.ones((2, 2, N)), [[1], [1, 2]], np.full(N, np.nan)],
    ids=repr,
)
def test_bad_left_is_named(left):
    with pytest.raises((TypeError, ValueError), match="left"):
        ParametricFamily(smooth(N)).solve(0.5, np.ones(N), left=left)
