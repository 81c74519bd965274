"""Which library factors a sparse matrix, and when SuperLU's partial pivoting has the last word."""

from __future__ import annotations

from typing import Any

import numpy as np

from neumatc_linalg._core.solver_choice import chosen
from neumatc_linalg._linalg import band, superlu
from neumatc_linalg._linalg.factorisation import NOT_DEFINITE, Factorisation, Kind
from neumatc_linalg._linalg.refinement import Refined
from neumatc_linalg._linalg.sparse import libraries
from neumatc_linalg._linalg.sparse.pattern import pattern_of
from neumatc_linalg._linalg.superlu import BackedBySuperLU, SuperLU
from neumatc_linalg._linalg.user_solver import UserFactors

# Below this many entries, `splu` is done before a faster solver could be chosen and checked.
_CHOICE_PAYS = 1500
# With more right-hand sides than this, the substitutions cost more than a light factorisation.
_MANY_SOLVES = 16
# LAPACK substitutes slowly in a band with fewer diagonals than this beside the main one.
_THIN_BAND = 16


def factor(a: Any, kind: Kind, solves: int) -> Factorisation:
    """Factor a canonical CSC matrix in double precision, by the solver that the call has chosen."""
    many = solves > _MANY_SOLVES or kind.hermitian  # only eigensolvers know that, and they iterate
    if chosen() in ("auto", "superlu") and not kind.hermitian and len(a.data) < _CHOICE_PAYS:
        return SuperLU(a)
    try:
        if (fast := _fast(a, kind, many)) is not None:
            return _guarded(a, fast, kind, many)
    except np.linalg.LinAlgError:
        if kind.definite or kind is Kind.INERTIA:
            raise
    # Also where a fast solver finds A singular, so that the verdict is the same from each.
    pivoted = SuperLU(a)
    return pivoted if many else Refined(a, pivoted)


def _fast(a: Any, kind: Kind, many: bool) -> Factorisation | None:
    """Return None where nothing beats `splu`."""
    solver, pattern = chosen(), pattern_of(a)
    if callable(solver):
        if kind is not Kind.INERTIA:  # which solves cannot show
            return _verified(UserFactors(a, solver, pattern.fill), kind)
    elif solver == "auto":
        if (narrow := pattern.band) and kind is not Kind.INERTIA:
            wide_enough = kind is not Kind.GENERAL and narrow.below + narrow.above >= _THIN_BAND
            if wide_enough or not many:
                return band.factor(a, narrow, kind)
        for name in libraries.LIBRARIES if pattern.heavy else ():
            if (library := libraries.adapter(name)) and library.suits(a, pattern, kind):
                return _verified(library.factor(a, pattern, kind), kind)
    elif solver != "superlu":
        return _verified(libraries.require(solver).factor(a, pattern, kind), kind)
    return superlu.factor(a, pattern, kind, many)


def _verified(factors: BackedBySuperLU, kind: Kind) -> Factorisation:
    """Other libraries factor any regular matrix, so a definite one is known by its inertia."""
    if kind is Kind.DEFINITE and not factors.is_definite():
        raise np.linalg.LinAlgError(NOT_DEFINITE)
    factors.definite = kind.definite
    return factors


def _guarded(a: Any, fast: Factorisation, kind: Kind, many: bool) -> Factorisation:
    own = isinstance(fast, SuperLU | band.BandCholesky)
    if kind is Kind.INERTIA or (kind.definite and own):  # not meant for solves, or stable as it is
        return fast
    refined = Refined(a, fast)
    if not isinstance(fast, band.BandLU):  # which has pivoted, and has looked at its pivots
        refined.probe(regular=not kind.hermitian)  # a shift may well be near an eigenvalue
    # An iteration needs accuracy only in norm, which sound factors give.
    return fast if refined.sound and many and kind is not Kind.GENERAL else refined
