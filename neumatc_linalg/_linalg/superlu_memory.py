"""Freeing SuperLU's factors on a thread that did not make them.

SciPy lists SuperLU's allocations in a table for each thread, and frees only those that it finds in
the current thread's table. Factors that are dropped on another thread would never be freed
(scipy#15921). So we keep the table with the factors, and lend it to the thread that drops them.
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable
from typing import Any

# The table has this key in a thread's state.
_TABLE = "scipy.sparse.linalg._dsolve._superlu.__global_object"
_state_address = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))


def _thread_state() -> dict[str, Any]:
    """Return the dictionary in which extension modules keep their state for this thread."""
    # The reference is borrowed, and ctypes would release it if it were returned as an object.
    state: dict[str, Any] = ctypes.cast(_state_address(), ctypes.py_object).value
    return state


class OwnedFactors:
    """The one reference to a SuperLU object. Views such as `lu.perm_r` must not outlive it."""

    _table: Any = None
    _exiting = staticmethod(sys.is_finalizing)  # by then, this module may have been emptied

    def __init__(self, make: Callable[[], Any]) -> None:
        self.lu = make()
        self._table = _thread_state().get(_TABLE)

    def __del__(self) -> None:
        if self._table is None or self._exiting():
            return
        state = _thread_state()
        own = state.get(_TABLE)
        if self._table is own:
            return
        try:
            state[_TABLE] = self._table
            del self.lu
        finally:
            if own is None:
                del state[_TABLE]
            else:
                state[_TABLE] = own
