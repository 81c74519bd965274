"""A family given as Σ fᵢ(p) Mᵢ. In a polynomial or a Fourier series, we compute the fᵢ."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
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
    refuse_operator,
    require_no_factor,
    units_in_use,
    warn_of_points,
)
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.points import Domain, Points
from neumatc_linalg._sources.terms import AffineMatrices, Terms

_LONG_RUN = 256  # From so many consecutive points, vectorised coefficients are read ahead.
_AHEAD = 1 << 16  # So many coefficients are read ahead at once.
_WORTH_A_CALL = 16  # Beside a batch of so many points, one more call of each function is cheap.
_NOISE = 1e-9  # A coefficient below this share of the largest may be rounding error throughout.
_PLAIN_NUMBERS = frozenset({int, float, complex, np.float64, np.complex128})
_USAGE = (
    "terms must be a non-empty list of pairs (f, M), with f a function of p or a number, and M a "
    "matrix"
)
# Each parameter costs a gather and a product per term, about this share of an exponential.
_PRODUCT_SHARE = 0.15
_FEW_POINTS = 16  # Below so many points, the calls of NumPy cost more than the exponentials.
_MATRICES = "matrices must be a non-empty list of matrices, or a 3-D array with the terms first"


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
        terms = list(terms) if isinstance(terms, Iterable) else terms
        if isinstance(terms, list) and terms and len(getattr(terms[0], "shape", ())) == 2:
            raise TypeError(f"{_USAGE}; term 0 is a matrix alone, so write (1, M)")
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
        warn_of_points(points.unit, unit)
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
        """Return one coefficient at some points, and its back end. Call within `user_code`."""
        f, name = self.functions[i], self._names[i]
        if isinstance(f, _Constant):
            values, unit = measured(f.value, name)
            self._coefficient_units[i].see(unit)
            return backend_of(values), values
        f = taking_points(f, points)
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
            with points.user_code():
                backend, column = self.values(i, points, rows)
            return backend.to_host(column)

        if self.vectorized and len(points) > 1 and not isinstance(self.functions[i], _Constant):
            require_constant(values, _name(i), points)

    def differentiable(self, points: Points) -> Array:
        rows, terms = np.arange(len(points)), self.current_terms()
        with points.user_code():
            columns = [self.values(i, points, rows) for i in range(terms.count)]
        for i in (i for i, (_, values) in enumerate(columns) if not values.ndim):
            self.require_constant(i, points)
        self.unit(points)
        named = (("a coefficient", backend) for backend, _ in columns)
        backend = common_backend(("terms", terms.backend), *named)
        dtype = _with_kinds(terms.dtype, [b.dtype(values) for b, values in columns])
        xp = backend.xp
        weights = [xp.broadcast_to(backend.asarray(v, dtype), (len(rows),)) for _, v in columns]
        return _traced_sums(backend, xp.stack(weights, axis=1), terms)


def _traced_sums(backend: Backend, weights: Array, terms: Terms) -> Array:
    """Return Σ wᵢ Mᵢ for each row of weights, by operations that autograd follows."""
    xp, each = backend.xp, terms.combine(np.eye(terms.count), terms.dtype).dense()
    matrices = xp.reshape(backend.asarray(each, backend.dtype(weights)), (terms.count, -1))
    return xp.reshape(backend.matmul(weights, matrices), (weights.shape[0], *terms.shape))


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
        with self._points.user_code():
            given = [self._source.values(i, self._points, rows) for i in range(self.terms.count)]
        columns = []
        for i, (backend, values) in enumerate(given):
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
        each = costs.VECTOR_COEFFICIENT if self._source.vectorized else costs.PYTHON_CALL / 2
        return costs.summing(self.terms.count, self.layout.nbytes, each)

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


class SeriesCoefficients(ABC):
    """Points are float or complex, with shape (count,) or (count, parameters)."""

    kind: str
    parameters = 1
    is_complex = False  # at real points
    live: Array = None  # an array of the user's that may require a gradient
    unit: Unit | None = None  # of what multiplies p
    cost = costs.VECTOR_COEFFICIENT  # of one coefficient

    @abstractmethod
    def traced(self, backend: Backend, points: Array) -> Array:
        """Return shape (count, terms), by operations that autograd follows."""

    def arguments(self) -> dict[str, Any]:
        """Return what the family's constructor takes besides the matrices."""
        return {}

    def table(self, points: Host) -> Host:
        return np.asarray(self.traced(HOST, points))

    def cycles(self, points: Host) -> float:
        """Return how often the coefficients turn against each other over these points."""
        return 0.0


class PolynomialCoefficients(SeriesCoefficients):
    kind = "polynomial"

    def __init__(self, count: int) -> None:
        self._count = count

    def traced(self, backend: Backend, points: Array) -> Array:
        columns = [backend.xp.ones_like(points)]
        for _ in range(1, self._count):
            columns.append(columns[-1] * points)
        return backend.xp.stack(columns, axis=1)


def _turn(turns: Host) -> Host:
    """Return exp(2πi x). Whole turns are dropped exactly, so a large x adds no error."""
    return np.asarray(np.exp(2j * np.pi * (turns - np.rint(turns.real))))


class FourierCoefficients(SeriesCoefficients):
    kind, is_complex, cost = "fourier", True, 3 * costs.VECTOR_COEFFICIENT

    def __init__(self, shifts: Any, count: int) -> None:
        values, self.unit = measured(shifts, "shifts")
        values = backend_of(values).to_host(values)
        if values.dtype.kind not in "iufc":
            raise TypeError(f"shifts must hold numbers, not {values.dtype}")
        if values.ndim not in (1, 2) or len(values) != count or not values.size:
            raise ValueError(
                f"shifts must have shape ({count},), or ({count}, k) for k parameters, to match "
                f"the {count} matrices; it has shape {values.shape}"
            )
        if not np.isfinite(values).all():
            raise ValueError("shifts must be finite, but has a NaN or infinity")
        self.parameters = values.shape[1] if values.ndim == 2 else 1
        self.live = shifts if getattr(shifts, "requires_grad", False) else None
        self._shifts = values.astype(np.result_type(values, np.float64)).reshape(count, -1)
        axes = [np.unique(column, return_inverse=True) for column in self._shifts.T]
        price = sum(len(distinct) + _PRODUCT_SHARE * count for distinct, _ in axes)
        # On a lattice, a few exponentials per axis give all the others as products.
        self._axes = axes if price < count and self.live is None else None

    def arguments(self) -> dict[str, Any]:
        return {"shifts": self._shifts if self.live is None else self.live}

    def traced(self, backend: Backend, points: Array) -> Array:
        xp, dtype = backend.xp, backend.narrow(np.dtype(complex))
        shifts = backend.asarray(self._shifts if self.live is None else self.live, dtype)
        flat = [xp.reshape(x, (x.shape[0], -1)) for x in (backend.asarray(points, dtype), shifts)]
        return xp.exp(2j * np.pi * backend.matmul(flat[0], flat[1].mT))

    def table(self, points: Host) -> Host:
        points, shifts = points.reshape(len(points), -1), self._shifts
        if self.live is not None:
            shifts = backend_of(self.live).to_host(self.live).reshape(shifts.shape)
        # Off the unit circle, a factor could overflow where the product does not.
        may_grow = np.iscomplexobj(points) or np.iscomplexobj(shifts)
        if self._axes is None or len(points) < _FEW_POINTS or may_grow:
            return _turn(points @ shifts.T)
        factors = (
            _turn(distinct[:, None] * p)[which]
            for (distinct, which), p in zip(self._axes, points.T, strict=True)
        )
        product = next(factors)
        for factor in factors:
            product *= factor
        return product.T

    def cycles(self, points: Host) -> float:
        extent = np.ptp(points.real.reshape(len(points), -1), axis=0)
        return float(np.prod(1 + extent * np.ptp(self._shifts.real, axis=0)) - 1)


def _listed(matrices: Any) -> list[Any]:
    if is_sparse(matrices) or len(getattr(matrices, "shape", "...")) != 3:
        raise ValueError(f"{_MATRICES}; it has shape {tuple(matrices.shape)}")
    try:
        # Indexing, unlike iteration, gives views that follow an optimiser's updates.
        stacked = hasattr(matrices, "shape")
        given = [matrices[j, ...] for j in range(matrices.shape[0])] if stacked else list(matrices)
    except TypeError as error:
        raise TypeError(f"{_MATRICES}, not {type(matrices).__name__}") from error
    if not given:
        raise ValueError(_MATRICES)
    return given


class SeriesSource(Source):
    def __init__(self, matrices: Any, coefficients: Callable[[int], SeriesCoefficients]) -> None:
        """`coefficients` is given the number of terms."""
        given = _listed(matrices)
        self.coefficients = coefficients(len(given))
        self.kind = self.coefficients.kind
        self._held = AffineSource([(abs, matrix) for matrix in given], True)
        one_system([(f"term {j}", unit) for j, unit in enumerate(self._held.units)])
        self.layout = self._held.layout._replace(dtype=self._dtype(self._held.layout, None))

    def _dtype(self, terms: Layout | Terms, points: Points | None) -> DType:
        """As in NumPy, coefficients at host points are double and promote host terms."""
        on_host = terms.backend is HOST and (points is None or points.backend is HOST)
        dtype = np.promote_types(terms.dtype, np.float64) if on_host else terms.dtype
        if self.coefficients.is_complex or (points is not None and points.host.dtype.kind == "c"):
            return np.promote_types(dtype, np.complex64)
        return dtype

    def arguments(self) -> tuple[str, dict[str, Any]]:
        return self.kind, {**self.coefficients.arguments(), "matrices": self._held.matrices()}

    def admit(self, points: Points, domain: Domain | None) -> Points:
        if points.unit is not None and self.coefficients.unit is not None:
            turns = product(points.unit, self.coefficients.unit)
            one_system([("ps times shifts", turns), ("a number of turns", None)])
        if self.kind == "polynomial":  # whose terms have the units of its powers of p
            warn_of_points(points.unit, self._held.units[0])
        return super().admit(points, domain)

    def _terms(self) -> Terms:
        return self._held.current_terms()

    def open(self, points: Points) -> Reader:
        inputs = (points.given, self.coefficients.live, *(self._held.live or ()))
        if any(x is not None and backend_of(x).needs_gradient(x) for x in inputs):
            raise GradientRequired
        terms, unit = self._terms(), self._held.units[0]
        return _SeriesReader(
            self.coefficients, terms, points.host, self._dtype(terms, points), unit
        )

    def differentiable(self, points: Points) -> Array:
        terms, live = self._terms(), self.coefficients.live
        backend = common_backend(
            ("matrices", terms.backend),
            ("ps", points.backend),
            ("shifts", HOST if live is None else backend_of(live)),
        )
        dtype = backend.narrow(self._dtype(terms, points))
        precise = backend.narrow(np.promote_types(points.host.dtype, np.float64))
        weights = self.coefficients.traced(backend, backend.asarray(points.given, precise))
        return _traced_sums(backend, backend.asarray(weights, dtype), terms)


class _SeriesReader(Reader):
    terms: Terms

    def __init__(
        self,
        coefficients: SeriesCoefficients,
        terms: Terms,
        points: Host,
        dtype: DType,
        unit: Unit | None,
    ) -> None:
        self._coefficients, self.terms = coefficients, terms
        self._points = points.astype(np.promote_types(points.dtype, np.float64), copy=False)
        nonzeros = terms.entries.shape[1] if terms.sparse else None
        self.layout = Layout(terms.shape, dtype, terms.backend, nonzeros, unit=unit)

    @property
    def cost(self) -> float:
        return costs.summing(self.terms.count, self.layout.nbytes, self._coefficients.cost)

    @property
    def cycles(self) -> float:
        return self._coefficients.cycles(self._points)

    def read(self, rows: Rows) -> Matrices:
        table = self._coefficients.table(self._points[rows])
        return AffineMatrices(self.terms, table, self.layout.dtype)
