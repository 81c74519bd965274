"""Pencils, multiples and low-rank updates, against equilibrated NumPy."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.linalg as sl
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from tests.contract import assert_served

N = 48
RNG = np.random.default_rng(0)
G, G2 = RNG.standard_normal((2, N, N)) / N**0.5
Q = np.linalg.qr(G2)[0]
EYE, H, SPD = np.eye(N), G + G.T, G2 @ G2.T + 0.1 * np.eye(N)
B = RNG.standard_normal((N, 2))
AXIS, LINE = 1j * np.logspace(-1, 1, 120), np.linspace(0.1, 3, 120)
GRID = np.add.outer(np.linspace(-2, 2, 12), 1j * np.linspace(-2, 2, 10)).ravel()
OPERATIONS = ["solve", "inv", "inv_diagonal", "slogdet"]


def one(p):
    return 1.0


def same(p):
    return p


def summed(terms):
    return lambda p: sum(f(p) * m for f, m in terms)


def build(terms, declared, method="pencil", **options):
    if declared:
        return ParametricFamily.affine(terms, method=method, **options)
    return ParametricFamily(summed(terms), method=method, **options)


def method_for(name):
    return "update" if name in UPDATES else "pencil"


def errors(op, result, matrices, left=1.0, right=1.0):
    """Return each point's error, for the family diag(left)·matrices·diag(right)."""
    left, right = np.broadcast_to(left, N), np.broadcast_to(right, N)
    a = np.array([m.toarray() if sp.issparse(m) else m for m in matrices], complex)
    if op == "slogdet":
        sign, log = np.linalg.slogdet(a)
        log += np.log(left * right).sum()
        return np.maximum(abs(result[0] - sign), abs(result[1] - log)) / N**0.5
    true = np.linalg.inv(a)
    if op == "inv_diagonal":
        true = np.einsum("pii->pi", true)[:, None] / (left * right)
        result = result[:, None]
    elif op == "solve":
        true, result = true @ B, result * right[:, None]
    else:
        result = result * np.outer(right, left)
    return np.linalg.norm(result - true, axis=(1, 2)) / np.linalg.norm(true, axis=(1, 2))


def run(family, op, ps, left=1.0):
    return getattr(family, op)(ps, *[B * np.reshape(left, (-1, 1))] * (op == "solve"))


def assert_right(family, op, matrix, ps, by, share=0.95, tol=1e-6):
    result = run(family, op, ps)
    assert_served(family, share, by)
    missed = errors(op, result, [matrix(p) for p in ps])
    assert missed.max() <= tol
    if op in ("slogdet", "inv_diagonal"):  # what is reported is a bound
        assert not (missed > family.last_report.residual + tol * 1e-4).any()
    return result


JORDAN = Q @ (np.eye(N, k=1) - 2 * EYE) @ Q.T
DRIFTING = Q @ sl.block_diag(np.eye(3, k=1), G[3:, 3:] - 2 * EYE[3:, 3:]) @ Q.T
PENCILS = {
    "resolvent": ([(same, EYE), (one, -G)], AXIS),
    "grid": ([(same, EYE), (one, -G)], GRID),
    "real points": ([(one, G + 2 * EYE), (same, Q / 9)], LINE),
    "hermitian": ([(lambda e: e + 0.01j, EYE), (one, -H - 1j * (G2 - G2.T))], LINE),
    "definite": ([(lambda w: 1 + 0.02j, SPD), (lambda w: -w * w, Q @ SPD @ Q.T)], LINE),
    "indefinite": ([(one, H), (same, Q @ np.diag((-1.0) ** np.arange(N)) @ Q.T)], AXIS),
    "singular term": ([(one, G + 2 * EYE), (same, Q * (np.arange(N) % 2))], AXIS),
    "both singular": ([(one, Q * (np.arange(N) < 30)), (same, G * (np.arange(N) > 9))], AXIS),
    "jordan block": ([(same, EYE), (one, -JORDAN)], AXIS),
    "rigid body": ([(same, EYE), (one, -DRIFTING)], AXIS),
    "curved": ([(np.cos, G + 3 * EYE), (lambda p: 1j * np.exp(-p), Q)], LINE),
    "merged": ([(one, SPD), (lambda w: 0.1j, H), (lambda w: -w * w, EYE)], LINE),
    "quadratic": ([(one, SPD), (lambda w: 1j * w, G / 5 + EYE / 3), (lambda w: -w * w, EYE)], LINE),
    "cubic": ([(one, G + 3 * EYE), (same, Q / 9), (lambda p: p**3, H / 99)], LINE),
}


@pytest.mark.parametrize("op", OPERATIONS)
@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("name", PENCILS)
def test_pencils(name, declared, op):
    terms, ps = PENCILS[name]
    family = build(terms, declared)
    assert_right(family, op, summed(terms), ps, "pencil")
    assert family.last_report.reason.startswith("pencil: A(p) is a")


def springs(p):
    a = SPD.copy()
    a[[3, 9, 20], [3, 9, 20]] += p
    return a


def changed(rows, columns, values):
    def matrix(k):
        a = G + 3 * EYE
        a[rows(k), columns(k)] += values(k)
        return a

    return matrix


def everything(k):
    return slice(None)


DATA = np.random.default_rng(1).standard_normal((200, 96))
UPDATES = {
    "springs": (springs, np.random.default_rng(2).lognormal(size=(60, 3))),
    "complex springs": (
        lambda p: springs(p.real) * (1 + 0.1j),
        np.arange(180.0).reshape(60, 3) % 7,
    ),
    "moving entry": (changed(same, lambda k: (7 * k) % N, one), np.arange(N)),
    "moving row": (changed(same, everything, lambda k: Q[k]), np.arange(N)),
    "moving column": (changed(everything, same, lambda k: Q[k]), np.arange(N)),
}


@pytest.mark.parametrize("op", OPERATIONS)
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("name", UPDATES)
def test_low_rank_updates(name, sparse, op):
    dense, ps = UPDATES[name]
    matrix = (lambda p: sp.csr_array(dense(p))) if sparse else dense
    family = ParametricFamily(matrix, n_params=ps[0].size, method="update")
    assert_right(family, op, matrix, ps, "update")
    assert "a change of rank" in family.last_report.reason


@pytest.mark.parametrize("name", UPDATES)
def test_another_process_knows_a_change_from_too_few_points_to_find_it(name, tmp_path):
    matrix, ps = UPDATES[name]
    cached = partial(ParametricFamily, matrix, n_params=ps[0].size, method="update", cache=tmp_path)
    cached().slogdet(ps)
    assert_right(cached(), "slogdet", matrix, ps[5:7], "update")


@pytest.mark.parametrize("op", OPERATIONS)
def test_declared_updates_and_a_term_that_stops_being_constant(op):
    terms = [(lambda p: 2.0 if p[0] == 0.5 else 1.0, SPD)]
    terms += [(lambda p, i=i: p[i], np.diag(EYE[5 * i])) for i in range(3)]
    ps = np.random.default_rng(3).uniform(0, 9, (100, 3))
    family = ParametricFamily.affine(terms, n_params=3, method="update")
    assert_right(family, op, summed(terms), ps, "update")
    ps[40, 0] = 0.5
    assert_right(family, op, summed(terms), ps, "update")
    assert family.last_report.exact[40]


@pytest.mark.parametrize("op", OPERATIONS)
def test_leaving_one_row_of_data_out(op):
    gram, ks = DATA.T @ DATA, np.arange(60)
    a = gram - DATA[ks, :, None] * DATA[ks, None, :]
    family = ParametricFamily(lambda k: a[k], method="update")
    result = getattr(family, op)(ks, *[DATA[0]] * (op == "solve"))
    assert_served(family, 1, "update")
    inverse = np.linalg.inv(a)
    true = {"solve": inverse @ DATA[0], "inv": inverse, "slogdet": np.linalg.slogdet(a)}
    np.testing.assert_allclose(result, true.get(op, np.einsum("pii->pi", inverse)), atol=1e-10)


@pytest.mark.parametrize("op", OPERATIONS)
@pytest.mark.parametrize("form", ["declared", "dense", "sparse"])
def test_multiples(form, op):
    m = sp.csc_array(G + 2 * EYE) if form == "sparse" else G + 2 * EYE
    terms = [(lambda p: np.cos(p), m)]
    family = build(terms, form == "declared", "multiple")
    assert_right(family, op, summed(terms), LINE, "multiple")


def network(weights):
    """A ring with chords, a tail of two nodes, and node 0 tied to the ground."""
    ends = [(i, (i + 1) % 40) for i in range(40)] + [(i, i + 7) for i in range(0, 30, 3)]
    ends += [(5, 40), (40, 41)]
    signs = np.array([np.eye(42)[i] - np.eye(42)[j] for i, j in ends])
    whole = signs.T @ (weights[:, None] * signs) + np.diag(np.eye(42)[0])
    return lambda k: whole - weights[k] * np.outer(signs[k], signs[k])


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("load", [1.0, 0.0])
def test_an_update_that_cuts_a_network_is_a_failed_point(sparse, load):
    dense = network(np.random.default_rng(4).lognormal(0, 2, 52))
    matrix = (lambda k: sp.csc_array(dense(k))) if sparse else dense
    b = np.r_[np.ones(40), load, load]  # without a load on the tail, the system stays consistent
    family = ParametricFamily(matrix, on_error="nan", method="update")
    x = family.solve(np.arange(52), b)
    assert np.flatnonzero(family.last_report.failed).tolist() == [50, 51]
    assert np.isnan(x[50:]).all() and (family.last_report.method[:50] == "update").all()
    with pytest.raises(np.linalg.LinAlgError, match=r"Singular.*index 50"):
        ParametricFamily(matrix, method="update").solve(np.arange(52), b)


def test_many_islands_do_not_count_against_the_update():
    dense = network(np.ones(52))
    ks = np.r_[np.tile([50, 51], 300), np.arange(50), np.tile([50, 51], 20)]
    family = ParametricFamily(dense, on_error="nan", method="update")
    family.fit("solve", np.arange(50), b=np.ones(42)).solve(ks, np.ones(42))
    assert family.last_report.exact_solves == 0
    assert (family.last_report.failed == (ks >= 50)).all()


@pytest.mark.parametrize("op", OPERATIONS)
@pytest.mark.parametrize("penalty", [1e8, 1e13, 1e20])
def test_taking_a_penalty_away_is_not_singular(penalty, op):
    def matrix(k):
        return SPD + np.diag(penalty * (np.arange(N) < 12) * (np.arange(N) != k))

    family, ks = ParametricFamily(matrix, method="update"), np.tile(np.arange(12), 4)
    assert errors(op, run(family, op, ks), [matrix(k) for k in ks]).max() <= 1e-6


@pytest.mark.parametrize("op", OPERATIONS)
def test_a_singular_base_gives_way_to_another(op):
    free = np.diag(np.r_[1, np.full(N - 2, 2), 1]) - np.eye(N, k=1) - np.eye(N, k=-1)

    def matrix(p):
        return free + np.diag(p[0] * EYE[0] + p[1] * EYE[-1])

    ps = (
        np.repeat([[1.0, 0], [0, 1.0], [2.0, 0], [0, 3.0]], 20, axis=0)
        * np.linspace(1, 2, 80)[:, None]
    )
    family = ParametricFamily(matrix, n_params=2, method="update")
    assert errors(op, run(family, op, ps), [matrix(p) for p in ps]).max() <= 1e-6
    assert family.last_report.exact.mean() < 0.1


@pytest.mark.parametrize("op", OPERATIONS)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["resolvent", "definite", "rigid body", "quadratic", "springs"])
def test_units_of_rows_and_columns_do_not_matter(name, seed, op):
    plain, ps = UPDATES.get(name) or (summed(PENCILS[name][0]), PENCILS[name][1])
    left, right = 10 ** np.random.default_rng(seed).uniform(-12, 12, (2, N))
    # The residual of an inverse is not small in any arithmetic once rows differ this much.
    left = np.ones(N) if op == "inv" else right if seed == 0 else left
    family = ParametricFamily(
        lambda p: left[:, None] * plain(p) * right, n_params=ps[0].size, method=method_for(name)
    )
    result, served = run(family, op, ps, left), ~family.last_report.exact
    assert served.mean() >= 0.9
    assert errors(op, result, [plain(p) for p in ps], left, right)[served].max() <= 1e-6


@pytest.mark.parametrize("op", OPERATIONS)
@pytest.mark.parametrize("name", ["resolvent", "curved", "quadratic", "springs"])
def test_a_change_that_is_tiny_in_norm_is_noticed(name, op):
    plain, ps = UPDATES.get(name) or (summed(PENCILS[name][0]), PENCILS[name][1])
    right = np.logspace(0, -14, N)

    def odd(p):
        return plain(p) + 0.05 * np.array_equal(p, ps[33]) * np.diag(EYE[-1])

    family = ParametricFamily(
        lambda p: odd(p) * right, n_params=ps[0].size, method=method_for(name)
    )
    assert errors(op, run(family, op, ps), [odd(p) for p in ps], 1.0, right).max() <= 1e-6
    assert family.last_report.exact.sum() <= 1


@pytest.mark.parametrize("op", OPERATIONS)
def test_single_precision(op):
    def matrix(p):
        return (SPD + p * EYE).astype(np.float32)

    family = ParametricFamily(matrix, method="pencil")
    result = getattr(family, op)(LINE, *[B.astype(np.float32)] * (op == "solve"))
    assert_served(family, 1, "pencil")
    assert np.asarray(result).dtype == np.float32
    assert errors(op, result, [matrix(p) for p in LINE]).max() <= 1e-4


def test_an_eigenvalue_is_left_to_the_exact_solver():
    terms = [(same, EYE), (one, -np.triu(G, 1) / 9 - np.diag(np.arange(N)))]
    family, ps = build(terms, True, on_error="nan"), np.r_[np.arange(99) / 2 + 0.25, 7]
    assert np.isnan(family.inv_diagonal(ps)[-1]).all()
    assert family.last_report.failed.tolist() == [False] * 99 + [True]
    sign, log = family.slogdet(ps)
    assert (sign[-1], log[-1]) == (0, -np.inf) and family.last_report.exact[-1]


@pytest.mark.parametrize("name", ["resolvent", "jordan block", "springs"])
def test_a_right_hand_side_that_changes(name):
    matrix, ps = UPDATES.get(name) or (summed(PENCILS[name][0]), PENCILS[name][1])
    family = ParametricFamily(matrix, n_params=ps[0].size, method=method_for(name))
    b = np.random.default_rng(5).standard_normal((len(ps), N, 1)) * 1j
    x = family.solve(ps, b)
    assert not family.last_report.exact.any()
    np.testing.assert_allclose(np.array([matrix(p) for p in ps]) @ x, b, atol=1e-8)


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("name", ["hermitian", "jordan block", "quadratic"])
def test_one_factorisation_serves_later_calls_and_other_processes(name, declared, tmp_path):
    terms, ps = PENCILS[name]

    cached = partial(build, declared=declared, cache=tmp_path)
    family = cached(terms)
    run(family, "solve", ps)
    for other in family, cached(terms):
        for op in OPERATIONS:
            # That three declared terms are a quadratic takes a few points to see.
            some = ps[7 : 17 if len(terms) > 2 and other is not family else 8]
            assert_right(other, op, summed(terms), some * 1.01, "pencil")
            assert other.last_report.exact_solves == 0
    changed = [(terms[0][0], terms[0][1] * (1 + 1e-4 * np.diag(EYE[3]))), *terms[1:]]
    for op in OPERATIONS:
        assert_right(cached(changed), op, summed(changed), ps, "pencil", tol=1e-6)


def test_a_family_that_has_changed_is_recognised_again():
    state = {"matrix": G}
    family = ParametricFamily(lambda s: s * EYE - state["matrix"], method="pencil")
    family.slogdet(AXIS)
    state["matrix"] = G * (1 + 1e-3 * np.diag(EYE[0]))
    assert_right(family, "slogdet", lambda s: s * EYE - state["matrix"], AXIS, "pencil")


def test_a_pickled_family_keeps_its_factors():
    family = build(PENCILS["resolvent"][0], True)
    family.slogdet(AXIS)
    copy = pickle.loads(pickle.dumps(family))
    assert_right(copy, "inv_diagonal", summed(PENCILS["resolvent"][0]), AXIS[:2], "pencil")
    assert copy.last_report.exact_solves == 0


def test_factors_count_against_the_memory_limit():
    family = build(PENCILS["resolvent"][0], True, max_memory=20_000)
    family.slogdet(AXIS)
    assert family.last_report.exact.all()


@pytest.mark.parametrize("op", OPERATIONS)
def test_spot_checks_call_a_polynomial_rarely(op):
    calls = []

    def matrix(s):
        calls.append(s)
        return s * EYE - G

    family = ParametricFamily(matrix, check="sample", method="pencil")
    result = run(family, op, AXIS)
    assert len(calls) < 25
    assert_served(family, 1, "pencil")
    assert errors(op, result, [matrix(p) for p in AXIS]).max() <= 1e-6


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("name", ["resolvent", "definite", "jordan block", "rigid body", "merged"])
def test_outputs(name, declared):
    terms, ps = PENCILS[name]
    family = build(terms, declared)
    x = np.linalg.solve([summed(terms)(p) for p in ps], B)
    np.testing.assert_allclose(family.solve(ps, B, left=G[:3]), G[:3] @ x, rtol=1e-6)
    assert_served(family, 1, "pencil")
    np.testing.assert_allclose(
        family.solve(ps[:2], B, left=sp.csr_array(EYE[:5])), x[:2, :5], rtol=1e-6
    )


CHAIN = 2 * EYE - np.eye(N, k=1) - np.eye(N, k=-1)
STOP_BANDS = {
    "pencil": ([(one, CHAIN), (lambda w: 0.01j - w * w, EYE)], np.linspace(0.1, 6, 200)),
    "update": ([(one, CHAIN + 9 * EYE), (same, np.diag(EYE[20]))], LINE),
}


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("name", STOP_BANDS)
def test_outputs_far_below_the_norm_are_right(name, declared):
    terms, ps = STOP_BANDS[name]
    x = np.linalg.solve([summed(terms)(p) for p in ps], EYE[0])
    assert abs(x[:, -1]).min() < 1e-45

    forced = partial(build, terms, declared, name)
    family = forced()
    np.testing.assert_allclose(family.solve(ps, EYE[0], left=EYE[-1]), x[:, -1], rtol=1e-3)
    np.testing.assert_allclose(family.solve(ps, EYE[0], left=EYE[18]), x[:, 18], rtol=1e-3)
    family = forced().fit("solve", ps, b=EYE[0], left=EYE[5])
    np.testing.assert_allclose(family.solve(ps, EYE[0], left=EYE[5]), x[:, 5], rtol=1e-3)
    assert_served(family, 0.9, name)
    np.testing.assert_allclose(forced(accuracy="entrywise").solve(ps, EYE[0]), x, rtol=1e-3)


@pytest.mark.parametrize("declared", [False, True])
def test_a_consistent_system_on_a_pole_is_a_failed_point(declared):
    free = np.diag(np.r_[1, np.full(N - 2, 2), 1]) - np.eye(N, k=1) - np.eye(N, k=-1)
    terms = [(one, free), (same, EYE)]
    family = build(terms, declared, on_error="nan")
    family.solve(np.r_[0, LINE], EYE[0] - EYE[-1])
    assert np.flatnonzero(family.last_report.failed).tolist() == [0]
    assert_served(family, 0.99, "pencil")


@pytest.mark.parametrize(("dtype", "decades"), [(np.float32, 7), (np.float64, 15)])
@pytest.mark.parametrize("at", [0, 3])
def test_a_stiff_spring_does_not_make_a_chain_singular(at, dtype, decades):
    chain, link = CHAIN - np.diag(EYE[-1]), EYE[at] - EYE[at + 1]  # held at one end only

    def matrix(p):
        return (chain + p * np.outer(link, link)).astype(dtype)

    ps = np.round(np.logspace(0, decades, 150))
    family = ParametricFamily(matrix, method="update")
    np.testing.assert_allclose(family.inv(ps), np.linalg.inv([matrix(p) for p in ps]), rtol=0.03)
    assert "update" in family.last_report.reason


@pytest.mark.parametrize("strength", [1e2, 1e6, 1e12, 1e20])
@pytest.mark.parametrize("method", ["update", "pencil", "multiple"])
def test_each_variance_is_right(method, strength):
    prior = 1e-4 * Q @ SPD @ Q.T
    matrix, ps = {
        "update": (lambda k: prior + np.diag(strength * EYE[k]), np.arange(N)),
        "pencil": (
            lambda p: prior + np.diag(p * (np.arange(N) % 2)),
            np.geomspace(1e-4, strength, N),
        ),
        "multiple": (lambda p: p * (prior + np.diag(strength * EYE[7])), LINE),
    }[method]
    family, true = ParametricFamily(matrix, method=method), np.linalg.inv([matrix(p) for p in ps])
    np.testing.assert_allclose(family.inv_diagonal(ps), np.einsum("pii->pi", true), rtol=1e-3)
    if strength == 1e2:
        assert_served(family, 0.9, method)


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("phase", [0, 1.5])
@pytest.mark.parametrize("decades", [0, 2, 4, 6])
@pytest.mark.parametrize("seed", range(3))
def test_outages_with_complex_and_widely_spread_admittances(seed, decades, phase, form):
    rng = np.random.default_rng(seed)
    weights = 10 ** rng.uniform(-decades, decades, 52)
    dense = network(weights * np.exp(-1j * rng.uniform(0, phase, 52)) if phase else weights)
    family = ParametricFamily(lambda k: form(dense(k)), on_error="nan", method="update")
    b = np.r_[rng.standard_normal(40), 1, 1]
    x, report = family.solve(np.arange(52), b), family.last_report
    assert not report.failed[:50].any() and report.failed[51]
    assert report.method[50] != "update"  # an island too, unless rounding has left it a ground
    for k in np.flatnonzero(report.method == "update"):
        assert np.linalg.norm(dense(k) @ x[k] - b) <= 1e-6 * np.linalg.norm(b)
        np.testing.assert_allclose(x[k], np.linalg.solve(dense(k), b), atol=1e-5 * abs(x[k]).max())
    if decades <= 2:
        assert (report.method[:50] == "update").mean() > 0.9 and report.failed[50]


@pytest.mark.parametrize("tie", [1e-9, 1e-13, 1e-14])
@pytest.mark.parametrize("unit", [1.0, 1 - 3j])
def test_a_weak_tie_keeps_a_network_whole(tie, unit):
    lines, weak = EYE - np.eye(N, k=-1), EYE[0] - EYE[-1]

    def matrix(k):
        kept = np.delete(lines, k, axis=0)
        return unit * (kept.T @ kept + tie * np.outer(weak, weak))

    ks, family = np.arange(1, N), ParametricFamily(matrix, method="update")
    true = np.linalg.solve([matrix(k) for k in ks], B)
    np.testing.assert_allclose(family.solve(ks, B), true, rtol=1e-3, atol=1e-9)


def test_a_complex_pencil_of_order_one():
    family = ParametricFamily.polynomial([[[1 + 0.3j]], [[0.2 - 0.1j]]], method="pencil")
    assert np.allclose(family.inv(LINE).ravel(), 1 / (1 + 0.3j + LINE * (0.2 - 0.1j)))
