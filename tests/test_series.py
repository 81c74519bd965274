"""`polynomial` and `fourier` give the matrices of their formulas, wherever `affine` would."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from tests.contract import assert_served, verify
from tests.families import gaussian, grid

RNG = np.random.default_rng(0)
TERMS = RNG.standard_normal((27, 4, 4))
TERMS[0] += 40 * np.eye(4)
DELAYS = RNG.uniform(-3, 0, 27)
LATTICE = np.array(list(np.ndindex(3, 3, 3))) - 1


def waves(shifts, matrices, ps):
    turns = ps @ shifts.T if shifts.ndim == 2 else np.multiply.outer(ps, shifts)
    return np.tensordot(np.exp(2j * np.pi * turns), matrices, 1)


def powers(matrices, ps):
    return sum(np.multiply.outer((1.0 * ps) ** j, m) for j, m in enumerate(matrices))


def assert_same(ours, expected):
    assert (ours.shape, ours.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-13 * np.abs(expected).max())


POINTS = {
    "real": np.linspace(-1, 1, 40).reshape(5, 8),
    "complex": np.linspace(0, 1, 30) * (1 + 0.1j),
    "integer": np.arange(-9, 9),
    "one": np.float64(0.3),
}


@pytest.mark.parametrize("kind", POINTS)
@pytest.mark.parametrize("dtype", ["float64", "float32", "complex64", "int64"])
def test_matrices_have_the_values_and_dtype_of_the_formula(kind, dtype):
    ps, terms = POINTS[kind], TERMS.astype(dtype)
    assert_same(ParametricFamily.polynomial(terms)(ps), powers(terms, ps))
    assert_same(ParametricFamily.fourier(DELAYS, list(terms))(ps), waves(DELAYS, terms, ps))


@pytest.mark.parametrize("shifts", [LATTICE, LATTICE + RNG.random((27, 3))], ids=["on", "off"])
@pytest.mark.parametrize("shape", [(3,), (5, 3), (20, 6, 3)])
@pytest.mark.parametrize("factor", [1, 1 + 0.2j])
def test_several_parameters_on_and_off_a_lattice(shifts, shape, factor):
    ps = np.random.default_rng(1).uniform(-1, 1, shape) * factor
    for domain in (None, [(-1, 1)] * 3):
        family = ParametricFamily.fourier(shifts, TERMS, domain)
        assert_same(family(ps), waves(shifts, TERMS, ps))


def test_sparse_terms_stay_sparse():
    n, ps = 30_000, np.array([0.1, 0.2])
    terms = [3 * sp.eye_array(n), sp.eye_array(n, k=1), sp.eye_array(n, k=-1)]
    x = ParametricFamily.polynomial(terms, method="exact").solve(ps, np.ones(n))
    np.testing.assert_allclose(x[:, n // 2], 1 / (3 + ps + ps**2))
    x = ParametricFamily.fourier([0, 1, -1], terms, method="exact").solve(ps, np.ones(n))
    np.testing.assert_allclose(x[:, n // 2], 1 / (3 + 2 * np.cos(2 * np.pi * ps)))


def test_a_surrogate_serves_a_polynomial():
    terms, ps = np.random.default_rng(2).standard_normal((3, 40, 40)), np.linspace(0, 1, 300)
    terms[0] += 30 * np.eye(40)
    family = ParametricFamily.polynomial(terms, (0, 1), method="surrogate").fit("inv")
    assert np.abs(family.inv(ps) @ powers(terms, ps) - np.eye(40)).max() < 1e-6
    assert (family.last_report.method == "surrogate").mean() > 0.9


def test_the_inputs_are_copied_and_the_family_pickles():
    shifts, terms, ps = DELAYS.copy(), TERMS.copy(), POINTS["real"]
    families = ParametricFamily.fourier(shifts, terms), ParametricFamily.polynomial(terms)
    shifts[:], terms[:] = 0, 0
    for family, expected in zip(
        families, (waves(DELAYS, TERMS, ps), powers(TERMS, ps)), strict=True
    ):
        assert_same(pickle.loads(pickle.dumps(family))(ps), expected)
        assert family(ps[:0]).shape == (0, 8, 4, 4)


def test_dask_points_give_dask_results():
    da = pytest.importorskip("dask.array")
    ps = np.random.default_rng(3).random((50, 3))
    lazy = ParametricFamily.fourier(LATTICE, TERMS).inv(da.from_array(ps, (20, 3)))
    np.testing.assert_allclose(lazy.compute(), np.linalg.inv(waves(LATTICE, TERMS, ps)), atol=1e-7)


def test_torch_results_stay_in_torch_and_in_its_precision():
    torch = pytest.importorskip("torch")
    ps, terms = np.linspace(0, 1, 20), torch.tensor(TERMS, dtype=torch.float32)
    result = ParametricFamily.fourier(torch.tensor(DELAYS), terms)(ps)
    assert result.dtype == torch.complex64
    np.testing.assert_allclose(result, waves(DELAYS, TERMS, ps), atol=1e-4)
    assert_same(ParametricFamily.polynomial(TERMS)(torch.tensor(ps)).numpy(), powers(TERMS, ps))


def test_gradients_reach_points_matrices_and_shifts():
    torch = pytest.importorskip("torch")

    def leaves(*arrays):
        return [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in arrays]

    def polynomial(terms, ps):
        return ParametricFamily.polynomial(terms).inv(ps)

    def fourier(shifts, terms, ps):
        return ParametricFamily.fourier(shifts, terms).inv(ps)

    terms = TERMS[:3, :2, :2] / 10
    assert torch.autograd.gradcheck(polynomial, leaves(terms, [0, 0.7]))
    assert torch.autograd.gradcheck(fourier, leaves(DELAYS[:3], terms, [0, 0.7]))
    assert torch.autograd.gradcheck(fourier, leaves(LATTICE[:3], terms, [[0.1, 0.2, 0.3]]))


def test_an_optimisers_updates_are_seen():
    torch = pytest.importorskip("torch")
    shifts, terms = (torch.tensor(x, requires_grad=True) for x in (DELAYS, TERMS))
    family, ps = ParametricFamily.fourier(shifts, terms), np.linspace(0, 1, 20)
    optimiser = torch.optim.SGD([shifts, terms], lr=0.01)
    for _ in range(2):
        family.inv(ps).abs().sum().backward()
        optimiser.step()
    expected = waves(shifts.detach().numpy(), terms.detach().numpy(), ps)
    assert np.abs(expected - waves(DELAYS, TERMS, ps)).max() > 1e-3
    assert_same(family(ps).detach().numpy(), expected)
    with torch.no_grad():
        assert_same(family(ps).numpy(), expected)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((DELAYS[:5], TERMS), ValueError, r"shifts must have shape \(27,\)"),
        ((LATTICE[:, :0], TERMS), ValueError, "shifts must have shape"),
        ((DELAYS * np.nan, TERMS), ValueError, "shifts must be finite"),
        ((["a"] * 27, TERMS), TypeError, "shifts must hold numbers"),
        (([[0], [1, 2]], TERMS[:2]), ValueError, "shifts must be a rectangular"),
        ((DELAYS[:4], TERMS[0]), ValueError, "matrices must be .* has shape"),
        (([], []), ValueError, "matrices must be a non-empty"),
        (([0], 3.0), TypeError, "matrices must be .* not float"),
        (([0, 1], [np.eye(2), np.eye(3)]), ValueError, "of one shape"),
        ((LATTICE, TERMS, (0, 1)), ValueError, "gives 1 parameter.* has 3"),
        ((DELAYS, TERMS, [(0, 1)] * 2), ValueError, "gives 2 parameter.* has 1"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        ParametricFamily.fourier(*arguments)


def test_a_power_that_overflows_names_its_point():
    with pytest.raises(np.linalg.LinAlgError, match="index 1"):
        ParametricFamily.polynomial(TERMS).inv([0.5, 1e100])


@pytest.mark.parametrize(
    ("op", "powers", "by"), [("expm", [1], "exponential"), ("slogdet", [0, 2], "pencil")]
)
def test_a_skipped_power_is_no_term(op, powers, by):
    matrices = np.zeros((max(powers) + 1, 60, 60))
    matrices[powers] = np.eye(60) + gaussian((len(powers), 60, 60)) / 30
    family = ParametricFamily.polynomial(matrices)
    verify(family, op, grid(1000), lambda p: sum(p**j * matrices[j] for j in powers))
    assert_served(family, 0.99, by)
    assert "3" not in family.last_report.reason
