"""A matrix times a few probes, on one core and without the copy that BLAS would make of it."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._core.types import Host

_THIN, _PANEL = 8, 64
# OpenBLAS packs the operands of products above the first size; above the second, its threads win.
_UNPACKED, _PANELLED = 1e6, 1.2e7


def suits_panels(a: Host, b: Host) -> bool:
    if b.shape[-1] > _THIN or a.ndim < 2 or b.ndim < 2:
        return False
    m, n = a.shape[-2:]
    if not _UNPACKED < m * n * b.shape[-1] <= _PANELLED or m < 2 * _PANEL:
        return False
    return a.dtype.kind == "f" and a.dtype == b.dtype and a.strides[-1] == a.itemsize


def by_panels(a: Host, b: Host) -> Host:
    """Multiply by a few columns in panels of rows, which BLAS reads in place without packing."""
    (m, n), batch = a.shape[-2:], np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    whole, result = m - m % _PANEL, np.empty((*batch, m, b.shape[-1]), a.dtype)
    panels = a[..., :whole, :].reshape(*a.shape[:-2], -1, _PANEL, n)
    target = result[..., :whole, :].reshape(*batch, -1, _PANEL, b.shape[-1])
    np.matmul(panels, b[..., None, :, :], out=target)
    if whole < m:
        np.matmul(a[..., whole:, :], b, out=result[..., whole:, :])
    return result
