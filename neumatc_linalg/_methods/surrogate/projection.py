"""The projection fits that earlier releases stored: Φ(p) solves a reduced linear system."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import DType, Host
from neumatc_linalg._methods.surrogate.bases import Basis, Query
from neumatc_linalg._sources.matrices import Matrices

_CHUNK_BYTES = 2 << 20  # of reduced matrices, so that they are solved while in cache


def fingerprints(matrices: Matrices, vector: Host) -> Host:
    """Return (Av, Aᵀv) for each matrix: linear in A, and independent of its sparsity pattern.

    A second row of `vector` holds weights for the rows of A.
    """
    column, *weights = np.atleast_2d(vector).astype(matrices_dtype(matrices))[:, :, None]
    scale = weights[0] if weights else 1
    both = [matrices.apply(column) * scale, matrices.apply_adjoint(column * scale).conj()]
    return np.concatenate(both, axis=1)[:, :, 0]


def matrices_dtype(matrices: Matrices) -> DType:
    sparse = matrices.sparse()
    dtype: DType = (matrices.stacks() if sparse is None else sparse)[0].dtype
    return dtype


@dataclass(frozen=True)
class Projection(Basis):
    name = "projection"
    method, interpolates, reach = "galerkin", False, math.inf

    reduced: Host  # (terms, d, d)
    # The reduced right-hand side, (d,); if B varies with p, the vectors that reduce it, (d, n·k).
    tests: Host
    # For terms recovered from a callable, the coefficients are (fingerprint @ frame) @ unmix.
    # With declared terms these three are empty.
    vector: Host
    frame: Host
    unmix: Host

    @property
    def reads_matrices(self) -> bool:
        return self.vector.size > 0

    @property
    def cost(self) -> float:
        recovery = costs.thin_product(self.frame.size, 1, self.frame.dtype)
        return costs.reduced_solve(*self.reduced.shape[:2], self.reduced.dtype) + recovery

    def weights(self, query: Query) -> Host:
        (terms, d, _), count = self.reduced.shape, len(query.t)
        if self.reads_matrices:
            coefficients = fingerprints(query.matrices(), self.vector) @ self.frame @ self.unmix
        else:
            coefficients = query.coefficients()
        if coefficients is None or coefficients.shape[1] != terms:  # stored from another family
            return np.full((count, d), np.nan)
        if self.tests.ndim == 1:
            rhs = np.broadcast_to(self.tests, (count, d))
        else:
            rhs = (np.reshape(np.asarray(query.rhs()), (count, -1)).conj() @ self.tests.T).conj()
        weights = np.full((count, d), np.nan, np.result_type(coefficients, self.reduced, rhs))
        step = max(1, _CHUNK_BYTES // (16 * d * d))
        for start in range(0, count, step):
            part = slice(start, start + step)
            systems = (coefficients[part] @ self.reduced.reshape(terms, -1)).reshape(-1, d, d)
            try:
                weights[part] = np.linalg.solve(systems, rhs[part, :, None])[:, :, 0]
            except np.linalg.LinAlgError:
                regular = np.flatnonzero(np.linalg.slogdet(systems).sign != 0)
                solved = np.linalg.solve(systems[regular], rhs[part][regular, :, None])
                weights[start + regular] = solved[:, :, 0]
        return weights
