"""The public class: signatures and their documentation. The numerics are elsewhere."""

from __future__ import annotations

import inspect
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import wraps
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, TypeVar, cast

import numpy as np

from neumatc_linalg._arrays import Jax, Traced
from neumatc_linalg._core import memory
from neumatc_linalg._core.arguments import (
    choice,
    hint_for_attribute,
    hint_for_matrix,
    with_keyword_hints,
)
from neumatc_linalg._core.report import Report
from neumatc_linalg._core.results import EighResult, EigResult, SlogdetResult
from neumatc_linalg._core.training import GradientTraining
from neumatc_linalg._core.types import Array
from neumatc_linalg._engine.engine import Engine
from neumatc_linalg._engine.tracking import tracked
from neumatc_linalg._operations import (
    apply,
    derived,
    eig,
    eigh,
    expm,
    factored,
    lstsq,
    solve,
    svd,
    triangular,
)
from neumatc_linalg._operations.base import Request
from neumatc_linalg._operations.derived import Evaluate
from neumatc_linalg._operations.factored import nested
from neumatc_linalg._operations.lstsq import NOT_GIVEN
from neumatc_linalg._operations.reduction import Reduction
from neumatc_linalg._options import Options
from neumatc_linalg._sources.affine import AffineSource
from neumatc_linalg._sources.base import Source
from neumatc_linalg._sources.conversion import Unit, from_qutip
from neumatc_linalg._sources.function import CallableSource
from neumatc_linalg._sources.points import Points, parse_points
from neumatc_linalg._sources.series import FourierSource, PolynomialSource, SeriesSource
from neumatc_linalg._sources.table import TableSource
from neumatc_linalg._storage import early_pickles

_F = TypeVar("_F", bound=Callable[..., Any])
_STATE_KEY = "neumatc_linalg"  # A pickle's state has this key beside the user's own attributes.
_STATE_VERSION = 1


class _FittedPoints(NamedTuple):
    """Stands for `ps` while `fit` has an operation's own method read its arguments."""

    points: Points | None


class _SummedPoints(NamedTuple):
    """Stands for `ps` while `sum` does the same."""

    ps: Any
    axis: Any
    weights: Any
    out: Array | None


def _traceable(method: _F) -> _F:
    """Let an operation go on inside a transformation of JAX or `torch.func`."""

    @wraps(method)
    def call(self: ParametricFamily, *arguments: Any, **keywords: Any) -> Any:
        try:
            return method(self, *arguments, **keywords)
        except Traced as traced:
            library, named = traced.args[0], _named(method, self, *arguments, **keywords)
            if isinstance(named["ps"], _FittedPoints | _SummedPoints):
                raise
        from neumatc_linalg._engine.traced.operations import answer

        source, options, ps = self._engine.source, self._engine.options, named.pop("ps")
        result, self._local.report = answer(library, method.__name__, source, options, ps, named)
        return result

    return cast(_F, call)


def _traceable_constructor(method: _F) -> _F:
    """Inside a transformation, keep the arguments as they are."""

    @wraps(method)
    def build(cls: Any, *arguments: Any, **keywords: Any) -> Any:
        arguments = tuple([list(x) if isinstance(x, Iterator) else x for x in arguments])
        try:
            return method(cls, *arguments, **keywords)
        except Traced as traced:
            library, named = traced.args[0], _named(method, cls, *arguments, **keywords)
        from neumatc_linalg._engine.traced.matrices import TracedSource

        options = {key: named.pop(key) for key in list(named) if key in Options.__annotations__}
        if len(shape := np.shape(named.get("shifts", 0))) == 2:
            options["n_params"] = shape[1]
        return cls(TracedSource(method.__name__, named, library), **options)

    return cast(_F, build)


def _named(method: Callable[..., Any], *arguments: Any, **keywords: Any) -> dict[str, Any]:
    """Return the arguments of a call by name, without the first."""
    names = list(inspect.signature(method).parameters)[1:]
    return dict(zip(names, arguments[1:], strict=False)) | keywords


class ParametricFamily:
    """A matrix family A(p), with `numpy.linalg`'s operations over many points at once.

    `ParametricFamily(A).inv(ps)` replaces `np.linalg.inv(np.stack([A(p) for p in ps]))`. Each
    call takes the cheapest method that applies. Whatever is not factored itself is checked against
    the true A(p), and the exact solver answers wherever the check fails.

    Parameters
    ----------
    matrix : callable
        Returns the (m, n) matrix at one point: dense, SciPy sparse, torch, CuPy or JAX.
    domain : (lo, hi), or one such pair per parameter, optional
        A may be called anywhere in it; without it, only at requested points. Points outside it
        are answered too. Complex ends give a segment.
    tol : float, optional
        The largest residual accepted where a matrix is not factored itself. By default 1e-6 in
        double precision and 1e-3 in single, and at most 0.5.
    check : {"each", "sample"}
        "each" checks every point. "sample" checks a few per call, so A is rarely called and a
        feature between them can be missed.
    n_params : int, optional
        The number of parameters, if there are several and no domain.
    vectorized : bool
        `matrix` takes a batch of points and returns a stack.
    on_error : {"raise", "nan"}
        "nan" gives NaN at a point without an answer, and flags it in `last_report.failed`.
    basis : {"auto", "sine", "rational", "projection", "chebyshev"}
        The map from p to the weights of a surrogate; "auto" chooses per piece. Any other rules
        out the other methods, but "projection" tries the method "galerkin" first.
    training : {"direct", "gradient"} or GradientTraining
        Least squares, or Adam, which needs torch.
    cache : path, optional
        A directory that keeps this family's models between processes.
    max_memory : float, optional
        Bytes that models and their training may hold. By default a quarter of the machine's.
    like : array, optional
        The evaluation and the results use its library and device.
    executor : concurrent.futures.Executor, optional
        Computes the exact solves.
    progress : "auto" or bool
        "auto" shows a bar after two seconds on a terminal or in a notebook.
    seed : int
        Of the probes and of every other random choice.
    method : str
        "auto" takes the cheapest. "exact" factors every matrix. Any other name that the report
        can show allows only that method and the exact solver, whatever it costs: "multiple",
        "update", "pencil", "exponential", "ritz", "schur", "gram", "galerkin" or "surrogate".
    workers : int, optional
        Threads for our own arithmetic. By default as many as BLAS may use. While they run, BLAS
        is limited to one thread, also within `matrix` unless its own products are the cost.
    accuracy : {"norm", "entrywise"}
        "entrywise" also holds every entry of an `inv`, `solve` or `expm` result to √tol relative,
        however small.
    sparse_solver : {"auto", "superlu", "mumps"} or callable
        What factors sparse matrices. "auto" takes the best that is installed. A function takes a
        CSC matrix and returns an object with `solve(rhs, trans)`, as `scipy.sparse.linalg.splu`
        does.

    Notes
    -----
    These rules hold for every operation. Norms are Frobenius norms.

    `ps` holds the points, real or complex, in any order. With one parameter it has any shape; with
    several, its last axis runs over them. Its other axes are the batch shape, written "...", with
    which every result starts.

    A result that is one array can be written into `out`. A C-ordered array of the result's dtype,
    such as a `numpy.memmap`, is written in place, and any other whose dtype holds the result
    receives a copy. After an error its contents are undefined.

    An operation raises `numpy.linalg.LinAlgError` if A has the wrong shape for it, or if a point
    has no answer, unless `on_error="nan"`. An invalid argument raises `ValueError` or `TypeError`.
    An error from A itself keeps its type, and gains a note that names the point.

    Examples
    --------
    The examples of the methods use this family too.

    >>> import numpy as np
    >>> from neumatc_linalg import ParametricFamily
    >>> family = ParametricFamily(lambda p: np.array([[p, 1.0], [1.0, p]]))
    >>> family.inv(np.linspace(2, 3, 500)).shape
    (500, 2, 2)
    """

    def __init__(
        self,
        matrix: Callable[[Any], Any],
        domain: Sequence[complex] | Sequence[Sequence[float]] | None = None,
        *,
        tol: float | None = None,
        check: Literal["each", "sample"] = "each",
        n_params: int | None = None,
        vectorized: bool = False,
        on_error: Literal["raise", "nan"] = "raise",
        basis: Literal["auto", "sine", "rational", "projection", "chebyshev"] = "auto",
        training: Literal["direct", "gradient"] | GradientTraining = "direct",
        cache: str | os.PathLike[str] | None = None,
        max_memory: float | None = None,
        like: Array | None = None,
        executor: Executor | None = None,
        progress: Literal["auto"] | bool = "auto",
        seed: int = 0,
        method: str = "auto",
        workers: int | None = None,
        accuracy: Literal["norm", "entrywise"] = "norm",
        sparse_solver: str | Callable[[Any], Any] = "auto",
    ) -> None:
        options = Options(**{k: v for k, v in locals().items() if k not in ("self", "matrix")})
        early_pickles.end(self)
        source: Any = matrix
        if not isinstance(source, Source):
            if not callable(from_qutip(matrix)):
                raise TypeError(
                    f"matrix must be a function A(p), not {type(matrix).__name__}; "
                    + hint_for_matrix(matrix)
                )
            source = CallableSource(matrix, options.vectorized)
        self._engine = Engine(source, options)
        self._local = threading.local()

    # Other ways to build a family

    @classmethod
    @_traceable_constructor
    def affine(
        cls,
        terms: Iterable[tuple[Callable[..., Any] | complex, Any]],
        domain: Sequence[complex] | Sequence[Sequence[float]] | None = None,
        **options: Any,
    ) -> Self:
        """Build A(p) = sum(f(p) * M for f, M in terms).

        Parameters
        ----------
        terms : list of (f, M)
            Each f is a function of p, or a number. With `vectorized=True`, a function takes a
            batch of points. Each M is dense or sparse, of shape (m, n), and is copied.
        domain, **options
            As in the constructor.

        Raises
        ------
        ValueError
            If the matrices are not 2-D and of one shape.

        Examples
        --------
        >>> ParametricFamily.affine([(1, np.eye(2)), (np.sqrt, np.ones((2, 2)))])(4.0)
        array([[3., 2.],
               [2., 3.]])
        """
        source: Any = AffineSource(terms, bool(options.get("vectorized", False)))
        return cls(source, domain, **options)

    @classmethod
    @_traceable_constructor
    def polynomial(
        cls, matrices: Any, domain: Sequence[complex] | None = None, **options: Any
    ) -> Self:
        """Build A(p) = Σ pʲ Mⱼ from M₀, M₁, ….

        Parameters
        ----------
        matrices : list of J matrices, or array of shape (J, m, n)
            Dense or sparse. They are copied.
        domain, **options
            As in the constructor.

        Raises
        ------
        ValueError
            If the matrices are not 2-D and of one shape.

        Examples
        --------
        >>> ParametricFamily.polynomial([[[1.0]], [[0.0]], [[2.0]]])(3.0)
        array([[19.]])
        """
        return cls._series(PolynomialSource(matrices), domain, options)

    @classmethod
    @_traceable_constructor
    def fourier(
        cls,
        shifts: Any,
        matrices: Any,
        domain: Sequence[complex] | Sequence[Sequence[float]] | None = None,
        **options: Any,
    ) -> Self:
        """Build A(p) = Σ exp(2πi p·sⱼ) Mⱼ.

        Parameters
        ----------
        shifts : array of shape (J,), or (J, k) for k parameters
            The sⱼ: minus the delays of a channel, or the lattice vectors of a crystal.
        matrices : list of J matrices, or array of shape (J, m, n)
            Dense or sparse. They are copied.
        domain, **options
            As in the constructor.

        Raises
        ------
        ValueError
            If `shifts` does not match the matrices, or the number of parameters.

        Examples
        --------
        >>> ParametricFamily.fourier([-1, 1], [[[1.0]], [[1.0]]])(0.5).real
        array([[-2.]])
        """
        return cls._series(FourierSource(shifts, matrices), domain, options)

    @classmethod
    @_traceable_constructor
    def from_samples(
        cls,
        ps: Any,
        matrices: Any,
        *,
        interpolation: Literal["linear", "cubic"] = "linear",
        axis: int = 0,
        **options: Any,
    ) -> Self:
        """Build a family from a table of matrices over one real parameter.

        At a row's own p the matrix is that row. A point outside the table, by more than rounding,
        has no answer.

        Parameters
        ----------
        ps : array of shape (J,)
            The parameter of each row.
        matrices : list of J matrices, or array of shape (J, m, n)
            They are copied.
        interpolation : {"linear", "cubic"}
            Of each entry between rows. The cubic spline is not-a-knot.
        axis : int
            The axis of `matrices` that runs over `ps`.
        **options
            As in the constructor.

        Raises
        ------
        ValueError
            If a point is repeated, or `matrices` does not have one matrix for each.

        Examples
        --------
        >>> ParametricFamily.from_samples([0, 1], [[[2.0]], [[4.0]]])(0.5)
        array([[3.]])
        """
        table = TableSource(ps, matrices, interpolation, axis)
        source: Any = table
        return cls(source, table.clipped(options.pop("domain", None)), **options)

    @classmethod
    def _series(cls, series: SeriesSource, domain: Any, options: dict[str, Any]) -> Self:
        source: Any = series
        wanted = series.parameters
        if options.get("n_params") is None and domain is None:
            options["n_params"] = wanted
        family = cls(source, domain, **options)
        if (given := family._engine.options.n_params or 1) != wanted:
            raise ValueError(
                f"n_params or domain gives {given} parameter(s), but this {series.kind} family has "
                f"{wanted}; for k parameters, use fourier with shifts of shape (J, k)"
            )
        return family

    # Matrices, training and reports

    @_traceable
    def __call__(self, ps: Any, *, out: Array | None = None) -> Array:
        """Return the matrices A(p), as one dense stack.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (..., m, n)

        Raises
        ------
        ValueError
            If the shape of A(p) changes with p.

        Examples
        --------
        >>> family(3.0)
        array([[3., 1.],
               [1., 3.]])
        """
        return self._run(Request(Evaluate), ps, out)

    def fit(self, op: str, ps: Any = None, **arguments: Any) -> Self:
        """Prepare a model now, whatever that costs, and return the family.

        Parameters
        ----------
        op : str
            The name of an operation.
        ps : array, optional
            The points that the model covers. By default, the domain.
        **arguments
            The operation's own.

        Returns
        -------
        ParametricFamily
            This family. Its calls still take the exact solver where that is faster than the model.

        Raises
        ------
        ValueError
            If there are neither points nor a domain.

        Examples
        --------
        >>> family.fit("solve", np.linspace(2, 3, 50), b=[1.0, 0.0]) is family
        True
        """
        method = _method_of(self, "fit", op, arguments)
        options = self._engine.options
        points = None if ps is None else self._points(ps)
        if points is None and options.domain is None:
            raise ValueError(
                "fit needs to know where to train: pass ps, or give the family a domain"
            )
        if points is not None and not len(points):
            raise ValueError("ps is empty, so there is nothing to fit; pass some points")
        method(_FittedPoints(points), **arguments)
        return self

    @property
    def last_report(self) -> Report | None:
        """How this thread's last call went; None before the first, and after one that raised.

        Examples
        --------
        >>> inverses = family.inv([2.0, 3.0])
        >>> family.last_report.failed
        array([False, False])
        """
        report: Report | None = getattr(self._local, "report", None)
        return report

    # Linear systems and factors

    @_traceable
    def inv(self, ps: Any, *, return_slogdet: bool = False, out: Array | None = None) -> Array:
        """Return the inverses X, with ‖AX − I‖ ≤ tol.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        return_slogdet : bool
            Return `(X, (sign, logabsdet))`, from one evaluation of A(p) and the same factors.
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (..., n, n)

        Raises
        ------
        LinAlgError
            If a matrix is singular.

        Examples
        --------
        >>> family.inv(3.0)
        array([[ 0.375, -0.125],
               [-0.125,  0.375]])
        """
        return nested(self._run(factored.inv_request(return_slogdet), ps, out))

    @_traceable
    def solve(
        self,
        ps: Any,
        b: Any,
        *,
        left: Any = None,
        return_slogdet: bool = False,
        out: Array | None = None,
    ) -> Array:
        """Return x with ‖Ax − b‖ ≤ tol·‖b‖ in each column. A sparse A stays sparse.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        b : array of shape (n,) or (..., n, K), or a function b(p)
            As in NumPy, it is a vector only if it is 1-D. Its leading axes broadcast with `ps`.
        left : vector, or dense or sparse matrix of shape (L, n), optional
            Return `left @ x` instead. Each of its entries is then within √tol relative, however
            small against x.
        return_slogdet : bool
            Return `(x, (sign, logabsdet))`, from one evaluation of A(p) and the same factors.
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (..., n) or (..., n, K)
            With `left`, L takes the place of n.

        Raises
        ------
        LinAlgError
            If a matrix is singular.
        ValueError
            If b does not match A or `ps`.

        Examples
        --------
        >>> family.solve([3.0, 7.0], [8.0, 8.0])
        array([[2., 2.],
               [1., 1.]])
        """
        return nested(self._run(solve.request(b, left, return_slogdet), ps, out))

    @_traceable
    def lstsq(self, ps: Any, b: Any, rcond: float | None = None) -> tuple[Array, ...]:
        """Return the least-squares solutions of Ax = b.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        b : array of shape (m,) or (..., m, K), or a function b(p)
            As in `solve`.
        rcond : float, optional
            Singular values below this share of the largest count as zero.

        Returns
        -------
        x : array of shape (..., n) or (..., n, K)
        residuals : array
            If m > n, ‖Ax − b‖² for each column of b, whatever the rank. Otherwise it is empty.
        rank : array of shape (...)
        s : array of shape (..., min(m, n))
            The singular values.

        Raises
        ------
        ValueError
            If b does not match A or `ps`.

        Examples
        --------
        >>> family.lstsq(1.0, [2.0, 2.0])[0]
        array([1., 1.])
        """
        result: tuple[Array, ...] = self._run(lstsq.request(b, rcond), ps, None)
        return result

    @_traceable
    def pinv(
        self,
        ps: Any,
        rcond: Any = None,
        hermitian: bool = False,
        *,
        rtol: Any = NOT_GIVEN,
        out: Array | None = None,
    ) -> Array:
        """Return the pseudo-inverses, within a relative distance tol of NumPy's.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        rcond, rtol : float or array, optional
            Singular values below this share of the largest count as zero. Pass at most one.
        hermitian : bool
            A is Hermitian.
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (..., n, m)

        Raises
        ------
        ValueError
            If both `rcond` and `rtol` are given.

        Examples
        --------
        >>> family.pinv(1.0)
        array([[0.25, 0.25],
               [0.25, 0.25]])
        """
        return self._run(lstsq.pinv_request(rcond, hermitian, rtol), ps, out)

    @_traceable
    def inv_diagonal(self, ps: Any, *, out: Array | None = None) -> Array:
        """Return the diagonal of A⁻¹, within tol relative to its norm. A sparse A stays sparse.

        If A is Hermitian and positive definite, each entry is also within √tol of itself.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (..., n)

        Raises
        ------
        LinAlgError
            If a matrix is singular.

        Examples
        --------
        >>> family.inv_diagonal(3.0)
        array([0.375, 0.375])
        """
        return self._run(Request(factored.InverseDiagonal), ps, out)

    @_traceable
    def qr(
        self,
        ps: Any,
        mode: Literal["reduced", "complete", "r", "raw"] = "reduced",
        *,
        out: Array | None = None,
    ) -> Any:
        """Return (Q, R), with ‖AR⁻¹ − Q‖ ≤ tol, ‖QᴴQ − I‖ ≤ tol and R's diagonal real and ≥ 0.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        mode : {"reduced", "complete", "r", "raw"}
            As in NumPy. "r" returns R alone.
        out : array of the result's shape, optional
            Only where R is returned alone.

        Returns
        -------
        Q : array of shape (..., m, K)
        R : array of shape (..., K, n)
            K is min(m, n), or m with "complete".

        Raises
        ------
        LinAlgError
            If a matrix is not finite.

        Examples
        --------
        >>> family.qr(0.75).R.diagonal()
        array([1.25, 0.35])
        """
        request = triangular.qr_request(mode)
        _single_array(out, mode == "r", 'mode="r"')
        return self._run(request, ps, out)

    @_traceable
    def cholesky(self, ps: Any, *, upper: bool = False, out: Array | None = None) -> Array:
        """Return L, with ‖L⁻¹AL⁻ᴴ − I‖ ≤ tol. Only the lower triangle of A is read.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        upper : bool
            Read the upper triangle, and return Lᴴ.
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (..., n, n)

        Raises
        ------
        LinAlgError
            If a matrix is not positive definite.

        Examples
        --------
        >>> family.cholesky(4.0)[:, 0]
        array([2. , 0.5])
        """
        return self._run(triangular.cholesky_request(upper), ps, out)

    @_traceable
    def slogdet(self, ps: Any) -> SlogdetResult:
        """Return the sign and the logarithm of the determinant. A sparse A stays sparse.

        Parameters
        ----------
        ps : points, with the batch shape (...)

        Returns
        -------
        sign, logabsdet : arrays of shape (...)
            Each is within tol·√n. The sign of a real determinant is exact.

        Raises
        ------
        LinAlgError
            If A is not square. A singular matrix has the sign 0 and the logarithm −inf.

        Examples
        --------
        >>> family.slogdet([0.0, 2.0]).sign
        array([-1.,  1.])
        """
        result: SlogdetResult = self._run(Request(triangular.LogDeterminant), ps, None)
        return result

    @_traceable
    def det(self, ps: Any, *, out: Array | None = None) -> Array:
        """Return the determinants, from `slogdet`: within about √n·tol relative.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (...)

        Raises
        ------
        LinAlgError
            If A is not square.

        Examples
        --------
        >>> family.det([2.0, 3.0])
        array([3., 8.])
        """
        return self._run(Request(derived.Determinant), ps, out)

    # Singular values and eigenvalues

    @with_keyword_hints
    @_traceable
    def svd(
        self,
        ps: Any,
        full_matrices: bool = True,
        compute_uv: bool = True,
        hermitian: bool = False,
        *,
        k: int | None = None,
        which: Literal["largest", "smallest"] = "largest",
        track: bool = False,
        out: Array | None = None,
    ) -> Any:
        """Return (U, S, Vh), with ‖A − UΣVᴴ‖ ≤ tol·‖A‖ and U, V orthonormal to tol.

        Each value is right to √tol of itself. Vectors keep their signs and phases from one point
        to the next.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        full_matrices, compute_uv, hermitian : bool
            As in NumPy. Without `compute_uv`, S is returned alone.
        k : int, optional
            Return only k triplets. A sparse A then stays sparse.
        which : {"largest", "smallest"}
            Which k triplets. Both kinds come in descending order.
        track : bool
            As in `eigh`.
        out : array of the result's shape, optional
            Only where S is returned alone.

        Returns
        -------
        U : array of shape (..., m, K)
        S : array of shape (..., K)
        Vh : array of shape (..., K, n)
            K is k, or min(m, n). Without k, `full_matrices` makes U and Vh square.

        Raises
        ------
        ValueError
            If k exceeds min(m, n).

        Examples
        --------
        >>> family.svd(3.0).S
        array([4., 2.])
        """
        _single_array(out, not compute_uv, "compute_uv=False")
        request = svd.request(full_matrices, compute_uv, hermitian, k, which)
        return self._run(tracked(request, track), ps, out)

    @with_keyword_hints
    @_traceable
    def svdvals(
        self,
        ps: Any,
        *,
        k: int | None = None,
        which: Literal["largest", "smallest"] = "largest",
        track: bool = False,
        out: Array | None = None,
    ) -> Array:
        """Return the singular values, descending.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        k, which, track
            As in `svd`.
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (..., k) or (..., min(m, n))

        Raises
        ------
        ValueError
            If k exceeds min(m, n).

        Examples
        --------
        >>> family.svdvals(3.0, k=1, which="smallest")
        array([2.])
        """
        return self._run(tracked(svd.request(True, False, False, k, which), track), ps, out)

    @with_keyword_hints
    @_traceable
    def eigh(
        self,
        ps: Any,
        UPLO: str = "L",
        *,
        k: int | None = None,
        sigma: float | None = None,
        M: Any = None,
        track: bool = False,
    ) -> EighResult:
        """Return ascending eigenvalues of a Hermitian A and vectors, with ‖AV − VΛ‖ ≤ tol·‖A‖.

        Each value is right to √tol of itself.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        UPLO : {"L", "U"}
            The triangle that is read, of A and of M.
        k : int, optional
            Return only the k lowest pairs. A sparse A then stays sparse.
        sigma : float, optional
            With `k`, return the k pairs nearest to this number instead.
        M : matrix, function M(p) or family, optional
            Solve Av = λMv, with VᴴMV = I. It must be positive definite.
        track : bool
            Start in the usual order at the lowest p, and let each column follow its own mode
            from there. `last_report.doubtful` flags the steps where that is unclear.

        Returns
        -------
        eigenvalues : array of shape (..., K)
        eigenvectors : array of shape (..., n, K)
            K is k, or n. The vectors keep their signs and phases from one point to the next.

        Raises
        ------
        LinAlgError
            If M is not positive definite.
        ValueError
            If k exceeds n, or `sigma` comes without it.

        Examples
        --------
        >>> family.eigh(3.0).eigenvalues
        array([2., 4.])
        """
        request = eigh.request(UPLO, True, k, sigma, _source_of(self, M))
        result: EighResult = self._run(tracked(request, track), ps, None)
        return result

    @with_keyword_hints
    @_traceable
    def eigvalsh(
        self,
        ps: Any,
        UPLO: str = "L",
        *,
        k: int | None = None,
        sigma: float | None = None,
        M: Any = None,
        track: bool = False,
        out: Array | None = None,
    ) -> Array:
        """Return the eigenvalues of a Hermitian A, ascending.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        UPLO, k, sigma, M, track
            As in `eigh`.
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (..., k) or (..., n)

        Raises
        ------
        LinAlgError
            If M is not positive definite.
        ValueError
            If k exceeds n, or `sigma` comes without it.

        Examples
        --------
        >>> family.eigvalsh(3.0, M=2 * np.eye(2))
        array([1., 2.])
        """
        request = eigh.request(UPLO, False, k, sigma, _source_of(self, M))
        return self._run(tracked(request, track), ps, out)

    @with_keyword_hints
    @_traceable
    def eig(
        self,
        ps: Any,
        *,
        k: int | None = None,
        sigma: complex | None = None,
        M: Any = None,
        track: bool = False,
    ) -> EigResult:
        """Return the eigenvalues and their unit vectors. Every matrix is factored.

        As in NumPy, the results are real if A and every eigenvalue of the call are, and the values
        are in no particular order.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        k : int, optional
            Return only the k values of largest modulus, ordered as by `np.sort`. A sparse A then
            stays sparse.
        sigma : complex, optional
            With `k`, return the k values nearest to this number instead.
        M : matrix, function M(p) or family, optional
            Solve Av = λMv. A singular M gives infinite values.
        track : bool
            As in `eigh`.

        Returns
        -------
        eigenvalues : array of shape (..., K)
        eigenvectors : array of shape (..., n, K)
            K is k, or n. The vectors keep their signs and phases from one point to the next.

        Raises
        ------
        LinAlgError
            If A is not square.
        ValueError
            If k exceeds n, or `sigma` comes without it.

        Examples
        --------
        >>> np.sort(family.eig(3.0).eigenvalues.real)
        array([2., 4.])
        """
        request = eig.request(True, k, sigma, _source_of(self, M))
        result: EigResult = self._run(tracked(request, track), ps, None)
        return result

    @with_keyword_hints
    @_traceable
    def eigvals(
        self,
        ps: Any,
        *,
        k: int | None = None,
        sigma: complex | None = None,
        M: Any = None,
        track: bool = False,
        out: Array | None = None,
    ) -> Array:
        """Return the eigenvalues.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        k, sigma, M, track
            As in `eig`.
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (..., k) or (..., n)

        Raises
        ------
        LinAlgError
            If A is not square.
        ValueError
            If k exceeds n, or `sigma` comes without it.

        Examples
        --------
        >>> family.eigvals(3.0, k=1).real
        array([4.])
        """
        request = eig.request(False, k, sigma, _source_of(self, M), out)
        return self._run(tracked(request, track), ps, out)

    # Measures

    @_traceable
    def cond(self, ps: Any, p: Any = None, *, out: Array | None = None) -> Array:
        """Return the condition numbers; inf where a matrix is singular.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        p : {None, 1, -1, 2, -2, inf, -inf, "fro", "nuc"}
            The norm. By default the 2-norm.
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (...)

        Raises
        ------
        LinAlgError
            If A is not square, unless the norm is of order ±2.

        Examples
        --------
        >>> family.cond([2.0, 3.0])
        array([3., 2.])
        """
        return self._run(derived.cond_request(p), ps, out)

    @_traceable
    def matrix_rank(
        self,
        ps: Any,
        tol: Any = None,
        hermitian: bool = False,
        *,
        rtol: Any = None,
        out: Array | None = None,
    ) -> Array:
        """Count the singular values above a threshold, by default NumPy's.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        tol, rtol : float or array, optional
            The threshold itself, or as a share of the largest value. Pass at most one.
        hermitian : bool
            A is Hermitian.
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (...)

        Raises
        ------
        ValueError
            If both `tol` and `rtol` are given.

        Examples
        --------
        >>> family.matrix_rank([1.0, 2.0])
        array([1, 2])
        """
        return self._run(lstsq.rank_request(tol, hermitian, rtol), ps, out)

    @_traceable
    def matrix_norm(
        self, ps: Any, *, keepdims: bool = False, ord: Any = "fro", out: Array | None = None
    ) -> Array:
        """Return the norms. That of order 2 comes from `svdvals`, and has its tolerance.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        keepdims : bool
            Give the result the shape (..., 1, 1).
        ord : {"fro", "nuc", 1, -1, 2, -2, inf, -inf}
            The norm.
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (...)

        Raises
        ------
        LinAlgError
            If a matrix is not finite.

        Examples
        --------
        >>> family.matrix_norm([2.0, 3.0], ord=1)
        array([3., 4.])
        """
        return self._run(derived.norm_request(ord, keepdims), ps, out)

    # Functions of a matrix

    @_traceable
    def matrix_power(self, ps: Any, n: int, *, out: Array | None = None) -> Array:
        """Return Aⁿ.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        n : int
            The exponent. With −1 this is `inv`.
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (..., m, m)

        Raises
        ------
        LinAlgError
            If n is negative and a matrix is singular.

        Examples
        --------
        >>> family.matrix_power(2.0, 2)
        array([[5., 4.],
               [4., 5.]])
        """
        return self._run(derived.request(n), ps, out)

    @_traceable
    def expm(self, ps: Any, *, out: Array | None = None) -> Array:
        """Return the matrix exponentials E, with ‖E − eᴬ‖ ≤ tol·‖eᴬ‖ and each row within √tol.

        Where A is real with no negative entry off its diagonal, no entry of E is negative, and
        each one above 1e-10 of the largest is within √tol.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (..., n, n)

        Raises
        ------
        LinAlgError
            If A is not square.

        Examples
        --------
        >>> family.expm(0.0).round(3)
        array([[1.543, 1.175],
               [1.175, 1.543]])
        """
        return self._run(Request(expm.Exponential), ps, out)

    @_traceable
    def expm_multiply(
        self, ps: Any, b: Any, *, left: Any = None, out: Array | None = None
    ) -> Array:
        """Return x = eᴬb, within tol relative in each column. A sparse A stays sparse.

        Where b ≥ 0 and A is real with no negative entry off its diagonal, no entry of x is
        negative, and each one above 1e-10 of the largest is within √tol.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        b : array of shape (n,) or (..., n, K), or a function b(p)
            As in `solve`.
        left : vector, or dense or sparse matrix of shape (L, n), optional
            Return `left @ x`, and do not keep x. The tolerance is still that of x, so a tiny
            output may have no correct digit, unless the rule above applies.
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (..., n) or (..., n, K)
            With `left`, L takes the place of n.

        Raises
        ------
        LinAlgError
            If A is not square.
        ValueError
            If b does not match A or `ps`.

        Examples
        --------
        >>> family.expm_multiply(0.0, [1.0, 0.0]).round(3)
        array([1.543, 1.175])
        """
        return self._run(expm.request(b, left), ps, out)

    @_traceable
    def apply(
        self,
        ps: Any,
        function: Callable[..., Any],
        *,
        args: Sequence[Any] = (),
        residual: Callable[..., Any] | None = None,
        out: Array | None = None,
    ) -> Any:
        """Return `function(A(p), *args)` at each point, learned where it is smooth in p.

        The function computes some points, and a surrogate that is trained on those answers the
        others, wherever its result passes `residual`. A few points of each piece are also compared
        with the function, since an equation can have several solutions.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        function : callable
            Returns a number, an array or a tuple of those, in the same shapes at every point. It
            gets its own copy of A(p), in CSC form if that is sparse. A result that holds integers
            is computed at every point.
        args : tuple
            Further arguments. A function of p, or a family, stands for its value at the point.
        residual : callable, optional
            `residual(result, A(p), *args)` returns a number or an array, whose norm must be at
            most tol. Without it every point is computed, unless `check="sample"`, whose spot
            checks then hold the relative error to tol.
        out : array of the result's shape, optional

        Returns
        -------
        array, or tuple of arrays
            Each has the shape (...) followed by that of the function's.

        Raises
        ------
        LinAlgError
            If the function raises one, unless `on_error="nan"`. Its other errors keep their type.
        ValueError
            If the shape of the result changes with p.

        Warns
        -----
        RuntimeWarning
            If the function's own results fail `residual`, so that it computes every point.

        Examples
        --------
        >>> from scipy.linalg import sqrtm
        >>> roots = family.apply(np.linspace(2, 3, 500), sqrtm, residual=lambda x, a: x @ x - a)
        >>> roots[-1].round(3)
        array([[1.707, 0.293],
               [0.293, 1.707]])
        >>> family.last_report.exact_solves < 50
        True
        """
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple, such as (b,), not {type(args).__name__}")
        given = tuple([_source_of(self, x, f"args[{i}]") for i, x in enumerate(args)])
        return self._run(apply.request(function, given, residual, out is not None), ps, out)

    # Sums and products over points

    @_traceable
    def sum(
        self,
        op: str,
        ps: Any,
        *,
        axis: int | tuple[int, ...] | None = None,
        weights: Any = None,
        out: Array | None = None,
        **arguments: Any,
    ) -> Array:
        """Return Σ weights·result over the points, without holding the terms.

        Each term meets the rules of its operation, and is added only once it has passed its
        check. Single precision is summed in double.

        Parameters
        ----------
        op : str
            The name of an operation that returns one array.
        ps : points, with the batch shape (...)
        axis : int or tuple of ints, optional
            The batch axes to sum over. By default, all.
        weights : number or array, optional
            They broadcast with the batch shape. Axes that only the weights have give several
            sums of the same terms.
        out : array of the result's shape, optional
        **arguments
            The operation's own.

        Returns
        -------
        array
            It has the batch axes that remain, and then the shape of one result. With
            `on_error="nan"`, a point without an answer makes its sum NaN.

        Raises
        ------
        ValueError
            If the operation returns several arrays, or `axis` or `weights` does not suit `ps`.

        Examples
        --------
        >>> family.sum("solve", [3.0, 7.0], weights=[1.0, 0.5], b=[8.0, 8.0])
        array([2.5, 2.5])
        """
        self._local.report = None
        return _method_of(self, "sum", op, arguments)(
            _SummedPoints(ps, axis, weights, out), **arguments
        )

    @_traceable
    def expm_product(self, ps: Any, b: Any = None, *, out: Array | None = None) -> Array:
        """Return exp(A(p_N)) ⋯ exp(A(p₁)) along the last batch axis, in the order given.

        Each of the N factors is held to tol/N.

        Parameters
        ----------
        ps : points, with the batch shape (...)
        b : array of shape (n,) or (..., n, K), optional
            Return the product times b. Its leading axes broadcast with the other batch axes. A
            large sparse A then stays sparse.
        out : array of the result's shape, optional

        Returns
        -------
        array of shape (..., n, n), or with `b` (..., n) or (..., n, K)
            Here "..." is the batch shape without its last axis.

        Raises
        ------
        LinAlgError
            If A is not square.
        ValueError
            If `ps` is a single point.

        Examples
        --------
        >>> family.expm_product([0.5, -0.5], [1.0, 0.0]).round(3)
        array([3.762, 3.627])
        """
        return self._run(expm.product_request(b), ps, out)

    def _points(self, ps: Any) -> Points:
        options = self._engine.options
        points = parse_points(ps, options.n_params)
        if points.names or points.unit:
            return self._engine.source.admit(points, options.domain)
        return points

    def _run(self, request: Request, ps: Any, out: Array | None) -> Any:
        self._local.report = None
        if type(ps) is _SummedPoints:
            reduction = (request.reduction or Reduction()).summing(ps.axis, ps.weights)
            request, ps, out = replace(request, reduction=reduction), ps.ps, ps.out
        if type(ps) is _FittedPoints:
            self._local.report = self._engine.fit(request, ps.points)
            return None
        dask = sys.modules.get("dask.array")
        if dask is not None and isinstance(ps, getattr(dask, "Array", ())):
            from neumatc_linalg._engine.dask import run_lazily

            result, self._local.report = run_lazily(self._engine, request, ps, out)
            return result
        points = self._points(ps)
        result, self._local.report = self._engine.run(request, points, out)
        return result

    def __repr__(self) -> str:
        engine = self._engine
        layout = engine.layout or engine.source.layout
        parts = [engine.source.kind]
        if layout is not None:
            parts.append(f"{layout.shape[0]}×{layout.shape[1]} {layout.dtype}")
        trained = [
            text for entry in list(engine.store.entries.values()) if (text := entry.describe())
        ]
        state = f"trained: {', '.join(trained)}" if trained else "untrained"
        return (
            f"<ParametricFamily {' '.join(parts)}, {state}, {memory.describe(engine.store.nbytes)}>"
        )

    # Pickling. docs/formats.md describes the state.

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (type(self),), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        from neumatc_linalg._storage import state

        engine = self._engine
        with engine.lock:
            (constructor, arguments), domain = engine.source.arguments(), engine.options.domain
            jax = engine.source.layout and engine.source.layout.jax
            unit = engine.source.point_unit.unit or (domain and domain.unit)
            stored = {
                "version": _STATE_VERSION,
                "constructor": constructor,
                "arguments": arguments,
                "jax": jax and tuple(jax),
                "unit": unit and tuple(unit),
                "options": state.encode_options(engine.options),
                "models": state.encode_models(engine.store),
            }
        own = {k: v for k, v in vars(self).items() if k not in ("_engine", "_local")}
        return own | {_STATE_KEY: stored}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        from neumatc_linalg._storage import state

        early_pickles.end(self)
        own = dict(attributes)
        stored = own.pop(_STATE_KEY, None) or early_pickles.convert(own.pop("_engine"))
        if stored["version"] > _STATE_VERSION:
            raise ValueError(
                f"the pickled family has the newer version {stored['version']}, and this release "
                f"reads up to {_STATE_VERSION}; upgrade neumatc-linalg"
            )
        name = stored["constructor"]
        build: Any = ParametricFamily if name == "function" else getattr(ParametricFamily, name)
        engine = build(**stored["arguments"], **state.decode_options(stored["options"]))._engine
        if stored["jax"]:  # as JAX arrays, the matrices could have lost their double precision
            engine.source.layout = engine.source.layout._replace(jax=Jax(*stored["jax"]))
        if stored.get("unit"):
            engine.source.point_unit.see(Unit(*stored["unit"]))
        state.decode_models(stored["models"], engine.store)
        vars(self).update(own, _engine=engine, _local=threading.local())

    def __copy__(self) -> Self:
        """A shallow copy shares the models."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _local=threading.local())
        return other

    if not TYPE_CHECKING:  # or a type checker would accept every misspelt name and argument

        def __new__(cls, *arguments, **options):
            """Only the pickles of early releases, and some subclasses, pass no arguments."""
            family = super().__new__(cls)
            if not arguments and not options:
                caller = sys._getframe(1)
                while caller.f_code.co_name == "__new__":  # a subclass's
                    caller = caller.f_back
                early_pickles.begin(family, caller)
            return family

        __new__.__wrapped__ = __init__  # for `inspect.signature`

        def __getattr__(self, name: str) -> Any:
            message = f"{type(self).__name__!r} object has no attribute {name!r}"
            raise AttributeError(message + hint_for_attribute(name), name=name, obj=self)


def _operations() -> list[str]:
    """Name the methods that sweep over `ps`."""
    methods = filter(inspect.isfunction, vars(ParametricFamily).values())
    plain = [inspect.unwrap(m) for m in methods if hasattr(m, "__wrapped__")]
    return sorted(m.__name__ for m in plain if m.__code__.co_varnames[1:2] == ("ps",))


def _method_of(family: ParametricFamily, caller: str, op: str, arguments: dict[str, Any]) -> Any:
    """Return the method of this name, if it takes these arguments."""
    method = getattr(family, choice("op", op, *_operations()))
    try:
        if "out" in inspect.signature(method).bind(None, **arguments).arguments:
            raise TypeError("got an unexpected keyword argument 'out'")
    except TypeError as error:
        raise TypeError(f"{caller}({op!r}): {error}") from None
    return method


def _single_array(out: Array | None, single: bool, remedy: str) -> None:
    if out is not None and not single:
        raise TypeError(f"out is for results that are one array; drop it, or pass {remedy}")


def _source_of(family: ParametricFamily, argument: Any, name: str = "M") -> Any:
    """Return an argument, or its source if it is another family."""
    if not isinstance(argument, ParametricFamily):
        return argument
    ours, theirs = (each._engine.options.n_params or 1 for each in (family, argument))
    if ours != theirs:
        raise ValueError(
            f"{name} must have as many parameters as A, which has {ours}, not {theirs}"
        )
    return argument._engine.source
