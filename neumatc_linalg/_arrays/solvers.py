"""Exact dense solvers on stacks, with NumPy's behaviour, for any array-API library."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from neumatc_linalg._arrays.pade import expm
from neumatc_linalg._arrays.primitives import Primitives
from neumatc_linalg._core.types import Array, Fields


class Solvers:
    """Each method takes finite stacks and raises `np.linalg.LinAlgError` where NumPy would."""

    # Matrices go to the solver in blocks of at least this size, besides the back end's own.
    block_bytes = 0
    in_process = True  # otherwise an executor does the work, and only arrays come back

    def __init__(self, backend: Primitives) -> None:
        self.backend = backend

    def _own(self, name: str, *arrays: Array, **options: Any) -> Any:
        """Call the library's routine. None if the library or the device lacks it."""
        routine = getattr(getattr(self.backend.xp, "linalg", None), name, None)
        try:
            return None if routine is None else routine(*arrays, **options)
        except NotImplementedError:
            return None

    def _on_host(self, name: str, *arrays: Array, **options: Any) -> Any:
        found = getattr(np.linalg, name)(*map(self.backend.to_host, arrays), **options)
        if isinstance(found, tuple):
            return tuple(map(self.backend.asarray, found))
        return self.backend.asarray(found)

    def _call(self, name: str, *arrays: Array, **options: Any) -> Any:
        found = self._own(name, *arrays, **options)
        return self._on_host(name, *arrays, **options) if found is None else found

    def _factored(self, name: str, *arrays: Array) -> Array:
        """The standard lets a library answer a singular matrix with NaN. NumPy then decides."""
        found = self._own(name, *arrays)
        if found is None or not self.backend.finite(found).all():
            return self._on_host(name, *arrays)
        return found

    def inv(self, a: Array) -> Array:
        return self._factored("inv", a)

    def solve(self, a: Array, b: Array) -> Array:
        """Solve with `b` of shape (batch, n, k)."""
        return self._factored("solve", a, b)

    def svd(self, a: Array, full_matrices: bool, hermitian: bool) -> Fields:
        a = self.backend.symmetrised(a, lower=True) if hermitian else a
        return tuple(self._call("svd", a, full_matrices=full_matrices))

    def svdvals(self, a: Array, hermitian: bool) -> Array:
        return self._call("svdvals", self.backend.symmetrised(a, lower=True) if hermitian else a)

    def qr(self, a: Array, mode: str) -> Fields:
        if mode == "raw":  # a LAPACK format that the standard does not have
            return tuple(self._on_host("qr", a, mode="raw"))
        q, r = self._call("qr", a, mode="reduced" if mode == "r" else mode)
        return (r,) if mode == "r" else (q, r)

    def cholesky(self, a: Array, upper: bool) -> Array:
        factor = self._factored("cholesky", self.backend.symmetrised(a, lower=not upper))
        return self.backend.adjoint(factor) if upper else factor

    def eigh(self, a: Array, lower: bool) -> Fields:
        return tuple(self._call("eigh", self.backend.symmetrised(a, lower)))

    def eigvalsh(self, a: Array, lower: bool) -> Array:
        return self._call("eigvalsh", self.backend.symmetrised(a, lower))

    def eig(self, a: Array, vectors: bool) -> Fields | None:
        """Return the values of general matrices, and their vectors. None if the device cannot."""
        found = self._own("eig" if vectors else "eigvals", a)
        return None if found is None else tuple(found) if vectors else (found,)

    def slogdet(self, a: Array) -> Fields:
        return tuple(self._call("slogdet", a))

    def pinv(self, a: Array, cutoff: Array, hermitian: bool) -> Array:
        """Invert the singular values above `cutoff` (one per matrix) times the largest."""
        backend, xp = self.backend, self.backend.xp
        if 0 in a.shape:
            return backend.copy(a.mT)
        u, s, vh = self.svd(a, False, hermitian)
        kept = s > cutoff[:, None] * s[:, :1]
        inverse = xp.where(kept, 1 / xp.where(kept, s, xp.ones_like(s)), xp.zeros_like(s))
        return backend.matmul(backend.adjoint(vh) * inverse[:, None, :], backend.adjoint(u))

    def expm(self, a: Array) -> Array:
        return expm(self.backend, a, self.solve)

    def each(self, solver: Callable[..., Fields], cost: float, *items: Sequence[Any]) -> Fields:
        """Stack what a picklable host function returns for each matrix, at this cost apiece."""
        results = [solver(*item) for item in zip(*items, strict=True)]
        return tuple(np.stack(parts) for parts in zip(*results, strict=True))
