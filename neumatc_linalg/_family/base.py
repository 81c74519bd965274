"""What every operation of a family shares: its options, `fit`, the report and pickling."""

from __future__ import annotations

import inspect
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, NamedTuple, Self

from neumatc_linalg._core import memory
from neumatc_linalg._core.arguments import choice
from neumatc_linalg._core.report import Report
from neumatc_linalg._core.training import GradientTraining
from neumatc_linalg._core.types import Array
from neumatc_linalg._engine.engine import Engine
from neumatc_linalg._operations.matrix import Evaluate
from neumatc_linalg._operations.request import Request
from neumatc_linalg._options import parse_options
from neumatc_linalg._sources.base import Source
from neumatc_linalg._sources.function import CallableSource
from neumatc_linalg._sources.points import Points, parse_points


class _Fit(NamedTuple):
    """Stands for `ps` while `fit` has an operation's own method read its arguments."""

    points: Points | None


class Base:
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
        method: Literal["auto", "exact", "surrogate"] = "auto",
        workers: int | None = None,
        accuracy: Literal["norm", "entrywise"] = "norm",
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
            method=method,
            workers=workers,
            accuracy=accuracy,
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

    def __call__(self, ps: Any, *, out: Array | None = None) -> Array:
        """Return the matrices A(p), as one dense stack."""
        return self._run(Request(Evaluate), ps, out)

    def fit(self, op: str, ps: Any = None, **arguments: Any) -> Self:
        """Prepare now, whatever that costs, and return the family: `family.fit("solve", b=b)`.

        The model covers `ps` or, without them, the domain. `arguments` are the operation's own.
        """
        method = getattr(self, choice("op", op, *_operations()))
        try:
            if "out" in inspect.signature(method).bind(ps, **arguments).arguments:
                raise TypeError("got an unexpected keyword argument 'out'")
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
        method(_Fit(points), **arguments)
        return self

    @property
    def last_report(self) -> Report | None:
        """How this thread's last call went; None before the first, and after one that raised."""
        report: Report | None = getattr(self._local, "report", None)
        return report

    def _run(self, request: Request, ps: Any, out: Array | None) -> Any:
        self._local.report = None
        if type(ps) is _Fit:
            self._local.report = self._engine.fit(request, ps.points)
            return None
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
            text for entry in list(engine.vault.entries.values()) if (text := entry.describe())
        ]
        state = f"trained: {', '.join(trained)}" if trained else "untrained"
        return (
            f"<ParametricFamily {' '.join(parts)}, {state}, {memory.describe(engine.vault.nbytes)}>"
        )


def _operations() -> list[str]:
    """Name the methods that sweep over `ps`."""
    members = (member for kind in Base.__subclasses__() for member in vars(kind).values())
    methods = (
        m for m in members if inspect.isfunction(m) and m.__code__.co_varnames[1:2] == ("ps",)
    )
    return sorted({method.__name__ for method in methods})


def single_array(out: Array | None, single: bool, remedy: str) -> None:
    if out is not None and not single:
        raise TypeError(f"out is for results that are one array; drop it, or pass {remedy}")
