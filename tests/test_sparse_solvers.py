"""The option `sparse_solver`: each choice is as accurate as `splu`, and reaches every call."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from neumatc_linalg import ParametricFamily, show_config
from neumatc_linalg._linalg import factoring
from neumatc_linalg._linalg.factoring import factor, try_factor
from neumatc_linalg._linalg.factorisation import Kind
from neumatc_linalg._linalg.sparse import libraries
from tests.hard_matrices import (
    HARD,
    MESHES,
    assert_as_accurate_as_splu,
    choosing,
    laplacian,
    right_hand_sides,
)


class Umfpack:
    """UMFPACK as CVXOPT ships it."""

    def __init__(self, a):
        from cvxopt import matrix, spmatrix, umfpack

        a = a.tocoo()
        self.a = spmatrix(matrix(a.data), a.row.tolist(), a.col.tolist(), a.shape)
        self.factors = umfpack.numeric(self.a, umfpack.symbolic(self.a))

    def solve(self, rhs, trans):
        from cvxopt import matrix, umfpack

        x = matrix(rhs)
        umfpack.solve(self.a, self.factors, x, trans)
        return np.array(x)


class Counted:
    """`splu` that lists its matrices."""

    def __init__(self):
        self.matrices = []

    def __call__(self, a):
        assert a.format == "csc"
        self.matrices.append(a)
        return spla.splu(a)


def rough(a):
    return spla.spilu(a, drop_tol=1e-2)


@pytest.fixture
def mumps():
    if not libraries.adapter("mumps"):
        pytest.skip("python-mumps is not installed; .ci/mumps runs this test with conda-forge's")
    return "mumps"


@pytest.fixture(params=["auto", "superlu", "mumps", "umfpack", "rough"])
def solver(request):
    if request.param == "umfpack":
        pytest.importorskip("cvxopt")
    if request.param == "mumps":
        request.getfixturevalue("mumps")
    return {"umfpack": Umfpack, "rough": rough}.get(request.param, request.param)


K = laplacian(15, 16)
N = K.shape[0]
EYE, B = sp.eye_array(N, format="csc"), np.random.default_rng(0).standard_normal(N)
RAMP = sp.diags_array(np.linspace(0.1, 1, N), format="csc")
SUM = [(1, K), (np.sqrt, EYE), (np.square, RAMP)]
PS = np.linspace(0.1, 1, 40)


@pytest.mark.parametrize("mesh", MESHES)
def test_hard_matrices(solver, mesh):
    for case in HARD.values():
        a = sp.csc_array(case(laplacian(*MESHES[mesh])))
        b = right_hand_sides(a)
        with choosing(solver):
            factors = factor(a)
        assert_as_accurate_as_splu(a, factors.solve(b), b)
        assert_as_accurate_as_splu(a, factors.solve(b, transposed=True), b, "T")


def singular_matrices(mesh):
    a = sp.csr_array(HARD["indefinite"](laplacian(*mesh)))
    n = a.shape[0]
    yield sp.diags_array(1.0 * (np.arange(n) != 7)) @ a
    yield a[np.r_[1, 1:n]]
    yield sp.block_diag([a, laplacian(30, free=True)])


@pytest.mark.parametrize("mesh", MESHES)
def test_a_singular_matrix_gives_one_error(solver, mesh):
    for a in singular_matrices(MESHES[mesh]):
        with pytest.raises(RuntimeError, match="singular"):
            spla.splu(a.tocsc())
        family = ParametricFamily(lambda p, a=a: a, sparse_solver=solver)
        with pytest.raises(np.linalg.LinAlgError, match=r"^Singular matrix \(solve at index 0"):
            family.solve([1.0], a @ np.ones(a.shape[0]))
        assert family.slogdet(1.0) == (0, -np.inf)


@pytest.mark.parametrize("shift", [-1, 1.7, 1.7 + 0.1j])
@pytest.mark.parametrize("skew", [0, 0.3])
def test_what_is_read_off_the_factors(solver, shift, skew):
    a = laplacian(7, 7, 8)
    a = a - shift * sp.eye_array(392) + skew * sp.eye_array(392, k=1)
    family, dense = ParametricFamily(lambda p: a, sparse_solver=solver), a.toarray()
    np.testing.assert_allclose(family.slogdet(0.0), np.linalg.slogdet(dense), rtol=1e-11)
    np.testing.assert_allclose(family.inv_diagonal(0.0), np.linalg.inv(dense).diagonal(), 1e-9)


@pytest.mark.parametrize("twist", [0, 0.2j])
def test_inertia_and_definite_matrices(solver, twist):
    a = K + twist * (sp.eye_array(N, k=1) - sp.eye_array(N, k=-1))
    values = np.linalg.eigvalsh(a.toarray())
    with choosing(solver):
        assert factor(a - 1.3 * EYE, Kind.INERTIA).negative_count() == (values < 1.3).sum()
        assert try_factor(a - (values[0] + 1e-6) * EYE, Kind.DEFINITE) is None
        x = factor(a + EYE, Kind.DEFINITE).solve(B)
    assert abs((a + EYE) @ x - B).max() < 1e-13


CALLS = [
    ("exact", SUM, "solve", {"b": B}),
    ("exact", SUM, "eigvalsh", {"k": 3, "sigma": 2.0}),
    ("exact", SUM, "eigvalsh", {"k": 3, "M": K + EYE}),
    ("exact", SUM, "eigvals", {"k": 2, "sigma": 0.5}),
    ("exact", SUM, "svdvals", {"k": 1, "which": "smallest"}),
    ("multiple", [(np.exp, K)], "solve", {"b": B}),
    ("update", [(1, K), (np.exp, sp.csc_array(([1.0], ([7], [7])), (N, N)))], "solve", {"b": B}),
    ("galerkin", SUM, "solve", {"b": B}),
    ("ritz", SUM, "eigvalsh", {"k": 2, "M": K + EYE}),
]


def run(method, terms, op, arguments, **options):
    family = ParametricFamily.affine(terms, method=method, **options)
    result = getattr(family, op)(PS[:2] if method == "exact" else PS, **arguments)
    assert method in family.last_report.method
    return result


@pytest.mark.parametrize("call", CALLS, ids=[f"{x[0]} {x[2]}" for x in CALLS])
def test_the_function_reaches_every_method(call):
    solver = Counted()
    np.testing.assert_allclose(run(*call, sparse_solver=solver), run(*call), atol=1e-5)
    assert solver.matrices


@pytest.mark.parametrize("call", CALLS, ids=[f"{x[0]} {x[2]}" for x in CALLS])
def test_mumps_serves_every_method(mumps, call):
    np.testing.assert_allclose(run(*call, sparse_solver=mumps), run(*call), atol=1e-5)


def test_threads_take_turns_with_mumps_and_reuse_its_analysis(mumps, monkeypatch):
    from mumps import Context

    analyses, analyse = [], Context.analyze
    monkeypatch.setattr(Context, "analyze", lambda *x, **k: analyses.append(analyse(*x, **k)))
    k = laplacian(9, 10, 11)
    terms, b = [(1, k), (np.negative, sp.eye_array(990))], np.ones(990)
    alone, together = (
        ParametricFamily.affine(terms, method="exact", sparse_solver=mumps, workers=n).solve(PS, b)
        for n in (1, 4)
    )
    np.testing.assert_array_equal(alone, together)
    assert 1 <= len(analyses) < len(PS) / 2


def test_auto_takes_mumps_for_a_large_mesh(mumps):
    assert factor(laplacian(21, 21, 21)).name == "MUMPS"
    assert factor(laplacian(10, 10, 10)).name == "SuperLU"


@pytest.mark.parametrize("call", CALLS[:2])
def test_the_function_reaches_an_executor(call):
    solver = Counted()
    with ThreadPoolExecutor(1) as pool:
        run(*call, sparse_solver=solver, executor=pool)
    assert len(solver.matrices) >= 2


def test_the_function_reaches_dask_chunks():
    da, solver = pytest.importorskip("dask.array"), Counted()
    family = ParametricFamily.affine(SUM, method="exact", sparse_solver=solver)
    family.solve(da.from_array(PS[:4], chunks=2), B).compute()
    assert len(solver.matrices) == 4


def test_the_function_reaches_a_backward_pass():
    torch, solver = pytest.importorskip("torch"), Counted()
    b = torch.tensor(B, requires_grad=True)
    ParametricFamily.affine(SUM, sparse_solver=solver).solve([0.5], b).sum().backward()
    assert len(solver.matrices) == 2


def test_a_family_within_a_family_keeps_its_own_choice():
    solver, inner = Counted(), ParametricFamily.affine(SUM)
    outer = ParametricFamily(lambda p: K * inner.solve(p, B)[0], sparse_solver=solver)
    outer.solve(0.5, B)
    assert len(solver.matrices) == 1


def test_the_choice_is_pickled():
    family = pickle.loads(pickle.dumps(ParametricFamily.affine(SUM, sparse_solver=Counted())))
    family.solve(0.5, B)
    assert len(family._engine.options.sparse_solver.matrices) == 1


def test_without_the_library(monkeypatch):
    monkeypatch.setattr(libraries, "adapter", lambda name: True)
    pickled = pickle.dumps(ParametricFamily.affine(SUM, sparse_solver="mumps"))
    monkeypatch.setattr(libraries, "adapter", lambda name: None)
    with pytest.raises(ValueError, match="install python-mumps"):
        ParametricFamily.affine(SUM, sparse_solver="mumps")
    with pytest.warns(match='It uses "auto"'):
        assert pickle.loads(pickled).solve(0.5, B).shape == (N,)


class Flat:
    def __init__(self, a):
        pass

    def solve(self, rhs, trans):
        return rhs[:3]


def broken(a):
    raise RuntimeError("no licence")


@pytest.mark.parametrize(
    ("solver", "error", "message"),
    [
        ("pardiso", ValueError, "sparse_solver must be 'auto', 'superlu', 'mumps' or a function"),
        (None, TypeError, "sparse_solver must be"),
        (spla.factorized, TypeError, r"a method solve\(rhs, trans\)"),
        (Flat, ValueError, "must return the shape of rhs"),
        (broken, RuntimeError, "no licence"),
    ],
)
def test_bad_solvers(solver, error, message):
    with pytest.raises(error, match=message):
        ParametricFamily.affine(SUM, sparse_solver=solver).solve(0.5, B)


def test_show_config_names_the_solvers(capsys):
    show_config()
    line = capsys.readouterr().out.splitlines()[-1]
    assert "SuperLU" in line and "METIS" in line and "band" in line
    assert ("MUMPS" in line) == bool(libraries.adapter("mumps"))


@pytest.mark.parametrize("case", HARD)
def test_small_matrices_are_factored_together_and_stay_accurate(case):
    a = sp.csc_array(HARD[case](laplacian(9, 10)))
    b, scales = right_hand_sides(a), 10.0 ** np.arange(-40, 40, 10)
    family = ParametricFamily(lambda p: p * a, method="exact")
    for scale, x in zip(scales, family.solve(scales, b), strict=True):
        assert_as_accurate_as_splu(scale * a, x, b)
    with pytest.raises(np.linalg.LinAlgError, match=r"Singular matrix \(solve at index 5"):
        family.solve([1, 2, 3, 4, 5, 0, 6], b)


@pytest.mark.parametrize("mesh", [(150,), (11, 11), (5, 6, 7)])
@pytest.mark.parametrize("reach", [0, 100, 210])
def test_small_matrices_factored_together_keep_their_own_determinants(mesh, reach, monkeypatch):
    """The pattern changes at each point, and a long row leaves no band. A full one, which
    SuperLU would not order last among many blocks, keeps the matrices apart."""
    k, rng = laplacian(*mesh), np.random.default_rng(0)
    n, matrices = k.shape[0], []
    for p in range(24):
        ties = sp.eye_array(n, format="csr")[rng.permutation(n)[:9]]
        ties = sp.vstack([ties, 1.0 * (np.arange(n)[None] < reach)]) if reach else ties
        matrices.append(sp.block_array([[k - 0.11 * p * sp.eye_array(n), ties.T], [ties, None]]))
    stack, b = np.array([a.toarray() for a in matrices]), np.ones(n + 9 + (reach > 0))
    family, orders = ParametricFamily(lambda p: matrices[p], method="exact"), []
    monkeypatch.setattr(
        factoring, "factor", lambda a, **options: orders.append(a.shape[0]) or factor(a, **options)
    )
    true = np.linalg.slogdet(stack)
    assert set(true.sign) == {-1, 1}
    np.testing.assert_allclose(family.slogdet(np.arange(24)), true, rtol=1e-9)
    x, determinant = family.solve(np.arange(24), b, return_slogdet=True)
    np.testing.assert_allclose(determinant, true, rtol=1e-9)
    np.testing.assert_allclose(stack @ x[:, :, None], 1, rtol=1e-9)
    assert sum(orders) == 48 * len(b)
    assert max(orders) == len(b) if reach >= n else max(orders) > 2 * len(b)
    matrices[5] = 0 * matrices[5]
    true.sign[5], true.logabsdet[5] = 0, -np.inf
    np.testing.assert_allclose(family.slogdet(np.arange(24)), true, rtol=1e-9)


def test_the_price_follows_the_solver_that_has_run():
    prices = {}
    for solver in "auto", "superlu":
        family = ParametricFamily(lambda p: laplacian(8, 200), method="exact", sparse_solver=solver)
        family.solve(0.0, np.ones(1600))
        name = family.last_report.reason.rpartition("factored by ")[2]
        prices[name] = family._engine.store.history.factor_cost
    assert prices["LAPACK's band solver"] < prices["SuperLU"] / 2
