"""A recognised sum as a pencil: two terms as they are, and a polynomial linearised.

The factors may come from a cache, so nothing is taken on trust: whatever a bound rests on is
measured here, against the family's own terms.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from neumatc_linalg._core.types import Host, epsilon
from neumatc_linalg._methods.factor_once.anchors import diagonal_of, generic_vector, member, typical
from neumatc_linalg._methods.factor_once.form import Form
from neumatc_linalg._methods.factor_once.reduction import reduce_pencil
from neumatc_linalg._methods.factor_once.scaling import EPS, double, equilibrate, power_of_two
from neumatc_linalg._methods.factor_once.slack import SlackMeter
from neumatc_linalg._sources.structure import Sum

_SAME_FAMILY = 1e-6  # backward error of a solve, above which stored factors are another family's
_NEAR_POLE = 1e-9  # of the largest pivot; beyond it, no closer look is needed
_POLE = 16 * EPS  # of the entries that make a pivot; a smaller one may be zero


class Certificate(NamedTuple):
    remainders: Host  # (2, order): the slack per unit of each of the pencil's coefficients
    doubts: Host  # (terms, order): per unit of relative error in all entries of a term
    moving: Host  # the same for its moving entries alone
    sign: complex  # det A = sign · exp(log) · det(uI + vT)
    log: float
    error: float  # of those two
    probes: Host


def degree_of(found: Sum) -> int | None:
    """Return how many times larger than A its pencil is, or None if it has none."""
    if found.terms.count == 2:
        return 1
    return None if found.polynomial is None or found.terms.count == 1 else len(found.polynomial) - 1


def dense_terms(found: Sum) -> list[Host]:
    matrices = [found.pattern.matrix(row) for row in double(found.terms.entries)]
    matrices = [m.toarray() if found.terms.sparse else m for m in matrices]
    return [m if m.dtype.kind != "c" or m.imag.any() else m.real.copy() for m in matrices]


class Pencil:
    form: Form

    def __init__(self, found: Sum, unit: float) -> None:
        self.sum, self._unit = found, unit  # a polynomial is linearised in p/unit
        self.linearised = found.terms.count > 2
        self.certificate: Certificate | None = None

    @classmethod
    def factor(
        cls, found: Sum, table: Host, points: Host, *, shifted: bool, general: bool
    ) -> Pencil | None:
        """Factor for points like these, at which the sum has the coefficients `table`."""
        pencil = cls(
            found,
            float(power_of_two(typical(points[:, None] + 0.0))[0])
            if found.terms.count > 2
            else 1.0,
        )
        samples, eps = pencil.coordinates(table, points), epsilon(found.terms.dtype)
        terms, scales = pencil._terms()
        form = reduce_pencil(terms, samples, eps, scales, shifted=shifted, general=general)
        return None if form is None else pencil._with(form)

    @classmethod
    def restore(cls, found: Sum, arrays: dict[str, Host]) -> Pencil | None:
        """Take stored factors, if they solve this family."""
        arrays = dict(arrays)
        pencil = cls(found, float(arrays.pop("unit")[0]))
        form, terms = Form(**arrays), pencil._terms()[0]
        if len(terms[0]) != len(form.right):
            return None
        anchor, other = np.linalg.inv(form.mix)
        weights = anchor + other * 0.3j / max(np.median(abs(form.diagonal)), 1e-300)
        b = generic_vector(len(form.rows)) / form.rows
        x = form.solve(weights[None], b[None, :, None])[0, :, 0]
        error = sum(w * (m @ x) for w, m in zip(weights, terms, strict=True)) - b
        size = sum(abs(w) * (abs(m) @ abs(x)) for w, m in zip(weights, terms, strict=True))
        fits = np.linalg.norm(error * form.rows) <= _SAME_FAMILY * np.linalg.norm(size * form.rows)
        return pencil._with(form) if fits else None

    def _with(self, form: Form) -> Pencil:
        self.form, form.size = form, self.sum.terms.shape[0]
        return self

    def arrays(self) -> dict[str, Host]:
        return {**self.form.arrays(), "unit": np.array([self._unit])}

    def _terms(self) -> tuple[list[Host], Host | None]:
        """Return the pencil's two terms, and for a polynomial the scales of their columns.

        With t = p/unit, the companion form acts on (x, tx, t²x, …) and has the determinant of A.
        """
        terms = dense_terms(self.sum)
        if not self.linearised:
            return terms, None
        assert self.sum.polynomial is not None
        weights = self.sum.polynomial * self._unit ** np.arange(len(self.sum.polynomial))[:, None]
        powers = np.tensordot(weights, np.array(terms), 1)
        powers = powers if powers.imag.any() else powers.real
        n, degree = len(terms[0]), len(powers) - 1
        scales = np.tile(equilibrate(abs(powers).sum(axis=0))[1], degree)
        constant, linear = np.zeros((2, degree * n, degree * n), powers.dtype)
        constant[:n], linear[:n, -n:] = np.hstack(list(powers[:-1])), powers[-1]
        below = np.arange(n, degree * n)
        constant[below, below], linear[below, below - n] = 1, -1
        return [constant, linear], scales

    def coordinates(self, table: Host, points: Host) -> Host:
        """Return the pencil's two coefficients, given those of the sum."""
        if not self.linearised:
            return table
        return np.stack([np.ones(len(points)), points / self._unit], axis=1)

    @cached_property
    def _weights(self) -> Host:
        """How much of each term's entries a pivot is made of."""
        meter = SlackMeter(self.form)
        return np.array([meter.influence(abs(m)) for m in self._terms()[0]])

    def regular(self, coordinates: Host) -> Host:
        """Flag the points off every pole. On one, a consistent system still has a tiny residual."""
        u, v = (coordinates @ self.form.mix).T
        diagonal = self.form.diagonal
        pivots = abs(u[:, None] + v[:, None] * diagonal)
        near = pivots.min(axis=1) <= _NEAR_POLE * (abs(u) + abs(v) * abs(diagonal).max())
        if near.any():
            near[near] = (pivots[near] <= _POLE * abs(coordinates[near]) @ self._weights).any(
                axis=1
            )
        return np.asarray(~near)

    def certify(self, rng: np.random.Generator) -> None:
        """Measure what the bounds need."""
        if self.certificate is not None:
            return
        form, found, meter = self.form, self.sum, SlackMeter(self.form)
        terms = self._terms()[0]
        remainders = np.array(
            [meter.remainder(m, *uv) for m, uv in zip(terms, form.mix, strict=True)]
        )
        doubts = moving = np.zeros((found.terms.count, len(form.right)))
        if found.rounding or self.linearised:
            doubts = moving = np.array([meter.influence(abs(m)) for m in dense_terms(found)])
        if found.moving is not None:
            sizes, places = np.zeros(found.terms.shape), found.pattern.places(found.moving)
            moving = np.empty_like(doubts)
            for k, row in enumerate(found.terms.entries):
                sizes[places] = abs(row[found.moving])
                moving[k] = meter.influence(sizes)
        # The determinants of W and V are not known, but that of one member gives their product.
        anchor, probes = np.linalg.inv(form.mix)[:1], form.draw_probes(rng)
        sign, log = _slogdet(member(terms, anchor[0]), form)
        signs, logs, errors = form.slogdet(anchor, abs(anchor) @ remainders, probes)
        offset = sign / signs[0], log - logs[0]
        self.certificate = Certificate(remainders, doubts, moving, *offset, 2 * errors[0], probes)

    def slack(self, table: Host, points: Host) -> Host:
        """Return the slack where the sum holds. Only moving entries round."""
        found, certificate = self.sum, self.certificate
        assert certificate is not None
        slack = abs(self.coordinates(table, points)) @ certificate.remainders
        if found.rounding:
            slack += found.rounding * abs(table) @ certificate.moving
        if self.linearised:
            assert found.polynomial is not None
            powers = np.vander(points + 0.0, len(found.polynomial), increasing=True)
            slack += abs(powers @ found.polynomial - table) @ certificate.doubts
        return np.asarray(slack)


def _slogdet(a: Host, form: Form) -> tuple[complex, float]:
    if (diagonal := diagonal_of(a)) is not None:
        return np.prod(diagonal / abs(diagonal)), np.log(abs(diagonal)).sum()
    sign, log = np.linalg.slogdet(a * np.outer(form.rows, form.columns))
    return sign, log - np.log(form.rows).sum() - np.log(form.columns).sum()
