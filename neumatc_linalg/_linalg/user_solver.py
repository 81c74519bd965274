"""Factorisations by the function that the user passes as `sparse_solver`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from neumatc_linalg._arrays import is_out_of_memory
from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.factorisation import SINGULAR, library_lock
from neumatc_linalg._linalg.refinement import Refined
from neumatc_linalg._linalg.superlu import BackedBySuperLU, SuperLU, singular_by_its_zeros
from neumatc_linalg._linalg.superlu_memory import OwnedFactors

_lock = library_lock()


class UserFactors(BackedBySuperLU):
    """What the user's function returns. It may not be thread-safe, so calls take turns."""

    name = "sparse_solver"

    def __init__(self, a: Any, function: Callable[[Any], Any], guessed_fill: int) -> None:
        if singular_by_its_zeros(a):
            raise np.linalg.LinAlgError(SINGULAR)
        with _lock:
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
        with _lock:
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
