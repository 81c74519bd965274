"""The terms that Galerkin projection works with: A(p) = Σ cⱼ(p) Mⱼ, exactly or nearly."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import DType, Host, epsilon
from neumatc_linalg._linalg.scaling import double
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure import NearSum, Sum
from neumatc_linalg._sources.structure.sums import EntryPattern
from neumatc_linalg._sources.terms import times

_NOISE = 32  # A term and its transpose count as equal within this many roundings.
_DEPENDENT = 1e3  # A term is a sum of others if this many roundings of it are left.


class Expansion(ABC):
    """Terms on the host, in double precision. They were known to a relative error of `eps`."""

    sum: Sum | None = None  # if A(p) can be shown to equal the sum, entry by entry
    near_sum: NearSum | None = None
    nbytes = 0  # that nothing else holds

    def __init__(self, pattern: EntryPattern, operators: list[Any], eps: float) -> None:
        self.pattern, self.eps, self.count = pattern, eps, len(operators)
        self.operators = [double(operator) for operator in operators]

    @abstractmethod
    def coefficients(self, matrices: Matrices, points: Host) -> Host:
        """Return cⱼ(p), unverified."""

    @abstractmethod
    def _entries(self, coefficients: Host, moduli: bool) -> Host:
        """Return the entries of one sum of the terms, or of their moduli."""

    def matrix(self, coefficients: Host, real: bool = False) -> Any:
        """Return one sum of the terms, or its real part."""
        entries = self._entries(coefficients, moduli=False)
        real = real or not entries.imag.any()
        return self.pattern.matrix(np.ascontiguousarray(entries.real) if real else entries)

    def magnitudes(self, coefficients: Host) -> Any:
        """Return Σ |cⱼ||Mⱼ|."""
        return self.pattern.matrix(self._entries(abs(coefficients), moduli=True))

    @cached_property
    def transposes(self) -> list[Any]:
        return [operator.T for operator in self.operators]

    @cached_property
    def _images(self) -> tuple[Host, Host, Host]:
        """Each term times one vector, the same without cancellation, and the vector."""
        vector = np.random.default_rng(0).standard_normal(self.pattern.shape[1])
        images = np.array([m @ vector for m in self.operators])
        return images, np.array([abs(m) @ abs(vector) for m in self.operators]), vector

    @property
    def sizes(self) -> Host:
        """About how large each term is."""
        return np.array([np.median(x[x > 0]) if x.any() else 1.0 for x in self._images[1]])

    @cached_property
    def symmetric(self) -> bool:
        """Whether each term equals its transpose, to rounding in each row."""
        images, sizes, vector = self._images
        transposed = np.array([m @ vector for m in self.transposes])
        return bool((abs(images - transposed) <= _NOISE * self.eps * sizes).all())

    @property
    def real_symmetric(self) -> bool:
        return all(m.dtype.kind == "f" for m in self.operators) and self.symmetric

    @cached_property
    def real_coordinates(self) -> Host:
        """Write each term, in a row, as a complex sum of as few real matrices as there can be."""
        images, sizes, _ = self._images
        images = images / (sizes / self.sizes[:, None]).max(axis=0, initial=1)  # tames penalties
        parts = np.concatenate([images.real, images.imag])
        sizes, chosen = np.tile(HOST.norms(images), 2), list[int]()
        left = parts / np.where(sizes > 0, sizes, 1)[:, None]
        while (
            len(chosen) < len(parts) and (norms := HOST.norms(left)).max() > _DEPENDENT * self.eps
        ):
            chosen.append(int((norms > 0.99 * norms.max()).argmax()))
            direction = left[chosen[-1]] / norms[chosen[-1]]
            left = left - np.outer(left @ direction, direction)
        basis = parts[chosen] / sizes[chosen, None]
        return np.asarray(images @ np.linalg.pinv(basis))

    @cached_property
    def two_terms(self) -> Host | None:
        """Each term as a sum of two matrices, in a row, if two will do."""
        if self.count == 2:
            return np.eye(2)
        return self.real_coordinates if self.real_coordinates.shape[1] == 2 else None

    @property
    def degree(self) -> int | None:
        """How many times larger than a system its pencil is, if it has one."""
        if self.sum is None or self.count == 1:
            return None
        if self.two_terms is not None:
            return 1
        return None if self.sum.polynomial is None else len(self.sum.polynomial) - 1

    @property
    def real(self) -> bool:
        """Whether the terms are real, or become so when they are mixed."""
        complex_terms = any(operator.dtype.kind == "c" for operator in self.operators)
        return not complex_terms or self.real_coordinates.shape[1] <= self.count


class ExactTerms(Expansion):
    sum: Sum

    def __init__(self, found: Sum) -> None:
        super().__init__(found.pattern, found.terms.operators, epsilon(found.terms.dtype))
        self.sum = found

    def coefficients(self, matrices: Matrices, points: Host) -> Host:
        return self.sum.coefficients(matrices, points)

    def _entries(self, coefficients: Host, moduli: bool) -> Host:
        rows = abs(self.sum.terms.entries) if moduli else self.sum.terms.entries
        return times(rows.T, np.ascontiguousarray(coefficients[:, None]))[:, 0]


class NearTerms(Expansion):
    """The coefficients are read off one entry of A(p) each, as in empirical interpolation."""

    near_sum: NearSum

    def __init__(self, found: NearSum, dtype: DType) -> None:
        import scipy.sparse as sp

        pattern, basis = found.pattern, found.basis
        places, base = pattern.places(found.moving), pattern.matrix(found.base)
        changes = [sp.csr_array((row, places), pattern.shape) for row in basis]
        super().__init__(
            pattern, [base if pattern.keys is None else base.tocsr(), *changes], epsilon(dtype)
        )
        pivots: list[int] = []
        for i, row in enumerate(basis):
            missed = row - np.linalg.solve(basis[:i, pivots].T, row[pivots]) @ basis[:i]
            pivots.append(int(abs(missed).argmax()))
        self._pivots, self._unmix = found.moving[pivots], np.linalg.inv(basis[:, pivots])
        self.near_sum, self.nbytes = found, 2 * (basis.nbytes + found.base.nbytes)

    def coefficients(self, matrices: Matrices, points: Host) -> Host:
        changes = self.pattern.read(matrices)[0][:, self._pivots] - self.near_sum.base[self._pivots]
        return np.hstack([np.ones((len(changes), 1)), changes @ self._unmix])

    def _entries(self, coefficients: Host, moduli: bool) -> Host:
        base, basis = (abs(x) if moduli else x for x in (self.near_sum.base, self.near_sum.basis))
        entries = base * coefficients[0]
        entries[self.near_sum.moving] += coefficients[1:] @ basis
        return np.asarray(entries)
