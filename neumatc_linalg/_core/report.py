"""What happened in one call."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import numpy.typing as npt

from neumatc_linalg._core.types import Host


@dataclass(frozen=True, slots=True)
class Trace:
    """The flat arrays that a plot needs besides."""

    operation: str
    tol: float
    points: Host
    coordinates: Host | None = None  # real ones, as the surrogate sees the points
    sampled: Host | None = None  # flags the points that were training samples
    rejected: Host | None = None  # the residual that sent a point to the exact solver
    edges: Host | None = None  # between pieces, for one parameter
    answering: bool = True  # otherwise the call only trained


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Report:
    """How each point of a call was answered. The arrays have the batch shape of the call.

    Attributes:
        exact: The exact solver answered this point.
        residual: The checked quantity of a surrogate's answer; NaN where none was measured.
        failed: There is no answer (`on_error="nan"`).
        exact_solves: Full factorisations in the call, training included.
        reason: What served the call, or why no surrogate did.
    """

    exact: npt.NDArray[np.bool_]
    residual: npt.NDArray[np.float64]
    failed: npt.NDArray[np.bool_]
    exact_solves: int
    reason: str
    _trace: Trace = field(kw_only=True)

    def __repr__(self) -> str:
        total, exact, failed = self.exact.size, int(self.exact.sum()), int(self.failed.sum())
        checked = self.residual[~np.isnan(self.residual)]
        lines = [
            f"{self._trace.operation} at {total:,} point{'s' * (total != 1)}: {self.reason}",
            f"  answers       {total - exact - failed:,} from the surrogate, {exact:,} exact"
            + (f", {failed:,} failed" if failed else ""),
            f"  exact solves  {self.exact_solves:,}",
        ]
        if not self._trace.answering:
            del lines[1]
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
        from neumatc_linalg._core.plot import draw

        return draw(self, self._trace, ax)
