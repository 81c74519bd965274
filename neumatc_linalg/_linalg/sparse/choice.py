"""Which solver factors a sparse matrix, and the two that are no library of their own."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from neumatc_linalg._arrays import is_out_of_memory, lapack
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import SPARSE_SOLVER, Host, Shape
from neumatc_linalg._linalg import dense
from neumatc_linalg._linalg.factorisation import (
    SINGULAR,
    SINGULAR_GROWTH,
    Factorisation,
    Kind,
    library_lock,
    slogdet_of,
)
from neumatc_linalg._linalg.sparse import libraries, superlu
from neumatc_linalg._linalg.sparse.pattern import Band, pattern_of, places_in, require_full_rank
from neumatc_linalg._linalg.sparse.refinement import Refined
from neumatc_linalg._linalg.sparse.superlu import OwnedFactors, SparseFactors, SuperLU

# Below this many entries, `splu` is done before a faster solver could be chosen and checked.
_CHOICE_PAYS = 1500
# With more right-hand sides than this, the substitutions cost more than a light factorisation.
_MANY_SOLVES = 16
# LAPACK substitutes slowly in a band with fewer diagonals than this beside the main one.
_THIN_BAND = 16

_user_lock = library_lock()


def factor(a: Any, kind: Kind, solves: int) -> Factorisation:
    """Factor a canonical CSC matrix in double precision, by the solver that the call has chosen."""
    many = solves > _MANY_SOLVES or kind.hermitian  # only eigensolvers know that, and they iterate
    ours = SPARSE_SOLVER.get() in ("auto", "superlu")
    if ours and not kind.hermitian and len(a.data) < _CHOICE_PAYS:
        return SuperLU(a)
    try:
        if (fast := _fast(a, kind, solves, many)) is not None:
            return _guarded(a, fast, kind, many)
    except np.linalg.LinAlgError:
        if kind.definite or kind is Kind.INERTIA:
            raise
    # Also where a fast solver finds A singular, so that the verdict is the same from each.
    pivoted = SuperLU(a)
    return pivoted if many else Refined(a, pivoted)


def _fast(a: Any, kind: Kind, solves: int, many: bool) -> Factorisation | None:
    """Return None where nothing beats `splu`. SuperLU takes what the chosen solver cannot give."""
    pattern, factors = pattern_of(a), None
    solver = "superlu" if kind is Kind.FOR_DIAGONAL else SPARSE_SOLVER.get()
    if callable(solver):
        if kind is Kind.DEFINITE:  # which solves cannot show
            superlu.definite(a)
        if solves and kind is not Kind.INERTIA:
            return UserFactors(a, solver, pattern.fill)
    elif solver == "auto":
        if (band := pattern.band) and not kind.definite and kind is not Kind.INERTIA:
            wide_enough = kind is not Kind.GENERAL and band.below + band.above >= _THIN_BAND
            if wide_enough or not many:
                return BandLU(a, band)
        for name in libraries.LIBRARIES if pattern.heavy else ():
            if (library := libraries.adapter(name)) and library.suits(a, pattern, kind):
                factors = factors or library.factor(a, pattern, kind)
    elif solver != "superlu":
        factors = libraries.require(solver).factor(a, pattern, kind)
    return factors or superlu.factor(a, pattern, kind, many)


def _guarded(a: Any, fast: Factorisation, kind: Kind, many: bool) -> Factorisation:
    if kind is Kind.INERTIA or (kind.definite and isinstance(fast, SuperLU)):
        return fast  # not meant for solves, or stable as it is
    refined = Refined(a, fast)
    if not isinstance(fast, BandLU):  # which has pivoted, and has looked at its pivots
        refined.probe(regular=not kind.hermitian)  # a shift may well be near an eigenvalue
    # Sound factors are enough for an iteration, or for many columns of a definite matrix.
    return fast if refined.sound and many and kind is not Kind.GENERAL else refined


class BandLU(SparseFactors):
    """With partial pivoting. A pivot that is lost in rounding counts as zero."""

    name = "LAPACK's band solver"

    def __init__(self, a: Any, band: Band) -> None:
        n, height = a.shape[0], 2 * band.below + band.above + 1  # row exchanges widen U
        super().__init__(a, n * height)
        self.cost = costs.band_lu(n, band.below, band.above, a.dtype)
        self._order = slice(None) if band.order is None else band.order
        self._places = slice(None) if band.order is None else places_in(band.order)
        stored, exchanges = np.zeros(n * height, a.dtype), np.zeros(n, lapack.INTEGER)
        stored[band.slots] = a.data
        self._widths, self._factors = (band.below, band.above), (stored, height, exchanges)
        failed = dense.run("gbtrf", a.dtype, n, n, *self._widths, *self._factors)
        self._pivots = stored[band.below + band.above :: height]
        sizes = np.maximum.reduceat(abs(a.data), a.indptr[:-1])
        if failed or not (SINGULAR_GROWTH * abs(self._pivots) >= sizes[self._order]).all():
            raise np.linalg.LinAlgError(SINGULAR)

    def _solve(self, b: Host, transposed: bool) -> Host:
        x, n, how = np.array(b[self._order], order="F"), self.n, "T" if transposed else "N"
        dense.run("gbtrs", self.dtype, how, n, *self._widths, x.size // n, *self._factors, x, n)
        return x[self._places]

    def slogdet(self, batch: Shape = ()) -> tuple[Any, Any]:
        return slogdet_of(dense.signed(self._pivots, self._factors[2])[self._places], batch)


class UserFactors(SparseFactors):
    """What the user's function returns. It may not be thread-safe, so calls take turns."""

    name = "sparse_solver"

    def __init__(self, a: Any, function: Callable[[Any], Any], guessed_fill: int) -> None:
        require_full_rank(a)
        with _user_lock:
            try:
                self._owned = OwnedFactors(partial(function, a.copy()))  # it may be `splu` itself
            except Exception as error:
                if is_out_of_memory(error) or not _is_singular(a, error):
                    raise
                raise np.linalg.LinAlgError(SINGULAR) from error
        if not callable(getattr(self._owned.lu, "solve", None)):
            raise TypeError(
                "sparse_solver must return an object with a method solve(rhs, trans), as "
                f"scipy.sparse.linalg.splu does, not {type(self._owned.lu).__name__}"
            )
        fill = getattr(self._owned.lu, "nnz", None)
        super().__init__(a, int(fill) if isinstance(fill, Integral) else guessed_fill)

    def _solve(self, b: Host, transposed: bool) -> Host:
        with _user_lock:
            x = np.array(self._owned.lu.solve(b.copy(), "T" if transposed else "N"), self.dtype)
        if x.size != b.size or x.shape[:1] != b.shape[:1]:
            raise ValueError(
                f"the solve of sparse_solver must return the shape of rhs, {b.shape}, not {x.shape}"
            )
        return x.reshape(b.shape)


def _is_singular(a: Any, error: Exception) -> bool:
    """Say whether A is to blame for an error, which each library words in its own way."""
    if "singular" in str(error).lower():
        return True
    try:
        Refined(a, SuperLU(a)).probe(regular=True)
    except np.linalg.LinAlgError:
        return True
    return False
