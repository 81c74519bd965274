"""The growing subspace of projection, with the terms of A(p) projected onto it."""

from __future__ import annotations

from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import DType, Host, Shape, epsilon
from neumatc_linalg._methods.surrogate.projection import Projection, fingerprints
from neumatc_linalg._operations.targets import LinearSystem
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.terms import times

_NEW_DIRECTION = 100.0  # roundings: a smaller remainder is noise, not a new vector
_NEW_TERM = 3e3  # roundings: a smaller remainder of A(p) is no new term


class _Rows:
    """A matrix that grows by rows without being copied each time."""

    def __init__(self, length: int, dtype: DType) -> None:
        self._buffer, self._count = np.empty((0, length), dtype), 0

    def append(self, rows: Host) -> None:
        end = self._count + len(rows)
        if end > len(self._buffer):
            grown = np.empty((end + end // 2 + 8, self._buffer.shape[1]), self._buffer.dtype)
            grown[: self._count] = self.array
            self._buffer = grown
        self._buffer[self._count : end], self._count = rows, end

    @property
    def array(self) -> Host:
        return self._buffer[: self._count]

    @property
    def nbytes(self) -> int:
        return self._buffer.nbytes


def _overlaps(rows: Host, others: Host) -> Host:
    """Return ⟨rowsᵢ, othersⱼ⟩, conjugating only the smaller operand."""
    if len(others) <= len(rows):
        return np.asarray((rows @ others.conj().T).conj())
    return np.asarray(rows.conj() @ others.T)


class Doubled:
    """The operator diag(M, Mᵀ)."""

    def __init__(self, term: Any) -> None:
        self._term, self.dtype = term, term.dtype

    @property
    def T(self) -> Doubled:
        return Doubled(self._term.T)

    def __matmul__(self, columns: Host) -> Host:
        n = len(columns) // 2
        return np.concatenate([self._term @ columns[:n], self._term.T @ columns[n:]])


class Subspace:
    """Holds latent matrices Cⱼ, in double precision, such that the Cⱼ T are orthonormal.

    With `weights`, each equation is multiplied by its own before it is projected.
    """

    def __init__(
        self,
        shape: Shape,
        system: LinearSystem,
        dtype: DType,
        declared: list[Any] | None,
        weights: Host | None,
    ) -> None:
        right, self._doubled = system.right, system.doubled is not None
        self.shape, self._right, self._eps = shape, right, epsilon(dtype)
        self._dtype = np.promote_types(dtype, np.float64)
        self._thin_shape = shape if right is None else (shape[0], right.shape[1])
        self._latent = _Rows(shape[0] * shape[1], self._dtype)
        self._thin = self._latent
        if right is not None:
            self._thin = _Rows(shape[0] * right.shape[1], self._dtype)
        self.declared = declared is not None
        self.terms: list[Any] = list(declared or [])
        self._reduced = np.empty((len(self.terms), 0, 0), self._dtype)
        self._vector = np.random.default_rng(0).standard_normal(
            0 if declared else shape[0] // (1 + self._doubled)
        )
        self._prints = np.empty((0, 2 * len(self._vector)))
        self._weights = None  # of the equations, for each entry of a thin matrix
        if weights is not None:
            self._vector = self._vector if declared else np.stack([self._vector, weights])
            self._weights = np.repeat(np.tile(weights, 1 + self._doubled), self._thin_shape[1])
        self._frame, self._unmix = self._prints.T, np.empty((0, 0))
        self.absorbed = 0  # samples of the piece that are in the span

    @property
    def size(self) -> int:
        return len(self._latent.array)

    @property
    def latent(self) -> Host:
        return self._latent.array

    @property
    def nbytes(self) -> int:
        terms = 0 if self.declared else sum(_nbytes(term) for term in self.terms)
        thin = 0 if self._right is None else self._thin.nbytes
        return self._latent.nbytes + thin + terms + self._reduced.nbytes + 2 * self._prints.nbytes

    def operator(self, term: Any) -> Any:
        """Return what a term of A(p) is in the system."""
        return Doubled(term) if self._doubled else term

    def _weighted(self, rows: Host) -> Host:
        return rows if self._weights is None else rows * self._weights

    def _images(self, term: Any, rows: Host) -> Host:
        n, k = self._thin_shape
        columns = np.ascontiguousarray(rows.reshape(-1, n, k).transpose(1, 0, 2)).reshape(n, -1)
        return (
            times(self.operator(term), columns)
            .reshape(n, -1, k)
            .transpose(1, 0, 2)
            .reshape(len(rows), -1)
        )

    def extend(self, fields: Host) -> None:
        """Add the directions that these matrices, of shape (count, n, k), bring."""
        count, old = len(fields), self.size
        full = np.array(fields, self._dtype).reshape(count, -1)
        sizes = HOST.norms(full)
        usable = np.isfinite(sizes) & (sizes > 0)
        full = full[usable] / sizes[usable, None]
        if not len(full):
            return
        thin = full
        if self._right is not None:
            thin = (full.reshape(-1, self.shape[1]) @ self._right).reshape(len(full), -1)
        floor = _NEW_DIRECTION * self._eps * HOST.norms(thin)
        for _ in range(2):  # twice is enough for orthogonality
            mixing = _overlaps(self._thin.array, thin).T
            if thin is not full:
                full -= mixing @ self._latent.array
            thin -= mixing @ self._thin.array
            thin, full = _orthonormal(thin, full, floor)
            floor = np.full(len(thin), 0.1)
            if not len(thin):
                return
        reduced = np.empty((len(self.terms), old + len(thin), old + len(thin)), self._dtype)
        reduced[:, :old, :old] = self._reduced
        group = max(1, (32 << 20) // thin.nbytes)  # terms whose images are multiplied at once
        for start in range(0, len(self.terms), group):
            terms, part = self.terms[start : start + group], reduced[start : start + group]
            images = [self._weighted(self._images(term, thin)) for term in terms]
            images += [self._images(term.T, self._weighted(thin).conj()).conj() for term in terms]
            stacked = np.concatenate(images)
            across = _overlaps(self._thin.array, stacked).reshape(old, 2, len(terms), len(thin))
            part[:, :old, old:] = across[:, 0].transpose(1, 0, 2)
            part[:, old:, :old] = across[:, 1].transpose(1, 2, 0).conj()
            part[:, old:, old:] = [_overlaps(thin, image) for image in images[: len(terms)]]
        if thin is not full:
            self._thin.append(thin)
        self._latent.append(full)
        self._reduced = reduced

    def discover(self, matrices: Matrices, most: int) -> bool:
        """Adopt as terms the matrices that known ones do not span. False: more than `most`."""
        prints = fingerprints(matrices, self._vector)
        sizes = HOST.norms(prints)
        usable = np.flatnonzero(np.isfinite(sizes) & (sizes > 0))
        prints, sparse = prints[usable] / sizes[usable, None], matrices.sparse()
        prints = prints.astype(np.promote_types(prints.dtype, np.float64))
        while len(usable):
            remainders = HOST.norms(prints - (prints @ self._frame) @ self._frame.conj().T)
            worst = int(remainders.argmax())
            if remainders[worst] <= min(_NEW_TERM * self._eps, 1e-5):
                break
            if len(self.terms) >= most:
                return False
            at = usable[worst]
            term = (matrices.dense()[at] if sparse is None else sparse[at]) / sizes[at]
            projected = np.zeros((0, 0))
            if self.size:
                images = self._weighted(self._images(term, self._thin.array))
                projected = _overlaps(self._thin.array, images)
            known = np.concatenate([self._prints, prints[worst, None]])
            q, r = np.linalg.qr(known.T)
            reduced = np.concatenate([self._reduced, projected[None]])
            self._prints, self._frame, self._unmix = known, q.conj(), np.linalg.inv(r).T
            self.terms, self._reduced = [*self.terms, term], reduced
        return True

    def coefficients(self, matrices: Matrices) -> Host:
        """Express matrices in the discovered terms."""
        return np.asarray(fingerprints(matrices, self._vector) @ self._frame @ self._unmix)

    def basis(self, rhs: Host | None, latent: Host) -> Projection:
        """Return Φ for the present span; `rhs` is B if that is constant."""
        tests = self._weighted(latent)
        if rhs is not None:
            tests = _overlaps(self._thin.array, self._weighted(rhs.reshape(1, -1)))[:, 0]
        return Projection(self._reduced, tests, self._vector, self._frame, self._unmix)


def _orthonormal(thin: Host, full: Host, floor: Host) -> tuple[Host, Host]:
    """Gram–Schmidt within a few rows, dropping the negligible; `full` follows `thin`."""
    kept: list[int] = []
    for i in range(len(thin)):
        for j in kept:
            overlap = np.vdot(thin[j], thin[i])
            thin[i] -= overlap * thin[j]
            if full is not thin:
                full[i] -= overlap * full[j]
        size = np.linalg.norm(thin[i])
        if size > floor[i]:
            thin[i] /= size
            if full is not thin:
                full[i] /= size
            kept.append(i)
    if len(kept) == len(thin):
        return thin, full
    chosen = thin[kept]
    return chosen, chosen if full is thin else full[kept]


def _nbytes(term: Any) -> int:
    return int(
        term.nbytes if isinstance(term, np.ndarray) else term.data.nbytes + term.indices.nbytes
    )
