"""The largest entry in each row of A(p), by which a residual is scaled."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, Host, Rows, real_dtype
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.terms import AffineMatrices, Terms, times

_PEAKS: WeakKeyDictionary[Terms, tuple[Host, Host]] = WeakKeyDictionary()
_SHORT_ROW = 64
_FEW_TERMS = 8  # with more, bounds from their peaks are loose, and cost as much as A(p)


def row_sizes(matrices: Matrices) -> tuple[Array, Array]:
    """Return a lower and an upper bound, each of shape (points, rows).

    They are equal unless the matrices are unbuilt sums. A complex entry may count as the larger
    of its parts, so both can be up to √2 too low.
    """
    backend = matrices.backend
    if isinstance(matrices, AffineMatrices):
        terms = matrices.terms
        if terms.termwise(1) and terms.count <= _FEW_TERMS:
            return _from_peaks(terms, matrices.coefficients)
    if (sparse := matrices.sparse()) is not None:
        sizes = np.zeros((len(sparse), sparse[0].shape[0]), real_dtype(sparse[0].dtype))
        for own, a in zip(sizes, sparse, strict=True):
            np.maximum.at(own, a.indices, np.abs(a.data))
        return sizes, sizes
    parts = [_of_stack(backend, stack) for stack in matrices.stacks()]
    sizes = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return sizes, sizes


def _of_stack(backend: Backend, stack: Array) -> Array:
    if backend.is_host and (stack.dtype.kind == "f" or stack.flags.c_contiguous):
        parts = stack.view(real_dtype(stack.dtype))
        if parts.shape[2] <= _SHORT_ROW:  # NumPy reduces across rows faster than along short ones
            return np.abs(parts.mT, order="C").max(axis=1)
        return np.maximum(parts.max(axis=2), -parts.min(axis=2))  # no temporary of A's size
    return backend.xp.max(backend.xp.abs(stack), axis=2)


def _from_peaks(terms: Terms, coefficients: Host) -> tuple[Host, Host]:
    """Sum the terms only at the entries where one of them peaks."""
    if terms not in _PEAKS:
        rows, operators = np.arange(terms.shape[0]), terms.operators
        columns = [_peak_columns(m) for m in operators]
        values = np.array([[np.asarray(m[rows, at]).ravel() for at in columns] for m in operators])
        peaks = np.abs(np.einsum("kki->ki", values))
        distinct = list({at.tobytes(): i for i, at in enumerate(columns)}.values())
        _PEAKS[terms] = np.ascontiguousarray(values[:, distinct]), peaks
    values, peaks = _PEAKS[terms]
    sums = times(values.reshape(len(values), -1).T, np.ascontiguousarray(coefficients.T))
    sizes = np.abs(sums).reshape(*values.shape[1:], -1)  # the point last, as in the residuals
    return sizes.max(axis=0).T, (peaks.T @ np.abs(coefficients.T)).T


def _peak_columns(operator: Any) -> Rows:
    """Return where each row of a dense or CSR matrix is largest. SciPy's `argmax` loops."""
    if isinstance(operator, np.ndarray):
        return np.asarray(abs(operator).argmax(axis=1))
    lengths, columns = np.diff(operator.indptr), np.zeros(operator.shape[0], np.intp)
    order = np.lexsort((abs(operator.data), np.repeat(np.arange(len(lengths)), lengths)))
    columns[lengths > 0] = operator.indices[order[operator.indptr[1:][lengths > 0] - 1]]
    return columns
