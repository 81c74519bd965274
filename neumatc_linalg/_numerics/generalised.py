"""Av = λMv for whole stacks on any back end, by whitening with the Cholesky factor of M."""

from __future__ import annotations

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._arrays.pencils import NOT_DEFINITE, mass_factor, pencil_pairs
from neumatc_linalg._core.types import Array, Fields, epsilon

_KEPT_DIGITS = 1e-9  # a value that whitening leaves less accurate than this is computed again


def stacked_pairs(backend: Backend, a: Array, mass: Array, lower: bool, in_graph: bool) -> Fields:
    """Return all values and vectors. `mass` may be a stack of one."""
    xp, solvers, dtype = backend.xp, backend.solvers, backend.dtype(a)
    a, mass = backend.symmetrised(a, lower), backend.symmetrised(mass, lower)
    try:
        # Equilibrated first, so that the units of the rows do not steer the pivoting.
        units = xp.abs(backend.diagonal(mass)) ** -0.5
        factor = solvers.cholesky(units[:, :, None] * mass * units[:, None, :], False)
        if not backend.finite(factor).all():
            raise np.linalg.LinAlgError
    except np.linalg.LinAlgError:
        raise np.linalg.LinAlgError(NOT_DEFINITE) from None
    back = units[:, :, None] * backend.adjoint(solvers.inv(factor))
    values, v = solvers.eigh(backend.matmul(backend.adjoint(back), backend.matmul(a, back)), True)
    v = backend.matmul(back, v)

    def host(x: Array) -> Array:
        return backend.to_host(backend.detach(x))

    rough = host(values)
    sizes = np.abs(rough)
    stiff = np.flatnonzero(epsilon(dtype) * sizes.max(axis=1) > _KEPT_DIGITS * sizes.min(axis=1))
    if not len(stiff):
        return values, v
    wide, better = np.promote_types(dtype, np.float64), rough.copy()
    matrices, masses = host(a).astype(wide), np.broadcast_to(host(mass).astype(wide), a.shape)
    for i in stiff.tolist():
        better[i], vectors = pencil_pairs(
            matrices[i], masses[i], mass_factor(masses[i]), a.shape[1], not in_graph
        )
        if not in_graph:
            v[i, ...] = backend.asarray(vectors, dtype)
    # Added as a constant, the correction leaves the derivatives as they are.
    return (values - backend.asarray(rough)) + backend.asarray(better), v
