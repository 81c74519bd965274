"""Factorisations that nest: a sum with a corner, a grid's lines, and the determinant besides."""

import numpy as np
import pytest
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from neumatc_linalg._linalg.block_factorisation import Ports, Workspace
from neumatc_linalg._linalg.pencil_bounds import BoundedPencil, Slack
from neumatc_linalg._linalg.pencil_reduction import diagonalise
from neumatc_linalg._linalg.updates import BaseMatrix, Multiple, Woodbury
from tests.contract import assert_served, fields
from tests.test_factor_once import (
    AXIS,
    CHAIN,
    EYE,
    JORDAN,
    LINE,
    OPERATIONS,
    PENCILS,
    SPD,
    B,
    G,
    H,
    N,
    Q,
    assert_right,
    build,
    errors,
    one,
    run,
    same,
    summed,
)


def block(rows, columns, seed=0):
    out = np.zeros((N, N))
    out[np.ix_(rows, columns)] = np.random.default_rng(seed).normal(size=(len(rows), len(columns)))
    return out


def link(i, j):
    return np.outer(EYE[i] - EYE[j], EYE[i] - EYE[j])


MASS = 4 * EYE + np.eye(N, k=1) + np.eye(N, k=-1)
ENDS = [0, 1, N - 2, N - 1]
LEADS = [(lambda e, k=k: np.sqrt(e - k + 1e-3j), block(ENDS, ENDS, k)) for k in range(9)]
CORNERED = {
    "leads": ([(lambda e: e + 1e-9j, EYE), (one, -H), *LEADS], LINE),
    "dampers": ([(one, CHAIN), (lambda w: -w * w, MASS), (lambda w: 1j * w, link(3, 9))], LINE),
    "soil": (
        [(lambda w: 1 + 0.02j, SPD), (lambda w: -w * w, EYE), (np.floor, link(0, 1)), LEADS[0]],
        LINE,
    ),
    "delay": ([(same, EYE), (one, -G), (lambda s: np.exp(-s), block([2, 5], [7, 8, 30]))], AXIS),
    "defective": ([(same, EYE), (one, -JORDAN), (lambda s: np.exp(-s), block([2], [7]))], AXIS),
    "quadratic": ([*PENCILS["quadratic"][0], (lambda w: np.sin(9 * w), link(4, 5))], LINE),
}


@pytest.mark.parametrize("op", OPERATIONS)
@pytest.mark.parametrize("form", ["declared", "dense", "sparse"])
@pytest.mark.parametrize("name", ["leads", "soil", "delay", "defective", "quadratic"])
def test_a_pencil_with_a_block_that_changes(name, form, op):
    terms, ps = CORNERED[name]
    terms = [(f, sp.csr_array(m) if form == "sparse" else m) for f, m in terms]
    family = build(terms, form == "declared")
    assert_right(family, op, summed(terms), ps, "pencil")
    assert "any change in a block of" in family.last_report.reason
    assert family.last_report.exact_solves <= 2 + family.last_report.exact.sum()


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("name", CORNERED)
def test_outputs_of_a_pencil_with_a_block(name, declared):
    terms, ps = CORNERED[name]
    family, left = build(terms, declared, "update"), np.r_[EYE[-2:], G[:1]]
    true = left @ np.linalg.solve([summed(terms)(p) for p in ps], B)
    np.testing.assert_allclose(family.solve(ps, B, left=left), true, rtol=1e-6)
    assert_served(family, 0.95, "update")


@pytest.mark.parametrize("op", OPERATIONS)
def test_a_multiple_with_a_block_needs_no_eigenvalues(op):
    terms = [(np.exp, sp.csc_array(CHAIN + EYE)), (np.sin, sp.csc_array(link(3, 9)))]
    assert_right(build(terms, True, "multiple"), op, summed(terms), LINE, "multiple")


@pytest.mark.parametrize("op", [*OPERATIONS, "left"])
def test_a_change_outside_the_block_is_noticed(op):
    terms, ps = CORNERED["leads"]

    def matrix(e):
        return summed(terms)(e) + 0.01 * (e == ps[33]) * block([20], [21])

    family = ParametricFamily(matrix, method="pencil")
    if op == "left":
        true = np.linalg.solve([matrix(e) for e in ps], B)[:, :2]
        np.testing.assert_allclose(family.solve(ps, B, left=EYE[:2]), true, rtol=1e-6)
    else:
        assert errors(op, run(family, op, ps), [matrix(e) for e in ps]).max() <= 1e-6
    assert family.last_report.exact.sum() < 6


@pytest.mark.parametrize("declared", [True, False])
def test_a_block_serves_where_the_pencil_alone_is_singular_and_fails_where_a_is(declared):
    levels = np.diag(np.arange(N, dtype=float))
    terms = [(same, EYE), (one, -levels), (lambda e: 1j * np.cosh(e), np.diag(EYE[2]))]
    terms += [(np.sin, block([2], [3]))]
    family, ps = build(terms, declared, on_error="nan"), np.r_[LINE[:-1], 2.0, 1.0]
    x = family.solve(ps, EYE[2], left=EYE[2])
    assert np.flatnonzero(family.last_report.failed).tolist() == [len(ps) - 1]
    np.testing.assert_allclose(x[:-1], 1 / (ps - 2 + 1j * np.cosh(ps))[:-1], rtol=1e-6)


@pytest.mark.parametrize("name", ["leads", "dampers"])
def test_a_plain_function_keeps_a_definite_pencil_and_reaches_other_processes(name, tmp_path):
    terms, ps = CORNERED[name]
    build(terms, False, "update", cache=tmp_path).slogdet(ps)
    family = build(terms, False, "update", cache=tmp_path)
    assert_right(family, "inv_diagonal", summed(terms), ps[5:7], "update")
    assert family.last_report.exact_solves == 0
    kept = [x for key, x in family._engine.store.entries.items() if key[0] == "pencil"]
    assert [x.to_arrays()["right"].dtype for x in kept] == [float]


def test_the_default_takes_a_pencil_with_a_block():
    n, ps = 200, np.linspace(-2, 2, 300)
    h = np.eye(n, k=1) + np.eye(n, k=-1) + 0.01 * np.cos(np.add.outer(*[np.arange(n) ** 2] * 2))

    def matrix(e):
        return np.diag(e + 1j * np.sqrt(5 - e * e) * (np.arange(n) % (n - 1) == 0)) - h

    family = ParametricFamily(matrix)
    true = [np.linalg.inv(matrix(e))[-1, 0] for e in ps[::30]]
    np.testing.assert_allclose(family.solve(ps, np.eye(n)[0], left=np.eye(n)[-1])[::30], true)
    assert_served(family, 0.99, "pencil")


# Grids

FIRST, SECOND = np.linspace(0, 1, 11), np.linspace(0.1, 3, 24)
GRID = np.stack(np.meshgrid(FIRST, SECOND, indexing="ij"), axis=-1)
LINES = {
    "general": [(one, G + 2j * EYE), (lambda p: p[0], Q), (lambda p: p[1], H / 9)],
    "hermitian": [(one, H), (lambda p: np.cos(p[0]), SPD), (lambda p: p[1] + 0.1j, EYE)],
    "two masses": [
        (lambda p: 1 + 0.1j, SPD),
        (lambda p: -(p[1] ** 2), EYE),
        (lambda p: -(p[1] ** 2) * p[0], MASS),
    ],
    "update": [(one, SPD), (lambda p: p[0], MASS), (lambda p: p[1], link(3, 9))],
    "quadratic": [
        (lambda p: 1 + p[0], SPD),
        (lambda p: 1j * p[1], G / 5 + EYE),
        (lambda p: -(p[1] ** 2), EYE),
    ],
}


def assert_lines(family, op, matrix, ps, by):
    result, flat = run(family, op, ps), ps.reshape(-1, 2)
    assert_served(family, 0.9, by)
    assert "along each of 11 lines" in family.last_report.reason
    parts = [x.reshape(len(flat), *x.shape[ps.ndim - 1 :]) for x in fields(result)]
    assert errors(op, parts if op == "slogdet" else parts[0], map(matrix, flat)).max() <= 1e-6


@pytest.mark.parametrize("op", OPERATIONS)
@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("name", ["general", "hermitian", "two masses", "quadratic"])
def test_a_pencil_along_one_axis(name, declared, op):
    family = build(LINES[name], declared, n_params=2)
    assert_lines(family, op, summed(LINES[name]), GRID, "pencil")


@pytest.mark.parametrize("op", OPERATIONS)
@pytest.mark.parametrize("method", ["pencil", "update"])
def test_lines_of_a_function_that_is_no_short_sum(method, op):
    def matrix(p):
        moving = EYE if method == "pencil" else link(3, 9)
        return np.cos(9 * p[0] * H) / 9 + 2 * EYE + np.sqrt(p[1]) * moving

    assert_lines(ParametricFamily(matrix, n_params=2, method=method), op, matrix, GRID, method)


@pytest.mark.parametrize("layout", ["crosswise", "flat", "flat and crosswise"])
def test_any_layout_of_a_grid(layout):
    ps = GRID.swapaxes(0, 1) if "crosswise" in layout else GRID
    ps = ps.reshape(-1, 2) if "flat" in layout else ps
    family = build(LINES["general"], True, n_params=2)
    for op in "slogdet", "inv":
        assert_lines(family, op, summed(LINES["general"]), ps, "pencil")


@pytest.mark.parametrize("op", [*OPERATIONS, "left"])
def test_a_point_off_its_line_is_noticed(op):
    ps, matrix = GRID.copy(), summed(LINES["general"])
    ps[3, 7, 0] += 1e-3
    family, flat = build(LINES["general"], True, n_params=2), ps.reshape(-1, 2)
    if op == "left":
        true = G[:2] @ np.linalg.solve([matrix(p) for p in flat], B)
        np.testing.assert_allclose(family.solve(flat, B, left=G[:2]), true, rtol=1e-6)
    else:
        assert errors(op, run(family, op, flat), map(matrix, flat)).max() <= 1e-6
    assert family.last_report.exact.sum() <= 1 and "lines" in family.last_report.reason


def test_a_sum_of_inverses_over_the_lines():
    family, matrix = build(LINES["general"], True, n_params=2), summed(LINES["general"])
    true = np.linalg.inv([[matrix(p) for p in line] for line in GRID]).sum(axis=(0, 1))
    np.testing.assert_allclose(family.sum("inv", GRID), true, atol=1e-7)
    assert_served(family, 1, "pencil")


def test_the_default_takes_the_lines_of_a_large_grid_of_small_matrices():
    first, second = G[:12, :12] + 1j * EYE[:12, :12], Q[:12, :12]
    terms = [(1, first), (lambda p: p[..., 0], second), (lambda p: p[..., 1], H[:12, :12])]
    ps = np.stack(np.meshgrid(np.linspace(0, 1, 40), np.linspace(-9, 9, 600), indexing="ij"), -1)
    family = ParametricFamily.affine(terms, n_params=2, vectorized=True)
    a = first + np.tensordot(ps, [second, H[:12, :12]], 1)
    true = np.linalg.solve(a, B[:12, 0]) @ B[:12, 1]
    np.testing.assert_allclose(family.solve(ps, B[:12, 0], left=B[:12, 1]), true, rtol=1e-6)
    assert_served(family, 0.99, "pencil")


# The determinant besides

SPRINGS = [(one, SPD), (same, link(3, 9)), (np.sin, link(0, 1))]


@pytest.mark.parametrize("call", ["inv", "solve", "left"])
@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize(
    ("terms", "method"),
    [
        (PENCILS["real points"][0], "pencil"),
        (CORNERED["leads"][0], "pencil"),
        (SPRINGS, "update"),
        ([(np.cos, G + 2 * EYE)], "multiple"),
    ],
)
def test_return_slogdet(terms, method, declared, call):
    family, a = build(terms, declared, method), np.array([summed(terms)(p) for p in LINE])
    if call == "inv":
        (result, det), true = family.inv(LINE, return_slogdet=True), np.linalg.inv(a)
    else:
        left = G[:2] if call == "left" else None
        result, det = family.solve(LINE, 1j * B, left=left, return_slogdet=True)
        true = (EYE if left is None else left) @ np.linalg.solve(a, 1j * B)
    assert_served(family, 0.95, method)
    np.testing.assert_allclose(result, true, atol=1e-7 * abs(true).max())
    assert det.sign.dtype == a.dtype and errors("slogdet", det, a).max() <= 1e-6


@pytest.mark.parametrize("moving", [EYE, link(3, 9)])
def test_a_change_that_only_the_determinant_shows_is_noticed(moving):
    def matrix(p):
        a = SPD + p * moving
        a[-1], a[:, -1] = 0, 0
        a[-1, -1] = 1 + (p == LINE[33])
        return a

    family = ParametricFamily(matrix, method="pencil" if moving is EYE else "update")
    _, det = family.solve(LINE, EYE[0], return_slogdet=True)
    assert errors("slogdet", det, [matrix(p) for p in LINE]).max() <= 1e-6
    assert family.last_report.exact.sum() <= 1


# Whole solutions from an update, checked by bounds


@pytest.mark.parametrize("decades", [0, 4, 7])
def test_the_bound_on_an_updates_residual_holds_with_scaled_rows(decades):
    units = 10 ** np.random.default_rng(0).uniform(-decades / 2, decades / 2, (N, 1))
    terms = [(f, units * m) for f, m in SPRINGS]
    family, ps = build(terms, True, "update"), np.geomspace(1, 10.0**decades + 9, 100)
    x, a = family.solve(ps, units * B), np.array([summed(terms)(p) for p in ps])
    served, rows = ~family.last_report.exact, abs(a).max(axis=2, keepdims=True)
    for scales in 1, rows:
        pair = (a @ x - units * B) / scales, units * B / scales
        misses = np.divide(*(np.linalg.norm(y, axis=-2) for y in pair)).max(axis=1)
        assert served.mean() > 0.4 and misses[served].max() <= 1e-6


# The factorisations by themselves


@pytest.mark.parametrize(
    ("kind", "fixed"),
    [("multiple", True), ("multiple", False), ("pencil", True), ("triangle", True)],
)
def test_updates_nest_and_their_bounds_hold(kind, fixed):
    rng, space, count = np.random.default_rng(0), Workspace(), 7
    c = np.c_[np.ones(count), AXIS[:count]]
    if kind == "multiple":
        a, factors = c[:, 1, None, None] * SPD, Multiple(BaseMatrix(SPD, rng), space, c[:, 1])
    else:
        terms = [JORDAN if kind == "triangle" else G, EYE]
        a, pencil = np.tensordot(c, terms, 1), diagonalise(terms, c)
        np.testing.assert_allclose(a @ pencil.solve(c, B[None]), [B] * count, atol=1e-9)
        factors = BoundedPencil(Slack(pencil, [], rng), c, c.real[:, :0], space)
    for _ in range(2):
        u, delta = rng.normal(size=(1 if fixed else count, N, 2)), rng.normal(size=(count, 2, 3))
        at = rng.integers(N, size=(len(u), 3))
        factors = Woodbury(factors, Ports(u, fixed=fixed), delta, Ports(indices=at, fixed=fixed))
        a = a + u @ delta @ EYE[at]
    true, (sign, log, error) = np.linalg.inv(a), factors.slogdet()
    bounds = factors.reach(None, 0)[:, :, None] * factors.reach(None, 1)[:, None, :]
    assert (abs(factors.product(None, None) - true) <= bounds).all() and bounds.max() < 1e-3
    np.testing.assert_allclose(factors.inverse_diagonal(), np.einsum("pii->pi", true))
    assert (errors("slogdet", (sign, log), a) <= error).all() and error.max() < 1e-3
