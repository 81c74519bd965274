"""Choosing the member B of a pencil that is inverted, and the other matrix N that spans it.

B need not be a term, so either term may be singular. Members are named by their two weights.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.factoring import try_factor
from neumatc_linalg._linalg.factorisation import Kind
from neumatc_linalg._methods.factor_once.scaling import EPS

_SKEW = 64  # epsilons of skew part that a Hermitian term may have from rounding
_INDEPENDENT = 1e-3  # the sine of the angle between two members that span the pencil safely
_WELL_CONDITIONED = 1e4  # growth of a random vector, below which no better anchor is sought
_OFFSET = 1.0471975511965976  # keeps an anchor off the round numbers where eigenvalues often lie


class Anchor(NamedTuple):
    weights: Host  # of B in its first row, and of N in its second
    root: Host | None  # if N is Hermitian and B definite: B's Cholesky factor, 1-D if diagonal


def member(terms: list[Host], weights: Host) -> Host:
    parts = [m if w == 1 else _plain(w) * m for w, m in zip(weights, terms, strict=True) if w != 0]
    total = parts[0] if len(parts) == 1 else parts[0] + parts[1]
    return total if total.dtype.kind != "c" or total.imag.any() else total.real.copy()


def _plain(weight: complex) -> complex:
    return weight.real if weight.imag == 0 else weight


def diagonal_of(a: Host) -> Host | None:
    """Return the diagonal if the matrix has nothing else."""
    diagonal = a.diagonal()
    if a[-1, :-1].any() or np.count_nonzero(a != 0) != np.count_nonzero(diagonal):
        return None
    return diagonal


def generic_vector(size: int) -> Host:
    """Return a vector without pattern. It guides choices only, so it may always be the same."""
    return np.random.default_rng(0).standard_normal(size)


def typical(samples: Host) -> Host:
    """Return sizes of the coefficients in the middle of their range."""
    sizes = abs(samples)
    both = sizes[(sizes > 0).all(axis=1)]
    if not len(both):
        return np.ones(samples.shape[1])
    return np.asarray(np.exp(np.median(np.log(both), axis=0)))


def hermitian_members(terms: list[Host], eps: float) -> Host | None:
    """Return two Hermitian members that span the pencil, preferring multiples of its terms."""
    probe = generic_vector(len(terms[0]))
    images = np.array([m @ probe for m in terms], complex)
    adjoints = np.array([(probe @ m).conj() for m in terms], complex)
    sizes = np.linalg.norm(images, axis=1)
    if not sizes.all():
        return None
    turns = np.exp(0.5j * np.angle(np.vecdot(images, adjoints)))
    candidates = list(np.diag(np.round(turns.real, 15) + 1j * np.round(turns.imag, 15)))
    if any(m.dtype.kind == "c" for m in terms):  # such as H + iη·I beside I
        skews = (
            np.vstack([images - adjoints, 1j * (images + adjoints)]) / np.tile(sizes, 2)[:, None]
        )
        null = np.linalg.svd(skews.view(float), full_matrices=False)[0][:, 2:].T
        span = (null[:, :2] + 1j * null[:, 2:]) / sizes
        for pure in candidates[:2]:  # the Hermitian member that has least of this term
            overlap = (span @ (pure.conj() * sizes**2)).real
            candidates.append(overlap[1] * span[0] - overlap[0] * span[1])
        candidates += list(span)
    chosen: list[Host] = []
    for weights in candidates:
        size = np.linalg.norm(weights * sizes)
        if not np.linalg.norm(weights @ images - weights.conj() @ adjoints) < _SKEW * eps * size:
            continue
        if chosen:
            pair = np.array([chosen[0], weights])
            area = abs(np.linalg.det(pair * sizes))
            if area > _INDEPENDENT * size * np.linalg.norm(chosen[0] * sizes):
                return pair
        else:
            chosen.append(weights)
    return None


def _partner(weights: Host, norms: Host) -> Host:
    """Pair B with the term that it holds less of, so that B⁻¹N is not close to a multiple of I."""
    return np.array([weights, np.eye(2)[np.argmin(abs(weights) * norms)]])


def _mixtures(samples: Host) -> Iterator[Host]:
    first, second = typical(samples)
    for ratio in _OFFSET, -_OFFSET, _OFFSET / 7, -_OFFSET * 7:
        yield np.array([first, ratio * second])


def definite_anchor(terms: list[Host], basis: Host, samples: Host, shifted: bool) -> Anchor | None:
    """Find a positive definite member among the real combinations of a Hermitian basis."""
    pair = [member(terms, weights) for weights in basis]
    diagonals = np.array([m.diagonal().real for m in pair])
    norms, coordinates = abs(diagonals).sum(axis=1), samples @ np.linalg.inv(basis)
    alone = [unit for unit, m in zip(np.eye(2), pair, strict=True) if diagonal_of(m) is not None]
    first = [] if shifted else alone
    for weights in [*first, *_mixtures(coordinates), *np.eye(2), *coordinates.real]:
        weights = weights * np.sign(weights @ diagonals[:, 0])
        if not (weights @ diagonals > 0).all():
            continue
        b = member(pair, weights)
        if diagonal_of(b) is not None:
            root = np.sqrt(weights @ diagonals)
        elif (factors := try_factor(b, Kind.DEFINITE)) is not None:
            root = factors.root()
        else:
            continue
        if root.ndim == 1 or (abs(root.diagonal()) ** 2 > EPS**0.75 * b.diagonal().real).all():
            return Anchor(_partner(weights, norms + EPS) @ basis, root)
    return None


def general_anchor(terms: list[Host], samples: Host, shifted: bool) -> Anchor | None:
    """Find a member that is far from singular. Real terms get a real one, whatever the points."""
    norms, probe = np.array([np.linalg.norm(m) for m in terms]), generic_vector(len(terms[0]))
    for unit, m in zip(np.eye(2), terms, strict=True):
        if not shifted and (diagonal := diagonal_of(m)) is not None and diagonal.all():
            return Anchor(np.array([unit, 1 - unit]), None)
    mixtures = list(_mixtures(samples))
    if any(m.dtype.kind == "c" for m in terms):  # off the real axis, where resonances lie
        mixtures = [mixtures[0] * (1, np.exp(0.7j)), mixtures[0] * (1, np.exp(-0.7j)), *mixtures]
    best, least = None, 1 / EPS
    for weights in mixtures:
        b = member(terms, weights)
        try:
            growth = np.linalg.norm(np.linalg.solve(b, probe)) * np.linalg.norm(b) / len(b)
        except np.linalg.LinAlgError:
            continue
        if growth < least:
            best, least = weights, float(growth)
        if least < _WELL_CONDITIONED:
            break
    return None if best is None else Anchor(_partner(best, norms), None)
