"""Taylor steps of one host matrix, dense or sparse, and the squares that leap over many steps."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import islice
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core.types import Array, Host
from neumatc_linalg._linalg.exponential.taylor import SURE, Reference
from neumatc_linalg._linalg.sampling import MARGIN, PROBES

UNIT = float(np.finfo(np.float64).eps)
EXACT = UNIT / 16  # A remainder below this adds nothing to the rounding of a step.
MAX_TERMS = 400  # A series that has not converged after so many terms has overflowed.
MAX_STEPS = 2.0**40  # Beyond so many steps, squaring leaves too few digits to check anything.
LONG_STEP = 8.0  # Steps of a larger growth save few products, and lose digits to cancellation.
SIGNED_STEP = 2.0  # In a step of this growth, cancellation can multiply rounding by e to twice it.
_SETTLING, _MEASURED = 4, 8  # These counts of powers are even, since an oscillator's alternate.
_HIDDEN = 1.3  # A mode that is at most this many times faster than the estimate does no harm.
_SEED = 0x5EED_E8B  # This is unlike the seeds that users build their matrices from.


def doubled(matrix: Any) -> Any:
    """Return the matrix in double precision, real if its entries are, and CSR if sparse."""
    values = matrix if isinstance(matrix, np.ndarray) else matrix.data
    matrix = matrix if values.imag.any() else matrix.real
    matrix = matrix.astype(np.promote_types(matrix.dtype, np.float64))
    return matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()


def is_metzler(matrix: Any) -> bool:
    """Say whether a matrix is real with no negative entry off its diagonal."""
    if matrix.dtype.kind == "c":
        return False
    values = matrix if isinstance(matrix, np.ndarray) else matrix.data
    return bool(np.count_nonzero(values < 0) == np.count_nonzero(matrix.diagonal() < 0))


def nonnegative(b: Host) -> Host:
    """Say whether a matrix, or each one in a stack, is real with no negative entry."""
    return np.asarray(((b.real >= 0) & (b.imag == 0)).all(axis=(-2, -1)))


def shifted(matrix: Any, lowest: bool) -> tuple[Any, Any]:
    """Write M = μI + B. Return μ, the lowest or else the mean diagonal entry, and B.

    The lowest makes B non-negative for a Metzler matrix, so that its series has no cancellation.
    """
    diagonal, n = matrix.diagonal(), matrix.shape[0]
    shift = diagonal.min() if lowest else diagonal.mean()
    if isinstance(matrix, np.ndarray):
        rest = np.array(matrix, order="C")
        rest.flat[:: n + 1] -= shift
        return shift, rest
    import scipy.sparse as sp

    return shift, sp.csr_array(matrix - shift * sp.eye_array(n, format="csr"))


def terms(rest: Any, x: Host, out: Host | None = None) -> Iterator[Host]:
    """Yield the terms Bx, B²x/2!, … of one step. With `out`, write them there until it is full."""
    for k in range(MAX_TERMS + 2 if out is None else len(out)):
        x = rest @ x
        x = np.multiply(x, 1 / (k + 1), out=x if out is None else out[k])
        yield x


def rate(matrix: Any) -> float:
    """Return the growth of the shifted matrix, which sets the length of a step."""
    return growth(shifted(matrix, is_metzler(matrix))[1])


def growth(matrix: Any) -> float:
    """Estimate how fast the powers of a matrix grow, which unlike a norm ignores its units.

    Large entries can hide a faster mode from the first powers. But no eigenvalue is much above
    ‖Bᵏx‖^(1/k), so the iteration goes on until that agrees with the latest rate.
    """
    x = np.random.default_rng(_SEED).standard_normal(matrix.shape[0])
    x, logs = x / _size(x), [0.0]
    for k in range(1, MAX_TERMS):
        x = matrix @ x
        factor = _size(x)
        if not 0 < factor < np.inf:
            return factor
        x /= factor
        logs.append(logs[-1] + math.log(factor))
        if k >= _SETTLING + _MEASURED:
            span = max(_MEASURED, k // 4 * 2)
            latest = (logs[k] - logs[k - span]) / span
            if logs[k] / k <= latest + math.log(_HIDDEN):
                return math.exp(latest)
    return math.exp(logs[k] / k)


def _size(x: Host) -> float:
    """Return the Frobenius norm, free of overflow."""
    return float(HOST.norms(x[None])[0])


def _remainder(sizes: Iterable[float], goal: float) -> tuple[int, float]:
    """Return a degree m and a bound on ‖I − e⁻ᴮ T(B)‖, for the Taylor polynomial T of that degree.

    `sizes` bounds ‖Bᵏ‖/k! for k = 1, 2, … and is read until the bound is at most `goal`. The
    bound is infinite if it never is.
    """
    total = 1.0
    for degree, term in enumerate(sizes):
        if term < 0.5 and 2 * term * total <= goal:
            return degree, 2 * term * total
        total += term
        if degree == MAX_TERMS or not np.isfinite(total):
            break
    return 0, np.inf


@cache
def expected_degree(growth: float, goal: float = EXACT) -> int:
    """Return the degree that a step of this growth needs."""
    return _remainder(np.cumprod(growth / np.arange(1, MAX_TERMS)).tolist(), goal)[0]


@cache
def chebyshev_transform(count: int) -> tuple[Host, Host]:
    """Return Chebyshev nodes in [−1, 1], ascending, and the matrix from values to coefficients."""
    angles = np.pi * (np.arange(count)[::-1] + 0.5) / count
    matrix = np.cos(np.outer(np.arange(count), angles)) * (2 / count)
    matrix[0] /= 2
    return np.cos(angles), matrix


def perturbed(matrix: Any, rounding: float) -> Any:
    """Return a copy with each entry moved up or down by `rounding`, relatively, or by 4 ulps."""
    result, rounding = matrix.copy(), max(rounding, 4 * UNIT)
    values = result if isinstance(result, np.ndarray) else result.data
    values *= 1 + rounding * np.random.default_rng(_SEED).choice([-1.0, 1.0], values.shape)
    return result


def _sizes(rest: Any, probed: bool) -> Iterator[float]:
    """Bound ‖Bᵏ‖₂/k! by the row and column sums of |B|ᵏ, or by probes where Bᵏ may be far less."""
    if probed:
        probes = np.random.default_rng(_SEED).standard_normal((rest.shape[0], PROBES))
        return map(_size, terms(rest, probes * (SURE / PROBES**0.5)))
    absolute, ones = abs(rest), np.ones(rest.shape[0])
    sums = zip(terms(absolute, ones), terms(absolute.T, ones), strict=True)
    return (float(rows.max() ** 0.5 * columns.max() ** 0.5) for rows, columns in sums)


@dataclass(frozen=True, eq=False)
class Step:
    """With hM = μI + B, e^(fhM) ≈ e^(fμ) T(fB) for 0 ≤ f ≤ 1 and one Taylor polynomial T.

    For a Metzler matrix, B ≥ 0 and this is uniformisation: no sum cancels.
    """

    length: float  # h
    shift: complex  # μ
    rest: Any  # B
    degree: int  # of T
    remainder: float  # bounds the relative error that truncation adds

    @classmethod
    def build(cls, matrix: Any, length: float, goal: float = EXACT) -> Step:
        metzler = is_metzler(matrix)
        shift, rest = shifted(length * matrix, metzler)
        sizes = _sizes(rest, probed=isinstance(rest, np.ndarray) and not metzler)
        return cls(length, shift, rest, *_remainder(sizes, goal))

    def terms(self, x: Host, out: Host | None = None) -> Host:
        """Return Bʲx/j! for all j up to the degree."""
        if out is None:
            out = np.empty((self.degree + 1, *x.shape), np.result_type(x, self.rest.dtype))
        out[0] = x
        for _ in terms(self.rest, out[0], out[1:]):
            pass
        return out

    def total(self, x: Host) -> Host:
        """Return T(B)x, without holding its terms."""
        total = x.astype(np.result_type(x, self.rest.dtype))
        for term in islice(terms(self.rest, x), self.degree):
            total += term
        return total


@dataclass(eq=False)
class Squares:
    """With t = (k + f)h, e^(tM) = e^(fμ) T(fB) Rᵏ, where R = e^μ T(B) is one whole step."""

    step: Step
    powers: tuple[Host, ...]  # R, R², R⁴, …
    drift: float = 0.0  # relative error per unit of t, if all entries of M were off the same way
    _latest: tuple[Array, Array] | None = field(default=None, init=False)  # V, and its terms
    _copies: dict[tuple[Backend, int], tuple[Host, Array]] = field(default_factory=dict, init=False)

    @classmethod
    def build(cls, step: Step, drift: float = 0.0) -> Squares:
        identity = np.eye(len(step.rest), dtype=step.rest.dtype)
        return cls(step, (np.exp(step.shift) * step.total(identity),), drift)

    @classmethod
    def perturbed(cls, matrix: Host, rounding: float, span: float) -> Squares:
        """Move each entry of Mᵀ by its rounding. `span` is the step if the powers do not grow.

        Where rounding, of A or of the arithmetic, changes e^(tM) visibly, this run differs from any
        result for M itself, and the check fails.
        """
        speed = rate(matrix)
        step = Step.build(perturbed(matrix.T, rounding), SIGNED_STEP / speed if speed else span)
        return cls.build(step, rounding * (speed + abs(step.shift) / step.length))

    def arrays(self, prefix: str = "") -> dict[str, Host]:
        """The names are those of the stored format."""
        step = self.step
        named = {
            "ladder": np.array([step.length, step.degree, step.remainder, len(self.powers)]),
            "shift": np.array([step.shift]),
            "rest": step.rest,
            "drift": np.array([self.drift]),
            **{f"rung{j}": power for j, power in enumerate(self.powers)},
        }
        return {prefix + name: array for name, array in named.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Host], prefix: str = "") -> Squares:
        length, degree, remainder, count = arrays[f"{prefix}ladder"].tolist()
        shift, rest = arrays[f"{prefix}shift"][0], arrays[f"{prefix}rest"]
        powers = tuple(arrays[f"{prefix}rung{j}"] for j in range(int(count)))
        (drift,) = arrays.get(f"{prefix}drift", [0.0])
        return cls(Step(length, shift, rest, int(degree), remainder), powers, float(drift))

    @property
    def nbytes(self) -> int:
        return self.powers[0].nbytes * (1 + len(self.powers))

    @property
    def reach(self) -> float:
        """The time below which the powers suffice."""
        return self.step.length * 2.0 ** len(self.powers)

    def reaching(self, time: float) -> Squares:
        """Return the squares for all t up to `time`."""
        powers = self.powers
        while len(powers) < int(min(time / self.step.length, MAX_STEPS)).bit_length():
            powers += (powers[-1] @ powers[-1],)
        return self if powers is self.powers else replace(self, powers=powers)

    def truncation(self, times: Host) -> Host:
        """Bound ‖F‖, where truncation turns e^(tM) into e^(tM)(I + F) and F commutes with M."""
        fraction, whole = np.modf(times / self.step.length)
        steps = whole + fraction ** (self.step.degree + 1)
        return np.asarray(np.expm1(self.step.remainder * steps))

    def on(self, backend: Backend, array: Host) -> Array:
        """Return an array that lasts as long as the squares, and send it to a device only once."""
        if (key := (backend, id(array))) not in self._copies:
            self._copies[key] = array, backend.asarray(array)
        return self._copies[key][1]

    def flow(self, backend: Backend, terms: Array, times: Host, out: Array | None = None) -> Array:
        """Return X e^(tM) at times within reach, given X Bʲ/j!. `out` must have their dtype."""
        xp, step = backend.xp, self.step
        fraction, whole = np.modf(times / step.length)
        weights = np.vander(fraction, step.degree + 1, increasing=True)
        weights = weights * np.exp(step.shift * fraction)[:, None]
        x = backend.mix(weights, xp.reshape(terms, (step.degree + 1, -1)), terms.shape[1:], out)
        digits = whole.astype(np.int64)
        for j, power in enumerate(self.powers):
            if len(rows := np.flatnonzero(digits >> j & 1)):
                part = backend.take(x, rows)
                factor = backend.asarray(self.on(backend, power), backend.dtype(x))
                product = backend.matmul(xp.reshape(part, (-1, len(power))), factor)
                backend.put(x, rows, xp.reshape(product, part.shape))
        return x

    def images(self, backend: Backend, times: Host, vectors: Array) -> Array:
        """Return e^(tMᵀ) V for each time. What depends on V alone is kept for the next call."""
        latest = self._latest
        if latest is None or latest[0] is not vectors:
            terms = replace(self.step, rest=self.step.rest.T).terms(backend.to_host(vectors))
            latest = self._latest = vectors, backend.asarray(np.ascontiguousarray(terms.mT))
        return self.flow(backend, latest[1], times).mT

    def reference(self, backend: Backend, times: Host, probes: Array) -> Reference:
        # ‖FP‖ ≤ ‖F‖·‖P‖₂, and the squared norm of a probe is about n/8.
        truncation = self.truncation(times) * (probes.shape[0] + PROBES) ** 0.5
        rounding = MARGIN * self.drift * times  # a worst case, which needs no margin
        return Reference(self.images(backend, times, probes), truncation, rounding)
