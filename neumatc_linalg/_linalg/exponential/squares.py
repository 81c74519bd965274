"""X e^(tM) for many t ≥ 0: a Taylor polynomial within one step, and squares across steps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, Host
from neumatc_linalg._linalg.exponential import series
from neumatc_linalg._linalg.exponential.taylor import Reference
from neumatc_linalg._linalg.probes import MARGIN, PROBES

MAX_STEPS = 2.0**40  # Beyond so many steps, squaring leaves too few digits to check anything.
SIGNED_STEP = 2.0  # In a step of this growth, cancellation can multiply rounding by e to twice it.
_STORED = "shadow_"  # The arrays of a perturbed run are stored under this prefix.


@dataclass(frozen=True, eq=False)
class Squares:
    """With hM = μI + B and t = (k + f)h, e^(tM) = e^(fμ) T(fB) Rᵏ, where R = e^μ T(B).

    For a Metzler matrix, B ≥ 0 and this is uniformisation: no sum cancels.
    """

    step: float  # h
    shift: complex  # μ
    rest: Host  # B
    degree: int  # of T
    remainder: float  # bounds the relative error that truncation adds in one step
    powers: tuple[Host, ...]  # R, R², R⁴, …

    @classmethod
    def build(
        cls,
        matrix: Host,
        step: float,
        goal: float = series.EXACT,
        terms: list[Host] | None = None,
    ) -> Squares:
        """Sum the series of one step. Its terms Bʲ/j! are appended to `terms`, if that is given."""
        shift, rest = series.shifted(step * matrix, series.is_metzler(matrix))
        total = np.zeros_like(rest)

        def sizes() -> Iterator[float]:
            term = np.eye(len(rest), dtype=rest.dtype)
            for following in series.terms(rest, rest, order=1):
                np.add(total, term, out=total)
                if terms is not None:
                    terms.append(term)
                yield series.size(term := following)

        degree, remainder = series.remainder(sizes(), goal)
        return cls(step, shift, rest, degree, remainder, (np.exp(shift) * total,))

    def arrays(self) -> dict[str, Host]:
        """The names are those of the stored format."""
        numbers = np.array([self.step, self.degree, self.remainder, len(self.powers)])
        powers = {f"rung{j}": power for j, power in enumerate(self.powers)}
        return {"ladder": numbers, "shift": np.array([self.shift]), "rest": self.rest, **powers}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Host]) -> Squares:
        step, degree, remainder, count = arrays["ladder"].tolist()
        powers = tuple(arrays[f"rung{j}"] for j in range(int(count)))
        return cls(step, arrays["shift"][0], arrays["rest"], int(degree), remainder, powers)

    def reaching(self, time: float) -> Squares:
        """Return the squares for all t up to `time`."""
        powers = list(self.powers)
        while len(powers) < int(min(time / self.step, MAX_STEPS)).bit_length():
            powers.append(powers[-1] @ powers[-1])
        if len(powers) == len(self.powers):
            return self
        return replace(self, powers=tuple(powers))

    @property
    def reach(self) -> float:
        """The time below which the powers suffice."""
        return self.step * 2.0 ** len(self.powers)

    @property
    def nbytes(self) -> int:
        return self.rest.nbytes * (1 + len(self.powers))

    def terms(self, start: Host) -> Host:
        """Return X Bʲ/j! for all j."""
        terms = np.empty((self.degree + 1, *start.shape), np.result_type(start, self.rest))
        return series.fill_terms(self.rest.T, start.T, terms.mT).mT

    def truncation(self, times: Host) -> Host:
        """Bound ‖F‖, where truncation turns e^(tM) into e^(tM)(I + F) and F commutes with M."""
        fraction, whole = np.modf(times / self.step)
        return np.asarray(np.expm1(self.remainder * (whole + fraction ** (self.degree + 1))))


class Flow:
    """t ↦ X e^(tM) for one X, on any back end. `terms` holds X Bʲ/j!."""

    def __init__(
        self, squares: Squares, terms: Host, backend: Backend, uploaded: dict[int, Array]
    ) -> None:
        self.squares, self.backend, self.dtype = squares, backend, backend.narrow(terms.dtype)
        self._shape = terms.shape[1:]
        self._terms = backend.asarray(terms.reshape(len(terms), -1), self.dtype)
        self._uploaded = uploaded  # the powers that are on the back end already

    def _times_power(self, tall: Array, j: int) -> Array:
        backend = self.backend
        if j not in self._uploaded:
            self._uploaded[j] = backend.asarray(self.squares.powers[j])
        return backend.matmul(tall, backend.asarray(self._uploaded[j], self.dtype))

    def __call__(self, times: Host, out: Array | None = None) -> Array:
        """Evaluate at times within the reach of the squares. `out` must have this flow's dtype."""
        backend, xp, squares = self.backend, self.backend.xp, self.squares
        fraction, whole = np.modf(times / squares.step)
        weights = np.vander(fraction, squares.degree + 1, increasing=True)
        weights = weights * np.exp(squares.shift * fraction)[:, None]
        x = backend.mix(weights, self._terms, self._shape, out)
        digits = whole.astype(np.int64)
        for j in range(int(digits.max(initial=0)).bit_length()):
            rows = np.flatnonzero(digits >> j & 1)
            if len(rows):
                part = backend.take(x, rows)
                tall = xp.reshape(part, (math.prod(part.shape[:-1]), part.shape[-1]))
                backend.put(x, rows, xp.reshape(self._times_power(tall, j), part.shape))
        return x


class SquaredAction:
    """e^(tM) V from the squares of Mᵀ, for any few columns V."""

    def __init__(self, squares: Squares, drift: float = 0.0) -> None:
        self.squares = squares
        self.drift = drift  # relative error per unit of t, if all entries were off the same way
        self._latest: tuple[Array, Flow] | None = None
        self._uploaded: dict[Backend, dict[int, Array]] = {}

    @classmethod
    def perturbed(cls, matrix: Host, rounding: float, span: float) -> SquaredAction:
        """Move each entry of M by its rounding. `span` is the step if the powers do not grow.

        Where rounding, of A or of the arithmetic, changes e^(tM) visibly, this run differs from any
        result for M itself, and the check fails.
        """
        growth = series.rate(matrix)
        moved = series.perturbed(matrix.T, rounding)
        squares = Squares.build(moved, SIGNED_STEP / growth if growth else span)
        return cls(squares, rounding * (growth + abs(squares.shift) / squares.step))

    def arrays(self) -> dict[str, Host]:
        named = {**self.squares.arrays(), "drift": np.array([self.drift])}
        return {_STORED + name: array for name, array in named.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Host]) -> SquaredAction:
        named = {key.removeprefix(_STORED): x for key, x in arrays.items() if _STORED in key}
        return cls(Squares.from_arrays(named), float(named["drift"][0]))

    def reaching(self, time: float) -> SquaredAction:
        squares = self.squares.reaching(time)
        return self if squares is self.squares else SquaredAction(squares, self.drift)

    def images(self, backend: Backend, times: Host, vectors: Array) -> Array:
        """Return e^(tM) V for each time. What depends on V alone is kept for the next call."""
        latest = self._latest
        if latest is None or latest[0] is not vectors:
            terms = self.squares.terms(backend.to_host(vectors).T)
            flow = Flow(self.squares, terms, backend, self._uploaded.setdefault(backend, {}))
            latest = self._latest = vectors, flow
        return latest[1](times).mT

    def reference(self, backend: Backend, times: Host, probes: Array) -> Reference:
        # ‖FP‖ ≤ ‖F‖·‖P‖₂, and the squared norm of a probe is about n/8.
        truncation = self.squares.truncation(times) * (probes.shape[0] + PROBES) ** 0.5
        rounding = MARGIN * self.drift * times  # a worst case, which needs no margin
        return Reference(self.images(backend, times, probes), truncation, rounding)
