"""A bound on the row-scaled residual of `solve` that reads only a diagonal and a few rows of A.

No row is smaller than its diagonal entry, and ‖Db‖ is at least any one entry of Db. The bound is
loose, but a residual near rounding passes it, and that spares two passes over A.
"""

from __future__ import annotations

import numpy as np

from neumatc_linalg._core.types import Host, Rows

LEAST_ORDER = 96  # below it, the passes cost less than the bound
SLACK = 1e-4  # share of the limit below which a plain residual is likely to pass


def leading_rows(b: Host) -> Rows:
    """Choose, for each column of a stack b, the row of A whose size is measured."""
    return np.asarray(np.abs(b).max(axis=0).argmax(axis=0))


def scaled_residual(error: Host, b: Host, rows: Rows, diagonals: Host, lines: Host) -> Host:
    """Bound ‖Dr‖/‖Db‖ at each point. `lines` are those `rows` of A."""
    scaled = (np.abs(error) / np.abs(diagonals)[:, :, None]).sum(axis=1)
    sizes = np.abs(b[:, rows, np.arange(len(rows))]) / np.abs(lines).max(axis=2)
    return np.asarray((scaled / sizes).max(axis=1))
