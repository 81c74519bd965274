"""The public class: signatures and their documentation. The numerics are elsewhere."""

from __future__ import annotations

import inspect
import os
import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, Self

from neumatc_linalg import _requests
from neumatc_linalg._core import memory
from neumatc_linalg._core.report import Report
from neumatc_linalg._core.results import EighResult, SlogdetResult
from neumatc_linalg._core.training import GradientTraining
from neumatc_linalg._core.types import Array
from neumatc_linalg._engine.engine import Engine
from neumatc_linalg._operations.request import Request
from neumatc_linalg._sources.affine import AffineSource
from neumatc_linalg._sources.base import Source
from neumatc_linalg._sources.function import CallableSource
from neumatc_linalg._sources.points import parse_points
from neumatc_linalg._sources.table import TableSource
from neumatc_linalg._sweep.options import choice, parse_options


class ParametricFamily:
    """A matrix family A(p), with `numpy.linalg`'s operations over many points at once.

    `ParametricFamily(A).inv(ps)` replaces `np.linalg.inv(np.stack([A(p) for p in ps]))`. Where it
    pays, a surrogate is trained on a few exact results and predicts the rest. Each prediction is
    checked against the true A(p), and the exact solver answers wherever the check fails. Norms
    below are Frobenius norms.

    Args:
        matrix: Returns the matrix at one point: dense, SciPy sparse, torch or CuPy.
        domain: `(lo, hi)`, or one such pair per parameter. A may be called anywhere in it;
            without it, only at requested points. Points outside it are answered too.
        tol: The largest residual accepted from a surrogate. By default 1e-6 in double
            precision and 1e-3 in single.
        check: "each" checks every point. "sample" checks a few per call, so A is rarely called
            and a feature between them can be missed.
        n_params: The number of parameters, if there are several and no domain.
        vectorized: `matrix` takes a batch of points and returns a stack.
        on_error: "nan" gives NaN at a point without an answer, where "raise" raises.
        basis: The map from p to the weights of the latent tensor; "auto" chooses per piece.
        training: "direct" (least squares), "gradient" (Adam, needs torch), or `GradientTraining`.
        cache: A directory that keeps this family's surrogates between processes.
        max_memory: Bytes that surrogates and their training may hold. By default a quarter of
            the machine's memory.
        like: An array whose library and device the evaluation and the results use.
        executor: Computes the exact solves.
        progress: "auto" shows a bar after two seconds on a terminal or in a notebook.
        seed: Of the probes and of every other random choice.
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
    ) -> None:
        options = parse_options(
            domain=domain,
            tol=tol,
            check=check,
            n_params=n_params,
            vectorized=vectorized,
            on_error=on_error,
            basis=basis,
            training=training,
            cache=cache,
            max_memory=max_memory,
            like=like,
            executor=executor,
            progress=progress,
            seed=seed,
        )
        source: Any = matrix
        if not isinstance(source, Source):
            if not callable(matrix):
                raise TypeError(
                    f"matrix must be a function A(p), not {type(matrix).__name__}; for a table "
                    "of matrices, use ParametricFamily.from_samples"
                )
            source = CallableSource(matrix, options.vectorized)
        self._engine = Engine(source, options)
        self._local = threading.local()

    @classmethod
    def affine(
        cls,
        terms: Iterable[tuple[Callable[[Any], Any], Any]],
        domain: Sequence[complex] | Sequence[Sequence[float]] | None = None,
        **options: Any,
    ) -> Self:
        """Build A(p) = sum(f(p) * M for f, M in terms). The matrices, dense or sparse, are copied.

        With `vectorized=True`, each f takes a batch of points. Other options are the constructor's.
        """
        source: Any = AffineSource(terms, bool(options.get("vectorized", False)))
        return cls(source, domain, **options)

    @classmethod
    def from_samples(
        cls,
        ps: Any,
        matrices: Any,
        *,
        interpolation: Literal["linear", "cubic"] = "linear",
        **options: Any,
    ) -> Self:
        """Build a family from a table of matrices over one real parameter. The table is copied.

        At a row's own p the matrix is that row. Between rows each entry is interpolated, linearly
        or by a not-a-knot cubic spline. Points outside the table are refused.
        """
        table = TableSource(ps, matrices, interpolation)
        source: Any = table
        return cls(source, table.clipped(options.pop("domain", None)), **options)

    def __call__(self, ps: Any, *, out: Array | None = None) -> Array:
        """Return the matrices A(p), as one dense stack."""
        return self._run(_requests.MATRICES, ps, out)

    def inv(self, ps: Any, *, out: Array | None = None) -> Array:
        """Return the inverses X, with ‖AX − I‖ ≤ tol."""
        return self._run(_requests.INV, ps, out)

    def solve(self, ps: Any, b: Any, *, out: Array | None = None) -> Array:
        """Return x with ‖Ax − b‖ ≤ tol·‖b‖ in each column. A sparse A stays sparse.

        As in NumPy, `b` is a vector only if it is 1-D; otherwise its shape is (..., M, K), and its
        leading axes broadcast with `ps`. It may also be a function `b(p)`.
        """
        return self._run(_requests.solve(b), ps, out)

    def svd(
        self,
        ps: Any,
        full_matrices: bool = True,
        compute_uv: bool = True,
        hermitian: bool = False,
        *,
        k: int | None = None,
        out: Array | None = None,
    ) -> Any:
        """Return (U, S, Vh), or S alone, with ‖A − UΣVᴴ‖ ≤ tol·‖A‖ and U, V orthonormal to tol.

        With `k`, return the k leading triplets; no omitted value exceeds σₖ + tol·‖A‖. Vectors
        keep their signs and phases from one point to the next.
        """
        _single_array(out, not compute_uv, "compute_uv=False")
        return self._run(_requests.svd(full_matrices, compute_uv, hermitian, k), ps, out)

    def svdvals(self, ps: Any, *, k: int | None = None, out: Array | None = None) -> Array:
        """Return the singular values, or the k largest, descending and within about tol·‖A‖."""
        return self._run(_requests.svdvals(k), ps, out)

    def qr(
        self,
        ps: Any,
        mode: Literal["reduced", "complete", "r", "raw"] = "reduced",
        *,
        out: Array | None = None,
    ) -> Any:
        """Return (Q, R), with ‖A − QR‖ ≤ tol·‖A‖, ‖QᴴQ − I‖ ≤ tol and R's diagonal real and ≥ 0."""
        request = _requests.qr(mode)
        _single_array(out, mode == "r", 'mode="r"')
        return self._run(request, ps, out)

    def cholesky(self, ps: Any, *, upper: bool = False, out: Array | None = None) -> Array:
        """Return L, or Lᴴ, with ‖L⁻¹AL⁻ᴴ − I‖ ≤ tol. Only that triangle of A is read."""
        return self._run(_requests.cholesky(upper), ps, out)

    def expm(self, ps: Any, *, out: Array | None = None) -> Array:
        """Return the matrix exponentials E, with ‖E − eᴬ‖ ≤ tol·‖eᴬ‖."""
        return self._run(_requests.EXPM, ps, out)

    def eigh(self, ps: Any, UPLO: str = "L", *, k: int | None = None) -> EighResult:
        """Return ascending eigenvalues and their vectors, with ‖AV − VΛ‖ ≤ tol·‖A‖.

        With `k`, return the k lowest; no omitted value is below λₖ − tol·‖A‖. Vectors keep their
        signs and phases from one point to the next.
        """
        result: EighResult = self._run(_requests.eigh(UPLO, k), ps, None)
        return result

    def eigvalsh(
        self, ps: Any, UPLO: str = "L", *, k: int | None = None, out: Array | None = None
    ) -> Array:
        """Return the eigenvalues, or the k lowest, ascending and within about tol·‖A‖."""
        return self._run(_requests.eigvalsh(UPLO, k), ps, out)

    def pinv(
        self,
        ps: Any,
        rcond: Any = None,
        hermitian: bool = False,
        *,
        rtol: Any = _requests.NOT_GIVEN,
        out: Array | None = None,
    ) -> Array:
        """Return the pseudo-inverses, within a relative distance tol of NumPy's."""
        return self._run(_requests.pinv(rcond, hermitian, rtol), ps, out)

    def slogdet(self, ps: Any) -> SlogdetResult:
        """Return (sign, logabsdet), each within tol·√n. The sign of a real determinant is exact."""
        result: SlogdetResult = self._run(_requests.SLOGDET, ps, None)
        return result

    def fit(self, op: str, ps: Any = None, **arguments: Any) -> Self:
        """Train now, whatever that costs, and return the family: `family.fit("solve", b=b)`.

        Training covers `ps` or, without them, the domain. `arguments` are the operation's own.
        """
        build = _requests.BY_NAME[choice("op", op, *_requests.BY_NAME)]
        try:
            inspect.signature(build).bind(**arguments)
        except TypeError as error:
            raise TypeError(f"fit({op!r}): {error}") from None
        options = self._engine.options
        points = None if ps is None else parse_points(ps, options.n_params)
        if points is None and options.domain is None:
            raise ValueError(
                "fit needs to know where to train: pass ps, or give the family a domain"
            )
        if points is not None and not len(points):
            raise ValueError("ps is empty, so there is nothing to fit; pass some points")
        self._local.report = None
        self._local.report = self._engine.fit(build(**arguments), points)
        return self

    @property
    def last_report(self) -> Report | None:
        """How this thread's last call went; None before the first, and after one that raised."""
        report: Report | None = getattr(self._local, "report", None)
        return report

    def _run(self, request: Request, ps: Any, out: Array | None) -> Any:
        self._local.report = None
        dask = sys.modules.get("dask.array")
        if dask is not None and isinstance(ps, getattr(dask, "Array", ())):
            from neumatc_linalg._engine.lazy import run_lazily

            result, self._local.report = run_lazily(self._engine, request, ps, out)
            return result
        points = parse_points(ps, self._engine.options.n_params)
        result, self._local.report = self._engine.run(request, points, out)
        return result

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_local"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def __repr__(self) -> str:
        engine = self._engine
        layout = engine.layout or engine.source.layout
        parts = [engine.source.kind]
        if layout is not None:
            parts.append(f"{layout.shape[0]}×{layout.shape[1]} {layout.dtype}")
        trained = [
            f"{s.identity.operation[0]} ({len(fits)} piece{'s' * (len(fits) > 1)}, "
            f"d ≤ {max(fit.rank for fit in fits)})"
            for s in list(engine.vault.surrogates.values())
            if (fits := s.fits)
        ]
        state = f"trained: {', '.join(trained)}" if trained else "untrained"
        return f"<ParametricFamily {' '.join(parts)}, {state}, {memory.describe(engine.nbytes)}>"


def _single_array(out: Array | None, single: bool, remedy: str) -> None:
    if out is not None and not single:
        raise TypeError(f"out is for results that are one array; drop it, or pass {remedy}")
