"""What a user reads of `solve`, `inv`, `qr` and `cholesky` stays right under bad scaling."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from tests.contract import assert_served, trained
from tests.families import (
    affine_sum,
    between,
    definite,
    gaussian,
    grid,
    laplacian,
    membrane,
    perturbed,
    smooth,
    stack,
)

N, RIGHT = 48, 1e-3
SEEDS = range(4)


def units(n, seed, decades):
    return 10.0 ** np.random.default_rng(seed).uniform(-decades, decades, n)


def worst(ours, true):
    return np.abs(ours / true - 1).max()


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("basis", ["auto", "projection", "chebyshev"])
def test_rows_beside_a_penalty(declared, sparse, basis):
    n = 14 * 14
    held = np.isin(np.arange(n), [0, 5, 100, n - 1])
    b = 1e20 * held * np.linspace(280, 360, n)
    parts = membrane(14) + sp.diags_array(1e20 * held), sp.kron(laplacian(14), sp.eye_array(14))
    terms = [
        (f, m if sparse else m.toarray()) for f, m in zip([lambda p: 1, np.exp], parts, strict=True)
    ]
    matrix, options = affine_sum(terms), {"basis": basis}
    family = (
        ParametricFamily.affine(terms, **options)
        if declared
        else ParametricFamily(matrix, **options)
    )
    x = family.fit("solve", grid(), b=b).solve(between(), b)
    assert worst(x, np.linalg.solve(stack(matrix, between()), b)) < RIGHT
    assert not family.last_report.exact.all()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("basis", ["projection", "chebyshev"])
def test_a_change_in_a_light_row_is_noticed(seed, basis):
    rows, state, base = units(N, seed, 12), {"change": 1.0}, smooth(N)
    light, b = rows.argmin(), rows * gaussian(N)

    def matrix(p):
        return base(p) * (rows * np.where(np.arange(N) == light, state["change"], 1))[:, None]

    family = trained(matrix, "solve", options={"basis": basis}, b=b)
    state["change"] = 1.1
    x = family.solve(between(), b)
    true = np.linalg.solve(stack(matrix, between()) / rows[:, None], b / rows)
    assert (np.linalg.norm(x - true, axis=1) < RIGHT * np.linalg.norm(true, axis=1)).all()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("decades", [0, 3, 12])
@pytest.mark.parametrize("how", ["left", "entrywise"])
@pytest.mark.parametrize("basis", ["auto", "chebyshev"])
def test_entries_of_a_solution_in_any_units(seed, decades, how, basis):
    rows, columns = units(N, seed, decades / 2), units(N, seed + 9, decades)
    base, b = (
        perturbed(lambda p: 0.2 * np.exp(-(((p - 0.5) / 0.01) ** 2)), N),
        gaussian(N, seed=seed),
    )
    wanted = np.argsort(columns)[[0, N // 2, -1]] if how == "left" else np.arange(N)
    arguments = {"b": rows * b} | ({"left": np.eye(N)[wanted]} if how == "left" else {})
    options = {"basis": basis, "accuracy": "norm" if how == "left" else "entrywise"}
    family = trained(
        lambda p: rows[:, None] * base(p) * columns, "solve", None, options, **arguments
    )
    x = family.solve(between(), **arguments)
    assert worst(x, (np.linalg.solve(stack(base, between()), b) / columns)[:, wanted]) < RIGHT
    assert decades or family.last_report.exact.mean() < 0.5


@pytest.mark.parametrize("options", [{}, {"basis": "projection"}, {"basis": "rational"}])
@pytest.mark.parametrize("how", ["left", "entrywise"])
def test_the_stop_band_of_a_ladder(options, how):
    n, ws = 96, np.logspace(-4, -0.5, 400)
    g, b = laplacian(n).toarray(), np.eye(n)[0]

    def matrix(w):
        return g + 1j * w * np.eye(n)

    arguments = {"b": b} | ({"left": np.eye(n)[-1:]} if how == "left" else {})
    family = ParametricFamily(matrix, accuracy="norm" if how == "left" else how, **options)
    far = family.fit("solve", ws[::2], **arguments).solve(ws, **arguments)[:, -1]
    true = np.linalg.solve(stack(matrix, ws), b)[:, -1]
    assert abs(true).min() < 1e-15 and worst(far, true) < RIGHT
    assert not family.last_report.exact.all()


def test_a_soft_mode_that_b_hardly_excites_changes_after_training():
    q, state = np.linalg.qr(gaussian((N, N))).Q, {"soft": 1e-7}

    def matrix(p):
        return q * np.r_[state["soft"], np.linspace(1, 2, N - 1) + p] @ q.T

    b, left = q[:, 1:].sum(axis=1) + 1e-7 * q[:, 0], q[:, 0]
    family = trained(matrix, "solve", options={"basis": "chebyshev"}, b=b, left=left)
    state["soft"] = 2e-7
    assert worst(family.solve(between(), b, left=left), 0.5) < RIGHT


def test_entries_of_an_inverse_far_from_its_diagonal():
    t = laplacian(N).toarray()

    def matrix(p):
        return t + (0.02 + 3 * p**4) * np.eye(N)

    true = np.linalg.inv(stack(matrix, between()))
    assert worst(trained(matrix, "inv", options={"basis": "chebyshev"}).inv(between()), true) > 1
    family = trained(matrix, "inv", options={"accuracy": "entrywise"})
    assert worst(family.inv(between()), true) < RIGHT


def test_entrywise_inverses_are_served_where_no_entry_is_small():
    family = trained(
        lambda p: (2 + p) * np.eye(N) - 1 / N, "inv", options={"accuracy": "entrywise"}
    )
    family.inv(between())
    assert not family.last_report.exact.any()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("decades", [2, 12])
def test_rows_of_an_inverse_and_a_cholesky_factor_in_any_units(seed, decades):
    d, base = units(N, seed, decades), definite(N)
    a = stack(base, between())
    x = trained(lambda p: base(p) * d, "inv").inv(between())
    assert np.abs(x * d[:, None] - np.linalg.inv(a)).max() < 1e-6
    family = trained(lambda p: d[:, None] * base(p) * d, "cholesky")
    assert np.abs(family.cholesky(between()) / d[:, None] - np.linalg.cholesky(a)).max() < 1e-6
    assert_served(family)


def least_squares_error(family, matrix, coefficients):
    (q, r), a = family.qr(between()), stack(matrix, between())
    y = np.einsum("pij,pi->pj", q, a @ coefficients)
    return worst(
        np.array([scipy.linalg.solve_triangular(*x) for x in zip(r, y, strict=True)]), coefficients
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["columns", "rows", "nearly dependent"])
def test_least_squares_through_qr(seed, kind):
    base, columns, rows = smooth(80, 40, seed=seed), np.ones(40), np.ones(80)
    mix = np.eye(40)
    if kind == "columns":
        columns = units(40, seed, 12)
    elif kind == "rows":
        rows[:10] = 10.0 ** (2 + 2 * seed)
    else:
        mix = mix - (1 - 10.0 ** (-3 - 2 * seed)) / 40

    def matrix(p):
        return rows[:, None] * base(p) @ mix * columns

    family = trained(matrix, "qr")
    assert least_squares_error(family, matrix, 1 / columns) < RIGHT
    if kind == "columns":
        assert_served(family)


def test_bad_accuracy_is_named():
    with pytest.raises(ValueError, match="accuracy"):
        ParametricFamily(smooth(), accuracy="high")
