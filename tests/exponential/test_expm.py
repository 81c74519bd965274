"""`expm` is right in every row, and for a Metzler matrix in every entry, whoever answers."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from tests.contract import assert_exact, assert_served, held_bytes
from tests.exponential.matrices import (
    KINDS,
    assert_right,
    beside_growth,
    generator,
    in_units,
    oscillators,
    queue,
    reference,
    stiff,
    units,
)
from tests.families import Recorded, gaussian

TIMES = np.linspace(0, 8, 240)
BY = "exponential"


def multiple(matrix, **options):
    return ParametricFamily.affine([(lambda t: t, matrix)], **options)


def verify(family, matrix, ts=TIMES, tol=1e-6, d=None, rows=None):
    """Hold some of the points that were not factored to all the rules."""
    result = family.expm(ts)
    served = np.flatnonzero(~family.last_report.exact)
    some = served[np.linspace(0, len(served) - 1, 5).astype(int)] if len(served) else served
    for i in some if rows is None else np.intersect1d(rows, served):
        assert_right(result[i], matrix(ts[i]), tol, d)
    return result


@pytest.mark.parametrize("decades", [0, 12])
@pytest.mark.parametrize("kind", KINDS)
def test_a_multiple_of_one_matrix_in_any_units(kind, decades):
    d = units(24, decades, 3)
    m = in_units(KINDS[kind](24), d)
    family = ParametricFamily(lambda t: t * m).fit("expm", TIMES)
    verify(family, lambda t: t * m, d=d)
    assert_served(family, 0.95, by=BY)


@pytest.mark.parametrize("method", ["auto", "surrogate"])
@pytest.mark.parametrize("seed", range(7))
def test_a_change_of_one_small_entry_is_never_missed(seed, method):
    rng, d = np.random.default_rng(seed), units(24, 12, seed)
    m = in_units(list(KINDS.values())[seed](24), d) * 10.0 ** (time := rng.integers(-12, 13))
    other, ts = m.copy(), np.linspace(0.5, 4, 200) / 10.0**time
    other.flat[np.where(m != 0, abs(m), np.inf).argmin()] *= 1.05
    window = np.arange(90, 93)
    family = ParametricFamily(lambda t: t * (other if t in changed else m), method=method)
    changed = ()
    family.fit("expm", ts)
    changed = ts[window]
    verify(family, lambda t: t * other, ts, d=d, rows=window)
    assert not (family.last_report.method[window] == BY).any()


@pytest.mark.parametrize("seed", range(4))
def test_a_general_family_in_any_units(seed):
    d = units(24, [2, 6, 9, 12][seed], seed)
    base, turn = stiff(24, seed), gaussian((24, 24), seed=seed + 9) / 10

    def matrix(p):
        return in_units(base + np.sin(p) * turn, d)

    ps = np.linspace(0, 1, 150)
    family = ParametricFamily(matrix, method="surrogate").fit("expm", ps)
    verify(family, matrix, ps, d=d)
    assert_served(family, 0.8)


@pytest.mark.parametrize("method", ["auto", "surrogate"])
@pytest.mark.parametrize("kind", ["queue", "oscillators", "jordan", "hamiltonian"])
def test_single_precision_in_physical_units(kind, method):
    d = units(24, 4, 1)
    m = in_units(KINDS[kind](24), d)

    def matrix(t):
        return (t * m).astype(np.complex64 if m.dtype.kind == "c" else np.float32)

    family = ParametricFamily(matrix, method=method).fit("expm", TIMES)
    assert verify(family, matrix, tol=1e-3, d=d).dtype == matrix(1).dtype
    if method == "auto":
        assert_served(family, by=BY)


def test_rounding_of_a_itself_sends_points_to_the_exact_solver():
    m = oscillators(24).astype(np.float32)
    m[12:, 12:] = 0
    family = ParametricFamily(lambda t: np.float32(t) * m)
    ts = np.geomspace(1, 1e6, 300)
    verify(family.fit("expm", ts[:100]), lambda t: np.float32(t) * m, ts, tol=1e-3)
    assert (family.last_report.method[ts < 50] == BY).all()
    assert family.last_report.exact[ts > 1e4].all() and "rounding" in family.last_report.reason


def test_an_ill_conditioned_exponential_is_not_trusted():
    """Rounding A changes this e^A in its leading digits, though its norm is modest."""
    q = np.linalg.qr(gaussian((24, 24))).Q
    m = q @ (8 * np.eye(24, k=1) - np.eye(24)) @ q.T
    family, ts = ParametricFamily(lambda t: t * m), np.linspace(20, 30, 100)
    family.fit("expm", ts).expm(ts)
    assert_exact(family)


@pytest.mark.parametrize("matrix", [queue(24), beside_growth(24)], ids=["rare", "growing"])
def test_a_surrogate_obeys_the_rules_too(matrix):
    def drifting(t):
        return t * matrix - np.diag(np.arange(24)) * t * t / 100

    family = ParametricFamily(drifting, method="surrogate").fit("expm", TIMES)
    verify(family, drifting, rows=np.arange(1, 240, 20))


def test_short_branches_keep_their_rare_transitions():
    q, ts = generator(), 10 ** np.random.default_rng(0).uniform(-7, 3, 400)
    family = multiple(q)
    result = verify(family, lambda t: t * q, ts, rows=np.argsort(ts)[::57])
    assert_served(family, 1, by=BY)
    assert result.min() >= 0 and "uniformisation" in family.last_report.reason
    np.testing.assert_allclose(result.sum(axis=2), 1, rtol=1e-10)


@pytest.mark.parametrize("kind", ["queue", "generator", "stiff"])
def test_entrywise_accuracy(kind):
    m, ts = KINDS[kind](24), np.linspace(0.05, 6, 200)
    family = multiple(m, accuracy="entrywise")
    result = family.expm(ts)
    served = np.flatnonzero(family.last_report.method == BY)
    assert len(served) > 190
    for i in served[[0, 1, -1]]:
        np.testing.assert_allclose(result[i], reference(ts[i] * m), rtol=1e-3, atol=0)


def test_long_stiff_sweeps_are_interpolated_in_any_order():
    m, ts = stiff(64), np.random.default_rng(1).uniform(0, 3000, 700)
    family = multiple(m)
    result = family.expm(ts)
    assert_served(family, 1, by=BY)
    assert family.last_report.residual.max() > 1e-11  # more than rounding
    for i in range(0, 700, 50):
        true = scipy.linalg.expm(ts[i] * m)
        assert np.linalg.norm(result[i] - true) <= 1e-6 * np.linalg.norm(true)


@pytest.mark.parametrize(
    ("coefficient", "ps"),
    [
        (lambda t: t, TIMES - 3),
        (lambda t: -1j * t, TIMES),
        (lambda z: z, (1 + 2j) * (TIMES - 1) / 3),
        (np.exp, TIMES / 4),
        (np.cos, TIMES),
        (lambda k: k, np.arange(240) % 9),
    ],
    ids=["both signs", "imaginary", "complex line", "exp", "cos", "integers"],
)
@pytest.mark.parametrize("declared", [False, True])
def test_coefficients(coefficient, ps, declared):
    q = queue(24)
    terms = [(coefficient, q)]
    family = (
        ParametricFamily.affine(terms)
        if declared
        else ParametricFamily(lambda p: coefficient(p) * q)
    )
    verify(family.fit("expm", ps), lambda p: coefficient(p) * q, ps)
    assert_served(family, by=BY)


@pytest.mark.parametrize("m", [np.eye(24, k=8) - np.eye(24, k=9), -3 * np.eye(24), 0 * np.eye(24)])
def test_powers_that_vanish(m):
    family = multiple(m)
    verify(family, lambda t: t * m)
    assert_served(family, by=BY)


def test_a_sparse_generator():
    q = sp.csr_array(queue())
    family = ParametricFamily(lambda t: t * q)
    verify(family, lambda t: t * q.toarray())
    assert_served(family, by=BY)


@pytest.mark.parametrize("m", [queue(), stiff()], ids=["metzler", "signed"])
def test_overflow_and_bad_points_are_left_to_the_exact_solver(m):
    shifted = m + 100 * np.eye(40)
    family = ParametricFamily(lambda t: shifted * (np.nan if t == TIMES[7] else t), on_error="nan")
    result, report = family.expm(TIMES), family.last_report
    assert np.flatnonzero(report.failed).tolist() == [7]
    assert np.isfinite(result[report.method == BY]).all() and report.exact[-1]
    assert_served(family, 0.8, by=BY)


@pytest.mark.parametrize("m", [queue(64), stiff(64)], ids=["metzler", "signed"])
def test_the_model_serves_later_calls_copies_and_other_processes(m, tmp_path):
    family = ParametricFamily(lambda t: t * m, cache=tmp_path)
    family.expm(TIMES * 20)
    again = ParametricFamily(lambda t: t * m, cache=tmp_path)
    for one in (family, again, again):
        verify(one, lambda t: t * m, np.linspace(1, 170, 30), rows=[0, 29])
        assert_served(one, 1, by=BY)
    family.expm(2.5)
    assert family.last_report.method == BY
    other = ParametricFamily(lambda t: t * m.T, cache=tmp_path)
    verify(other, lambda t: t * m.T, rows=[100])
    declared = ParametricFamily.affine([(np.positive, m)]).fit("expm", TIMES)
    copy = pickle.loads(pickle.dumps(declared))
    copy.expm(1.5)
    assert copy.last_report.method == BY


def test_the_memory_limit_holds():
    m, ts = stiff(64), np.linspace(0, 3000, 400)
    for limit, share in ((100_000, 0), (3_200_000, 1)):
        family = multiple(m, max_memory=limit)
        family.expm(ts)
        assert held_bytes(family) <= limit
        assert (family.last_report.method == BY).mean() == share


def test_sampling_calls_a_rarely_until_it_changes():
    q, factor = queue(), np.ones((40, 1))
    matrix = Recorded(lambda t: t * factor * q)
    family = ParametricFamily(matrix, check="sample")
    verify(family, lambda t: t * q)
    assert_served(family, by=BY)
    assert len(matrix.points) < 30
    factor[3] = 1.01
    verify(family, lambda t: t * factor * q)


def _few_terms(kind, n=24):
    """Return the terms of a family with two controls."""
    a, b, c = (gaussian((n, n), seed=seed) / n**0.5 for seed in range(3))
    if kind == "complex drive":  # its two coefficients depend on each other
        drive = [(lambda u: u[0] + 1j * u[1], 1j * b), (lambda u: u[0] - 1j * u[1], 1j * b.T)]
        return [(1, 2j * (a + a.T)), *drive]
    drift = {"damped": stiff(n) / 4, "far from normal": 4 * np.eye(n, k=1), "single": a}[kind]
    terms = [(1, drift), (lambda u: float(u[0]), b), (lambda u: float(np.sin(u[1])), c)]
    return [(f, m.astype("f")) for f, m in terms] if kind == "single" else terms


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("kind", ["complex drive", "damped", "far from normal", "single"])
def test_a_few_terms_are_interpolated_within_their_bound(kind, declared):
    terms, ps = _few_terms(kind), np.random.default_rng(0).uniform(-0.3, 0.2, (200, 2))

    def matrix(u):
        return sum((f(u) if callable(f) else f) * m for f, m in terms)

    options = {"n_params": 2, "method": BY}
    family = (
        ParametricFamily.affine(terms, **options)
        if declared
        else ParametricFamily(matrix, **options)
    )
    result = family.expm(ps)
    # A plain function may round more at the odd point than its samples showed.
    assert_served(family, 1 if declared else 0.95, by=BY)
    true = scipy.linalg.expm(np.stack([matrix(u) for u in ps]).astype(complex))
    errors = np.linalg.norm(result - true, axis=(1, 2)) / np.linalg.norm(true, axis=(1, 2))
    assert not (errors > 10 * family.last_report.residual).any()
    assert errors.max() <= (1e-3 if kind == "single" else 1e-6)


def test_a_few_terms_leave_rare_events_and_changed_points_to_others():
    ps, q = np.linspace(0, 1, 200), queue(24)
    family = ParametricFamily.polynomial([q, q.T / 5], method=BY)
    verify(family, lambda p: q + p * q.T / 5, ps, rows=[0, 100])
    a, b = gaussian((2, 24, 24)) / 10
    family = ParametricFamily(lambda p: a + p * b * (1.001 if p == ps[77] else 1), method=BY)
    family.expm(ps)
    assert np.flatnonzero(family.last_report.method != BY).tolist() == [77]
