"""Each operation of the public class, with the same arguments, by the tracing library's solvers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from neumatc_linalg._core import results
from neumatc_linalg._core.report import Report, Trace
from neumatc_linalg._core.types import Array
from neumatc_linalg._engine.traced.matrices import TracedPoints, TracingLibrary
from neumatc_linalg._operations.lstsq import NOT_GIVEN
from neumatc_linalg._operations.reduction import Reduction
from neumatc_linalg._options import Options
from neumatc_linalg._sources.base import Source

_NEEDS_VALUES = ("out", "track")  # No transformation allows these arguments.


def answer(
    library: str, name: str, source: Source, options: Options, ps: Any, arguments: dict[str, Any]
) -> tuple[Any, Report]:
    """Answer a call of the public method of this name."""
    for key in _NEEDS_VALUES:
        if (value := arguments.pop(key, None)) is not None and value is not False:
            raise TypeError(
                f"{key} cannot be used inside a transformation of {library}; drop it, or call the "
                "family outside"
            )
    points = TracedPoints(TracingLibrary(library), ps, options.n_params)
    result = _Call(points, points.stack(source, options.vectorized), options).run(name, arguments)
    reason = f"inside a transformation of {library}, its own solver factors every matrix"
    if points.library.is_jax:
        reason += ", and gives NaN or infinity where there is no answer"
    shape, count = points.shape, len(points.flat)
    flags = np.ones(shape, bool), np.full(shape, np.nan), np.zeros(shape, bool)
    return result, Report(*flags, count, reason, _trace=Trace(name, np.nan, np.arange(count)))


class _Call:
    def __init__(self, points: TracedPoints, a: Array, options: Options) -> None:
        self._points, self._a, self._options = points, a, options
        self._library = library = points.library
        self._xp, self._linalg = library.xp, library.linalg
        self._batch = points.shape  # of the result; b may add axes, and a product takes one

    def run(self, name: str, arguments: dict[str, Any]) -> Any:
        shape = tuple(self._a.shape[-2:])
        if (k := arguments.get("k")) is not None and k > min(shape):
            raise ValueError(
                f"k must be at most {min(shape)} for matrices of shape {shape}, not {k}"
            )
        try:
            return getattr(self, name)(**arguments)
        except getattr(self._linalg, "LinAlgError", ()) as error:  # torch's is a RuntimeError
            raise np.linalg.LinAlgError(f"{error} ({name})") from None

    # Arguments

    def _at_points(self, x: Any) -> Array:
        """Return a matrix, or the stack of a function of p or of another family."""
        if (engine := getattr(x, "_engine", None)) is not None:
            return self._points.stack(engine.source, engine.options.vectorized)
        return self._points.map(x) if callable(x) else self._library.array(x)

    def _on_vectors(self, times: Callable[[Array, Array], Array], b: Any, left: Any) -> Array:
        given = self._at_points(b)
        vector = given.ndim == 1 + callable(b) * len(self._points.shape)
        a, columns = self._library.promoted(self._a, given[..., None] if vector else given)
        batch = self._batch = np.broadcast_shapes(a.shape[:-2], columns.shape[:-2])
        x = times(*[self._xp.broadcast_to(y, (*batch, *y.shape[-2:])) for y in (a, columns)])
        x = x if left is None else self._library.product(left, x)
        return x[..., 0] if vector else x

    def _hermitian(self, a: Array, lower: bool = True) -> Array:
        """Read one triangle, as NumPy does. JAX would average the two."""
        xp, a = self._xp, a if lower else _adjoint(a)
        below = xp.tril(a, k=-1)
        return below + _adjoint(below) + xp.real(xp.triu(xp.tril(a)))

    def _factored(self, name: str, *arrays: Array) -> Array:
        """Call a solver that raises in torch, unless the user wants NaN."""
        if self._library.is_jax or self._options.on_error == "raise":
            return getattr(self._linalg, name)(*arrays)
        x, status = getattr(self._linalg, f"{name}_ex")(*arrays)
        return self._xp.where(status[..., None, None] == 0, x, self._xp.nan)

    def _phases(self, v: Array) -> Array:
        """Return the unit factors that keep the columns of v smooth along one parameter."""
        xp, constant, p = self._xp, self._library.constant, self._library.array(self._points.flat)
        if p.ndim > 1 or len(p) < 2:
            return xp.ones_like(v[..., :1, :])
        order = xp.argsort(constant(xp.real(p) + xp.imag(p + 0j)))
        along = constant(v).reshape(len(p), *v.shape[-2:])[order]
        overlaps = xp.sum(along[1:].conj() * along[:-1], axis=1)
        steps = xp.concat([xp.ones_like(overlaps[:1]), _unit(xp, overlaps)])
        phases = _unit(xp, xp.cumulative_prod(steps, axis=0))
        return phases[xp.argsort(order)].reshape(*v.shape[:-2], 1, v.shape[-1])

    def _taken(self, w: Array, v: Array | None, places: Array) -> tuple[Array, Array | None]:
        take = self._xp.take_along_axis
        if v is not None:
            columns = self._xp.broadcast_to(places[..., None, :], (*v.shape[:-1], places.shape[-1]))
            v = take(v, columns, axis=-1)
        return take(w, places, axis=-1), v

    def _nearest(self, w: Array, v: Array | None, remoteness: Array, k: int) -> Any:
        """Keep the k least remote values, ascending by real and then imaginary part."""
        xp = self._xp
        w, v = self._taken(w, v, xp.argsort(remoteness, axis=-1)[..., :k])
        for part in xp.imag, xp.real:
            w, v = self._taken(w, v, xp.argsort(part(w + 0j), axis=-1))
        return w, v

    # Inverses and systems

    def __call__(self) -> Array:
        return self._a

    def inv(self, return_slogdet: bool = False) -> Any:
        x = self._factored("inv", self._a)
        return (x, self.slogdet()) if return_slogdet else x

    def solve(self, b: Any, left: Any = None, return_slogdet: bool = False) -> Any:
        x = self._on_vectors(lambda a, b: self._factored("solve", a, b), b, left)
        return (x, self.slogdet()) if return_slogdet else x

    def inv_diagonal(self) -> Array:
        return self._xp.linalg.diagonal(self.inv())

    def pinv(self, rcond: Any = None, hermitian: bool = False, rtol: Any = NOT_GIVEN) -> Array:
        rtol = rcond if rcond is not None else 1e-15 if rtol is NOT_GIVEN else rtol
        rtol = self._default_cutoff if rtol is None else rtol
        a = self._hermitian(self._a) if hermitian else self._a
        return self._linalg.pinv(a, rtol=self._library.array(rtol))

    @property
    def _default_cutoff(self) -> float:
        return float(max(self._a.shape[-2:]) * self._xp.finfo(self._a.dtype).eps)

    def lstsq(self, b: Any, rcond: float | None = None) -> tuple[Array, ...]:
        xp, product, (m, n) = self._xp, self._library.product, self._a.shape[-2:]
        rtol = self._default_cutoff if rcond is None else rcond
        rtol = float(xp.finfo(self._a.dtype).eps) / 2 if rtol < 0 else rtol  # as LAPACK takes it
        inverse, rank = self.pinv(rtol=rtol), self.matrix_rank(rtol=rtol)
        x = self._on_vectors(lambda a, b: product(inverse, b), b, None)
        miss = self._on_vectors(lambda a, b: b - product(a, product(inverse, b)), b, None)
        miss = miss[..., None] if miss.ndim < self._a.ndim else miss
        squares = xp.sum(xp.real(miss * miss.conj()), axis=-2)
        values = xp.broadcast_to(self.svdvals(), (*self._batch, min(m, n)))
        return x, squares if m > n else squares[..., :0], xp.broadcast_to(rank, self._batch), values

    # Factors

    def qr(self, mode: str = "reduced") -> Any:
        xp = self._xp
        q, r = self._linalg.qr(self._a, mode="reduced" if mode == "r" else mode)
        if mode == "raw":
            return q, r
        phases = _unit(xp, xp.linalg.diagonal(r))
        phases = xp.concat([phases, xp.ones_like(r[..., phases.shape[-1] :, 0])], axis=-1)
        r = phases.conj()[..., None] * r
        return r if mode == "r" else results.QRResult(q * phases[..., None, :], r)

    def cholesky(self, upper: bool = False) -> Array:
        factor = self._factored("cholesky", self._hermitian(self._a, not upper))
        return _adjoint(factor) if upper else factor

    def slogdet(self) -> results.SlogdetResult:
        return results.SlogdetResult(*self._linalg.slogdet(self._a))

    def det(self) -> Array:
        return self._linalg.det(self._a)

    # Spectra

    def svd(
        self, full_matrices: bool = True, compute_uv: bool = True, hermitian: bool = False,
        k: int | None = None, which: str = "largest",
    ) -> Any:  # fmt: skip
        a, rank = self._hermitian(self._a) if hermitian else self._a, min(self._a.shape[-2:])
        kept = slice(k) if k is None or which == "largest" else slice(rank - k, rank)
        if not compute_uv:
            return self._linalg.svdvals(a)[..., kept]
        full = full_matrices and k is None and a.shape[-2] != a.shape[-1]
        u, s, vh = self._linalg.svd(a, full_matrices=full)
        u, s, v = u[..., kept], s[..., kept], _adjoint(vh)[..., kept]
        phases, width = self._phases(v), s.shape[-1]
        u = self._xp.concat([u[..., :width] * phases[..., :width], u[..., width:]], axis=-1)
        return results.SVDResult(u, s, _adjoint(v * phases))

    def svdvals(self, k: int | None = None, which: str = "largest") -> Array:
        return self.svd(compute_uv=False, k=k, which=which)

    def eigh(
        self, UPLO: str = "L", k: int | None = None, sigma: float | None = None, M: Any = None,
        vectors: bool = True,
    ) -> Any:  # fmt: skip
        product, lower = self._library.product, UPLO.upper() == "L"
        a, whitening = self._hermitian(self._a, lower), None
        if M is not None:
            mass = self._hermitian(self._library.promoted(self._at_points(M), a)[0], lower)
            whitening = self._factored("inv", self._factored("cholesky", mass))
            a = product(product(whitening, a), _adjoint(whitening))
        w, v = self._linalg.eigh(a) if vectors else (self._linalg.eigvalsh(a), None)
        if k is not None:
            w, v = self._nearest(w, v, w if sigma is None else abs(w - sigma), k)
        if v is None:
            return w
        v = v if whitening is None else product(_adjoint(whitening), v)
        return results.EighResult(w, v * self._phases(v))

    def eigvalsh(self, **arguments: Any) -> Array:
        return self.eigh(**arguments, vectors=False)

    def eig(
        self, k: int | None = None, sigma: complex | None = None, M: Any = None,
        vectors: bool = True,
    ) -> Any:  # fmt: skip
        a = self._a
        if M is not None:
            mass, a = self._library.promoted(self._at_points(M), a)
            a = self._factored("solve", self._xp.broadcast_to(mass, a.shape), a)
        w, v = self._linalg.eig(a) if vectors else (self._linalg.eigvals(a), None)
        if k is not None:
            w, v = self._nearest(w, v, -abs(w) if sigma is None else abs(w - sigma), k)
        return w if v is None else results.EigResult(w, v * self._phases(v))

    def eigvals(self, **arguments: Any) -> Array:
        return self.eig(**arguments, vectors=False)

    # Measures

    def cond(self, p: Any = None) -> Array:
        return self._linalg.cond(self._a, p)

    def matrix_rank(self, tol: Any = None, hermitian: bool = False, rtol: Any = None) -> Array:
        s, array = self._library.constant(self.svd(False, False, hermitian)), self._library.array
        if tol is None:
            tol = s[..., 0] * array(self._default_cutoff if rtol is None else rtol)
        return self._xp.sum(s > array(tol)[..., None], axis=-1)

    def matrix_norm(self, keepdims: bool = False, ord: Any = "fro") -> Array:
        return self._xp.linalg.matrix_norm(self._a, keepdims=keepdims, ord=ord)

    # Functions of a matrix, sums and products

    def matrix_power(self, n: int) -> Array:
        return self._linalg.matrix_power(self._a, n)

    def expm(self) -> Array:
        return self._library.expm(self._a)

    def expm_multiply(self, b: Any, left: Any = None) -> Array:
        return self._on_vectors(lambda a, b: self._library.product(self.expm(), b), b, left)

    def expm_product(self, b: Any = None) -> Array:
        steps = self.expm() if self._points.shape else self.expm()[None]
        while (count := steps.shape[-3]) > 1:  # in pairs, so that few products are traced
            pairs = self._library.product(steps[..., 1::2, :, :], steps[..., : count - 1 : 2, :, :])
            steps = self._xp.concat([pairs, steps[..., count - count % 2 :, :, :]], axis=-3)
        product = steps[..., 0, :, :]
        b = None if b is None else self._library.array(b)
        self._batch = np.broadcast_shapes(product.shape[:-2], () if b is None else b.shape[:-2])
        return product if b is None else self._library.product(product, b)

    def apply(self, function: Callable[..., Any], args: Any = (), residual: Any = None) -> Any:
        shape, moving = self._points.shape, [i for i, x in enumerate(args) if callable(x)]
        stacks = [self._a, *[self._at_points(args[i]) for i in moving]]

        def one(a: Array, *values: Array) -> Any:
            here = dict(zip(moving, values, strict=True))
            return function(a, *[here.get(i, x) for i, x in enumerate(args)])

        for _ in shape:
            one = self._library.vmap(one)
        return one(*stacks)

    def sum(self, op: str, axis: Any = None, weights: Any = None, **arguments: Any) -> Array:
        xp, terms, reduction = self._xp, self.run(op, arguments), Reduction().summing(axis, None)
        reduction.admit(op, len(terms) if isinstance(terms, tuple) else 1)
        if weights is None:
            return xp.sum(terms, axis=reduction.over(self._batch)[1])
        weights, item = self._library.array(weights), [1] * (terms.ndim - len(self._batch))
        axes = replace(reduction, weights=weights).over(self._batch)[1]
        return xp.sum(terms * weights.reshape((*weights.shape, *item)), axis=axes)


def _adjoint(a: Array) -> Array:
    return a.conj().mT


def _unit(xp: Any, z: Array) -> Array:
    z = xp.where(z == 0, xp.ones_like(z), z)
    return z / abs(z)
