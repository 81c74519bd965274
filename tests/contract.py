"""Running an operation and holding its result and report to everything that is promised."""

import re

import numpy as np

from neumatc_linalg import ParametricFamily
from tests import residuals
from tests.families import gaussian, grid, stack

OPERATIONS = [
    "inv", "solve", "svd", "svdvals", "qr", "cholesky", "expm", "eigh", "eigvalsh", "pinv",
    "slogdet",
]  # fmt: skip
ONE_ARRAY = ["inv", "solve", "svdvals", "cholesky", "expm", "eigvalsh", "pinv"]


def required(op, n=32, dtype=float):
    """Return the arguments without which an operation cannot be called."""
    return {"b": gaussian(n, dtype, seed=11)} if op == "solve" else {}


def fields(result):
    return tuple(result) if isinstance(result, tuple) else (result,)


def _like_numpy(op, a, k=None, **arguments):
    """Return something with the shapes, dtypes and field names of NumPy's result."""
    if op == "expm":
        return a.astype(a.dtype if a.dtype.kind in "fc" else float)
    if k is not None and op == "svd":
        arguments["full_matrices"] = False
    result = getattr(np.linalg, op)(a, **arguments)
    if k is None:
        return result
    if not isinstance(result, tuple):
        return result[..., :k]
    parts = [part[..., :k] for part in result]
    return type(result)(*parts[:2], *(vh[..., :k, :] for vh in result[2:]))


def _flat(x, batch):
    x = np.asarray(x)
    shape = (int(np.prod(batch)), *x.shape[len(batch) :])
    return x.reshape(shape).astype(np.promote_types(x.dtype, float))


def _assert_form(op, a, result, arguments):
    batch = a.shape[:-2]
    if op == "solve":
        expected, batch = np.linalg.solve(a, arguments["b"]), ()
    else:  # one matrix shows the form
        one = a.reshape(int(np.prod(batch)), *a.shape[-2:])[0]
        expected = _like_numpy(op, one, **arguments)
    assert getattr(result, "_fields", None) == getattr(expected, "_fields", None)
    for ours, theirs in zip(fields(result), fields(expected), strict=True):
        assert isinstance(ours, np.ndarray | np.generic)
        assert (ours.shape, ours.dtype) == (batch + theirs.shape, theirs.dtype)


def measure(op, a, result, **arguments):
    """Assert the form of a result for the stack `a`, and return its true residuals, flat."""
    _assert_form(op, a, result, arguments)
    if op == "solve":
        b = np.asarray(arguments["b"])
        x, b = (result[..., None], b[:, None]) if b.ndim == 1 else (result, b)
        batch = x.shape[:-2]
        a, b = np.broadcast_to(a, batch + a.shape[-2:]), np.broadcast_to(b, x.shape)
        return residuals.solve(_flat(a, batch), _flat(x, batch), _flat(b, batch))
    batch = a.shape[:-2]
    parts = [_flat(part, batch) for part in fields(result)]
    flat = parts if isinstance(result, tuple) else parts[0]
    return getattr(residuals, op)(_flat(a, batch), flat, **arguments)


def verify(family, op, ps, matrix, *, tol=None, n_params=None, **arguments):
    """Call an operation, assert the tolerance at every point, and return the result."""
    result = getattr(family, op)(ps, **arguments)
    report, a = family.last_report, stack(matrix, ps, n_params)
    if tol is None:
        tol = 1e-3 if np.finfo(fields(result)[0].dtype).bits == 32 else 1e-6
    if callable(b := arguments.get("b")):
        b, vector = stack(b, ps, n_params), np.ndim(b(np.asarray(ps)[(0,) * (a.ndim - 2)])) == 1
        x, b = (result[..., None], b[..., None]) if vector else (result, b)
        errors = measure(op, a, x, b=b)
    else:
        errors = measure(op, a, result, **arguments)
    worst = int(np.argmax(errors))
    assert errors[worst] <= tol, f"row {worst}, exact: {report.exact.flat[worst]}\n{report}"
    assert report.exact.size == errors.size and not report.failed.any()
    assert not (report.residual[~report.exact] > tol).any()
    return result


def trained(matrix, op, ps=None, options=None, **arguments):
    """Return a family that has been made to train on `ps`, by default a surrogate."""
    family = ParametricFamily(matrix, **{"method": "surrogate"} | (options or {}))
    return family.fit(op, grid() if ps is None else ps, **arguments)


def assert_served(family, share=0.9, by="surrogate"):
    """Assert that one method answered at least this share of the last call."""
    report = family.last_report
    assert (report.method == by).mean() >= share, str(report)


def held_bytes(family):
    """Return the memory that the family's `repr` owns up to."""
    number, unit = re.search(r"([\d.,]+) (\w+)>$", repr(family)).groups()
    return float(number.replace(",", "")) * 1000 ** "BKMG".index(unit[0].upper())


def assert_exact(family):
    assert family.last_report.exact.all(), str(family.last_report)
