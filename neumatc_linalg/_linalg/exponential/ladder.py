"""X e^(tM) for many t ≥ 0: a Taylor polynomial within one step, and squares across steps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, Host
from neumatc_linalg._linalg.exponential import series

MAX_STEPS = 2.0**40  # beyond, squaring leaves too few digits to check anything
SIGNED_STEP = 2.0  # growth of one step; cancellation can multiply rounding by e to twice this


@dataclass(frozen=True, eq=False)
class Ladder:
    """With hM = μI + B and t = (k + f)h, e^(tM) = e^(fμ) T(fB) Rᵏ, where R = e^μ T(B).

    For a Metzler matrix, B ≥ 0 and this is uniformisation: no sum cancels.
    """

    step: float  # h
    shift: complex  # μ
    rest: Host  # B
    degree: int  # of T
    remainder: float  # bounds the relative error that truncation adds in one step
    rungs: tuple[Host, ...]  # R, R², R⁴, …

    @classmethod
    def build(
        cls,
        matrix: Host,
        step: float,
        goal: float = series.EXACT,
        terms: list[Host] | None = None,
    ) -> Ladder:
        """Sum the series of one step. Its terms Bʲ/j! are appended to `terms`, if that is given."""
        shift, rest = series.shifted(step * matrix, series.is_metzler(matrix))
        total = np.zeros_like(rest)

        def sizes() -> Iterator[float]:
            term = np.eye(len(rest), dtype=rest.dtype)
            for k in range(1, series.MAX_TERMS + 2):
                np.add(total, term, out=total)
                if terms is not None:
                    terms.append(term)
                term = term @ rest if k > 1 else rest.copy()
                term /= k
                yield series.size(term)

        degree, remainder = series.remainder(sizes(), goal)
        return cls(step, shift, rest, degree, remainder, (np.exp(shift) * total,))

    def arrays(self) -> dict[str, Host]:
        numbers = np.array([self.step, self.degree, self.remainder, len(self.rungs)])
        rungs = {f"rung{j}": rung for j, rung in enumerate(self.rungs)}
        return {"ladder": numbers, "shift": np.array([self.shift]), "rest": self.rest, **rungs}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Host]) -> Ladder:
        step, degree, remainder, count = arrays["ladder"].tolist()
        rungs = tuple(arrays[f"rung{j}"] for j in range(int(count)))
        return cls(step, arrays["shift"][0], arrays["rest"], int(degree), remainder, rungs)

    def reaching(self, time: float) -> Ladder:
        """Return a ladder with the rungs for all t up to `time`."""
        rungs = list(self.rungs)
        while len(rungs) < int(min(time / self.step, MAX_STEPS)).bit_length():
            rungs.append(rungs[-1] @ rungs[-1])
        if len(rungs) == len(self.rungs):
            return self
        return Ladder(self.step, self.shift, self.rest, self.degree, self.remainder, tuple(rungs))

    @property
    def reach(self) -> float:
        """The time below which the rungs suffice."""
        return self.step * 2.0 ** len(self.rungs)

    @property
    def nbytes(self) -> int:
        return self.rest.nbytes * (1 + len(self.rungs))

    def terms(self, start: Host) -> Host:
        """Return X Bʲ/j! for all j."""
        terms = np.empty((self.degree + 1, *start.shape), np.result_type(start, self.rest))
        terms[0] = start
        for j in range(1, len(terms)):
            terms[j] = terms[j - 1] @ self.rest / j
        return terms

    def truncation(self, times: Host) -> Host:
        """Bound ‖F‖, where truncation turns e^(tM) into e^(tM)(I + F) and F commutes with M."""
        fraction, whole = np.modf(times / self.step)
        return np.asarray(np.expm1(self.remainder * (whole + fraction ** (self.degree + 1))))


class Flow:
    """t ↦ X e^(tM) for one X, on any back end. `terms` holds X Bʲ/j!."""

    def __init__(
        self, ladder: Ladder, terms: Host, backend: Backend, rungs: dict[int, Array] | None = None
    ) -> None:
        self.ladder, self.backend, self.dtype = ladder, backend, backend.narrow(terms.dtype)
        self._shape = terms.shape[1:]
        self._terms = backend.asarray(terms.reshape(len(terms), -1), self.dtype)
        self.rungs = {} if rungs is None else rungs  # those that are on the back end

    def _times_rung(self, tall: Array, j: int) -> Array:
        backend = self.backend
        if j not in self.rungs:
            self.rungs[j] = backend.asarray(self.ladder.rungs[j])
        return backend.matmul(tall, backend.asarray(self.rungs[j], self.dtype))

    def __call__(self, times: Host, out: Array | None = None) -> Array:
        """Evaluate at times within the ladder's reach. `out` must have this flow's dtype."""
        backend, xp, ladder = self.backend, self.backend.xp, self.ladder
        fraction, whole = np.modf(times / ladder.step)
        weights = np.vander(fraction, ladder.degree + 1, increasing=True)
        weights = weights * np.exp(ladder.shift * fraction)[:, None]
        x = backend.mix(weights, self._terms, self._shape, out)
        digits = whole.astype(np.int64)
        for j in range(int(digits.max(initial=0)).bit_length()):
            rows = np.flatnonzero(digits >> j & 1)
            if len(rows):
                part = backend.take(x, rows)
                tall = xp.reshape(part, (math.prod(part.shape[:-1]), part.shape[-1]))
                backend.put(x, rows, xp.reshape(self._times_rung(tall, j), part.shape))
        return x
