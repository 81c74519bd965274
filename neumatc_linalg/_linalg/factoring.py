"""The one way to factor a matrix, and what a family remembers of its sparse factorisations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import History
from neumatc_linalg._core.types import DType, Fields, Host
from neumatc_linalg._linalg import dense, dense_structure
from neumatc_linalg._linalg.factorisation import Factorisation, Kind, library_lock
from neumatc_linalg._linalg.scaling import double

# Until a factorisation has shown the fill, we guess this many times the entries of the matrix.
_GUESSED_FILL = 4
_noting = library_lock()


def factor(a: Any, kind: Kind = Kind.GENERAL, solves: int = 1) -> Factorisation:
    """Factor a dense or sparse host matrix, in double precision as NumPy does.

    Raises NumPy's error if it is singular, or not of this kind. The factors may refer to `a`.
    `solves` is about how many columns will be solved for, which helps to choose a sparse solver.
    """
    if isinstance(a, np.ndarray):
        return dense.factor(double(a), kind)
    from neumatc_linalg._linalg.sparse import choice

    a = double(a.tocsc())
    # The real part of a complex matrix is a strided view, which the libraries refuse.
    if not (a.has_canonical_format and a.data.flags.c_contiguous):
        a = a.copy()
        a.sum_duplicates()
    return choice.factor(a, kind, solves)


def try_factor(a: Any, kind: Kind) -> Factorisation | None:
    """Do the same, but return None in place of that error."""
    try:
        return factor(a, kind)
    except np.linalg.LinAlgError:
        return None


def factor_together(matrices: Sequence[Any], solves: int) -> Factorisation:
    """Factor CSC matrices of one shape as the blocks of one diagonal, which spares many calls."""
    import scipy.sparse as sp

    count, n = len(matrices), matrices[0].shape[0]
    entries = [len(a.data) for a in matrices]
    rows = np.concatenate([a.indices for a in matrices])
    rows += np.repeat(np.arange(0, count * n, n, dtype=rows.dtype), entries)
    lengths = np.diff([a.indptr for a in matrices])
    starts = np.append(0, lengths.cumsum()).astype(rows.dtype)
    data = np.concatenate([a.data for a in matrices])
    return factor(sp.csc_array((data, rows, starts), (count * n,) * 2), Kind.GENERAL, solves)


def _figures(factors: Factorisation) -> Host:
    return np.array([factors.fill, factors.cost, factors.solve_cost])


def _factor_and_read(
    read: Callable[..., Fields],
    kind: Kind,
    solves: int,
    look: bool,
    if_singular: Fields | None,
    a: Any,
    *others: Any,
) -> Fields:
    """Return the outputs, then the solver's name and its figures."""
    try:
        if isinstance(a, np.ndarray):
            dense.load_lapack()
            a = double(a)
            factors = dense_structure.factor(a, kind, solves) if look else dense.LU(a)
        else:
            factors = factor(a, kind, solves)
        return *read(factors, *others), np.array(factors.name), _figures(factors)
    except np.linalg.LinAlgError:
        if if_singular is None:
            raise
        return *if_singular, np.array(""), np.zeros(3)


class SparseSolver:
    """Factors the matrices of one family, and keeps what they have in common in its history."""

    def __init__(self, history: History) -> None:
        self._history = history

    def fill(self, entries: int) -> int:
        """Return the most entries that factors have had, or a low guess from those of A."""
        return self._history.fill or _GUESSED_FILL * entries

    def cost(self, n: int, entries: int, solves: int, dtype: DType) -> float:
        """Return the price of factoring and so many solves, by the solver that has run so far."""
        history, fill = self._history, self.fill(entries)
        factoring = history.factor_cost or costs.sparse_lu(n, fill, dtype)
        return factoring + solves * (history.solve_cost or costs.sparse_product(fill, 1, dtype))

    def factor(self, a: Any, kind: Kind = Kind.GENERAL, solves: int = 1) -> Factorisation:
        """Return factors to keep. They cannot be pickled, so they are made in this process."""
        factors = factor(a, kind, solves)
        self._note(*_figures(factors).tolist())
        return factors

    def read_each(
        self,
        each: Callable[..., Fields],
        read: Callable[..., Fields],
        *items: Sequence[Any],
        kind: Kind = Kind.GENERAL,
        solves: int = 1,
        look: bool = False,
        if_singular: Fields | None = None,
    ) -> tuple[Fields, list[str]]:
        """Stack `read(factors, *others)` for the matrices in `items[0]` and their other items.

        Also return the name of each one's solver. `each(task, items)` runs the tasks, perhaps in
        other processes. With `look`, a dense matrix is searched for a structure. A singular matrix
        raises NumPy's error, unless `if_singular` gives its outputs.
        """
        task = partial(_factor_and_read, read, kind, solves, look, if_singular)
        *outputs, names, figures = each(task, items)
        if not isinstance(items[0][0], np.ndarray):
            self._note(*figures.max(axis=0).tolist())
        return tuple(outputs), list(filter(None, names.tolist()))

    def _note(self, fill: float, factor_cost: float, solve_cost: float) -> None:
        history = self._history  # the largest figures do not depend on the order of the threads
        with _noting:
            history.fill = max(history.fill, int(fill))
            history.factor_cost = max(history.factor_cost, factor_cost)
            history.solve_cost = max(history.solve_cost, solve_cost)
