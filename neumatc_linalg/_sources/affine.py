"""A family given as Σ fᵢ(p) Mᵢ. The fᵢ are functions of the user's; series.py has others."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, backend_of, common_backend, is_sparse, jax_of
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Host, Rows, linalg_dtype
from neumatc_linalg._sources.base import FIRST, GradientRequired, Layout, Reader, Source, Widened
from neumatc_linalg._sources.calling import Caller, call_at, largest, owned
from neumatc_linalg._sources.conversion import (
    SteadyUnit,
    Unit,
    as_array,
    assembled,
    in_like_units,
    is_function,
    measured,
    numeric,
    one_system,
    product,
    require_no_factor,
    units_in_use,
    warn_of_points,
)
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sources.terms import AffineMatrices, Terms

_INNER = (0.382, 0.5)  # Points at these shares of a sweep are tried, besides its ends and extremes.
_NOISE = 1e-9  # A coefficient below this share of the largest may be rounding error throughout.
_PLAIN_NUMBERS = frozenset({int, float, complex, np.float64, np.complex128})
_USAGE = (
    "terms must be a non-empty list of pairs (f, M), with f a function of p or a number, and M a "
    "matrix"
)


def with_kinds(dtype: DType, others: Iterable[DType]) -> DType:
    """Make `dtype` complex if any of the others is, without changing its precision."""
    return np.promote_types(dtype, np.complex64) if any(d.kind == "c" for d in others) else dtype


class SumSource(Source):
    """Holds the matrices. A subclass gives their coefficients."""

    layout: Layout
    coefficient_cost = costs.VECTOR_COEFFICIENT

    def __init__(self, matrices: list[Any]) -> None:
        parts = in_like_units([numeric(matrix, f"term {i}") for i, matrix in enumerate(matrices)])
        given, self.units = [matrix for matrix, _ in parts], [unit for _, unit in parts]
        backend = common_backend(*((f"term {i}", backend_of(m)) for i, m in enumerate(given)))
        shape = tuple(given[0].shape)
        for i, matrix in enumerate(given):
            if len(matrix.shape) != 2 or tuple(matrix.shape) != shape:
                raise ValueError(
                    f"terms must be 2-D matrices of one shape, but term {i} has shape "
                    f"{tuple(matrix.shape)}" + f" and term 0 has {shape}" * (i > 0)
                )
        dtypes = [backend_of(m).dtype(m) for m in given]
        self._dtype = backend.narrow(linalg_dtype(np.result_type(*dtypes), "terms"))
        self.layout = Layout((shape[0], shape[1]), self._dtype, backend, jax=jax_of(*matrices))
        # An optimiser updates such matrices in place, so they are read afresh on every call.
        self._live = given if any(getattr(m, "requires_grad", False) for m in given) else []
        self._terms = None if self._live else self._copy(given)

    def _copy(self, matrices: list[Any]) -> Terms:
        backend = self.layout.backend
        sparse = backend is HOST and any(is_sparse(m) for m in matrices)
        if not sparse:
            matrices = [m.toarray() if is_sparse(m) else m for m in matrices]
        return Terms(matrices, backend, self._dtype, sparse)

    def matrices(self) -> list[Any]:
        return self._terms.matrices() if self._terms else self._live

    @abstractmethod
    def _reader(self, terms: Terms, points: Points) -> SumReader: ...

    @abstractmethod
    def _traced(self, points: Points) -> Array:
        """Return coefficients of shape (points, terms), by operations that autograd follows."""

    def cycles(self, points: Points) -> float:
        """Return how often the coefficients turn against each other over these points."""
        return 0.0

    def open(self, points: Points) -> Reader:
        if any(backend_of(m).needs_gradient(m) for m in self._live):
            raise GradientRequired
        return self._reader(self._terms or self._copy(self._live), points)

    def differentiable(self, points: Points) -> Array:
        terms, weights = self._terms or self._copy(self._live), self._traced(points)
        backend, each = backend_of(weights), terms.combine(np.eye(terms.count), terms.dtype).dense()
        each = backend.xp.reshape(backend.asarray(each, backend.dtype(weights)), (terms.count, -1))
        return backend.xp.reshape(backend.matmul(weights, each), (len(points), *terms.shape))


class SumReader(Reader):
    """`table` gives the coefficients at some rows."""

    terms: Terms

    def __init__(
        self,
        source: SumSource,
        terms: Terms,
        points: Points,
        table: Callable[[Rows], Host],
        dtype: DType,
        unit: Unit | None,
    ) -> None:
        self._source, self.terms, self._points, self._table = source, terms, points, table
        nonzeros = terms.entries.shape[1] if terms.sparse else None
        self.layout = Layout(terms.shape, dtype, terms.backend, nonzeros, unit=unit)

    @property
    def cost(self) -> float:
        return costs.summing(self.terms.count, self.layout.nbytes, self._source.coefficient_cost)

    @property
    def cycles(self) -> float:
        return self._source.cycles(self._points)

    def read(self, rows: Rows) -> Matrices:
        table = self._table(rows)
        if table.dtype.kind == "c" and self.layout.dtype.kind != "c":
            self.layout = self.layout._replace(dtype=with_kinds(self.layout.dtype, [table.dtype]))
            raise Widened
        return AffineMatrices(self.terms, table, self.layout.dtype)


def _name(i: int) -> str:
    return f"the coefficient of term {i}"


def _coefficient(i: int, f: Any, matrix: Any) -> Any:
    """Return a function of p, or a number."""
    if is_function(f) or isinstance(f, int | float | complex):
        return f
    value, unit = measured(f, _name(i))
    if not value.shape and backend_of(value).dtype(value).kind in "biufc":
        live = getattr(f, "requires_grad", False)
        return f if live else owned(value if unit is None else f, _name(i))
    if len(value.shape) == 2 and (is_function(matrix) or not as_array(matrix, "M").ndim):
        raise TypeError(f"term {i} is swapped: it is (M, f), but each term must be (f, M)")
    raise TypeError(
        f"{_USAGE}; term {i} has f = {f!r:.40}"
        + "; use sympy.lambdify" * hasattr(f, "free_symbols")
    )


class AffineSource(SumSource):
    kind = "affine"

    def __init__(self, terms: Any, vectorized: bool) -> None:
        terms = list(terms) if isinstance(terms, Iterable) else terms
        if isinstance(terms, list) and terms and len(getattr(terms[0], "shape", ())) == 2:
            raise TypeError(f"{_USAGE}; term 0 is a matrix alone, so write (1, M)")
        try:
            pairs = [(f, matrix) for f, matrix in terms]
        except (TypeError, ValueError) as error:
            raise TypeError(_USAGE) from error
        if not pairs:
            raise ValueError(_USAGE)
        self.coefficients = [_coefficient(i, *pair) for i, pair in enumerate(pairs)]
        self.functions, self.vectorized = list(filter(callable, self.coefficients)), vectorized
        self.coefficient_units = [SteadyUnit(_name(i)) for i in range(len(pairs))]
        self.coefficient_cost = costs.VECTOR_COEFFICIENT if vectorized else costs.PYTHON_CALL / 2
        super().__init__([matrix for _, matrix in pairs])

    def arguments(self) -> tuple[str, dict[str, Any]]:
        return "affine", {"terms": list(zip(self.coefficients, self.matrices(), strict=True))}

    def unit(self) -> Unit | None:
        """Return the unit of A(p), as far as the coefficients have shown theirs."""
        if not units_in_use():
            return None
        pairs = enumerate(zip(self.coefficient_units, self.units, strict=True))
        unit = one_system([(f"term {i}", product(f.unit, m)) for i, (f, m) in pairs])
        require_no_factor("each term", unit)
        return unit

    def at(self, p: Any) -> Any:
        terms = self._terms
        if self.vectorized or terms is None or terms.sparse or terms.backend is not HOST:
            return None
        if self.layout.jax or terms.dtype.char not in "dD":  # coefficients may promote single
            return None
        values = [
            call_at(f, _name(i), p) if callable(f) else f for i, f in enumerate(self.coefficients)
        ]
        if not _PLAIN_NUMBERS.issuperset(map(type, values)):
            return None
        with np.errstate(all="ignore"):
            return np.dot(values, terms.entries).reshape(terms.shape)

    def _reader(self, terms: Terms, points: Points) -> SumReader:
        coefficients, dtype = _AffineCoefficients(self, points), terms.dtype
        first = coefficients.table(FIRST)
        if terms.backend is HOST and points.backend is HOST and np.finfo(dtype).bits == 32:
            # As in NumPy, a float64 promotes float32 terms, and a Python float does not.
            dtype = linalg_dtype(np.result_type(dtype, *coefficients.dtypes), "a coefficient")
        dtype = with_kinds(dtype, [first.dtype])
        warn_of_points(points.unit, unit := self.unit())
        return SumReader(self, terms, points, coefficients.table, dtype, unit)

    def _traced(self, points: Points) -> Array:
        columns = _AffineCoefficients(self, points).columns(np.arange(len(points)))
        warn_of_points(points.unit, self.unit())
        named = (("a coefficient", backend_of(x)) for x in columns)
        backend = common_backend(("terms", self.layout.backend), *named)
        dtype, xp = with_kinds(self._dtype, [backend_of(x).dtype(x) for x in columns]), backend.xp
        weights = [xp.broadcast_to(backend.asarray(x, dtype), (len(points),)) for x in columns]
        return xp.stack(weights, axis=1)


def _fetched(column: Array) -> Host:
    values = backend_of(column).to_host(column)
    return values.astype(np.promote_types(values.dtype, np.float64), copy=False)


class _AffineCoefficients:
    """Those of an affine family, at the points of one call."""

    def __init__(self, source: AffineSource, points: Points) -> None:
        self._source, self._points = source, points
        given = enumerate(source.coefficients)
        self._callers = {i: Caller(f, _name(i), points) for i, f in given if callable(f)}
        self.dtypes: set[DType] = set()  # of those that have come as NumPy's own numbers
        self._scalars: set[int] = set()  # those that have given one number for a batch
        self._compared = False  # a batch with some of its points alone

    def table(self, rows: Rows) -> Host:
        """Return shape (points, terms), on the host."""
        columns = self.columns(rows)
        if any(backend_of(x).needs_gradient(x) for x in columns):
            raise GradientRequired
        columns = [_fetched(x) for x in columns]
        table = np.empty((len(rows), len(columns)), np.result_type(*columns))
        for i, column in enumerate(columns):
            table[:, i] = column
        return table

    def columns(self, rows: Rows) -> list[Array]:
        columns = [self._column(i, rows) for i in range(len(self._source.coefficients))]
        self._source.unit()  # a coefficient may have been a plain zero so far
        if not self._source.vectorized or len(self._points) < 2:
            return columns
        for i in self._callers:
            if not columns[i].ndim and i not in self._scalars:
                self._scalars.add(i)
                self._require_constant(i)
        if len(rows) > 1 and not self._compared:
            self._compared, sizes = True, [largest(_fetched(x)) for x in columns]
            for i in (i for i in self._callers if columns[i].ndim):
                size = max(sizes[i], _NOISE * max(sizes))
                self._compare(i, rows[[0, -1]], _fetched(columns[i])[[0, -1]], size)
        return columns

    def _column(self, i: int, rows: Rows) -> Array:
        """Return one number for each point, or one for them all, on any back end."""
        caller, name = self._callers.get(i), _name(i)
        if caller is None:
            values = first = self._source.coefficients[i]
        elif self._source.vectorized:
            values = first = owned(caller.one(self._points.batch(rows), rows), name)
        else:
            first = (values := caller.each(rows))[0]
            values = values if backend_of(first) is HOST else assembled(values, name)
        if isinstance(first, np.generic | np.ndarray):
            self.dtypes.add(first.dtype)
        values, unit = measured(values, name)
        self._source.coefficient_units[i].see(unit)
        numbers = backend_of(values).dtype(values).kind in "biufc"
        if caller is not None and (not numbers or tuple(values.shape) not in ((), (len(rows),))):
            advice = caller.likely_cause()
            raise ValueError(
                f"{name} must be one number per point, but {len(rows)} points, the first "
                f"{self._points.value(rows[0])}, gave {values.dtype} of shape "
                f"{tuple(values.shape)}" + f"; {advice}" * bool(advice)
            )
        return values

    def _require_constant(self, i: int) -> None:
        """One number for a whole batch is right only if it is exactly that at each point."""
        count = len(p := self._points.host)
        along = (p.real + p.imag).reshape(count, -1).sum(axis=1)
        inner = (int(share * count) for share in _INNER)
        rows = np.array(sorted({0, count - 1, int(along.argmin()), int(along.argmax()), *inner}))
        if not (together := _fetched(self._column(i, rows))).ndim:
            self._compare(i, rows, np.full(len(rows), together), 0.0)

    def _compare(self, i: int, rows: Rows, among: Host, size: float) -> None:
        """Require that these points give alone what they gave in a batch."""

        def alone(row: int) -> Host:
            return _fetched(self._column(i, np.array([row])))

        for row, value in zip(rows.tolist(), among, strict=True):
            self._callers[i].require_pointwise(row, alone(row), value, size, partial(alone, row))
