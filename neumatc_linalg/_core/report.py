"""What happened in one call."""

from __future__ import annotations

from typing import Any

import numpy as np

from neumatc_linalg._core.outcome import Outcome
from neumatc_linalg._core.plot import draw


class Report(Outcome):
    """How each point of a call was answered. The arrays have the batch shape of the call.

    Attributes:
        exact: This point's own matrix was factored.
        method: The name of the method that answered this point.
        residual: The checked quantity of any other answer; NaN where none was measured.
        failed: There is no answer (`on_error="nan"`).
        exact_solves: Full factorisations in the call, training included.
        reason: What served the call, or why only the exact solver did.
    """

    __slots__ = ()

    def __repr__(self) -> str:
        total, checked = self.exact.size, self.residual[~np.isnan(self.residual)]
        method, failed = self.method, int(self.failed.sum())
        counts = [f"{int((method == name).sum()):,} {name}" for name in self._trace.methods]
        counts += [f"{int(self.exact.sum()):,} exact", *[f"{failed:,} failed"] * (failed > 0)]
        lines = [
            f"{self._trace.operation} at {total:,} point{'s' * (total != 1)}: {self.reason}",
            *[f"  answers       {', '.join(counts)}"] * (not self._trace.training),
            f"  exact solves  {self.exact_solves:,}",
        ]
        if checked.size:
            lines.append(
                f"  residual      at most {checked.max():.1e} at {checked.size:,} checked points"
                f" (tol {self._trace.tol:.3g})"
            )
        return "\n".join(lines)

    def plot(self, ax: Any = None) -> Any:
        """Draw the residual against p, with the tolerance, samples, pieces and fallbacks.

        Needs the `plot` extra. Draws on the given Matplotlib axes, or new ones, and returns them.
        """
        return draw(self, self._trace, ax)
