"""Linear systems and the factors that solve them."""

from __future__ import annotations

from typing import Any, Literal

from neumatc_linalg._core.types import Array
from neumatc_linalg._family.base import Base, single_array
from neumatc_linalg._operations import cholesky, inv, pinv, qr, solve
from neumatc_linalg._operations.pinv import NOT_GIVEN
from neumatc_linalg._operations.request import Request


class Systems(Base):
    def inv(self, ps: Any, *, out: Array | None = None) -> Array:
        """Return the inverses X, with ‖AX − I‖ ≤ tol."""
        return self._run(Request(inv.Inverse), ps, out)

    def solve(self, ps: Any, b: Any, *, left: Any = None, out: Array | None = None) -> Array:
        """Return x with ‖Ax − b‖ ≤ tol·‖b‖ in each column. A sparse A stays sparse.

        As in NumPy, `b` is a vector only if it is 1-D; otherwise its shape is (..., M, K), and its
        leading axes broadcast with `ps`. It may also be a function `b(p)`.

        With `left`, a vector or a dense or sparse matrix, return `left @ x` instead. Each of its
        entries is then within √tol relative, however small against x.
        """
        return self._run(solve.request(b, left), ps, out)

    def qr(
        self,
        ps: Any,
        mode: Literal["reduced", "complete", "r", "raw"] = "reduced",
        *,
        out: Array | None = None,
    ) -> Any:
        """Return (Q, R), with ‖AR⁻¹ − Q‖ ≤ tol, ‖QᴴQ − I‖ ≤ tol and R's diagonal real and ≥ 0."""
        request = qr.request(mode)
        single_array(out, mode == "r", 'mode="r"')
        return self._run(request, ps, out)

    def cholesky(self, ps: Any, *, upper: bool = False, out: Array | None = None) -> Array:
        """Return L, or Lᴴ, with ‖L⁻¹AL⁻ᴴ − I‖ ≤ tol. Only that triangle of A is read."""
        return self._run(cholesky.request(upper), ps, out)

    def pinv(
        self,
        ps: Any,
        rcond: Any = None,
        hermitian: bool = False,
        *,
        rtol: Any = NOT_GIVEN,
        out: Array | None = None,
    ) -> Array:
        """Return the pseudo-inverses, within a relative distance tol of NumPy's."""
        return self._run(pinv.request(rcond, hermitian, rtol), ps, out)
