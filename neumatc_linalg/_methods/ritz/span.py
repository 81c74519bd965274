"""The span of some exact eigenvectors, and the Ritz pairs in it with their residuals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neumatc_linalg._core.types import Host
from neumatc_linalg._methods.ritz.pencil import Pencil, summed
from neumatc_linalg._sources.terms import times

SKETCH = 32  # random rows that measure a residual
_NOISE = 1e-13  # of a unit vector: what is left of it after orthogonalisation is rounding


class RitzPairs(NamedTuple):
    """Each field has one row for each point, and the pairs along its last axis."""

    values: Host
    weights: Host  # the vectors are the basis times these
    residuals: Host  # estimates of ‖Av − λMv‖ in the pencil's own scaling
    user_residuals: Host  # the same in the user's, for v of unit length
    sizes: Host  # upper bounds on |v|ᵀ|A||v|, which rounding errors are proportional to
    gross_sizes: Host  # the same if nothing cancelled in v: the reduced matrix is rounded by these


def _grown(matrices: Host, basis: Host, images: list[Host]) -> Host:
    """Extend the matrices VᴴTV, given T times the new columns of V."""
    old, adjoint = matrices.shape[1], basis.conj().T
    grown = np.empty((len(images), len(adjoint), len(adjoint)), basis.dtype)
    grown[:, :old, :old] = matrices
    for matrix, image in zip(grown, images, strict=True):
        matrix[:, old:] = adjoint @ image
        matrix[old:, :old] = matrix[:old, old:].conj().T
    return grown


class Span:
    """A basis V that is orthonormal for M at one point, with VᴴTV for every term T."""

    def __init__(self, pencil: Pencil, point: Host, rng: np.random.Generator) -> None:
        self._pencil, self._reference = pencil, pencil.split(point)[1]
        self._metric = None if pencil.mass is None else summed(pencil.mass, self._reference)
        self.basis = np.empty((pencil.n, 0), pencil.dtype)
        self._weights = pencil.row_weights()
        self._terms = self._masses = self._sizes = self._lengths = np.empty((1, 0, 0))
        self.draw(rng)

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    @property
    def nbytes(self) -> int:
        return int(self.basis.nbytes + self._probes.nbytes + 2 * self._terms.nbytes)

    def _dual(self, vectors: Host) -> Host:
        return vectors if self._metric is None else np.asarray(self._metric @ vectors)

    def _mass_images(self, vectors: Host) -> list[Host]:
        mass = self._pencil.mass
        return [vectors] if mass is None else [times(m, vectors) for m in mass.operators]

    def draw(self, rng: np.random.Generator) -> None:
        """Draw a new sketch. Its bounds hold for a basis that was chosen without seeing it."""
        pencil = self._pencil
        probes = rng.standard_normal((pencil.n, SKETCH)) * SKETCH**-0.5
        if pencil.units is not None:
            probes = np.hstack([probes, probes / pencil.units[:, None]])
        self._probes, self.extended = probes, False
        self._sketches = self._sketched(self._images(self.basis))

    def _images(self, vectors: Host) -> list[Host]:
        return self._pencil.images(vectors) + self._mass_images(vectors)

    def _sketched(self, images: list[Host]) -> Host:
        return np.array([times(self._probes.T, np.ascontiguousarray(x)) for x in images])

    def _outside(self, vectors: Host) -> Host:
        return np.asarray(vectors - self.basis @ (self.basis.conj().T @ self._dual(vectors)))

    def extend(self, vectors: Host, accuracy: Host) -> None:
        """Add the directions that it takes to hold each unit vector to its accuracy."""
        new = self._outside(vectors / np.maximum(accuracy, _NOISE))
        _, sizes, turn = np.linalg.svd(np.linalg.qr(new, mode="r"))
        new = new @ (turn[sizes > 1].conj().T / sizes[sizes > 1])
        for _ in range(2):  # each round restores what the one before lost to cancellation
            new = self._outside(new)
            squares, turn = np.linalg.eigh(new.conj().T @ self._dual(new))
            kept = squares > _NOISE * squares.max(initial=0)
            new = new @ (turn[:, kept] / np.sqrt(squares[kept]))
        pencil, images = self._pencil, self._images(new)
        self.extended = True  # since the sketch was drawn
        self.basis = basis = np.hstack([self.basis, new])
        self._terms = _grown(self._terms, basis, images[: pencil.terms.count])
        self._sizes = _grown(self._sizes, basis, [row[:, None] * new for row in self._weights])
        self._sketches = np.concatenate([self._sketches, self._sketched(images)], axis=2)
        if pencil.units is not None:
            self._masses = _grown(self._masses, basis, images[pencil.terms.count :])
            self._lengths = _grown(self._lengths, basis, [pencil.units[:, None] ** 2 * new])
        elif pencil.signature is not None:
            self._lengths = _grown(self._lengths, basis, [pencil.signature[:, None] * new])

    def pairs(self, points: Host, count: int) -> RitzPairs:
        """Return the lowest Ritz pairs at each point."""
        c, d = self._pencil.split(points)
        reduced = whitened = np.tensordot(c, self._terms, 1)
        whitener = None
        if (d != self._reference).any():
            squares, turn = np.linalg.eigh(np.tensordot(d, self._masses, 1))
            # Where M is not definite, the anchors will not show that it is, and the point fails.
            whitener = turn / np.sqrt(np.maximum(squares, _NOISE))[:, None, :]
            whitened = whitener.conj().mT @ reduced @ whitener
        y = np.linalg.eigh(whitened)[1][:, :, :count]
        y = y if whitener is None else whitener @ y
        # Again among the low pairs alone, whose rounding is then not that of the stiffest one.
        values, turn = np.linalg.eigh(y.conj().mT @ (reduced @ y))
        y, terms = y @ turn, c.shape[1]
        mass = np.tensordot(d, self._sketches[terms:], 1) if d.size else self._sketches[terms]
        error = np.tensordot(c, self._sketches[:terms], 1) @ y - (mass @ y) * values[:, None, :]
        residuals = user = np.linalg.norm(error[:, :SKETCH], axis=1)
        if d.size:
            user = np.linalg.norm(error[:, SKETCH:], axis=1) / _forms(self._lengths, y) ** 0.5
        sizes = np.tensordot(abs(c), self._sizes, 1)
        # Basis vectors may reach into a penalty's rows, and cancel there only in the Ritz vector.
        gross = np.einsum("pi,pij->pj", abs(sizes.diagonal(axis1=1, axis2=2)) ** 0.5, abs(y)) ** 2
        return RitzPairs(values, y, residuals, user, _forms(sizes, y), gross)

    def imbalance(self, weights: Host) -> Host:
        """Return ‖UᴴU − I‖ for the two halves of stacked singular vectors."""
        return np.asarray(np.linalg.norm(weights.conj().mT @ self._lengths @ weights, axis=(1, 2)))

    def vectors(self, weights: Host) -> Host:
        units = self._pencil.units
        vectors = self.basis @ weights
        return np.asarray(vectors if units is None else units[:, None] * vectors)


def _forms(matrices: Host, y: Host) -> Host:
    return np.asarray(np.abs(np.einsum("pij,pij->pj", y.conj(), matrices @ y)))
