"""A family given as Σ fᵢ(p) Mᵢ."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, as_run, backend_of, common_backend, is_sparse
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Host, Rows, linalg_dtype
from neumatc_linalg._sources.base import GradientRequired, Layout, Reader, Source, Widened
from neumatc_linalg._sources.evaluator import call, call_each, owned
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sources.terms import AffineMatrices, Terms

_LONG_RUN, _AHEAD = 256, 1 << 16  # rows, and coefficients
_USAGE = "terms must be a non-empty list of pairs (f, M), with f a function of p and M a matrix"


def _as_matrix(i: int, matrix: Any) -> Any:
    try:
        return matrix if is_sparse(matrix) or backend_of(matrix) is not HOST else np.asarray(matrix)
    except ValueError as error:
        raise ValueError(f"term {i} is not a rectangular matrix: {error}") from error


class AffineSource(Source):
    kind = "affine"

    def __init__(self, terms: Any, vectorized: bool) -> None:
        try:
            pairs = [(f, matrix) for f, matrix in terms]
        except (TypeError, ValueError) as error:
            raise TypeError(_USAGE) from error
        if not pairs:
            raise ValueError(_USAGE)
        for i, (f, _) in enumerate(pairs):
            if not callable(f):
                raise TypeError(f"{_USAGE}; term {i} has f = {f!r:.40}. For a constant, use lambda")
        self.functions: list[Callable[[Any], Any]] = [f for f, _ in pairs]
        self.vectorized = vectorized
        given = [_as_matrix(i, matrix) for i, (_, matrix) in enumerate(pairs)]
        self._backend = common_backend(*((f"term {i}", backend_of(m)) for i, m in enumerate(given)))
        for i, matrix in enumerate(given):
            if len(matrix.shape) != 2 or tuple(matrix.shape) != tuple(given[0].shape):
                raise ValueError(
                    f"terms must be 2-D matrices of one shape, but term {i} has shape "
                    f"{tuple(matrix.shape)}" + f" and term 0 has {tuple(given[0].shape)}" * (i > 0)
                )
        dtypes = [backend_of(m).dtype(m) for m in given]
        self._dtype = self._backend.narrow(linalg_dtype(np.result_type(*dtypes), "terms"))
        # An optimiser updates such matrices in place, so they are read afresh on every call.
        live = any(getattr(m, "requires_grad", False) for m in given)
        self._live = given if live else None
        self._terms = None if live else self._copy(given)
        self.layout = Layout((given[0].shape[0], given[0].shape[1]), self._dtype, self._backend)

    def _copy(self, matrices: list[Any]) -> Terms:
        sparse = self._backend is HOST and any(is_sparse(m) for m in matrices)
        if not sparse:
            matrices = [m.toarray() if is_sparse(m) else m for m in matrices]
        return Terms(matrices, self._backend, self._dtype, sparse)

    def open(self, points: Points) -> Reader:
        if any(backend_of(m).needs_gradient(m) for m in self._live or ()):
            raise GradientRequired
        return _AffineReader(self, self._terms or self._copy(self._live or []), points)

    def values(self, i: int, points: Points, rows: Rows) -> tuple[Backend, Array]:
        """Return one coefficient at some points, and the back end that holds it."""
        f, name = self.functions[i], f"the coefficient of term {i}"
        with points.user_code():
            if self.vectorized:
                values = owned(call(f, name, points.batch(rows), points, rows))
            else:
                values = call_each(f, name, points, rows)
        backend = backend_of(values if self.vectorized else values[0])
        if backend is not HOST and not self.vectorized:
            values = backend.xp.stack(values)
        if backend is HOST:
            try:
                values = np.asarray(values)
            except ValueError as error:
                raise ValueError(f"{name} must be one number per point: {error}") from error
        numeric = backend.dtype(values).kind in "biufc"
        if not numeric or tuple(values.shape) not in ((), (len(rows),)):
            raise ValueError(
                f"{name} must be one number per point, but {len(rows)} points, the first "
                f"{points.value(rows[0])}, gave {values.dtype} of shape {tuple(values.shape)}"
            )
        return backend, values

    def differentiable(self, points: Points) -> Array:
        rows, terms = np.arange(len(points)), self._terms or self._copy(self._live or [])
        columns = [self.values(i, points, rows) for i in range(terms.count)]
        named = (("a coefficient", backend) for backend, _ in columns)
        backend = common_backend(("terms", terms.backend), *named)
        dtype = _with_kinds(terms.dtype, [b.dtype(values) for b, values in columns])
        xp = backend.xp
        weights = [xp.broadcast_to(backend.asarray(v, dtype), (len(rows),)) for _, v in columns]
        matrices = backend.asarray(terms.combine(np.eye(terms.count), terms.dtype).dense(), dtype)
        flat = backend.matmul(xp.stack(weights, axis=1), xp.reshape(matrices, (terms.count, -1)))
        return xp.reshape(flat, (len(rows), *terms.shape))


def _with_kinds(dtype: DType, others: list[DType]) -> DType:
    """Make `dtype` complex if any of the others is, without changing its precision."""
    return np.promote_types(dtype, np.complex64) if any(d.kind == "c" for d in others) else dtype


class _AffineReader(Reader):
    terms: Terms

    def __init__(self, source: AffineSource, terms: Terms, points: Points) -> None:
        self._source, self.terms, self._points = source, terms, points
        dtype = terms.dtype
        if terms.backend is HOST and points.backend is HOST and np.finfo(dtype).bits == 32:
            dtype = self._promoted()
        nonzeros = terms.entries.shape[1] if terms.sparse else None
        dtype = _with_kinds(dtype, [self._evaluate(np.zeros(1, np.intp)).dtype])
        self.layout = Layout(terms.shape, dtype, terms.backend, nonzeros)
        self._ahead: tuple[int, Host] = 0, np.empty(0)

    def _promoted(self) -> DType:
        """Follow NumPy: a float64 coefficient promotes float32 terms, a Python float does not."""
        points, rows = self._points, np.zeros(1, np.intp)
        p = points.batch(rows) if self._source.vectorized else next(iter(points.each(rows)))
        values = [call(f, "a coefficient", p, points, 0) for f in self._source.functions]
        strong = [v.dtype for v in values if isinstance(v, np.generic | np.ndarray)]
        return linalg_dtype(np.result_type(self.terms.dtype, *strong), "a coefficient")

    def _evaluate(self, rows: Rows) -> Host:
        columns = []
        for i in range(self.terms.count):
            backend, values = self._source.values(i, self._points, rows)
            if backend.needs_gradient(values):
                raise GradientRequired
            columns.append(backend.to_host(values))
        table = np.empty((len(rows), len(columns)), np.result_type(np.float64, *columns))
        for i, column in enumerate(columns):
            table[:, i] = column
        return table

    @property
    def cost(self) -> float:
        calls = 0.01 if self._source.vectorized else costs.PYTHON_CALL / 2
        nbytes = self.layout.entries * self.layout.dtype.itemsize
        return self.terms.count * (calls + costs.stream(nbytes) / 4) + costs.stream(nbytes)

    def _look_up(self, rows: Rows) -> Host:
        """Vectorised functions cost mostly per call, so a long run of rows is read ahead."""
        run = as_run(rows) if self._source.vectorized and len(rows) >= _LONG_RUN else None
        if run is None:
            return self._evaluate(rows)
        start, table = self._ahead
        if not start <= run.start < run.stop <= start + len(table):
            stop = max(run.stop, min(run.start + _AHEAD // self.terms.count, len(self._points)))
            start, table = self._ahead = run.start, self._evaluate(np.arange(run.start, stop))
        return table[run.start - start : run.stop - start]

    def read(self, rows: Rows) -> Matrices:
        table = self._look_up(rows)
        if table.dtype.kind == "c" and self.layout.dtype.kind != "c":
            self.layout = self.layout._replace(dtype=_with_kinds(self.layout.dtype, [table.dtype]))
            raise Widened
        return AffineMatrices(self.terms, table, self.layout.dtype)
