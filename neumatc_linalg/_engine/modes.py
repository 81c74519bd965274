"""Eigenpairs or singular triplets as modes: reading them for matching, and rearranging them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._numerics.following import Followed
from neumatc_linalg._numerics.matching import Accuracy, Modes, dual_vectors
from neumatc_linalg._sources.mass import Mass

_NOISE_ULPS = 100  # of the largest value: what rounding in a solver may do to any other
_INFINITE = 1e300  # stands for the infinite values of a singular M


class Decomposition(NamedTuple):
    """A stack of (values, V) or of (U, S, Vh)."""

    backend: Backend
    arrays: Fields

    @property
    def values(self) -> Array:
        return self.arrays[len(self.arrays) - 2]

    def take(self, rows: Rows) -> Decomposition:
        return self._replace(arrays=tuple([self.backend.take(x, rows) for x in self.arrays]))

    def vectors(self) -> Host:
        """Return those to match by. Of an SVD, the shorter ones span more of their space."""
        if len(self.arrays) == 2:
            return self.backend.to_host(self.arrays[1])
        (u, _, vh), width = self.arrays, self.values.shape[1]
        if u.shape[1] < vh.shape[2]:
            return self.backend.to_host(u[:, :, :width])
        return np.asarray(HOST.adjoint(self.backend.to_host(vh[:, :width, :])))

    def modes(self, accuracy: Accuracy, exact: Host, images: Host | None, pencil: bool) -> Modes:
        """`images` are the vectors times M, if they are orthonormal in its inner product."""
        values, vectors = self.backend.to_host(self.values), self.vectors()
        finite = np.isfinite(values)
        sizes = np.where(finite, np.abs(values), 0).astype(float)
        values = np.where(finite, values.astype(np.result_type(values, float)), _INFINITE)
        if accuracy.orthonormal:
            duals = HOST.adjoint(vectors if images is None else images)
        else:
            duals = dual_vectors(vectors, accuracy.eps)
        largest = sizes.max(axis=1)
        # The largest values of a pencil may come from a nearly singular M, and disturb no others.
        scale = np.quantile(sizes, 0.5, axis=1, method="lower") if pencil else largest
        noise = _NOISE_ULPS * accuracy.eps * scale
        return Modes(values, vectors, duals, noise, accuracy.tol * largest * ~exact)

    def rearranged(self, followed: Followed, vectors: bool) -> Fields:
        """Return the outputs at the points that were followed, with each mode in its column."""
        backend, xp = self.backend, self.backend.xp
        count, width = len(followed.slots), self.values.shape[1]
        places = (followed.slots + width * np.arange(count)[:, None]).ravel()

        def gathered(rows: Array) -> Array:
            flat = xp.reshape(rows[:count, :width, ...], (count * width, *rows.shape[2:]))
            return xp.reshape(backend.take(flat, places), (*followed.slots.shape, *rows.shape[2:]))

        def arranged(rows: Array, conjugate: bool = False) -> Array:
            result = gathered(rows)
            if followed.turns:
                at, turns = np.array([*followed.turns]), np.stack([*followed.turns.values()]).mT
                turns = backend.asarray(turns.conj() if conjugate else turns)
                turned = backend.matmul(turns, backend.take(rows, at)[:, :width, :])
                dtype = np.promote_types(backend.dtype(result), backend.dtype(turned))
                result = backend.copy(backend.asarray(result, dtype))
                backend.put(result, at, backend.asarray(turned, dtype))
            if rows.shape[1] == width:
                return result
            return xp.concat([result, rows[:count, width:, :]], axis=1)  # as full_matrices has them

        values = gathered(self.values)
        if not vectors:
            return (values,)
        if len(self.arrays) == 2:
            return values, arranged(self.arrays[1].mT).mT
        return arranged(self.arrays[0].mT).mT, values, arranged(self.arrays[2], conjugate=True)


def times_mass(mass: Mass, lower: bool, rows: Rows, vectors: Host) -> Host:
    """Return MV at some points. This may call M(p)."""
    matrices, (count, n, width) = mass.at(rows).hermitian(lower).on(HOST), vectors.shape
    if not mass.constant:
        return np.asarray(matrices.apply(vectors))
    product = matrices.apply(vectors.swapaxes(0, 1).reshape(n, count * width))
    return np.asarray(product.reshape(n, count, width).swapaxes(0, 1))
