"""Which library factors a sparse matrix, and when SuperLU's partial pivoting has the last word."""

from __future__ import annotations

from typing import Any

import numpy as np

from neumatc_linalg._linalg import band, superlu
from neumatc_linalg._linalg.factorisation import Factorisation, Kind
from neumatc_linalg._linalg.pattern import pattern_of
from neumatc_linalg._linalg.refinement import Refined

# Below this many entries, `splu` is done before a faster solver could be chosen and checked.
_CHOICE_PAYS = 1500
# With more right-hand sides than this, the substitutions cost more than a light factorisation.
_MANY_SOLVES = 16
# LAPACK substitutes slowly in a band with fewer diagonals than this beside the main one.
_THIN_BAND = 16


def factor(a: Any, kind: Kind, solves: int) -> Factorisation:
    """Factor a canonical CSC matrix in double precision."""
    if kind.hermitian:  # only eigensolvers know that, and they iterate
        solves = max(solves, 2 * _MANY_SOLVES)
    many = solves > _MANY_SOLVES
    try:
        fast = _fast(a, kind, many)
        if fast is not None:
            return _guarded(a, fast, kind, many)
    except np.linalg.LinAlgError:
        if kind.definite or kind is Kind.INERTIA:
            raise
    # Also where a fast solver finds A singular, so that the verdict is the same from each.
    return superlu.SuperLU(a)


def _fast(a: Any, kind: Kind, many: bool) -> Factorisation | None:
    if not kind.hermitian and len(a.data) < _CHOICE_PAYS:
        return None
    pattern = pattern_of(a)
    if (narrow := pattern.band) and kind is not Kind.INERTIA:
        wide_enough = kind is not Kind.GENERAL and narrow.below + narrow.above >= _THIN_BAND
        if wide_enough or not many:
            return band.factor(a, narrow, kind)
    return superlu.factor(a, pattern, kind, many)


def _guarded(a: Any, fast: Factorisation, kind: Kind, many: bool) -> Factorisation:
    if kind.definite or kind is Kind.INERTIA:  # stable without pivoting, or not meant for solves
        return fast
    refined = Refined(a, fast, superlu.SuperLU)
    if not isinstance(fast, band.BandLU):  # which has pivoted, and has looked at its pivots
        refined.probe(regular=not kind.hermitian)  # a shift may well be near an eigenvalue
    # An iteration needs accuracy only in norm, which sound factors give.
    return fast if refined.sound and many and kind is not Kind.GENERAL else refined
