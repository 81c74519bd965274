"""The one way to factor a matrix, and what a family remembers of its sparse factorisations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from neumatc_linalg._core.model_store import History
from neumatc_linalg._core.types import Fields
from neumatc_linalg._linalg import dense
from neumatc_linalg._linalg.factorisation import Factorisation, Kind

# Until a factorisation has shown the fill, we guess this many times the entries of the matrix.
_GUESSED_FILL = 4


def factor(a: Any, kind: Kind = Kind.GENERAL, solves: int = 1) -> Factorisation:
    """Factor a dense or sparse host matrix, in double precision as NumPy does.

    Raises NumPy's error if it is singular, or not of this kind. The factors may refer to `a`.
    `solves` is about how many columns will be solved for, which helps to choose a sparse solver.
    """
    dtype = np.promote_types(a.dtype, np.float64)
    if isinstance(a, np.ndarray):
        return dense.factor(a.astype(dtype, copy=False), kind)
    from neumatc_linalg._linalg import sparse_solvers  # imports SciPy

    a = a.tocsc().astype(dtype, copy=False)
    # The real part of a complex matrix is a strided view, which the libraries refuse.
    if not (a.has_canonical_format and a.data.flags.c_contiguous):
        a = a.copy()
        a.sum_duplicates()
    return sparse_solvers.factor(a, kind, solves)


def try_factor(a: Any, kind: Kind) -> Factorisation | None:
    """Do the same, but return None in place of that error."""
    try:
        return factor(a, kind)
    except np.linalg.LinAlgError:
        return None


def _factor_and_read(
    read: Callable[..., Fields], kind: Kind, if_singular: Fields | None, a: Any, *others: Any
) -> Fields:
    factors = factor(a, kind) if if_singular is None else try_factor(a, kind)
    if factors is None:
        return *(if_singular or ()), np.array(0)
    return *read(factors, *others), np.array(factors.fill)


class SparseSolver:
    """Factors the matrices of one family, and keeps what they have in common in its history."""

    def __init__(self, history: History) -> None:
        self._history = history

    def fill(self, entries: int) -> int:
        """Return the most entries that factors have had, or a low guess from those of A."""
        return self._history.fill or _GUESSED_FILL * entries

    def factor(self, a: Any, kind: Kind = Kind.GENERAL) -> Factorisation:
        """Return factors to keep. They cannot be pickled, so they are made in this process."""
        factors = factor(a, kind)
        self._note(factors.fill)
        return factors

    def read_each(
        self,
        each: Callable[..., Fields],
        read: Callable[..., Fields],
        *items: Sequence[Any],
        kind: Kind = Kind.GENERAL,
        if_singular: Fields | None = None,
    ) -> Fields:
        """Stack `read(factors, *others)` for the matrices in `items[0]` and their other items.

        `each(task, items)` runs the tasks, perhaps in other processes. A singular matrix raises
        NumPy's error, unless `if_singular` gives its outputs.
        """
        *outputs, fills = each(partial(_factor_and_read, read, kind, if_singular), items)
        self._note(int(fills.max()))
        return tuple(outputs)

    def _note(self, fill: int) -> None:
        if fill > self._history.fill:  # the largest does not depend on the order of the threads
            self._history.fill = fill
