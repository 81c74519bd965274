"""Barycentric rational functions with one denominator for all entries, for poles near the path."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from neumatc_linalg._core.types import Host
from neumatc_linalg._methods.surrogate.bases.base import Basis, Candidate, Query

_FEATURE_COST = 0.008
_TESTS = 3  # samples kept out of a trial fit, to measure its error
_EQUATIONS = 3  # per barycentric weight, in the least-squares problem that finds them
_RANK_FLOOR = 1e-13


def _cauchy(t: Host, support: Host) -> Host:
    """Return 1/(t − tⱼ) up to a factor per row, which makes it finite at the support points."""
    gaps = t[:, None] - support
    nearest = np.abs(gaps).min(axis=1, keepdims=True)
    return np.where(gaps == 0, 1, nearest / np.where(gaps == 0, 1, gaps))


def _cardinal(t: Host, support: Host, barycentric: Host) -> Host:
    terms = _cauchy(t, support) * barycentric
    return np.asarray(terms / terms.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class Rational(Basis):
    name = "rational"

    support: Host  # (k,)
    barycentric: Host  # (k,)
    readout: Host  # (k, d): the weights at the support points

    def weights(self, query: Query) -> Host:
        return np.asarray(_cardinal(query.t[:, 0], self.support, self.barycentric) @ self.readout)

    @property
    def cost(self) -> float:
        return _FEATURE_COST * len(self.support)


def _barycentric(t: Host, values: Host, support: Host, others: Host) -> Host:
    """Find the weights that best match the other samples: the linearised step of AAA."""
    needed = math.ceil(_EQUATIONS * len(support) / len(others))
    if needed < values.shape[1]:
        values = values @ np.random.default_rng(0).standard_normal((values.shape[1], needed))
    differences = values[others, :, None] - values[support].T
    loewner = (differences * _cauchy(t[others], t[support])[:, None, :]).reshape(-1, len(support))
    scales = np.linalg.norm(loewner, axis=0) + 1e-300
    loewner = loewner / scales
    if len(loewner) > len(support):
        loewner = np.linalg.qr(loewner, mode="r")
    return np.asarray(np.linalg.svd(loewner)[2][-1].conj() * (scales.min() / scales))


def _spread(indices: Host, count: int, offset: float) -> Host:
    """Pick evenly from sorted indices, never the first or the last."""
    inner = indices[1:-1]
    return np.unique(inner[((np.arange(count) + offset) * len(inner) / count).astype(int)])


def fit_rational(t: Host, x: Host, sketches: Host) -> Candidate:
    """Interpolate most samples, and choose the denominator so that the rest are matched too."""
    t, m = t[:, 0], len(t)
    u, s, _ = np.linalg.svd(sketches, full_matrices=False)
    rank = max(1, int((s > _RANK_FLOOR * s[0]).sum()))
    values, order = u[:, :rank] * s[:rank], np.argsort(t)
    tests = _spread(order, min(_TESTS, m // 3), 0.4)
    rest = order[~np.isin(order, tests)]
    # High-rank samples give so many equations each that one or two suffice; a scalar needs half.
    fewest = math.ceil(1.3 * len(rest) / (rank + 1))
    trials = []
    for count in {min(c, len(rest) - 2) for c in (fewest, max(fewest, m // 5), len(rest) // 2)}:
        others = _spread(rest, count, 0.6)
        support = rest[~np.isin(rest, others)]
        cardinal = _cardinal(t[tests], t[support], _barycentric(t, values, support, others))
        error = np.linalg.norm(cardinal @ values[support] - values[tests], axis=1).max()
        trials.append((float(np.nan_to_num(error, nan=np.inf)), count, others))
    error, _, others = min(trials, key=lambda trial: trial[:2])
    if rank > m // 2:
        support = order[~np.isin(order, others)]
    else:  # more support points would need more equations than there are
        support, others = rest[~np.isin(rest, others)], np.r_[others, tests]
    barycentric = _barycentric(t, values, support, others)

    def attraction(points: Host) -> Host:
        """The error of a rational interpolant peaks where its denominator is small."""
        return np.asarray(-np.log(np.abs((barycentric / (points - t[support])).sum(axis=1))))

    def build(weights: Host) -> Basis:
        return Rational(t[support], barycentric, weights[support])

    cost, is_complex = _FEATURE_COST * len(support), np.iscomplexobj(barycentric)
    return Candidate(error, math.nan, cost, None, build, attraction, is_complex)
