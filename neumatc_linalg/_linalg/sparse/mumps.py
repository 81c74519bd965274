"""Factorisations of sparse matrices by MUMPS, through python-mumps.

MUMPS keeps global state, so one lock covers every call, down to the one that frees an instance.
The numbers of its controls and results are those of its users' guide.
"""

from __future__ import annotations

import sys
from collections.abc import Hashable
from typing import Any

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Shape
from neumatc_linalg._linalg.factorisation import NOT_DEFINITE, SINGULAR, Kind, library_lock
from neumatc_linalg._linalg.sparse.pattern import Pattern
from neumatc_linalg._linalg.sparse.superlu import SparseFactors

# Below this many entries in the factors, SuperLU is as fast, and lets threads work side by side.
_PAYS = 1_000_000
# This many analyses are kept for later matrices, without their factors.
_MOST_IDLE = 4
# With these controls the analysis reads no values, so it serves every matrix of a pattern alike:
# no column matching, no pairing of pivots, and scaling only while factoring.
_PATTERN_ONLY = {6: 0, 12: 1, 8: 7}
_TRANSPOSE, _DETERMINANT = 9, 33  # These are the numbers of two more controls.
_FREE_FACTORS = -4  # This job frees the factors, and keeps the analysis.
_NO_MEMORY = (-5, -7, -13)  # These errors report an allocation that failed.

_lock = library_lock()
_idle: list[tuple[Hashable, Any]] = []  # the latest last


def load() -> bool:
    """Say whether MUMPS can be used. Under MPI, its calls would wait for the other processes."""
    try:
        from mumps import Context
    except ImportError:  # PyMUMPS installs another module of this name
        return False
    return hasattr(Context, "slogdet") and getattr(Context(), "comm", None) is None


def suits(a: Any, pattern: Pattern, kind: Kind) -> bool:
    """Say whether "auto" should take it. MUMPS cannot use a complex Hermitian symmetry."""
    return pattern.fill >= _PAYS and not (kind.hermitian and a.dtype.kind == "c")


def factor(a: Any, pattern: Pattern, kind: Kind) -> Mumps | None:
    """Return None to leave A to SuperLU, since MUMPS counts only a real matrix's eigenvalues."""
    if kind in (Kind.INERTIA, Kind.DEFINITE) and a.dtype.kind == "c":
        return None
    factors = Mumps(a, pattern, kind)
    if kind is Kind.DEFINITE and factors.negative_count():
        raise np.linalg.LinAlgError(NOT_DEFINITE)
    return factors


def _analysed(key: Hashable, a: Any, symmetric: bool) -> Any:
    """Return a context that holds A, and the analysis of its pattern."""
    from mumps import Context

    for entry in reversed(_idle.copy()):
        if entry[0] == key and entry in _idle:
            _idle.remove(entry)
            entry[1].set_matrix(a, symmetric=symmetric)
            return entry[1]
    context = Context()
    context.set_matrix(a, symmetric=symmetric)
    for number, value in (_PATTERN_ONLY | {_DETERMINANT: 1}).items():
        context.mumps_instance.icntl[number] = value
    return context


class Mumps(SparseFactors):
    """LDLᵀ of a symmetric matrix, real or complex, and else LU."""

    name = "MUMPS"
    _context: Any = None
    _exiting = staticmethod(sys.is_finalizing)  # by then, this module may have been emptied

    def __init__(self, a: Any, pattern: Pattern, kind: Kind) -> None:
        real = a.dtype.kind != "c"
        symmetric = (real and kind.hermitian) or not (a != a.T).nnz
        self._key = pattern.key, a.dtype, symmetric
        with _lock:
            context = _analysed(self._key, a, symmetric)
            self._factor(context)
            results, reals = context.mumps_instance.infog, context.mumps_instance.rinfog
            self._negative = float(results[12]) if real and symmetric else np.nan
            self._determinant = reals[12] if real else complex(reals[12], reals[13]), results[34]
        stored, flops = context.factor_stats.nonzeros, context.factor_stats.flops
        super().__init__(a, stored * (1 + symmetric))
        self.nbytes = stored * a.dtype.itemsize + 2 * len(a.data) * (a.dtype.itemsize + 8)
        self.cost = costs.multifrontal(self.n, stored, flops, self.dtype)

    def _factor(self, context: Any) -> None:
        from mumps import MUMPSError

        try:
            context.factor(ordering="metis", reuse_analysis=context.analyzed)
            self._context = context
        except MUMPSError as error:
            if error.error in _NO_MEMORY:
                raise MemoryError(str(error)) from None
            raise np.linalg.LinAlgError(SINGULAR) from None  # SuperLU has the last word
        finally:
            if self._context is None:  # a traceback would free it later, without the lock
                context.mumps_instance = None

    def __del__(self) -> None:
        if self._context is None or self._exiting():
            return
        with _lock:
            context, self._context = self._context, None
            context.mumps_instance.job = _FREE_FACTORS
            context.mumps_instance.call()
            if context.mumps_instance.infog[1] >= 0:  # an older MUMPS lacks that job
                _idle.append((self._key, context))
            else:
                context.mumps_instance = None
            while len(_idle) > _MOST_IDLE:
                _idle.pop(0)[1].mumps_instance = None

    def _solve(self, b: Host, transposed: bool) -> Host:
        with _lock:
            self._context.mumps_instance.icntl[_TRANSPOSE] = 0 if transposed else 1
            return np.asarray(self._context.solve(np.array(b, order="F"), overwrite_b=True))

    def slogdet(self, batch: Shape = ()) -> tuple[Any, Any]:
        if batch:  # MUMPS shows no single pivots
            return super().slogdet(batch)
        mantissa, exponent = self._determinant
        return mantissa / abs(mantissa), float(np.log(abs(mantissa)) + exponent * np.log(2))

    def negative_count(self, probes: Host | None = None) -> float:
        return self._negative
