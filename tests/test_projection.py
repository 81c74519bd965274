"""Galerkin projection: what it promises, and that a point costs nothing that grows with n."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu
from scipy.stats import chi2

from neumatc_linalg import ParametricFamily
from neumatc_linalg._linalg import factoring
from neumatc_linalg._methods.projection import galerkin_models, galerkin_system, subspace
from neumatc_linalg._methods.projection.galerkin_models import MARGIN, PROBES
from neumatc_linalg._methods.projection.galerkin_terms import RowSizes
from tests.contract import assert_served, held_bytes
from tests.families import affine_sum, gaussian, laplacian, membrane

SIDE = 14
N = SIDE**2
K, EYE = membrane(SIDE), sp.eye_array(N, format="csc")
WALL = sp.diags_array(1.0 * (np.arange(N) < SIDE), format="csc")
B, PORTS = np.eye(N)[61], np.eye(N)[[7, 150]]
WS = np.linspace(0.1, 0.8, 240)


def one(w):
    return 1.0


def loss(w):
    return 0.2j * w


def inertia(w):
    return -w * w


ROOM = [(one, K), (loss, WALL), (inertia, EYE)]


def project(terms, declared=True, **options):
    if declared:
        return ParametricFamily.affine(terms, method="galerkin", **options)
    return ParametricFamily(affine_sum(terms), method="galerkin", **options)


def exact(matrix, ps, b):
    """Solve with equilibrated rows, as SuperLU needs them."""
    solutions = []
    for p in ps:
        a, load = sp.csr_array(matrix(p), dtype=complex), b(p) if callable(b) else b
        rows = 1 / abs(a).max(axis=1).toarray().ravel()
        solutions.append(splu(sp.csc_array(a * rows[:, None])).solve((load.T * rows).T + 0j))
    return np.array(solutions)


def assert_residuals(matrix, ps, x, b, tol=1e-6):
    for p, solution in zip(ps, x, strict=True):
        a, load = sp.csr_array(matrix(p)), (b(p) if callable(b) else b).reshape(len(solution), -1)
        r = a @ solution.reshape(load.shape).astype(complex) - load
        for rows in 1, 1 / abs(a).max(axis=1).toarray().reshape(-1, 1):
            sizes = [np.linalg.norm(rows * v, axis=0) for v in (r, load)]
            assert (sizes[0] <= tol * sizes[1]).all(), p


@pytest.fixture
def lifted(monkeypatch):
    """Count the points that are checked at full size."""
    counts, predict = [], galerkin_models.LiftedModel.predict

    def counting(self, block, targets):
        counts.append(len(block.rows))
        return predict(self, block, targets)

    monkeypatch.setattr(galerkin_models.LiftedModel, "predict", counting)
    return counts


@pytest.fixture
def factored(monkeypatch):
    """List the dtypes of the matrices that are factored."""
    dtypes, factor = [], factoring.factor

    def recording(a, *arguments):
        dtypes.append(a.dtype)
        return factor(a, *arguments)

    monkeypatch.setattr(factoring, "factor", recording)
    return dtypes


LOADS = {
    "vector": B,
    "columns": gaussian((N, 3), complex) * [1, 1e-9, 0],
    "many columns": gaussian((N, 20)),
    "function": lambda w: B * w**2 + np.exp(1j * w * np.arange(N) / SIDE) * WALL.diagonal(),
}


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("b", LOADS)
def test_resonances(b, declared, lifted):
    family = project(ROOM, declared)
    assert_residuals(affine_sum(ROOM), WS, family.solve(WS, LOADS[b]), LOADS[b])
    assert_served(family, 0.7 if b == "many columns" else 0.98, "galerkin")
    if declared and b != "many columns":
        assert sum(lifted) < 0.1 * len(WS) and family.last_report.exact_solves < 15


OUTPUTS = {
    "few": (B, PORTS),
    "ports": (PORTS.T, PORTS),
    "many loads": (np.eye(N)[:, ::9], PORTS),
    "many outputs": (B, np.eye(N)[::9]),
    "complex": (LOADS["function"], gaussian((2, N), complex)),
}


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("case", OUTPUTS)
def test_each_output_is_right_without_a_lift(case, symmetric, lifted):
    terms = ROOM + [(one, sp.eye_array(N, k=1) / 20)] * (not symmetric)
    (b, left), family = OUTPUTS[case], project(terms)
    y, x = family.solve(WS, b, left=left), exact(affine_sum(terms), WS, b)
    assert_allclose(y, np.einsum("ij,pj...->pi...", left, x), rtol=1e-3)
    assert_served(family, 0.98, "galerkin")
    assert sum(lifted) < 0.1 * len(WS)


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("case", ["few", "ports"])
def test_outputs_in_other_units_share_the_subspace_and_are_right(case, declared):
    (b, left), family = OUTPUTS[case], project(ROOM, declared)
    x = exact(affine_sum(ROOM), WS, b)
    for scaled in left, left * [[2], [2.0**-20]]:
        y = family.solve(WS, b, left=scaled)
        assert_allclose(y, np.einsum("ij,pj...->pi...", scaled, x), rtol=1e-3)
    assert_served(family, 0.98, "galerkin")
    assert family.last_report.exact_solves <= 1


def test_an_output_reads_a_mode_that_the_load_barely_excites():
    levels = np.r_[0.5 + 1e-9j, np.linspace(2, 9, N - 1)]
    terms, b = [(one, sp.diags_array(levels)), (np.negative, EYE)], np.r_[1e-9, np.ones(N - 1)]
    ps = np.r_[np.linspace(0, 1, 200), 0.5]
    y = project(terms).solve(ps, b, left=np.ones(N))
    assert_allclose(y, (b / (levels - ps[:, None])).sum(axis=1), rtol=1e-3)


@pytest.mark.parametrize("how", ["x", "left", "entrywise"])
@pytest.mark.parametrize("held_at", [0.0, 3.0])
def test_penalties(held_at, how):
    held = np.arange(N) % SIDE == 0
    terms = [(one, K + sp.diags_array(1e30 * held)), *ROOM[1:]]
    b, matrix = B + 1e30 * held_at * held, affine_sum(terms)
    family = project(terms, accuracy="entrywise" if how == "entrywise" else "norm")
    y, x = family.solve(WS, b, left=PORTS if how == "left" else None), exact(matrix, WS, b)
    if how != "left":
        assert_residuals(matrix, WS, y, b)
    if how != "x":
        assert_allclose(y, x @ PORTS.T if how == "left" else x, rtol=1e-3)
    if (held_at, how) != (0, "entrywise"):  # no estimate confirms entries of 1e-30
        assert_served(family, 0.9, "galerkin")


@pytest.mark.parametrize("graded", ["rows", "columns", "both"])
@pytest.mark.parametrize("decades", [2, 9])
def test_graded_units(graded, decades):
    units = sp.diags_array(10.0 ** np.random.default_rng(0).uniform(-decades, decades, N))
    rows, columns = (EYE if graded == other else units for other in ("columns", "rows"))
    terms, b = [(f, rows @ m @ columns) for f, m in ROOM], rows @ gaussian(N)
    family, true = project(terms), exact(affine_sum(ROOM), WS, gaussian(N)) / columns.diagonal()
    x = family.solve(WS, b)
    served = ~family.last_report.exact
    assert_residuals(affine_sum(terms), WS[served], x[served], b)
    assert served.mean() > 0.9 or (graded, decades) == ("both", 9)
    assert_allclose(family.solve(WS, b, left=PORTS), true @ PORTS.T, rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_that_reduced_coordinates_cannot_see(dtype):
    """The lift is rounded, and a stiff term magnifies that beyond the tolerance."""
    tol, line = (1e-3, 1e-6)[dtype is np.float64], laplacian(N).toarray()
    line[0, 0] = line[-1, -1] = 1
    stiff = 2.0 ** np.round(np.log2(3 * tol / np.finfo(dtype).eps))
    terms = [(one, (stiff * line).astype(dtype)), (lambda p: float(p), np.eye(N, dtype=dtype))]
    family, ps, b = project(terms), 2.0 ** np.linspace(0, 12, 200), 2 + np.cos(np.arange(N) / 9)
    x, served = family.solve(ps, b.astype(dtype)), ~family.last_report.exact
    assert x.dtype == dtype and 0 < served.sum() < len(ps)
    assert_residuals(lambda p: stiff * line + p * np.eye(N), ps[served], x[served], b, tol)


def test_single_precision():
    terms = [(lambda w, f=f: complex(f(w)), m.astype(np.float32)) for f, m in ROOM]
    family, b = project(terms), B.astype(np.float32)
    x = family.solve(WS, b)
    assert x.dtype == np.complex64
    assert_residuals(affine_sum(ROOM), WS, x, B, 1e-3)
    assert_served(family, 0.98, "galerkin")


def test_several_parameters(lifted):
    patches = [sp.diags_array(1.0 * (np.arange(N) * 4 // N == j)) for j in range(4)]
    terms = [(one, K)] + [(lambda p, j=j: p[j], m) for j, m in enumerate(patches)]
    family, ps = project(terms, n_params=4), np.random.default_rng(0).uniform(0.5, 1, (400, 4))
    assert_residuals(affine_sum(terms), ps, family.solve(ps, B), B)
    assert_served(family, 0.98, "galerkin")
    assert family.last_report.exact_solves < 20 and sum(lifted) < 80


@pytest.mark.parametrize("damping", ["hysteretic", "Rayleigh", "plain function"])
def test_a_damped_pair_needs_only_real_factorisations(damping, factored):
    terms = [(lambda w: 1 + 0.02j, K), (inertia, EYE)]
    if damping == "Rayleigh":
        terms = [(one, K), (loss, 0.01 * EYE + 0.1 * K), (inertia, EYE)]
    family = project(terms, damping != "plain function")
    assert_residuals(affine_sum(terms), WS, family.solve(WS, B), B)
    assert_served(family, 0.98, "galerkin")
    assert factored and set(factored) == {np.dtype(float)}


@pytest.mark.parametrize("terms", [ROOM, [ROOM[0], (lambda w: 0.01j - w, EYE)]], ids=["3", "2"])
def test_many_points_share_one_reduced_pencil(terms, monkeypatch):
    counts, solve = [], galerkin_system._solve_singly

    def counting(matrices, loads):
        counts.append(len(matrices))
        return solve(matrices, loads)

    monkeypatch.setattr(galerkin_system, "_solve_singly", counting)
    family, ws = project(terms), np.linspace(0.1, 0.6, 6000)
    y = family.solve(ws, B, left=PORTS)
    assert_allclose(y[::60], exact(affine_sum(terms), ws[::60], B) @ PORTS.T, rtol=1e-3)
    assert_served(family, 0.99, "galerkin")
    assert sum(counts) < len(ws) / 4


def absorbing(w):
    """A dispersive disc between absorbing layers, which is no short sum."""
    nodes, edges = np.linspace(-1, 1, SIDE), np.linspace(-1.05, 1.05, SIDE + 1)
    step = sp.eye_array(SIDE + 1, SIDE) - sp.eye_array(SIDE + 1, SIDE, k=-1)
    outer, inner = (sp.diags_array(1 / (1 + 2j * x**8 / w)) for x in (nodes, edges))
    disc = np.add.outer(nodes**2, nodes**2).ravel() < 0.3
    permittivity = np.where(disc, 2 + 1 / (2 - w * w - 0.1j * w), 1)
    line = outer @ step.T @ inner @ step
    return sp.csc_array(sp.kronsum(line, line) - sp.diags_array(w * w * permittivity))


def test_a_smooth_function_that_is_no_short_sum(tmp_path):
    ws, matrices = np.linspace(0.4, 0.7, 100), {}

    def matrix(w):
        return matrices[w] if w in matrices else matrices.setdefault(w, absorbing(w))

    family = ParametricFamily(matrix, method="galerkin", cache=tmp_path)
    assert_residuals(matrix, ws, family.solve(ws, B), B)
    assert_served(family, 0.95, "galerkin")
    assert family.last_report.exact_solves < 10
    matrices[ws[50]] = matrices[ws[50]] + 1e-3 * WALL  # nothing else shows this change
    family = ParametricFamily(matrix, method="galerkin", cache=tmp_path)
    assert_residuals(matrix, ws, family.solve(ws, B), B)
    assert family.last_report.exact_solves <= 2


@pytest.mark.parametrize("zero", ["b", "left", "one output", "b at first"])
def test_zeros(zero):
    b = {"b": 0 * B, "b at first": lambda w: max(w - 0.6, 0) * B}.get(zero, B)
    left = PORTS * np.array({"left": [0, 0], "one output": [0, 1]}.get(zero, [1, 1]))[:, None]
    family, true = project(ROOM), exact(affine_sum(ROOM), WS, b) @ left.T
    for part in slice(100), slice(None):
        assert_allclose(family.solve(WS[part], b, left=left), true[part], rtol=1e-3)


def test_a_sum_over_the_points():
    family = project(ROOM)
    total = family.sum("solve", WS, b=B, left=PORTS, weights=WS)
    assert_allclose(total, WS @ exact(affine_sum(ROOM), WS, B) @ PORTS.T, rtol=1e-4)
    assert_served(family, 0.98, "galerkin")


def test_a_singular_point_is_flagged():
    terms = [(one, sp.diags_array(np.arange(N) + 0.5)), (np.negative, EYE)]
    family, ps = project(terms, on_error="nan"), np.linspace(0, 1, 201)
    x = family.solve(ps, np.ones(N))
    assert np.flatnonzero(family.last_report.failed).tolist() == [100]
    assert_residuals(affine_sum(terms), ps[:100], x[:100], np.ones(N))


@pytest.mark.parametrize("way", ["memory", "cache", "pickle", "dask"])
def test_the_subspaces_travel(way, tmp_path):
    family, ws = project(ROOM, cache=tmp_path if way == "cache" else None), WS[1:] - 1e-3
    family.fit("solve", WS, b=B, left=PORTS)
    assert "trained: solve" in repr(family)
    if way in ("cache", "pickle"):
        family = (
            project(ROOM, cache=tmp_path) if way == "cache" else pickle.loads(pickle.dumps(family))
        )
    y = np.asarray(family.solve(da.from_array(ws, 120) if way == "dask" else ws, B, left=PORTS))
    assert_allclose(y, exact(affine_sum(ROOM), ws, B) @ PORTS.T, rtol=1e-3)
    assert family.last_report.exact_solves <= (way == "dask")


def test_the_cache_of_another_family_costs_no_accuracy(tmp_path):
    project(ROOM, cache=tmp_path).solve(WS, PORTS.T, left=PORTS)
    for terms in [(one, 1.1 * K), *ROOM[1:]], [*ROOM, (np.sin, sp.eye_array(N, k=1) / 20)]:
        y = project(terms, cache=tmp_path).solve(WS, PORTS.T, left=PORTS)
        assert_allclose(y, PORTS @ exact(affine_sum(terms), WS, PORTS.T), rtol=1e-3)


@pytest.mark.parametrize("columns", [1, 8])
def test_a_sweep_through_too_many_resonances_is_given_up_early(columns, monkeypatch):
    added, append, n = [], subspace.Subspace.append, 1600

    def counting(self, new):
        added.append(new.shape[1])
        append(self, new)

    monkeypatch.setattr(subspace.Subspace, "append", counting)
    wall = sp.diags_array(1.0 * (np.arange(n) < 40))
    terms = [(one, membrane(40)), (loss, wall), (inertia, sp.eye_array(n))]
    family = ParametricFamily.affine(terms, sparse_solver="superlu")
    family.solve(np.linspace(0.5, 2.5, 100), gaussian((n, columns)))
    assert "galerkin method would cost more" in family.last_report.reason
    assert 0 < sum(added) < 150 and family.last_report.exact_solves < 108


def test_a_subspace_that_was_given_up_is_tried_only_where_a_was_factored(monkeypatch):
    tried, create, n = [], galerkin_models.LiftedModel.__init__, 1600

    def counting(self, sweep, problem, reduced, rows, cost):
        tried.extend(rows)
        create(self, sweep, problem, reduced, rows, cost)

    monkeypatch.setattr(galerkin_models.LiftedModel, "__init__", counting)
    wall = sp.diags_array(1.0 * (np.arange(n) < 40))
    terms = [(one, membrane(40)), (loss, wall), (inertia, sp.eye_array(n))]
    family = ParametricFamily.affine(terms, sparse_solver="superlu")
    family.solve(np.linspace(0.5, 2.5, 100), gaussian((n, 8)))
    assert 0 < len(tried) < 12


def test_resonances_that_are_won_one_band_after_another_are_not_given_up():
    strip = sp.csc_array(sp.kronsum(laplacian(500), laplacian(6)))
    n, ws = strip.shape[0], np.linspace(0.44, 0.55, 300)
    wall = sp.diags_array(0.05 * (np.arange(n) % 11 == 0))
    terms, b = [(one, strip), (loss, wall), (inertia, sp.eye_array(n))], np.eye(1, n, 1234)[0]
    family = ParametricFamily.affine(terms, sparse_solver="superlu")
    assert_residuals(affine_sum(terms), ws[::30], family.solve(ws, b)[::30], b)
    assert (family.last_report.method == "galerkin").mean() > 0.9


def test_max_memory_is_kept():
    family = project(ROOM, max_memory=200_000)
    assert_residuals(affine_sum(ROOM), WS, family.solve(WS, B), B)
    assert held_bytes(family) <= 200_000


def test_a_sketch_rarely_hides_a_residual():
    assert 5 * chi2.cdf(PROBES * MARGIN**2, PROBES) < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_fixed_row_sizes_bound_the_true_ones(seed):
    rng = np.random.default_rng(seed)
    units = [sp.diags_array(10.0 ** rng.uniform(-3, 3, N)) for _ in ROOM]
    terms = [sp.csr_array(scale @ m) for scale, (_, m) in zip(units, ROOM, strict=True)]
    table, b = (
        np.array([[f(w) for f, _ in ROOM] for w in np.geomspace(1e-2, 1e2, 300)]),
        gaussian(N),
    )
    sizes = RowSizes(terms, table[::40])
    true = np.array(
        [
            abs(sum(x * m for x, m in zip(c, terms, strict=True))).max(axis=1).toarray().ravel()
            for c in table
        ]
    )
    least = (true / sizes.weights).min(axis=1)
    assert (sizes.floor(table) <= least * (1 + 1e-12)).all()
    assert np.median(sizes.floor(table) / least) > 0.5
    inverse = sizes.inverse_load(table, b[None, :, None])[:, 0]
    assert (1 / inverse <= np.linalg.norm(b / true, axis=1)).all()
