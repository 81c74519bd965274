"""A family given as Σ fᵢ(p) Mᵢ."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from neumatc_linalg._arrays import (
    HOST,
    Backend,
    as_run,
    backend_of,
    common_backend,
    is_sparse,
    jax_of,
)
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Host, Rows, linalg_dtype
from neumatc_linalg._sources.base import GradientRequired, Layout, Reader, Source, Widened
from neumatc_linalg._sources.calling import (
    Function,
    call,
    call_at,
    call_each,
    depends_on_batch,
    largest,
    likely_cause,
    mixes_points,
    owned,
    require_constant,
    taking_points,
)
from neumatc_linalg._sources.conversion import (
    as_array,
    assembled,
    is_function,
    measured,
    numeric,
    refuse_operator,
)
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sources.terms import AffineMatrices, Terms
from neumatc_linalg._sources.units import (
    SteadyUnit,
    Unit,
    in_like_units,
    one_system,
    product,
    require_no_factor,
    require_plain_points,
    units_in_use,
)

_LONG_RUN, _AHEAD = 256, 1 << 16  # rows, and coefficients
_WORTH_A_CALL = 16  # points in a batch, beside which one more call of each coefficient is cheap
_NOISE = 1e-9  # of the largest coefficient; a smaller one may be rounding error throughout
_PLAIN_NUMBERS = frozenset({int, float, complex, np.float64, np.complex128})
_USAGE = (
    "terms must be a non-empty list of pairs (f, M), with f a function of p or a number, and M a "
    "matrix"
)


@dataclass(frozen=True)
class _Constant:
    value: Any

    def __call__(self, p: Any) -> Any:
        return self.value


def _name(i: int) -> str:
    return f"the coefficient of term {i}"


def _coefficient(i: int, f: Any, matrix: Any) -> Function:
    refuse_operator(matrix, f"the matrix of term {i}")
    refuse_operator(f, _name(i))
    function: Function = f
    if is_function(f):
        return function
    value, unit = measured(f, _name(i))
    if not value.shape and backend_of(value).dtype(value).kind in "biufc":
        if isinstance(f, int | float | complex) or getattr(f, "requires_grad", False):
            return _Constant(f)
        return _Constant(owned(value if unit is None else f, _name(i)))
    if len(value.shape) == 2 and (is_function(matrix) or not as_array(matrix, "M").ndim):
        raise TypeError(f"term {i} is swapped: it is (M, f), but each term must be (f, M)")
    raise TypeError(
        f"{_USAGE}; term {i} has f = {f!r:.40}"
        + "; use sympy.lambdify" * hasattr(f, "free_symbols")
    )


class AffineSource(Source):
    kind = "affine"
    layout: Layout

    def __init__(self, terms: Any, vectorized: bool) -> None:
        try:
            pairs = [(f, matrix) for f, matrix in terms]
        except (TypeError, ValueError) as error:
            raise TypeError(_USAGE) from error
        if not pairs:
            raise ValueError(_USAGE)
        self.functions = [_coefficient(i, *pair) for i, pair in enumerate(pairs)]
        self._names = [_name(i) for i in range(len(pairs))]
        self.vectorized = vectorized
        parts = in_like_units([numeric(matrix, f"term {i}") for i, (_, matrix) in enumerate(pairs)])
        given, self.units = [matrix for matrix, _ in parts], [unit for _, unit in parts]
        self._coefficient_units = [SteadyUnit(name) for name in self._names]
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
        self.live = given if live else None
        self._terms = None if live else self._copy(given)
        shape, jax = given[0].shape, jax_of(*(matrix for _, matrix in pairs))
        self.layout = Layout((shape[0], shape[1]), self._dtype, self._backend, jax=jax)

    def _copy(self, matrices: list[Any]) -> Terms:
        sparse = self._backend is HOST and any(is_sparse(m) for m in matrices)
        if not sparse:
            matrices = [m.toarray() if is_sparse(m) else m for m in matrices]
        return Terms(matrices, self._backend, self._dtype, sparse)

    def unit(self, points: Points) -> Unit | None:
        """Return the unit of A(p), once the coefficients have shown theirs."""
        if not units_in_use():
            return None
        pairs = enumerate(zip(self._coefficient_units, self.units, strict=True))
        unit = one_system([(f"term {i}", product(f.unit, m)) for i, (f, m) in pairs])
        require_no_factor("each term", unit)
        require_plain_points(points.unit, unit)
        return unit

    def current_terms(self) -> Terms:
        return self._terms or self._copy(self.live or [])

    def arguments(self) -> tuple[str, dict[str, Any]]:
        functions = [f.value if isinstance(f, _Constant) else f for f in self.functions]
        return "affine", {"terms": list(zip(functions, self.matrices(), strict=True))}

    def matrices(self) -> list[Any]:
        return self.live or self.current_terms().matrices()

    def at(self, p: Any) -> Any:
        terms = self._terms
        if self.vectorized or terms is None or terms.sparse or terms.backend is not HOST:
            return None
        # Coefficients may promote single precision.
        if self.layout.jax or terms.dtype.char not in "dD":
            return None
        values = [call_at(f, name, p) for f, name in zip(self.functions, self._names, strict=True)]
        if not _PLAIN_NUMBERS.issuperset(map(type, values)):
            return None
        with np.errstate(all="ignore"):
            return np.dot(values, terms.entries).reshape(terms.shape)

    def open(self, points: Points) -> Reader:
        if any(backend_of(m).needs_gradient(m) for m in self.live or ()):
            raise GradientRequired
        return _AffineReader(self, self.current_terms(), points)

    def values(self, i: int, points: Points, rows: Rows) -> tuple[Backend, Array]:
        """Return one coefficient at some points, and the back end that holds it."""
        f, name = self.functions[i], _name(i)
        if isinstance(f, _Constant):
            values, unit = measured(f.value, name)
            self._coefficient_units[i].see(unit)
            return backend_of(values), values
        f = taking_points(f, points)
        with points.user_code():
            if self.vectorized:
                values = owned(call(f, name, points.batch(rows), points, rows), name)
            else:
                values = call_each(f, name, points, rows)
        on_device = not self.vectorized and backend_of(values[0]) is not HOST
        values, unit = (assembled(values, name), None) if on_device else measured(values, name)
        self._coefficient_units[i].see(unit)
        backend = backend_of(values)
        numbers = backend.dtype(values).kind in "biufc"
        if not numbers or tuple(values.shape) not in ((), (len(rows),)):
            advice = likely_cause(f, points)
            raise ValueError(
                f"{name} must be one number per point, but {len(rows)} points, the first "
                f"{points.value(rows[0])}, gave {values.dtype} of shape {tuple(values.shape)}"
                + f"; {advice}"
                * bool(advice)
            )
        return backend, values

    def require_constant(self, i: int, points: Points) -> None:
        """Look closer at a coefficient that has given one number for a batch."""

        def values(rows: Rows) -> Host:
            backend, column = self.values(i, points, rows)
            return backend.to_host(column)

        if self.vectorized and len(points) > 1 and not isinstance(self.functions[i], _Constant):
            require_constant(values, _name(i), points)

    def differentiable(self, points: Points) -> Array:
        rows, terms = np.arange(len(points)), self.current_terms()
        columns = [self.values(i, points, rows) for i in range(terms.count)]
        for i in (i for i, (_, values) in enumerate(columns) if not values.ndim):
            self.require_constant(i, points)
        self.unit(points)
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
        self._scalars: set[int] = set()  # the coefficients that have given one number for a batch
        first = self._evaluate(np.zeros(1, np.intp))
        self._first = first if source.vectorized else None  # until it is compared with a batch
        dtype = _with_kinds(dtype, [first.dtype])
        self.layout = Layout(terms.shape, dtype, terms.backend, nonzeros, unit=source.unit(points))
        self._ahead: tuple[int, Host] = 0, np.empty(0)

    def _promoted(self) -> DType:
        """Follow NumPy: a float64 coefficient promotes float32 terms, a Python float does not."""
        points, rows = self._points, np.zeros(1, np.intp)
        p = points.batch(rows) if self._source.vectorized else next(iter(points.each(rows)))
        functions = enumerate(self._source.functions)
        values = [call(taking_points(f, points), _name(i), p, points, 0) for i, f in functions]
        strong = [v.dtype for v in values if isinstance(v, np.generic | np.ndarray)]
        return linalg_dtype(np.result_type(self.terms.dtype, *strong), "a coefficient")

    def _evaluate(self, rows: Rows) -> Host:
        columns = []
        for i in range(self.terms.count):
            backend, values = self._source.values(i, self._points, rows)
            if backend.needs_gradient(values):
                raise GradientRequired
            columns.append(backend.to_host(values))
            if not values.ndim and self._source.vectorized and i not in self._scalars:
                self._scalars.add(i)
                self._source.require_constant(i, self._points)
        table = np.empty((len(rows), len(columns)), np.result_type(np.float64, *columns))
        for i, column in enumerate(columns):
            table[:, i] = column
        return table

    def _require_pointwise(self, rows: Rows, table: Host) -> None:
        """Compare a batch with its first point alone and, if it is long, with its last."""
        first, self._first = self._first, None
        size = largest(table, axis=0)
        size = np.maximum(size, _NOISE * size.max())
        for at in [0] * (rows[0] == 0).item() + [len(rows) - 1] * (len(rows) >= _WORTH_A_CALL):
            again = partial(self._evaluate, rows[at : at + 1])
            alone = again() if at or first is None else first
            if (mixed := depends_on_batch(alone, table[at], size, again)).any():
                raise mixes_points(_name(int(mixed.argmax())), self._points.value(rows[at]))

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
        if self._first is not None and len(rows) > 1:
            self._require_pointwise(rows, table)
        if table.dtype.kind == "c" and self.layout.dtype.kind != "c":
            self.layout = self.layout._replace(dtype=_with_kinds(self.layout.dtype, [table.dtype]))
            raise Widened
        return AffineMatrices(self.terms, table, self.layout.dtype)
