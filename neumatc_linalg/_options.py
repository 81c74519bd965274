"""The options of a family, validated once."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, Jax, backend_of, jax_of
from neumatc_linalg._arrays.guarded import GuardedExecutor
from neumatc_linalg._core import memory
from neumatc_linalg._core.arguments import choice, flag, integer, positive
from neumatc_linalg._core.training import GradientTraining, require_torch
from neumatc_linalg._sources.points import Domain, parse_domain

_MAX_TOL = 0.5  # the bounds behind the checks need residuals well below 1


@dataclass(frozen=True)
class Options:
    domain: Domain | None
    n_params: int | None  # None: points are scalars
    tol: float | None
    check: str
    vectorized: bool
    on_error: str
    basis: str
    gradient: GradientTraining | None
    cache: Path | None
    max_memory: int
    default_memory: bool  # the limit is ours, so a device's memory may lower it
    like: Backend | None
    jax: Jax | None  # if `like` is a JAX array
    executor: GuardedExecutor | None
    progress: bool | str
    seed: int
    method: str
    entrywise: bool
    always_fit: bool  # a fit answers even where the exact solver would be faster
    workers: int | None  # None: as many as BLAS may use at the time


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


def parse_options(
    *,
    domain: Any,
    tol: Any,
    check: Any,
    n_params: Any,
    vectorized: Any,
    on_error: Any,
    basis: Any,
    training: Any,
    cache: Any,
    max_memory: Any,
    like: Any,
    executor: Any,
    progress: Any,
    seed: Any,
    method: Any,
    workers: Any,
    accuracy: Any,
) -> Options:
    method = choice("method", method, "auto", "exact", "surrogate")
    box = None if domain is None else parse_domain(domain)
    basis = choice("basis", basis, "auto", "sine", "rational", "projection", "chebyshev")
    if not isinstance(training, GradientTraining):
        gradient = choice("training", training, "direct", "gradient") == "gradient"
        training = GradientTraining() if gradient else None
    if training is not None:
        require_torch()
        if basis not in ("auto", "sine"):
            raise ValueError(f'gradient training learns a sine network; pass basis="sine" or "auto"'
                             f", not {basis!r}")  # fmt: skip
    if cache is not None and not isinstance(cache, str | os.PathLike):
        raise TypeError(f"cache must be the path of a directory, not {cache!r}")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    if max_memory is not None:
        max_memory = min(positive("max_memory", max_memory, "a positive number of bytes"), 2.0**62)
    if tol is not None:
        tol = positive("tol", tol, f"a number above 0 and at most {_MAX_TOL}", _MAX_TOL)
    return Options(
        domain=box,
        n_params=_parameter_count(box, n_params),
        tol=tol,
        check=choice("check", check, "each", "sample"),
        vectorized=flag("vectorized", vectorized),
        on_error=choice("on_error", on_error, "raise", "nan"),
        basis=basis,
        gradient=training,
        cache=None if cache is None else Path(cache).expanduser().absolute(),
        max_memory=memory.default_limit() if max_memory is None else int(max_memory),
        default_memory=max_memory is None,
        like=_like(like),
        jax=jax_of(like),
        executor=None if executor is None else GuardedExecutor(executor),
        progress=choice("progress", progress, "auto", True, False),
        seed=integer("seed", seed, 0),
        method="surrogate" if method == "auto" and (basis != "auto" or training) else method,
        entrywise=choice("accuracy", accuracy, "norm", "entrywise") == "entrywise",
        always_fit=method == "surrogate" or training is not None,
        workers=None if workers is None else integer("workers", workers, 1),
    )
