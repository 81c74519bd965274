"""Matrix exponentials."""

from __future__ import annotations

from typing import Any

from neumatc_linalg._core.types import Array
from neumatc_linalg._family.base import Base
from neumatc_linalg._operations import expm, expm_multiply
from neumatc_linalg._operations.request import Request


class Exponentials(Base):
    def expm(self, ps: Any, *, out: Array | None = None) -> Array:
        """Return the matrix exponentials E, with ‖E − eᴬ‖ ≤ tol·‖eᴬ‖ and each row within √tol.

        Where A is real with no negative entry off its diagonal, no entry of E is negative, and
        each one above 1e-10 of the largest is within √tol.
        """
        return self._run(Request(expm.Exponential), ps, out)

    def expm_multiply(
        self, ps: Any, b: Any, *, left: Any = None, out: Array | None = None
    ) -> Array:
        """Return x = eᴬb, within tol relative in each column. A sparse A stays sparse.

        `b` follows the rules of `solve`. With `left`, the result is `left @ x`, and x is not kept.
        The tolerance is still that of x, so a tiny output may have no correct digit.
        """
        return self._run(expm_multiply.request(b, left), ps, out)
