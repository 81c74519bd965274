"""The maps Φ from a point to the weights of the latent tensor, and how each is fitted."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import ClassVar

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host
from neumatc_linalg._sources.matrices import Matrices

# The ends of a piece are predicted worst and matter least, so the largest errors are passed over.
_QUANTILE = 0.8
# This many samples stay spare: with one, symmetry can make the error vanish by accident.
_SPARE = 2
_FEW_POINTS = 64  # Below this many points, one call of cos beats the recurrence.
_DEPENDENT = 1e-11  # A feature this close to the span of earlier ones cannot be resolved.
SPARE_UNITS = 8  # The hidden layer has this many more units than there are samples.
_RESOLVED = 3e-15  # Relative singular values of the features below this are rounding.
# The frequency scale is set by how small the last singular value of the features may be. A small
# one suits smooth families, and a larger one oscillating families.
_LAST_SINGULAR_VALUES = (1e-14, 1e-9)
_ACROSS_A_GAP = np.linspace(1e-6, 1 - 1e-6, 5)
_BENT = 0.5  # A larger second difference means a pole within about half a gap.
_TESTS = 3  # This many samples are kept out of a rational fit, to measure its error.
_EQUATIONS = 3  # Each barycentric weight is found from this many equations.
_RANK_FLOOR = 1e-13  # Relative singular values of the sketches below this are rounding.


@dataclass(frozen=True)
class WeightBasis(ABC):
    """A map Φ. Every dataclass field is a host array, which is how the cache stores any basis."""

    name: ClassVar[str]

    @abstractmethod
    def weights(self, t: Host, x: Host) -> Host:
        """Return Φ, with shape (points, d), at the coordinates t, which are x once scaled."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Of the weights at one point."""

    def may_jump(self, t: Host) -> Host:
        """Flag the points between two samples where Φ changes faster than those can show."""
        return np.zeros(len(t), bool)

    def arrays(self) -> dict[str, Host]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True)
class BasisFit:
    """One basis fitted to the sketches of a piece's m samples."""

    error: float  # estimated relative error between the samples
    rate: float  # how fast its logarithm falls with more samples; NaN if one fit cannot tell
    # Orthonormal columns, (m, k), that span what the basis can represent at the samples.
    span: Host | None
    # Makes the basis whose weights at the samples are the given (m, d) array.
    build: Callable[[Host], WeightBasis]
    # Larger where another sample would help more; None leaves that to the spacing of the samples.
    attraction: Callable[[Host], Host] | None = None
    complex_weights: bool = False
    slowest_axis: int = 0


def _tails(values: Host) -> Host:
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


def select(frame: Host, sketches: Host, usable: int, parameters: int) -> tuple[int, float, float]:
    """Choose how many leading columns of a square orthogonal `frame` to fit the sketches with.

    Also return the error of that fit, and the fall of its logarithm with each further sample.
    """
    m = len(frame)
    coefficients = frame.T @ sketches
    gram = coefficients @ coefficients.T  # no cancellation: only its trailing blocks are summed
    upper = 2 * np.triu(gram, 1) + np.diag(np.diag(gram))
    # Column k: each sample's residual, and one minus its leverage, in a fit with k features.
    residuals = np.sqrt(np.abs(_tails(frame * (frame @ upper.T))))
    left_out = residuals / np.maximum(_tails(frame * frame), 1e-300)
    rank = int(_QUANTILE * (m - 1))
    errors = np.partition(left_out, rank, axis=0)[rank]
    last = min(m - _SPARE, usable)
    # Leaving a sample out doubles the gap there; the square root takes that exaggeration back.
    errors = errors[1 : last + 1] * np.sqrt(1 - np.arange(1, last + 1) / m)
    size = int(np.argmin(errors)) + 1
    error = float(errors[size - 1])
    if parameters == 1 and size >= m - _SPARE - 1:
        size = min(m, usable)  # still converging, so the spare samples add digits
    noise = np.sqrt(_tails(np.diag(gram)) / np.arange(m, 0, -1)) + 1e-300
    late = last if parameters == 1 else min(size + 1, last)
    early = max(1, late // 2**parameters)
    fall = math.log(noise[early] / noise[late]) if late > early else 0.0
    # The error falls geometrically in the degree, which grows as a root of the feature count.
    degrees = late ** (1 / parameters) - early ** (1 / parameters)
    slope = m ** (1 / parameters - 1) / parameters * (late / m) ** (1 / parameters)
    return size, error, max(fall, 0) / max(degrees, 1e-9) * slope


def _polynomials(x: Host, degree: int) -> Host:
    """Return T₀ … T_degree, with shape (degree + 1, points)."""
    if len(x) < _FEW_POINTS and np.abs(x).max() <= 1:
        return np.asarray(np.cos(np.arange(degree + 1)[:, None] * np.arccos(x)))
    return np.polynomial.chebyshev.chebvander(x, degree).T


def _features(x: Host, degrees: Host) -> Host:
    if x.shape[1] == 1:
        return _polynomials(x[:, 0], len(degrees) - 1).T
    table = np.ones((len(degrees), len(x)))
    for column, degree in zip(x.T, degrees.T, strict=True):
        table *= _polynomials(column, int(degree.max()))[degree]
    return table.T


@lru_cache(maxsize=64)
def _degrees(count: int, prices: tuple[float, ...], limits: tuple[int, ...]) -> Host:
    """Return the `count` cheapest multi-indices, where a degree on each axis has its price."""
    found = np.zeros((1, 0), int)
    for axis, limit in enumerate(limits):
        steps = np.arange(min(limit, count))
        found = np.column_stack([np.repeat(found, len(steps), axis=0), np.tile(steps, len(found))])
        found = found[np.argsort(found @ np.array(prices[: axis + 1]), kind="stable")[:count]]
    return found


@dataclass(frozen=True)
class Chebyshev(WeightBasis):
    name = "chebyshev"

    degrees: Host  # (features, parameters)
    readout: Host  # (features, d)

    def weights(self, t: Host, x: Host) -> Host:
        return np.asarray(_features(x, self.degrees) @ self.readout)

    @property
    def cost(self) -> float:
        return costs.POLYNOMIAL * self.degrees.size


def _fit_polynomials(
    x: Host, sketches: Host, prices: tuple[float, ...]
) -> tuple[BasisFit, Host, Host]:
    m, parameters = x.shape
    # An axis with j distinct values, as on a coarse grid, carries degrees below j only.
    limits = (m,) if parameters == 1 else tuple(len(np.unique(column)) for column in x.T)
    degrees = _degrees(m, prices, limits)
    frame, triangle = np.linalg.qr(_features(x, degrees), mode="complete")
    if parameters > 1 and not (independent := np.abs(np.diag(triangle)) > _DEPENDENT).all():
        degrees = degrees[independent]
        frame, triangle = np.linalg.qr(_features(x, degrees), mode="complete")
    usable = int(np.argmin(np.r_[np.abs(np.diag(triangle)) > _DEPENDENT, False]))
    size, error, rate = select(frame, sketches, usable, sum(limit > 1 for limit in limits))
    span, degrees = frame[:, :size], degrees[:size]

    def build(values: Host) -> WeightBasis:
        return Chebyshev(degrees, np.linalg.solve(triangle[:size, :size], span.T @ values))

    return BasisFit(error, rate, span, build), degrees, np.linalg.norm(span.T @ sketches, axis=1)


def fit_chebyshev(t: Host, x: Host, sketches: Host) -> BasisFit:
    """Fit by total degree; with several parameters, again with more degrees where they help."""
    first, degrees, sizes = _fit_polynomials(x, sketches, (1.0,) * x.shape[1])
    if x.shape[1] == 1 or len(degrees) <= 2 * x.shape[1]:
        return first
    design = np.column_stack([np.ones(len(degrees)), degrees])
    decay = -np.linalg.lstsq(design, np.log(sizes + 1e-300))[0][1:]
    decay = np.where(degrees.any(axis=0), np.maximum(decay, 0.05), np.inf)
    prices = np.round(np.minimum(decay / decay.min(), 8), 1)
    fits = [first]
    if prices.max() > 1.15:
        fits.append(_fit_polynomials(x, sketches, tuple(prices.tolist()))[0])
    return replace(min(fits, key=lambda fit: fit.error), slowest_axis=int(decay.argmin()))


@dataclass(frozen=True)
class SineNetwork(WeightBasis):
    name = "sine"

    frequencies: Host  # (parameters, width)
    phases: Host  # (width,)
    readout: Host  # (width, d)

    def weights(self, t: Host, x: Host) -> Host:
        return np.asarray(np.sin(x @ self.frequencies + self.phases) @ self.readout)

    @property
    def cost(self) -> float:
        return costs.SINE * len(self.phases)


def _hidden_layer(m: int, parameters: int, last: float) -> tuple[Host, Host]:
    degree = (math.factorial(parameters) * m) ** (1 / parameters) - (parameters - 1) / 2
    # Singular value k of band-limited features on [-1, 1] is about (e·bandwidth / 4k)ᵏ.
    bandwidth = 4 * degree / math.e * last ** (1 / degree)
    if parameters == 1:
        pairs = (m + SPARE_UNITS) // 2
        directions = np.cos(np.pi * (np.arange(pairs) + 0.5) / (2 * pairs))[None]
    else:
        rng, pairs = np.random.default_rng(m), m
        directions = rng.standard_normal((parameters, pairs))
        directions *= rng.random(pairs) ** (0.5 / parameters) / np.linalg.norm(directions, axis=0)
    return np.tile(bandwidth * directions, 2), np.repeat([0, np.pi / 2], pairs)


def _fit_waves(x: Host, sketches: Host, last: float) -> BasisFit:
    frequencies, phases = _hidden_layer(len(x), x.shape[1], last)
    frame, s, vh = np.linalg.svd(np.sin(x @ frequencies + phases), full_matrices=False)
    size, error, rate = select(frame, sketches, int((s > _RESOLVED * s[0]).sum()), x.shape[1])
    span = frame[:, :size]

    def build(values: Host) -> WeightBasis:
        # In this order, rounding falls into directions that the features damp again.
        return SineNetwork(frequencies, phases, (vh[:size].T / s[:size]) @ (span.T @ values))

    return BasisFit(error, rate, span, build)


def fit_sine(t: Host, x: Host, sketches: Host) -> BasisFit:
    """Fit at each frequency scale, and keep the one with the least leave-one-out error."""
    fits = [_fit_waves(x, sketches, last) for last in _LAST_SINGULAR_VALUES]
    return min(fits, key=lambda fit: fit.error)


def _cauchy(t: Host, support: Host) -> Host:
    """Return 1/(t − tⱼ) up to a factor per row, which makes it finite at the support points."""
    gaps = t[:, None] - support
    nearest = np.abs(gaps).min(axis=1, keepdims=True)
    return np.where(gaps == 0, 1, nearest / np.where(gaps == 0, 1, gaps))


def _cardinal(t: Host, support: Host, barycentric: Host) -> Host:
    terms = _cauchy(t, support) * barycentric
    return np.asarray(terms / terms.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class Rational(WeightBasis):
    name = "rational"

    support: Host  # (k,)
    barycentric: Host  # (k,)
    readout: Host  # (k, d): the weights at the support points

    def weights(self, t: Host, x: Host) -> Host:
        return np.asarray(_cardinal(t[:, 0], self.support, self.barycentric) @ self.readout)

    @property
    def cost(self) -> float:
        return costs.POLE * len(self.support)

    def may_jump(self, t: Host) -> Host:
        """A pole near a gap bends the logarithm of the denominator there."""
        x = self.support[:-1, None] + np.diff(self.support)[:, None] * _ACROSS_A_GAP
        distances = x[:, :, None] - self.support
        sums, scales = (1 / distances) @ self.barycentric, np.log(np.abs(distances)).sum(axis=2)
        slopes = np.log(sums[:, 1:] / sums[:, :-1] + 0j) + np.diff(scales)
        smooth = np.abs(np.diff(slopes)).max(axis=1) < _BENT
        return np.asarray(~smooth[self.support[1:-1].searchsorted(t[:, 0])])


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


def fit_rational(t: Host, x: Host, sketches: Host) -> BasisFit:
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
    # A sample that fits with no other would simply be passed over.
    misfit = _cardinal(t[others], t[support], barycentric) @ values[support] - values[others]
    error = max(error, float(np.nan_to_num(np.linalg.norm(misfit, axis=1).max(), nan=np.inf)))

    def attraction(points: Host) -> Host:
        """The error of a rational interpolant peaks where its denominator is small."""
        return np.asarray(-np.log(np.abs((barycentric / (points - t[support])).sum(axis=1))))

    def build(weights: Host) -> WeightBasis:
        return Rational(t[support], barycentric, weights[support])

    return BasisFit(error, math.nan, None, build, attraction, np.iscomplexobj(barycentric))


# Each takes the coordinates, the scaled coordinates and the sketches of the samples.
FITTERS = {"sine": fit_sine, "chebyshev": fit_chebyshev, "rational": fit_rational}


def _gelu(z: Host) -> Host:
    """Return the usual tanh form, since NumPy has no error function."""
    return np.asarray(z / 2 * (1 + np.tanh((2 / np.pi) ** 0.5 * (z + 0.044715 * z * z * z))))


# Caches store a position in this table, so new entries go at its end.
ACTIVATIONS: dict[str, Callable[[Host], Host]] = {
    "sine": np.sin,
    "relu": lambda z: np.maximum(z, 0),
    "tanh": np.tanh,
    "gelu": _gelu,
    "sigmoid": lambda z: (1 + np.tanh(z / 2)) / 2,  # this form cannot overflow
}


@dataclass(frozen=True)
class Network(WeightBasis):
    name = "network"

    first: Host  # (parameters, width)
    hidden: Host  # (depth − 1, width, width)
    biases: Host  # (depth, width)
    readout: Host  # (width, d)
    offset: Host  # (d,)
    activation: Host  # (1,): a position in ACTIVATIONS

    def weights(self, t: Host, x: Host) -> Host:
        activate = list(ACTIVATIONS.values())[int(self.activation[0])]
        for matrix, bias in zip([self.first, *self.hidden], self.biases, strict=True):
            x = activate(x @ matrix + bias)
        return np.asarray(x @ self.readout + self.offset)

    @property
    def cost(self) -> float:
        products = self.first.size + self.hidden.size + self.readout.size
        return costs.SINE * self.biases.size + costs.NETWORK_WEIGHT * products


@dataclass(frozen=True)
class ProjectionBasis(WeightBasis):
    """Φ(p) solves a reduced linear system. Such fits are read and served, but no longer made."""

    name = "projection"

    reduced: Host  # (terms, d, d)
    # The reduced right-hand side, (d,); if B varies with p, the vectors that reduce it, (d, n·k).
    tests: Host
    # For terms recovered from a callable, the coefficients are (Av, Aᵀv) @ frame @ unmix. A second
    # row of `vector` holds weights for the rows of A. With declared terms these three are empty.
    vector: Host
    frame: Host
    unmix: Host

    @property
    def cost(self) -> float:
        (terms, d, _), dtype = self.reduced.shape, self.reduced.dtype
        return costs.reduced_solve(terms, d, dtype) + costs.thin_product(self.frame.size, 1, dtype)

    def weights(self, t: Host, x: Host) -> Host:
        raise TypeError("a projection needs the matrices; call solve")

    def solve(self, matrices: Matrices, b: Host | None) -> Host:
        """Return Φ, or NaN if there is no answer. A B that varies is given."""
        coefficients, (terms, d, _) = matrices.coefficients, self.reduced.shape
        if self.vector.size:
            dtype = (matrices.sparse() or matrices.stacks())[0].dtype
            column, *weights = np.atleast_2d(self.vector).astype(dtype)[:, :, None]
            scale = weights[0] if weights else 1
            both = matrices.apply(column) * scale, matrices.apply_adjoint(column * scale).conj()
            coefficients = np.concatenate(both, axis=1)[:, :, 0] @ self.frame @ self.unmix
        rhs = self.tests[None] if b is None else b.reshape(len(b), -1) @ self.tests.conj().T
        if coefficients is not None and coefficients.shape[1] == terms:  # or it is another family's
            systems = np.tensordot(coefficients, self.reduced, 1)
            with suppress(np.linalg.LinAlgError):
                return np.asarray(np.linalg.solve(systems, rhs[:, :, None])[:, :, 0])
        return np.full((len(matrices), d), np.nan)
