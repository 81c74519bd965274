"""Structured families and the calls beyond NumPy's own, on every array library."""

import numpy as np
import pytest
import torch

from neumatc_linalg._arrays import HOST, backend_of
from tests.backends.structured import CASES, IDS, PS, arguments_of, assert_same, build, expected
from tests.contract import fields

each_case = pytest.mark.parametrize(("kind", "call", "method"), CASES, ids=IDS)


@each_case
def test_results_stay_home_and_fill_out(library, kind, call, method):
    dtype, tol = library.dtype(float), 1e-5 if library.double else 1e-2
    family = build(kind, library.put, dtype=dtype, method=method or "auto")
    op, arguments = arguments_of(call, library.put, dtype=dtype)
    true, ps = expected(kind, call, dtype=dtype), library.put(PS.astype(dtype))
    assert_same(library.fetch(getattr(family, op)(ps, **arguments)), true, tol)
    result = library.fetch(getattr(family.fit(op, PS, **arguments), op)(PS, **arguments))
    assert_same(result, true, tol)
    if op != "lstsq":
        out = library.put(np.zeros_like(result))
        assert getattr(family, op)(ps, **arguments, out=out) is out
        assert_same(library.get(out), true, tol)


@each_case
def test_like_moves_the_results_and_a_missing_point_is_flagged(library, kind, call, method):
    dtype, ps = library.dtype(float), np.where(np.arange(len(PS)) == 7, np.nan, PS)
    like = library.put(np.zeros(0, dtype))
    family = build(kind, dtype=dtype, like=like, on_error="nan", method=method or "auto")
    op, arguments = arguments_of(call, dtype=dtype)
    result = library.fetch(getattr(family.fit(op, PS, **arguments), op)(ps, **arguments))
    assert np.flatnonzero(family.last_report.failed).tolist() == [7]
    assert np.isnan(fields(result)[0][7]).all()
    true = expected(kind, call, np.delete(PS, 7), dtype=dtype)
    rest = tuple(np.delete(x, 7, axis=0) for x in fields(result))
    assert_same(rest, true, 1e-5 if library.double else 1e-2)


@pytest.mark.parametrize("call", ["solve b left", "expm_multiply b left", "lstsq b"])
def test_gradients_of_the_arguments_of_a_numpy_family(call):
    def result(t):
        op, arguments = arguments_of(call, lambda x: torch.tensor(np.array(x)) * t, n=6)
        return fields(getattr(build("pencil", n=6), op)(PS[::15], **arguments))[0]

    t = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
    assert result(t).requires_grad and torch.autograd.gradcheck(result, t)


@pytest.mark.parametrize("moving", ["ps", "matrices", "arguments"])
@pytest.mark.parametrize(("kind", "call"), [c[:2] for c in CASES if c[0] != "function"], ids=str)
def test_gradients(kind, call, moving):
    """Each input is scaled by `t` in turn, so that its derivative is one finite difference."""

    def result(t):
        def put(name):
            return lambda x: torch.tensor(np.array(x)) * (t if moving == name else 1)

        op, arguments = arguments_of(call, put("arguments"), n=6)
        family = build(kind, put("matrices"), n=6)
        return fields(getattr(family, op)(put("ps")(PS[::15]), **arguments))[0]

    t = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(result, t)


@pytest.mark.parametrize("op", ["eigh", "svd"])
def test_ritz_vectors_are_lifted_on_the_device(library, op, monkeypatch):
    """Only the basis and a few weights for each point travel, and no vector comes back."""
    backend, n, k = backend_of(library.put(np.zeros(1, "f"))), 160, 2
    if backend is HOST or not library.double:
        pytest.skip("counted on devices with float64")
    family, sent = build("fourier", library.put, n=n, method="ritz").fit(op, PS, k=k), []
    upload, download = backend.asarray, backend.to_host

    def asarray(x, dtype=None):
        sent.append(x.nbytes if isinstance(x, np.ndarray) else 0)
        return upload(x, dtype)

    monkeypatch.setattr(backend, "asarray", asarray)
    monkeypatch.setattr(backend, "to_host", lambda x: sent.append((y := download(x)).nbytes) or y)
    totals = []
    for count in 100, 300:
        sent.clear()
        ps = np.linspace(0.1, 1, count)
        result = getattr(family, op)(ps, k=k)
        totals.append(sum(sent))
        assert (family.last_report.method == "ritz").all()
    vectors = fields(library.fetch(result))[op == "eigh"]
    assert totals[1] - totals[0] < 0.5 * vectors[:200].nbytes
    a = build("fourier", n=n)(ps[::50])
    values = fields(library.fetch(result))[op == "svd"][::50]
    assert_same(a @ vectors[::50], vectors[::50] * values[:, None], 1e-3)
