"""`track=True`: each column follows its own mode."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from neumatc_linalg import ParametricFamily
from neumatc_linalg._engine import tracking
from tests.contract import assert_served
from tests.families import adjoint, gaussian, grid, stack, unitary
from tests.modes.lines import OFFSETS, SLOPES, hermitian, lines, misfit, overlaps, skewed, turning

PS = grid(41)  # five of the crossings fall exactly on a point


def by_first(values):
    return values[:, np.argsort(values[0].real)]


def assert_sure(family):
    assert not family.last_report.doubtful.any(), str(family.last_report)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("ps", [PS, grid(38)], ids=["on points", "between points"])
def test_lines_that_cross_come_back_as_lines(ps, dtype):
    matrix = hermitian(dtype=dtype)
    family = ParametricFamily(matrix)
    values, v = family.eigh(ps, track=True)
    assert_sure(family)
    assert_allclose(values, lines(ps), atol=1e-12)
    assert_allclose(
        abs(adjoint(stack(turning(5, dtype), ps)) @ v), [np.eye(5)] * len(ps), atol=0.02
    )
    assert misfit(stack(matrix, ps), values, v) < 1e-13
    assert_allclose(adjoint(v) @ v, [np.eye(5)] * len(ps), atol=1e-13)
    assert_allclose(overlaps(v), 1, atol=1e-3)
    assert_allclose(family.eigvalsh(ps, track=True), lines(ps), atol=1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("decades", [0, 6])
def test_vectors_that_are_far_from_orthogonal(dtype, decades):
    matrix = skewed(dtype=dtype, decades=decades)
    family = ParametricFamily(matrix)
    values, v = family.eig(PS, track=True)
    assert_sure(family)
    assert_array_equal(values[0], np.linalg.eig(matrix(0.0))[0])
    assert_allclose(by_first(values), lines(PS), atol=1e-7)
    assert misfit(stack(matrix, PS), values, v) < 1e-12
    assert_allclose(np.linalg.norm(v, axis=1), 1)
    assert overlaps(v).real.min() > 0.8  # unit vectors turn fast where the units differ
    assert_allclose(by_first(family.eigvals(PS, track=True)), lines(PS), atol=1e-7)


@pytest.mark.parametrize("shape", [(5, 5), (8, 5), (5, 8)])
@pytest.mark.parametrize("full", [True, False])
def test_singular_values(shape, full):
    left, right = turning(shape[0], complex), turning(shape[1], complex, 0.3)

    def matrix(p):
        return left(p)[:, :5] * lines(p) @ adjoint(right(p)[:, :5])

    family = ParametricFamily(matrix)
    u, s, vh = family.svd(PS, full, track=True)
    assert_sure(family)
    assert_allclose(s, lines(PS)[:, ::-1], atol=1e-12)
    assert (u.shape[1:], vh.shape[1:]) == tuple(
        x.shape for x in np.linalg.svd(matrix(0), full)[::2]
    )
    assert_allclose(u[:, :, :5] * s[:, None] @ vh[:, :5], stack(matrix, PS), atol=1e-12)
    for frame in u, adjoint(vh):
        assert abs(adjoint(frame) @ frame - np.eye(frame.shape[2])).max() < 1e-12
        assert overlaps(frame[:, :, :5]).real.min() > 0.99
    assert_allclose(family.svdvals(PS, track=True), s, atol=1e-12)


def test_single_precision():
    matrix = hermitian()
    family = ParametricFamily(lambda p: matrix(p).astype(np.float32))
    values, v = family.eigh(PS, track=True)
    assert_sure(family)
    assert values.dtype == v.dtype == np.float32 and overlaps(v).min() > 0.99
    assert_allclose(values, lines(PS), atol=1e-5)


@pytest.mark.parametrize("op", ["eigh", "eig"])
def test_a_crossing_at_zero_keeps_its_vectors(op):
    q, ps = unitary(4), np.linspace(-1, 1, 11)
    family = ParametricFamily(lambda p: q * [p, 0, -p, 5] @ q.T)
    values, v = getattr(family, op)(ps, track=True)
    assert_sure(family)
    assert_allclose(by_first(values), np.outer(ps, [1, 0, -1, 0]) + np.eye(4)[3] * 5, atol=1e-13)
    assert_allclose(overlaps(v), 1, atol=1e-10)


@pytest.mark.parametrize(("op", "build"), [("eigh", hermitian), ("eig", skewed)])
def test_values_that_stay_degenerate_cross_as_one(op, build):
    offsets, slopes = np.repeat(OFFSETS[:3], [2, 3, 2]), np.repeat(SLOPES[:3], [2, 3, 2])
    matrix = build(offsets, slopes, complex)
    family = ParametricFamily(matrix)
    values, v = getattr(family, op)(PS, track=True)
    assert_sure(family)
    assert_allclose(by_first(values), lines(PS, offsets, slopes), atol=1e-10)
    assert misfit(stack(matrix, PS), values, v) < 1e-11
    assert overlaps(v).real.min() > 0.99


@pytest.mark.parametrize("power", [1, 8])
@pytest.mark.parametrize("k", [None, 2])
def test_a_value_that_starts_degenerate_splits_in_order(power, k):
    q, slopes = unitary(4, complex), np.array([-1.0, 0.5, 2.0, 0.0])
    family = ParametricFamily(lambda p: q * ([1, 1, 1, 9] + p**power * slopes) @ adjoint(q))
    values, v = family.eigh(PS, k=k, track=True)
    assert_sure(family)
    assert_allclose(values, np.add([1, 1, 1, 9], np.outer(PS**power, slopes))[:, :k], atol=1e-9)
    assert (np.diff(values[0]) >= 0).all() and overlaps(v).real.min() > 0.99


@pytest.mark.parametrize("gap", [0.1, 1e-9])
def test_a_resolved_avoided_crossing_is_followed(gap):
    family = ParametricFamily(lambda p: np.array([[1 + p, gap], [gap, 1 - p]]))
    ps = gap * np.linspace(-10, 10, 101)
    values = family.eigvalsh(ps, track=True)
    assert_sure(family)
    assert_allclose((values - 1) / gap, np.outer(np.hypot(ps / gap, 1), [-1, 1]), rtol=1e-5)


def test_a_gap_far_narrower_than_a_step_is_a_crossing_and_one_like_a_step_is_doubtful():
    ps = np.linspace(-1, 1, 20)
    for gap, doubtful in (1e-4, []), (0.04, [10]):
        family = ParametricFamily(lambda p, g=gap: np.array([[p, g, 0], [g, -p, 0], [0, 0, 5]]))
        values, report = family.eigvalsh(ps, track=True), family.last_report
        assert np.flatnonzero(report.doubtful).tolist() == doubtful
        assert report.doubtful_modes[10].tolist() == [bool(doubtful)] * 2 + [False]
        if not doubtful:
            assert_allclose(values[:, 0], ps, atol=1e-6)


@pytest.mark.parametrize("count", [20, 21])
def test_an_exceptional_point_is_doubtful(count):
    ps = np.linspace(-1, 1, count)
    family = ParametricFamily(lambda p: np.array([[0, 1, 0], [p, 0, 0], [0, 0, p / 2 + 0.3]]))
    values, report = family.eigvals(ps, track=True), family.last_report
    third = int(np.argmin(abs(values[0] + 0.2)))
    assert_allclose(values[:, third], ps / 2 + 0.3)
    assert report.doubtful[10] and not report.doubtful[abs(ps) > 0.2].any()
    assert not report.doubtful_modes[:, third].any()


def test_a_jump_is_doubtful_and_no_value_is_lost():
    before, after = gaussian((2, 40, 40))
    family = ParametricFamily(lambda p: before if p < 0.49 else after)
    values = family.eigvalsh(PS, track=True)
    assert np.flatnonzero(family.last_report.doubtful).tolist() == [20]
    assert_allclose(np.sort(values), family.eigvalsh(PS), atol=1e-12)
    assert not family.last_report.doubtful.any()


def test_unsorted_and_repeated_points_of_any_shape():
    ps = np.random.default_rng(0).permutation(np.r_[PS, PS[[0, 0, 10, 20, 20, 33, 40]]])
    family = ParametricFamily(hermitian())
    values, v = family.eigh(ps.reshape(6, 8), track=True)
    assert_sure(family)
    assert family.last_report.doubtful_modes.shape == (6, 8, 5)
    assert_allclose(values, lines(ps.reshape(6, 8)), atol=1e-12)
    assert overlaps(v.reshape(48, 5, 5)[np.argsort(ps)]).min() > 0.99


@pytest.mark.parametrize("ps", [0.9, [0.9], []])
def test_one_point_or_none(ps):
    family = ParametricFamily(hermitian(), (0, 1))
    assert_allclose(family.eigvalsh(ps, k=2, track=True), np.sort(lines(ps))[..., :2])
    assert family.last_report.doubtful.shape == np.shape(ps)


def test_failed_points_are_stepped_over():
    matrix, bad = hermitian(), np.isin(np.arange(41), [0, 9, 10, 40])
    family = ParametricFamily(lambda p: matrix(p) * (np.nan if p in PS[bad] else 1), on_error="nan")
    values, v = family.eigh(PS, track=True)
    assert_array_equal(family.last_report.failed, bad)
    assert np.isnan(values[bad]).all() and np.isnan(v[bad]).all()
    assert_allclose(values[~bad], lines(PS[~bad]), atol=1e-12)
    assert np.isnan(family.eigvals(PS[bad], track=True)).all()


def test_several_parameters_follow_the_path_as_given():
    matrix, t = hermitian(), np.r_[PS[::-1], PS]
    path = np.c_[np.cos(9 * t), t]
    family = ParametricFamily(lambda p: matrix(p[1]), n_params=2)
    values, v = family.eigh(path, track=True)
    assert_allclose(np.sort(values), np.sort(lines(t)), atol=1e-12)
    assert abs(np.diff(values[:41], 2, axis=0)).max() < 1e-12 and overlaps(v).min() > 0.99


def test_a_loop_around_an_exceptional_point_exchanges_the_modes():
    angles = np.linspace(0, 2 * np.pi, 60)
    family = ParametricFamily(lambda z: np.array([[0, 1], [z, 0]]))
    values = family.eigvals(np.exp(1j * angles), track=True)
    assert_sure(family)
    assert_allclose(values, values[0] * np.exp(0.5j * angles)[:, None], atol=1e-12)


def test_complex_points_on_a_line_are_sorted():
    matrix = hermitian()
    family = ParametricFamily(lambda s: matrix(s.imag))
    assert_allclose(family.eigvalsh(0.2 + 1j * PS[::-1], track=True), lines(PS[::-1]), atol=1e-12)


def ladder(n):
    """The lowest mode climbs through a dozen others, and the fifth falls below all."""
    slopes = np.zeros(n)
    slopes[[0, 4]] = 12.3, -4.6
    return np.arange(1.0, n + 1), slopes


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("op", "arguments", "columns"),
    [
        ("eigvalsh", {}, [0, 1]),
        ("eigvalsh", {"sigma": 4.6}, [3, 4]),
        ("eigvals", {"sigma": 0.0}, [0, 1]),
        ("svdvals", {"which": "smallest"}, [1, 0]),
    ],
)
def test_k_modes_are_followed_beyond_the_first_k(op, arguments, columns, sparse):
    offsets, slopes = ladder(220 if sparse else 50)
    q = sp.block_diag([sp.csc_array(unitary(10))] * (len(offsets) // 10), format="csc")
    terms = [q @ sp.diags_array(x) @ q.T for x in (offsets, slopes)]
    still, moving = terms if sparse else [term.toarray() for term in terms]
    family, ps = ParametricFamily(lambda p: still + p * moving), grid(12)
    values = getattr(family, op)(ps, k=2, track=True, **arguments)
    assert_sure(family)
    assert_allclose(values, lines(ps, offsets, slopes)[:, columns], atol=1e-6)


@pytest.mark.parametrize("op", ["eigh", "eig"])
@pytest.mark.parametrize("varies", [False, True])
def test_a_mass_matrix_in_mixed_units(op, varies):
    offsets, slopes = ladder(40)
    root = np.logspace(0, 4, 40)[:, None] * (np.eye(40) + 0.1 * gaussian((40, 40)))

    def mass(p):
        return root @ root.T * (1 + p * varies)

    def matrix(p):
        return root * lines(p, offsets, slopes) @ root.T * (1 + p * varies)

    family, near = ParametricFamily(matrix), {"sigma": 0} if op == "eig" else {}
    values, v = getattr(family, op)(PS, k=3, M=mass if varies else mass(0), track=True, **near)
    assert_sure(family)
    assert_allclose(values, lines(PS, offsets, slopes)[:, :3], rtol=1e-7)
    assert misfit(stack(matrix, PS), values, v, stack(mass, PS)) < 1e-9


def test_answers_from_a_surrogate():
    offsets, slopes = np.r_[OFFSETS, 10 + np.arange(27)], np.r_[SLOPES, np.zeros(27)]
    matrix, ps = hermitian(offsets, slopes), grid(401)
    family = ParametricFamily(matrix, method="surrogate").fit("eigh", ps, track=True)
    values, v = family.eigh(ps, track=True)
    assert_served(family, 0.8)
    assert_sure(family)
    assert_allclose(values, lines(ps, offsets, slopes), atol=1e-5)
    assert misfit(stack(matrix, ps), values, v) < 1e-6


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(tracking, "_PART_BYTES", 2000)
    monkeypatch.setattr(tracking, "_STRETCH_BYTES", 1)


@pytest.mark.usefixtures("small_parts")
def test_a_long_sweep_is_answered_in_parts():
    real, family = hermitian(), ParametricFamily(hermitian(dtype=complex))
    values, v = family.eigh(PS[::-1], track=True)
    assert_allclose(values, lines(PS[::-1]), atol=1e-12)
    assert overlaps(v).real.min() > 0.99
    assert family.last_report.exact.all() and family.last_report.exact_solves == 41

    def late(p):
        phases = np.exp(1j * (p - 0.8) * np.arange(5)) if p > 0.8 else np.ones(5)
        return phases[:, None] * real(p) * phases.conj()

    values, v = ParametricFamily(late).eigh(PS, track=True)
    assert misfit(stack(late, PS), values, v) < 1e-13
    with pytest.raises(np.linalg.LinAlgError, match=r"index 4, p = 0\.9"):
        ParametricFamily(lambda p: real(p) * (np.nan if p == 0.9 else 1)).eigh(PS[::-1], track=True)


def test_out_and_bad_arguments():
    family, out = ParametricFamily(hermitian()), np.empty((41, 5))
    assert family.eigvalsh(PS, track=True, out=out) is out
    assert_allclose(out, lines(PS), atol=1e-12)
    with pytest.raises(TypeError, match="track must be True or False"):
        family.svd(PS, track="yes")
    with pytest.raises(ValueError, match="k must be at most 5"):
        family.eigh(PS, k=6, track=True)


def test_dask_points_are_followed_across_chunks():
    family = ParametricFamily(hermitian())
    values = family.eigvalsh(da.from_array(PS[::-1], chunks=7), track=True)
    assert_allclose(values.compute(), lines(PS[::-1]), atol=1e-12)
    jumping = ParametricFamily(lambda p: gaussian((5, 5), seed=int(p)))
    with pytest.warns(RuntimeWarning, match="doubtful at 1 point.*index 40"):
        jumping.eigvalsh(da.from_array(PS, chunks=7), track=True).compute()
