"""Recognising a family, and noticing entry by entry where it stops being what was recognised."""

import numpy as np
import pytest
import scipy.sparse as sp

from neumatc_linalg import ParametricFamily
from neumatc_linalg._arrays import kernels
from neumatc_linalg._sources.affine import AffineSource
from neumatc_linalg._sources.function import CallableSource
from neumatc_linalg._sources.points import parse_points
from neumatc_linalg._sources.structure import Structure, recognise

N = 24
K, C, M = np.random.default_rng(0).standard_normal((3, N, N))
EYE = np.eye(N)
LINE, DECADES = np.linspace(-1, 3, 41), np.logspace(-6, 6, 60)
CIRCLE = np.exp(1j * np.linspace(0, 3, 50))


def opened(family, ps, n_params=None):
    source = CallableSource(family, False) if callable(family) else AffineSource(family, False)
    points = parse_points(ps, n_params)
    return source.open(points), points.host


def structure_of(family, ps, n_params=None):
    return recognise(*opened(family, ps, n_params))


def matched(structure, family, ps, n_params=None):
    reader, points = opened(family, ps, n_params)
    return structure.sum.match(reader.read(np.arange(len(points))), points)


SUMS = {
    "multiple": (lambda t: t * K, DECADES, 1, 1),
    "curved multiple": (lambda t: np.exp(t) * K, LINE, 1, None),
    "constant": (lambda t: K, LINE, 1, 0),
    "shift": (lambda a: K + a * EYE, DECADES, 2, 1),
    "circle": (lambda z: z * EYE - K, CIRCLE, 2, 1),
    "dense pencil": (lambda p: K + p * M, DECADES, 2, 1),
    "integers": (lambda k: K + k * M, np.arange(30), 2, 1),
    "undamped": (lambda w: K - w * w * M, LINE, 2, 2),
    "curved pencil": (lambda p: K + np.exp(9 * p) * M, LINE, 2, None),
    "rotation": (lambda p: np.cos(p) * K + np.sin(p) * M, LINE, 2, None),
    "detuned": (lambda p: K + (p - 1e9) * EYE, 1e9 + LINE, 2, None),
    "quadratic": (lambda w: K + 1j * w * C - w * w * M, np.linspace(0, 30, 50), 3, 2),
    "wide quadratic": (lambda w: K + w * C + w * w * M, np.logspace(-2, 2, 50), 3, 2),
    "delay": (lambda s: s * EYE - K - np.exp(-s) * C, 1j * LINE, 3, None),
}


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("spread", [0, 12])
@pytest.mark.parametrize("name", SUMS)
def test_a_sum_is_found_and_holds_however_it_is_scaled(name, spread, sparse):
    plain, ps, count, degree = SUMS[name]
    left, right = 10 ** np.random.default_rng(1).uniform(-spread, spread, (2, N))

    def family(p):
        a = left[:, None] * plain(p) * right
        return sp.csc_array(a) if sparse else a

    structure = structure_of(family, ps)
    assert structure.count == count
    assert degree is None or structure.sum.degree == degree
    coefficients, holds = matched(structure, family, ps)
    assert holds.mean() >= 0.95
    built = structure.sum.terms.combine(coefficients, np.dtype(complex)).dense()
    true = np.stack([left[:, None] * plain(p) * right for p in ps])
    np.testing.assert_allclose(built[holds], true[holds], rtol=1e-7)


@pytest.mark.parametrize("name", ["multiple", "shift", "dense pencil", "curved pencil", "delay"])
@pytest.mark.parametrize("change", [1 + 1e-10, np.nan, np.inf])
def test_a_change_in_the_smallest_entry_is_noticed(name, change):
    plain, ps, *_ = SUMS[name]
    scales = np.outer(*[np.logspace(0, -14, N)] * 2)
    structure = structure_of(lambda p: scales * plain(p), ps)

    def changed(p):
        a = scales * plain(p)
        a[-1, -2] *= change if p == ps[17] else 1
        return a

    with np.errstate(invalid="ignore"):
        assert np.flatnonzero(~matched(structure, changed, ps).holds).tolist() == [17]


def test_terms_found_beside_a_large_penalty_are_not_trusted_without_it():
    def family(p):
        return K + 1e12 * p * EYE

    structure = structure_of(family, np.linspace(0.5, 1, 20))
    assert not matched(structure, family, [0.0, 1e-13]).holds.any()


def test_real_terms_stay_real_at_complex_points():
    assert structure_of(lambda z: z * EYE - K, CIRCLE).sum.terms.dtype == np.float64


def test_single_precision():
    def family(p):
        return (K + p * M).astype(np.float32)

    structure = structure_of(family, LINE)
    assert structure.count == 2 and structure.sum.terms.dtype == np.float32
    assert matched(structure, family, LINE).holds.all()


def test_a_sparse_entry_outside_the_pattern_is_noticed():
    def family(p):
        return sp.csc_array(np.triu(K) + p * EYE + 1e-30 * (p == 7) * np.eye(N, k=-3))

    assert matched(structure_of(family, LINE), family, [6.0, 7.0]).holds.tolist() == [True, False]


def test_several_parameters():
    def family(p):
        return K + p[0] * C + p[0] * p[1] * M

    ps = np.random.default_rng(2).uniform(size=(30, 2))
    structure = structure_of(family, ps, 2)
    assert structure.count == 3 and structure.sum.degree is None
    assert matched(structure, family, ps, 2).holds.all()


def test_declared_terms_are_merged_only_where_their_coefficients_agree():
    terms = [(lambda w: 1.0, K), (lambda w: 1j if w < 5 else 2j, C), (lambda w: -w * w, M)]
    structure = structure_of(terms, LINE)
    assert (structure.count, structure.sum.degree) == (2, 2)
    coefficients, holds = matched(structure, terms, [2.0, 6.0])
    assert holds.tolist() == [True, False]
    built = structure.sum.terms.combine(coefficients, np.dtype(complex)).dense()
    np.testing.assert_allclose(built[0], K + 1j * C - 4 * M, rtol=1e-12)


def test_a_family_without_structure_is_read_at_ten_points_and_not_again():
    calls = []

    def family(p):
        calls.append(p)
        return np.sin(p * K)

    reader, points = opened(family, LINE)
    structure = recognise(reader, points)
    assert structure.sum is None and structure.change is None and len(calls) <= 11
    reader.read(np.arange(len(points)))
    assert len(calls) == len(points)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_change_that_moves_with_the_point(sparse):
    base = np.triu(K)

    def family(k):
        a = base.copy()
        a[k, N - 1 - k] += 1
        return sp.csc_array(a) if sparse else a

    reader, points = opened(family, np.arange(N))
    found = recognise(reader, points).change
    assert found.rank == 1 and found.support is None
    np.testing.assert_array_equal(
        found.core.terms.combine(np.ones((1, 1)), K.dtype).dense()[0], base
    )
    changed = found.entries(reader.read(np.arange(N)))
    assert sorted(changed.points) == list(range(N))
    np.testing.assert_array_equal([changed.rows, N - 1 - changed.columns], [changed.points] * 2)
    np.testing.assert_allclose(changed.differences, 1)


@pytest.fixture(params=[*kernels.AVAILABLE, None], ids=lambda k: k.name if k else "numpy")
def each_matcher(request, monkeypatch):
    if request.param and not kernels.CAN_MATCH:
        pytest.skip("the extension was built before this kernel")
    monkeypatch.setattr(kernels, "AVAILABLE", (request.param,))
    monkeypatch.setattr(kernels, "CAN_MATCH", request.param is not None)


STORAGE = {
    "C": np.asarray,
    "Fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "csr": sp.csr_array,
    "csc": sp.csc_matrix,
    "coo": sp.coo_array,
}


def streamed(structure, family, ps):
    reader, points = opened(family, ps)
    return structure.sum.match(structure.sum.read(reader, np.arange(len(ps)), points), points)


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("terms", [(K, M), (K + 1j * C, M - 1j * K), (K, EYE)], ids=["r", "c", "i"])
def test_every_matcher_notices_each_kind_of_change(each_matcher, terms, dtype):
    scales = np.outer(*[np.logspace(0, -8, N)] * 2)
    ps = CIRCLE[:12] if dtype.isupper() else LINE[:12]

    def family(p):
        a = scales * (terms[0] + p * terms[1])
        return (a if dtype.isupper() else a.real).astype(dtype)

    step = 1e4 * np.finfo(dtype).eps
    factors = {ps[1]: 1 + step, ps[4]: np.nan, ps[5]: np.inf, ps[11]: 0}
    factors |= {ps[7]: 1 + 1j * step} if dtype.isupper() else {}
    structure = structure_of(family, ps)
    for place in (0, 0), (10, 16), (N - 1, N - 1):

        def changed(p, place=place):
            a = family(p)
            with np.errstate(invalid="ignore"):
                a[place] *= factors.get(p, 1)
            return a

        assert streamed(structure, changed, ps).holds.tolist() == [p not in factors for p in ps]


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("few_move", [False, True])
def test_large_matrices_are_matched_as_they_are_stored(storage, few_move):
    base, slope = np.random.default_rng(3).standard_normal((2, 200, 190))
    base, slope = np.triu(base, -5), np.triu(slope) * (np.eye(200, 190, 2) if few_move else 1)
    ps = LINE[::4]

    def family(p, bump=0.0):
        a = base + np.exp(p) * slope
        a[3, 150] *= 1 + bump * (p == ps[2])
        a[150, 3] += bump * (p == ps[6])
        return STORAGE[storage](a)

    structure = structure_of(family, ps)
    coefficients, holds = streamed(structure, lambda p: family(p, 1e-10), ps)
    assert np.flatnonzero(~holds).tolist() == [2, 6]
    built = structure.sum.terms.combine(coefficients[-1:], np.dtype(float)).dense()[0]
    np.testing.assert_allclose(built, base + np.exp(ps[-1]) * slope, rtol=1e-9)


def test_the_corner_of_a_fortran_array_is_read_in_place():
    base, slope = np.random.default_rng(3).standard_normal((2, 200, 200))
    ps = LINE[::4]

    def family(p):
        a = base + np.exp(p) * slope
        a[3, 150] += np.sin(9 * p)
        a[7, 20] += np.cos(7 * p)
        return np.asfortranarray(a)

    corner = structure_of(family, ps).change
    table, holds = streamed(Structure(corner.core), family, ps)
    expected = [family(p)[np.ix_(*corner.support)].ravel() for p in ps]
    assert holds.all() and "_transposed" in vars(corner.core)
    np.testing.assert_array_equal(table[:, 2:], expected)


def test_constant_entries_may_move_by_rounding():
    band = np.triu(np.tril(np.kron(np.ones((4, 4)), K), 1), -1)
    change = np.zeros_like(band)
    change[0, 0] = 1

    def family(p):
        return (1 - p) * band + p * (band + change)

    ps = np.linspace(0, 1, 98)
    assert matched(structure_of(family, ps), family, ps).holds.all()


@pytest.mark.parametrize("n", [40, 140])
def test_a_plain_function_that_reuses_its_buffer_is_called_once_at_each_point(n):
    rng = np.random.default_rng(4)
    a, b, c = rng.standard_normal((n, n)) - n * np.eye(n), rng.random(n), rng.random((2, n))
    ps, buffer, calls = 1j * np.linspace(0, 50, 120), np.empty((n, n), complex), []

    def resolvent(s):
        calls.append(s)
        np.subtract(s * np.eye(n), a, out=buffer)
        buffer[7, 9] += s == ps[77]
        return buffer

    family = ParametricFamily(resolvent, method="pencil")
    outputs = family.solve(ps, b, left=c)
    assert len(set(calls)) == len(ps) >= len(calls) - 2  # only the odd point is read again
    assert (np.delete(family.last_report.method, 77) == "pencil").all()
    np.testing.assert_allclose(outputs, [c @ np.linalg.solve(resolvent(s), b) for s in ps], 1e-9)


def test_the_report_says_how_to_declare_a_sum_whose_calls_were_the_work():
    a, eye, b = np.kron(np.eye(6), K + K.T), np.eye(6 * N), np.ones(6 * N)

    def reason(family):
        family.solve(1j * np.linspace(1, 9, 400), b, left=b)
        return family.last_report.reason

    assert "polynomial([M0, M1])" in reason(ParametricFamily(lambda s: s * eye - a))
    assert "affine([(f0, M0), (f1, M1)])" in reason(
        ParametricFamily(lambda s: np.sinh(s / 9) * eye - a)
    )
    assert "calling A" not in reason(ParametricFamily.polynomial([-a, eye]))
