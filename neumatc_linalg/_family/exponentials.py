"""Matrix exponentials."""

from __future__ import annotations

from typing import Any

from neumatc_linalg._core.types import Array
from neumatc_linalg._family.base import Base
from neumatc_linalg._operations import expm
from neumatc_linalg._operations.request import Request


class Exponentials(Base):
    def expm(self, ps: Any, *, out: Array | None = None) -> Array:
        """Return the matrix exponentials E, with ‖E − eᴬ‖ ≤ tol·‖eᴬ‖."""
        return self._run(Request(expm.Exponential), ps, out)
