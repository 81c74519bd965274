"""Lanes are independent, bad matrices are declined, and the module refuses arrays that misfit."""

import numpy as np
import pytest

from tests.kernels.matrices import adjoint, gaussian, patterns, spectra, with_values

CALLS = {
    "inv": lambda kernels, a: kernels.inv(a),
    "solve": lambda kernels, a: kernels.solve(a, a[:, :, :2]),
    "slogdet": lambda kernels, a: kernels.slogdet(a),
    "cholesky": lambda kernels, a: kernels.cholesky(a, False),
    "qr": lambda kernels, a: kernels.qr(a, "reduced"),
    "eigh": lambda kernels, a: kernels.eigh(a, True, a.shape[1]),
    "svd": lambda kernels, a: kernels.svd(a, *a.shape[1:]),
    "expm": lambda kernels, a: kernels.expm(a),
}


def declined(attempt):
    return np.zeros(len(attempt.fields[0]), bool) if attempt.declined is None else attempt.declined


def outcomes(attempt):
    """The bytes of each matrix's result."""
    rows = zip(declined(attempt), *attempt.fields, strict=True)
    return [None if bad else b"".join(x.tobytes() for x in fields) for bad, *fields in rows]


def mixture(dtype, n):
    a = gaussian(dtype, n, n, count=6)
    grades = np.geomspace(1, 1e-3, n).astype(dtype)
    parts = [a, 9 * a, a @ adjoint(a), 5 * np.triu(a), 5 * np.tril(a), a * grades / grades[:, None]]
    parts += [with_values(dtype, n, n, s)[:2] for s in spectra(dtype, n)]
    parts += [patterns(dtype, n, n), -patterns(dtype, n, n), a * 1e-30, a * np.nan]
    return np.concatenate([*parts, np.full_like(a, np.inf)])


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("n", [2, 5, 12])
def test_a_result_depends_on_neither_lane_nor_neighbours(kernels, dtype, name, n):
    a = mixture(dtype, n)
    alone = [outcomes(CALLS[name](kernels, matrix[None]))[0] for matrix in a]
    assert None in alone and any(alone)
    for seed in range(3):
        order = np.random.default_rng(seed).permutation(len(a))
        assert outcomes(CALLS[name](kernels, a[order])) == [alone[i] for i in order]


@pytest.mark.parametrize("name", CALLS)
def test_strides_do_not_matter_and_the_input_is_only_read(kernels, dtype, name):
    a = gaussian(dtype, 5, 5) + 9 * np.eye(5, dtype=dtype)
    expected = outcomes(CALLS[name](kernels, a))
    backwards = a[::-1, ::-1, ::-1].copy()[::-1, ::-1, ::-1]
    from_file = a.view(a.dtype.newbyteorder().newbyteorder())  # names its byte order
    for view in (np.asfortranarray(a), backwards, from_file, a.repeat(2, axis=2)[:, :, ::2]):
        view.flags.writeable = False
        assert outcomes(CALLS[name](kernels, view)) == expected
    assert outcomes(CALLS[name](kernels, np.broadcast_to(a[0], (3, 5, 5)))) == expected[:1] * 3
    assert outcomes(CALLS[name](kernels, a[:0])) == []


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_only_the_matrix_with_a_bad_entry_is_declined(kernels, dtype, name, value):
    a = gaussian(dtype, 4, 4) + 9 * np.eye(4, dtype=dtype)
    a[6, 2, 1] = value
    assert np.flatnonzero(declined(CALLS[name](kernels, a))).tolist() == [6]


def raises(function, a):
    try:
        function(a)
    except np.linalg.LinAlgError:
        return True
    return False


@pytest.mark.parametrize("n", [2, 3, 5, 8])
def test_whatever_lapack_refuses_is_declined(kernels, dtype, n):
    rng = np.random.default_rng(n)
    parts = rng.integers(-9, 10, (2, 600, n, n)) * (rng.random((600, n, n)) < 0.7)
    a = (parts[0] + 1j * parts[1] if dtype.kind == "c" else parts[0]).astype(dtype)
    a[:200, -1] = a[:200, 0]
    a[200:400, :, -1] = a[200:400, :, 0]
    a[400:, 0] = a[400:, 1:].sum(axis=1)
    a[::2] *= 0.1
    for stack, name in ((a, "inv"), (a @ adjoint(a), "cholesky")):
        refused = np.array([raises(getattr(np.linalg, name), matrix) for matrix in stack])
        assert refused.any()
        assert declined(CALLS[name](kernels, stack))[refused].all()


def test_an_exponential_that_overflows_is_declined(kernels, dtype):
    a = np.array([[[1, 1], [1, 1]], [[800, 1], [1, 1]], [[-800, 1], [1, 1]]], dtype)
    assert declined(kernels.expm(a)).tolist() == [False, True, False]


def test_a_result_too_large_for_its_dtype_is_declined(kernels, dtype):
    a = np.array([1, np.finfo(dtype).tiny / 64], dtype)[:, None, None]
    assert declined(kernels.inv(a)).tolist() == [False, True]


def test_arrays_that_misfit_are_refused(kernels):
    a = gaussian("d", 3, 3)
    unaligned = np.zeros(a.nbytes + 1, np.uint8)[1:].view("d").reshape(a.shape)
    for bad in (a[:, :2], a[0], a[:, :0, :0], a.astype(int), a.astype(">d"), unaligned):
        with pytest.raises(ValueError, match="do not suit the inv kernel"):
            kernels.inv(bad)
    for b in (a[:5], a[:, :2], a.astype("f")):
        with pytest.raises(ValueError, match="do not suit the solve kernel"):
            kernels.solve(a, b)
    with pytest.raises(ValueError, match="do not suit the svd kernel"):
        kernels.svd(a, 4, 3)
