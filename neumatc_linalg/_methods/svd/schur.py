"""The smallest singular values of zI − A, or of any sum of two matrices, from one Schur form.

Unitary factors leave singular values alone, so each point is a triangular matrix B. Lanczos on
(BᴴB)⁻¹ then runs for many points at once, and its polynomials show that no value is smaller.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from neumatc_linalg._core.types import Host

_EPS = float(np.finfo(np.float64).eps)
_MISS = 1e-7  # the chance that a smaller value is overlooked
_PANEL = 8  # rows of a triangle that are updated by one matrix product
# Steps after which convergence is tested. A point that needs more is left to the exact solver.
LOOKS = (3, 8, 13, 17, 22, 30, 42, 60, 84)


class Triplets(NamedTuple):
    """Ascending values, NaN where they were not found. Vectors have shape (k, n, points)."""

    values: Host
    left: Host
    right: Host


class Triangular:
    """c₀I + Σ cⱼAⱼ = Q (c₀I + Σ cⱼTⱼ) Zᴴ, for one matrix Aⱼ, or for two and c₀ = 0."""

    def __init__(self, upper: Host, q: Host, z: Host) -> None:
        self.upper, self.q, self.z, self.n = np.triu(upper).astype(complex), q, z, len(q)
        # Reversed in both directions the adjoint is upper triangular too, so one solver serves.
        self.forward = _eliminators(self.upper)
        self.backward = _eliminators(self.upper.conj().mT[:, ::-1, ::-1])

    @classmethod
    def of(cls, matrices: list[Host]) -> Triangular:
        if len(matrices) == 2:
            *triangles, q, z = scipy.linalg.qz(*matrices, output="complex")
            return cls(np.array(triangles), q, z)
        t, q = scipy.linalg.schur(matrices[0])
        if t.dtype.kind != "c":  # the real form and its conversion cost a third as much
            t, q = scipy.linalg.rsf2csf(t, q)
        return cls(np.ascontiguousarray(t[None]), q, q)

    @property
    def arrays(self) -> dict[str, Host]:
        return {"upper": self.upper, "q": self.q, "z": self.z}

    def times(self, shifts: Host, c: Host, x: Host) -> Host:
        return np.asarray(shifts * x + (c.T[:, None] * (self.upper @ x)).sum(axis=0))

    def adjoint_times(self, shifts: Host, c: Host, x: Host) -> Host:
        parts = c.conj().T[:, None] * (self.upper.conj().mT @ x)
        return np.asarray(shifts.conj() * x + parts.sum(axis=0))


def _eliminators(upper: Host) -> Host:
    """Return I minus the strict upper triangles, whose rows each do one step of a solve."""
    return np.ascontiguousarray(np.eye(upper.shape[1]) - np.triu(upper, 1))


def _back_substitute(eliminators: Host, c: Host, inverses: Host, x: Host) -> Host:
    """Solve in place, each column with its own inverted diagonal. A lone triangle has c = 1."""
    n, first = len(x), eliminators[0]
    for stop in range(n, 0, -_PANEL):
        start = max(stop - _PANEL, 0)
        if len(eliminators) == 1:
            x[start:stop] = first[start:stop, stop:] @ x[stop:] + x[start:stop]
            for i in range(stop - 1, start - 1, -1):
                np.multiply(first[i, i:stop].dot(x[i:stop]), inverses[i], x[i])
            continue
        x[start:stop] += (c[:, None] * (eliminators[:, start:stop, stop:] @ x[stop:])).sum(axis=0)
        for i in range(stop - 1, start - 1, -1):
            parts = c * (eliminators[:, i, i + 1 : stop] @ x[i + 1 : stop])
            x[i] = (x[i] + parts[0] + parts[1]) * inverses[i]
    return x


def _dots(x: Host, y: Host) -> Host:
    """Return the real part of xᴴy for each column."""
    parts = np.einsum("ip,ip->p", x.view(float), y.view(float))
    return np.asarray(parts[::2] + parts[1::2])


def _without(known: Host, x: Host) -> Host:
    for vector in (*known, *known):  # twice: a known direction can dwarf the rest
        x -= vector * np.einsum("ip,ip->p", vector.conj(), x)
    return x


class _Inverse(NamedTuple):
    """B⁻¹ and B⁻ᴴ outside the known vectors, times `gain`. The last axis runs over the points."""

    c: Host
    inverses: Host  # of the diagonal of B, and of that of the reversed adjoint
    gain: Host
    left: Host
    right: Host

    def select(self, kept: Host) -> _Inverse:
        return _Inverse(*(np.compress(kept, part, axis=-1) for part in self))

    def adjoint_solve(self, form: Triangular, x: Host) -> Host:
        y = _back_substitute(form.backward, self.c.conj(), self.inverses[1], x[::-1] * self.gain)
        return _without(self.left, y[::-1])

    def solve(self, form: Triangular, y: Host) -> Host:
        return _without(
            self.right, _back_substitute(form.forward, self.c, self.inverses[0], y * self.gain)
        )


def _unit(x: Host) -> tuple[Host, Host]:
    """Return unit columns and their former lengths, without overflow."""
    largest = np.abs(x).max(axis=0)
    x = np.ascontiguousarray(x / largest)
    lengths = np.sqrt(_dots(x, x))
    return x / lengths, lengths * largest


def _none_above(alphas: Host, betas: Host, levels: Host, n: int) -> Host:
    """Say where no value lies above a level that is above all Ritz values.

    The start vector's squared component beyond the level is at most 1/Σ pⱼ(level)², with pⱼ the
    Lanczos polynomials. That of a random complex vector is below _MISS/n with probability _MISS.
    """
    older, old, beta = np.zeros_like(levels), np.ones_like(levels), np.zeros_like(levels)
    shown = np.zeros(len(levels), bool)
    for alpha, length in zip(alphas, betas, strict=True):
        older, old, beta = old, ((levels - alpha) * old - beta * older) / length, length
        shown |= old > (n / _MISS) ** 0.5
    return shown


def _dominant(
    form: Triangular, inverse: _Inverse, x: Host, slack: float, vectors: bool
) -> tuple[Host, Host]:
    """Return the largest value of B⁻¹B⁻ᴴ, proved to this relative slack, and its vector."""
    values, found = np.full(x.shape[1], np.nan), np.full_like(x, np.nan)
    active, previous = np.arange(x.shape[1]), np.zeros_like(x)
    alphas, betas = np.zeros((2, LOOKS[-1], len(active)))
    basis: list[Host] = []
    for step in range(1, LOOKS[-1] + 1):
        if vectors:
            basis.append(x)
        w = inverse.solve(form, inverse.adjoint_solve(form, x))
        w -= betas[step - 2] * previous
        alphas[step - 1] = _dots(x, w)
        w -= alphas[step - 1] * x
        betas[step - 1] = np.maximum(np.sqrt(_dots(w, w)), _EPS**2 * np.abs(alphas[0]))
        previous, x = x, w * (1 / betas[step - 1])
        if step not in LOOKS:
            continue
        sound = np.isfinite(alphas + betas).all(axis=0)
        t, at = np.zeros((len(active), step, step)), np.arange(step)
        t[:, at, at], t[:, at[1:], at[:-1]] = alphas[:step].T, betas[: step - 1].T
        t[~sound] = 0
        top = np.linalg.eigvalsh(t)[:, -1]
        done = sound & _none_above(alphas[:step], betas[:step], top * (1 + slack), form.n)
        values[active[done]] = top[done]
        if vectors:
            y = np.linalg.eigh(t[done])[1][:, :, -1]
            found[:, active[done]] = sum(q[:, done] * y[:, j] for j, q in enumerate(basis))
        if not (kept := sound & ~done).any():
            break
        inverse = inverse.select(kept)
        active, alphas, betas, previous, x, *basis = (
            np.compress(kept, part, axis=-1)
            for part in (active, alphas, betas, previous, x, *basis)
        )
    return values, found


def smallest(
    form: Triangular,
    shifts: Host,
    c: Host,
    k: int,
    slack: float,
    vectors: bool,
    rng: np.random.Generator,
) -> Triplets:
    """Return the k smallest triplets of shift·I + Σ cⱼTⱼ at each point, one after the other."""
    n, count, factor = form.n, len(shifts), np.ones(len(shifts), complex)
    if len(form.upper) == 1:
        factor, shifts, c = c[:, 0], shifts / c[:, 0], np.ones_like(c)
    entries = form.upper.diagonal(axis1=1, axis2=2).T
    diagonal = shifts + entries @ c.T
    # An exact zero is replaced by far less than one rounding of the entries that made it.
    sizes = np.abs(c) @ np.abs(form.upper).max(axis=(1, 2))
    inverses = 1 / np.where(diagonal == 0, _EPS**1.5 * sizes, diagonal)
    inverses = np.array([inverses, inverses[::-1].conj()])
    values, (left, right) = np.empty((k, count)), np.empty((2, k * vectors, n, count), complex)
    for j in range(k):
        inverse = _Inverse(np.ascontiguousarray(c.T), inverses, np.ones(count), left[:j], right[:j])
        x = _unit(_without(right[:j], rng.standard_normal((n, 2 * count)).view(complex)))[0]
        inverse = inverse._replace(gain=1 / _unit(inverse.adjoint_solve(form, x))[1])
        squares, x = _dominant(form, inverse, x, slack, vectors)
        values[j] = inverse.gain / np.sqrt(squares)
        if vectors:
            left[j] = _unit(inverse.adjoint_solve(form, x))[0]
            right[j] = _unit(inverse.solve(form, left[j]))[0]
    return Triplets(values * np.abs(factor), left * (factor / np.abs(factor)), right)
