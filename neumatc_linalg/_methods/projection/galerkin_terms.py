"""The terms that Galerkin projection works with: A(p) = Σ cⱼ(p) Mⱼ, exactly or nearly."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Host, Rows, epsilon
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure import Sum
from neumatc_linalg._sources.structure.entries import EntryPattern
from neumatc_linalg._sources.terms import row_sizes, times

MOST_TERMS = 40  # A plain function that needs more terms than this is left to other methods.
_CONFIRMATIONS = 3  # This many matrices in a row must add no term.
_ACCURACY = 1e-6  # A near sum may miss an entry by this share of tol times its row's largest.
_NOISE = 32  # Nor can it come closer than this many roundings.
_DEPENDENT = 1e3  # A term is a sum of others if this many roundings of it are left.


def double(x: Any) -> Any:
    return x.astype(np.promote_types(x.dtype, np.float64), copy=False)


class Expansion:
    """Terms on the host, in double precision. `entries` has a row for each."""

    def __init__(
        self, pattern: EntryPattern, entries: Host, operators: list[Any], eps: float
    ) -> None:
        self.pattern, self.entries, self.eps = pattern, entries, eps
        self.operators = [double(operator) for operator in operators]
        self.count = len(operators)

    sum: Sum | None = None  # if A(p) can be shown to equal the sum, entry by entry
    nbytes = 0  # that nothing else holds

    def coefficients(self, matrices: Matrices, points: Host) -> Host:
        """Return cⱼ(p), unverified."""
        raise NotImplementedError

    def to_arrays(self) -> dict[str, Host]:
        """Return what the family's structure does not hold."""
        return {}

    def matrix(self, coefficients: Host, real: bool = False) -> Any:
        """Return one sum of the terms, or its real part."""
        entries = double(times(self.entries.T, np.ascontiguousarray(coefficients[:, None])))[:, 0]
        real = real or not entries.imag.any()
        return self.pattern.matrix(np.ascontiguousarray(entries.real) if real else entries)

    @cached_property
    def transposes(self) -> list[Any]:
        return [operator.T for operator in self.operators]

    def magnitudes(self, coefficients: Host) -> Any:
        """Return Σ |cⱼ||Mⱼ|."""
        return self.pattern.matrix(double(abs(coefficients) @ abs(self.entries)))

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


class ExactSum(Expansion):
    sum: Sum

    def __init__(self, found: Sum) -> None:
        terms = found.terms
        super().__init__(found.pattern, terms.entries, terms.operators, epsilon(terms.dtype))
        self.sum = found

    def coefficients(self, matrices: Matrices, points: Host) -> Host:
        return self.sum.coefficients(matrices, points)


class NearSum(Expansion):
    """One matrix of a smooth family plus changes, which are read off one entry of A(p) each."""

    def __init__(self, pattern: EntryPattern, entries: Host, pivots: Rows, eps: float) -> None:
        operators = [pattern.matrix(row) for row in entries]
        if pattern.keys is not None:
            operators = [operator.tocsr() for operator in operators]
            for operator in operators:
                operator.eliminate_zeros()
        super().__init__(pattern, entries, operators, eps)
        self.pivots, self._unmix = pivots, np.linalg.inv(entries[1:, pivots])
        self.nbytes = 2 * entries.nbytes

    def coefficients(self, matrices: Matrices, points: Host) -> Host:
        changes = self.pattern.read(matrices)[0][:, self.pivots] - self.entries[0, self.pivots]
        return np.hstack([np.ones((len(changes), 1)), changes @ self._unmix])

    def to_arrays(self) -> dict[str, Host]:
        keys = {} if self.pattern.keys is None else {"keys": self.pattern.keys}
        return {"entries": self.entries, "pivots": self.pivots.astype(np.int64)} | keys


def near_sum(samples: Iterable[Matrices], tol: float, known: NearSum | None) -> NearSum | None:
    """Interpolate single matrices until a few in a row add no term; None if too many are needed.

    The terms that are `known` stay, and if they will do, that object is returned.
    """
    terms, pivots, quiet, eps = np.empty((0, 0)), list[int](), 0, 0.0
    pattern, scales = EntryPattern((0, 0)), np.empty(0)
    if known is not None:
        terms, pivots, pattern = known.entries, known.pivots.tolist(), known.pattern
    for sample in samples:
        if sample.not_finite(None) is not None:
            continue
        if not len(terms):
            sparse = sample.sparse()
            pattern = (
                EntryPattern.covering(sparse) if sparse else EntryPattern(sample.dense().shape[1:])
            )
        (entries,), (covered,) = pattern.read(sample)
        if not covered:
            return None
        if not len(scales):
            eps, sizes = epsilon(entries.dtype), row_sizes(sample)[1][0]
            scales = 1 / np.where(sizes > 0, sizes, 1)[pattern.places(np.arange(len(entries)))[0]]
        if not len(terms):
            terms = np.array(double(entries[None]))
            continue
        change = entries - terms[0]
        left = change - np.linalg.solve(terms[1:, pivots].T, change[pivots]) @ terms[1:]
        misfit, quiet = abs(left) * scales, quiet + 1
        size = (abs(change) * scales).max(initial=1)
        if misfit.max(initial=0) > max(_ACCURACY * tol, _NOISE * eps) * size:
            pivots.append(int(misfit.argmax()))
            terms, quiet = np.vstack([terms, left / left[pivots[-1]]]), 0
        if len(terms) > MOST_TERMS:
            return None
        if quiet >= _CONFIRMATIONS:
            break
    if not len(terms) or (known is not None and len(terms) == known.count):
        return known
    return NearSum(pattern, terms, np.array(pivots, np.intp), eps)
