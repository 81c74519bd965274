"""The options of a family, validated once."""

from __future__ import annotations

import os
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, Jax, backend_of, jax_of
from neumatc_linalg._arrays.executors import GuardedExecutor
from neumatc_linalg._core import memory
from neumatc_linalg._core.arguments import choice, flag, integer, positive
from neumatc_linalg._core.training import GradientTraining, require_torch
from neumatc_linalg._core.types import SolverChoice
from neumatc_linalg._linalg.sparse import libraries
from neumatc_linalg._sources.points import Domain, parse_domain

METHOD_NAMES = (
    "multiple", "update", "pencil", "exponential", "ritz", "schur", "gram", "galerkin", "surrogate",
)  # fmt: skip
_MAX_TOL = 0.5  # The bounds behind the checks need residuals well below 1.


@dataclass(frozen=True, kw_only=True)
class Options:
    """Takes the arguments of `ParametricFamily`, and holds them in the forms annotated here."""

    domain: Domain | None
    tol: float | None
    check: str
    n_params: int | None  # None: points are scalars
    vectorized: bool
    on_error: str
    basis: str
    training: GradientTraining | str
    cache: Path | None
    max_memory: int
    like: Backend | None
    executor: GuardedExecutor | None
    progress: bool | str
    seed: int
    method: str
    workers: int | None  # None: as many as BLAS may use at the time
    accuracy: str
    sparse_solver: SolverChoice

    # The fields with a default follow from those above.
    default_memory: bool = False  # the limit is ours, so a device's memory may lower it
    jax: Jax | None = None  # if `like` is a JAX array
    forced: bool = False  # the method answers even where the exact solver would be faster
    validated: bool = False  # so `replace` takes values in their final forms

    def __post_init__(self) -> None:
        if not self.validated:
            vars(self).update(self._final_forms(), validated=True)

    def _final_forms(self) -> dict[str, Any]:
        method = choice("method", self.method, "auto", "exact", *METHOD_NAMES)
        basis = choice("basis", self.basis, "auto", "sine", "rational", "projection", "chebyshev")
        choice("check", self.check, "each", "sample")
        choice("on_error", self.on_error, "raise", "nan")
        choice("progress", self.progress, "auto", True, False)
        choice("accuracy", self.accuracy, "norm", "entrywise")
        domain = None if self.domain is None else parse_domain(self.domain)
        gradient = _gradient(self.training, basis)
        _require_training_method(method, basis, gradient)
        return {
            "domain": domain,
            "tol": _tolerance(self.tol),
            "n_params": _parameter_count(domain, self.n_params),
            "vectorized": flag("vectorized", self.vectorized),
            "training": gradient or "direct",
            "cache": _folder(self.cache),
            "max_memory": _memory_limit(self.max_memory),
            "like": _like(self.like),
            "executor": _guarded(self.executor),
            "seed": integer("seed", self.seed, 0),
            "method": "surrogate" if method == "auto" and (basis != "auto" or gradient) else method,
            "workers": None if self.workers is None else integer("workers", self.workers, 1),
            "sparse_solver": libraries.validated(self.sparse_solver),
            "default_memory": self.max_memory is None,
            "jax": jax_of(self.like),
            "forced": method not in ("auto", "exact") or gradient is not None,
        }

    @property
    def gradient(self) -> GradientTraining | None:
        return self.training if isinstance(self.training, GradientTraining) else None

    @property
    def entrywise(self) -> bool:
        return self.accuracy == "entrywise"

    def as_given(self) -> dict[str, Any]:
        """Return arguments that give these options again, but `like` and `executor` as held."""
        given = {f.name: getattr(self, f.name) for f in fields(self) if f.default is MISSING}
        domain, implied = self.domain, self.method == "surrogate" and not self.forced
        return given | {
            "domain": domain and np.stack([domain.lo, domain.hi], axis=1).tolist(),
            "cache": self.cache and str(self.cache),
            "max_memory": None if self.default_memory else self.max_memory,
            "method": "auto" if implied else self.method,
        }


def _parameter_count(domain: Domain | None, n_params: Any) -> int | None:
    count = None if n_params is None else integer("n_params", n_params, 1)
    if domain is not None:
        if count not in (None, len(domain.lo)):
            raise ValueError(f"n_params is {count}, but domain has {len(domain.lo)} (lo, hi) pairs")
        count = len(domain.lo)
    return None if count == 1 else count


def _like(like: Any) -> Backend | None:
    if like is None:
        return None
    backend = backend_of(like)
    if backend is HOST and not (isinstance(like, np.ndarray) or jax_of(like)):
        raise TypeError(f"like must be an array, such as torch.empty(0), not {like!r:.60}")
    return backend


def _tolerance(tol: Any) -> float | None:
    usage = f"a number above 0 and at most {_MAX_TOL}"
    return None if tol is None else positive("tol", tol, usage, _MAX_TOL)


def _gradient(training: Any, basis: str) -> GradientTraining | None:
    if isinstance(training, GradientTraining):
        settings = training
    elif choice("training", training, "direct", "gradient") == "gradient":
        settings = GradientTraining()
    else:
        return None
    require_torch()
    if basis not in ("auto", "sine"):
        raise ValueError(
            f'gradient training learns a sine network; pass basis="sine" or "auto", not {basis!r}'
        )
    return settings


def _require_training_method(method: str, basis: str, gradient: GradientTraining | None) -> None:
    trains = method == "surrogate" or (method, basis) == ("galerkin", "projection")
    if (basis != "auto" or gradient) and method not in ("auto", "exact") and not trains:
        option = "training" if gradient else "basis"
        raise ValueError(f"{option} rules out method={method!r}; drop one of the two")


def _folder(cache: Any) -> Path | None:
    if cache is not None and not isinstance(cache, str | os.PathLike):
        raise TypeError(f"cache must be the path of a directory, not {cache!r}")
    return None if cache is None else Path(cache).expanduser().absolute()


def _memory_limit(limit: Any) -> int:
    if limit is None:
        return memory.default_limit()
    return int(min(positive("max_memory", limit, "a positive number of bytes"), 2.0**62))


def _guarded(executor: Any) -> GuardedExecutor | None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    return None if executor is None else GuardedExecutor(executor)
