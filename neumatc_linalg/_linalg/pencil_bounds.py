"""Bounds on the errors of a factored pencil, which docs/theory/structure.md derives."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Array, Host, Rows
from neumatc_linalg._linalg.block_factorisation import Memo, Ports, RowBounds, Workspace, amplified
from neumatc_linalg._linalg.pencil import FactoredPencil, PencilAtPoints, PointGroups
from neumatc_linalg._linalg.pencil_reduction import diagonal_of, member, product
from neumatc_linalg._linalg.sampling import PROBES
from neumatc_linalg._linalg.scaling import EPS
from neumatc_linalg._linalg.triangular import shifted_solve

_ROW_MARGIN = 0.03  # Eight probes put a norm below this share of it with probability under 1e-11.
_SMALL_TRIANGLE = 24  # The inverse of a triangle of this order costs no more than probing it.
_ROUNDING = 4 * EPS  # A computed product errs by this share of the size of its summands.
_LONG_RUN = 16  # From so many points of a pencil, one bound for all of them is worth a try.


def _remainder(pencil: FactoredPencil, index: int) -> Host:
    """Return the slack of W M V − uI − vT for one of the terms."""
    (balance, right, left), term, size = pencil.balanced, pencil.terms[index], len(pencil.triangle)
    modes, (u, v) = np.arange(pencil.order), pencil.mix[index]
    kept, partners = pencil.pairs or (modes, modes)  # the other columns mirror the kept ones
    reduced = u + v * pencil.diagonal
    remainder = pencil.left @ product(term, pencil.right.take(kept, 2))
    remainder = remainder.astype(np.result_type(remainder, reduced), copy=False)
    remainder[:, kept, np.arange(len(kept))] -= reduced[:, kept]
    if size:
        remainder[0, :size, :size] -= v * np.triu(pencil.triangle, 1)
    sizes = abs(term) * pencil.columns
    sizes *= pencil.rows[:, None]
    by_row = left.sum(axis=1) * (sizes.max(axis=2)[:, None] ** 2 @ left)[:, 0]
    by_column = right.sum(axis=1) * (sizes.max(axis=1)[:, None] ** 2 @ right)[:, 0]
    # Relative to each mode's own size, a large mode's rounding leaves the small ones alone.
    natural = np.sqrt(np.maximum(by_row, by_column)) + abs(u) + abs(v * pencil.diagonal)
    natural[:, :size] += abs(v) * abs(pencil.triangle).max(initial=0)
    natural += EPS * natural.max(axis=1, keepdims=True) + np.finfo(float).tiny
    ratios = abs(remainder)
    ratios *= (balance / np.sqrt(natural))[:, :, None]
    ratios /= (balance * np.sqrt(natural))[:, None, kept]
    worst = ratios.max(axis=2)
    worst[:, kept] = np.maximum(worst[:, kept], ratios.max(axis=1))
    return np.asarray(natural * (np.maximum(worst, worst[:, partners]) + _ROUNDING))


class Slack:
    """How far a factored pencil is from the matrices that it stands for, measured once.

    Each of `vectors` is an h that bounds a matrix F in the pencil's basis by |Fᵢⱼ| ≤ √(hᵢhⱼ). The
    first two are for the terms, per unit of their coefficients. Such vectors add up.
    """

    def __init__(
        self, pencil: FactoredPencil, doubts: Sequence[Host], rng: np.random.Generator
    ) -> None:
        """`doubts` bound the entries of further errors, each per unit of a weight of its own."""
        self.pencil, self.balance = pencil, pencil.balanced[0]
        measured = [_remainder(pencil, 0), _remainder(pencil, 1), *map(pencil.influence, doubts)]
        self.vectors = np.stack(measured, axis=2)
        self.probes = rng.standard_normal((len(pencil.triangle), PROBES))
        self._anchor = np.linalg.inv(pencil.mix)[0]  # the member B with W B V = I
        self._at_anchor = self.vectors[:, :, :2] @ abs(self._anchor)[:, None]

    @cached_property
    def moduli(self) -> tuple[Host, Host]:
        """|V| and |W|ᵀ, balanced."""
        pencil, n, balance = self.pencil, self.pencil.size, self.balance[:, None]
        right = abs(pencil.right[:, :n]) / balance
        return right, right if pencil.hermitian else abs(pencil.left[:, :, :n].mT) * balance

    @cached_property
    def determinant(self) -> Sequence[Host]:
        """That of B is 1/det(WV): its sign, its logarithm, and a bound on their errors."""
        pencil = self.pencil
        b = member(pencil.terms, self._anchor) * np.outer(pencil.rows, pencil.columns)
        if (diagonal := diagonal_of(b)) is None:
            sign, log = np.linalg.slogdet(b)
        else:
            sign, log = np.prod(np.sign(diagonal), axis=1), np.log(abs(diagonal)).sum(axis=1)
        log = log - np.log(pencil.rows).sum() - np.log(pencil.columns).sum()
        delta = self._at_anchor.sum(axis=(1, 2))
        return np.broadcast_arrays(sign, log, 2 * delta * amplified(delta))

    @cached_property
    def leaks(self) -> Host:
        """Bounds on |W⁻¹|√h, which turn an error in the pencil's basis into a residual."""
        pencil, own, roots = self.pencil, np.sqrt(self._at_anchor), np.sqrt(self.vectors)
        roots += own * (own.mT @ roots) * amplified(own.mT @ own)  # W⁻¹ is BV but for B's slack
        images = abs(product(member(pencil.terms, self._anchor), pencil.right))
        return np.asarray(images @ (roots / self.balance[:, :, None]))

    @cached_property
    def peaks(self) -> Host:
        """Both terms where one of them has its row's largest entry, as (pencils, 2, n, 2)."""
        terms = np.broadcast_arrays(*self.pencil.terms)
        places = np.stack([abs(m).argmax(axis=2) for m in terms], axis=2)
        return np.stack([np.take_along_axis(m, places, 2).mT for m in terms], axis=3)


class BoundedPencil(PencilAtPoints):
    """With D = uI + vT and a point's slack h, everything follows from r = √h and |D⁻¹|r."""

    _enveloped = False

    def __init__(
        self, slack: Slack, coefficients: Host, doubts: Host, space: Workspace,
        members: Rows | None = None,
    ) -> None:  # fmt: skip
        """`doubts` holds the weights of the slack's doubts at each point."""
        super().__init__(slack.pencil, coefficients, space, members)
        self._slack = slack
        self._amounts = np.hstack([abs(self._coefficients), self._groups.inward(doubts)])

    def regular(self) -> None:
        """The bounds are infinite on a pole."""

    def envelope(self) -> BoundedPencil | None:
        """Take each pencil's smallest pivots and largest slack among its points."""
        if self._size or self._groups.shape[1] < _LONG_RUN:
            return None
        other, pencils = copy.copy(self), self._groups.pencils
        Memo.__init__(other)
        members = None if isinstance(pencils, slice) else pencils
        other._groups = PointGroups(self.space, self._groups.shape[0], members)
        other._pivots = self.space.xp.min(abs(self._pivots), axis=2, keepdims=True)
        other._amounts, other._enveloped = self._amounts.max(axis=2, keepdims=True), True
        return other

    @property
    def _roots(self) -> Array:
        space, vectors = self.space, self._groups.own(self._slack.vectors)
        return self.once("roots", lambda: space.xp.sqrt(space.matmul(vectors, self._amounts)))

    def _spread(self, axis: int, probed: bool) -> Array:
        """Return |D⁻¹|r (axis 0) or |D⁻¹|ᵀr (axis 1). If `probed`, probes may bound the first."""
        size, roots = self._size, self._roots

        def make() -> Array:
            spread = roots / abs(self._pivots)
            if probed and size > _SMALL_TRIANGLE:
                loads = roots[0, :size, None] * self._slack.probes[:, :, None]
                norms = np.linalg.norm(shifted_solve(*self._triangles, loads), axis=1)
                spread[0, :size] = norms * (size / PROBES) ** 0.5 / _ROW_MARGIN
            elif size:
                moduli = abs(self._triangle_inverses.mT if axis else self._triangle_inverses)
                spread[0, :size] = np.einsum("pij,jp->ip", moduli, roots[0, :size])
            return spread

        return self.once(("spread", size and (axis, probed)), make)

    def _delta(self, probed: bool) -> Host:
        """Return rᵀ|D⁻¹|r."""
        space, spread = self.space, self._spread(0, probed)
        return self.once("delta", lambda: space.get(space.backend.inner(self._roots, spread, 1)))

    def _reach(self, ports: Ports | None, axis: int) -> Array:
        space, groups, slack = self.space, self._groups, self._slack
        if ports is None:
            moduli, spread = groups.own(slack.moduli[axis]), self._spread(axis, False)
            key = "whole", 0 if self._pencil.hermitian else axis  # then both axes are the same
            reach = self.once(key, lambda: space.matmul(moduli, spread))
        else:
            moduli, rounding = ports.once((slack, axis), lambda: self._moduli(ports, axis))
            if axis and self._size:  # the triangle has been solved with anyway
                roots = self._roots * slack.balance[:, :, None]
                reach = np.einsum("gip,gikp->gkp", roots, abs(self._amplitudes(ports)))
            else:
                reach = space.matmul(groups.own(moduli), self._spread(axis, True))
            if rounding is not None:
                units = np.sqrt(self._amounts[:, None, :2])
                reach += space.put(np.fmin.reduce(rounding[groups.pencils] / units, axis=2))
        if not axis:
            reach = reach * space.put(amplified(self._delta(ports is not None))[:, None])
        return groups.outward(reach)

    def _moduli(self, ports: Ports, axis: int) -> tuple[Host, Host | None]:
        """Return the balanced moduli of fixed ports in the modes, and the rounding of that product.

        The second is in units of the square root of each term's slack.
        """
        slack, balance = self._slack, self._slack.balance[:, None]
        moduli = abs(self._in_modes(ports, axis)) * (balance if axis else 1 / balance)
        if ports.indices is not None:
            return moduli, None
        sizes = _ROUNDING * abs(ports.vectors).mT @ slack.moduli[axis]
        roots = np.sqrt(slack.vectors[:, None, :, :2].mT)
        return moduli, (sizes[:, :, None] / roots).max(axis=3, keepdims=True)

    def slogdet(self) -> tuple[Host, Host, Host]:
        space, xp, groups, sizes = self.space, self.space.xp, self._groups, abs(self._pivots)
        phases = space.get(xp.prod(self._pivots / sizes, axis=1))
        logs, delta = space.get(xp.sum(xp.log(sizes), axis=1)), self._delta(True)
        sign, log, error = (x[groups.pencils, None] for x in self._slack.determinant)
        parts = sign * phases / abs(phases), log + logs, error + delta * amplified(delta)
        return tuple(map(groups.outward, parts))

    def row_bounds(self) -> RowBounds:
        slack, pencils, amounts = self._slack, self._groups.pencils, self._amounts
        peaks = slack.peaks[pencils]
        if self._enveloped:
            # A row of A times that column of the inverse is 1. Or one term outweighs the other.
            right, left = (x[pencils] for x in slack.moduli)
            low = 0.5 / (left @ (right.sum(axis=1)[:, :, None] / self.space.get(self._pivots)))
            least = abs(peaks) * abs(self._coefficients).min(axis=2)[:, None, None]
            most = abs(peaks) * amounts[:, None, None, :2, 0]
            low = np.maximum(low, (least - most[..., ::-1]).max(axis=(1, 3))[:, :, None])
        else:
            values = HOST.matmul(peaks.reshape(len(peaks), -1, 2), self._coefficients)
            low = abs(values).reshape(*peaks.shape[:3], -1).max(axis=1)
        high = abs(np.einsum("gkik->gik", peaks)) @ amounts[:, :2]
        leak = slack.leaks[pencils] @ np.sqrt(amounts)
        return RowBounds(*map(self._groups.outward, (low, high, leak)))
