"""e^(tM) for many t ≥ 0, and the bound on its error."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from neumatc_linalg._arrays import Backend, as_run
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Host, epsilon
from neumatc_linalg._linalg.exponential import series
from neumatc_linalg._linalg.exponential.ladder import SIGNED_STEP, Flow, Ladder
from neumatc_linalg._linalg.exponential.rules import FLOOR, FLOOR_GOAL
from neumatc_linalg._linalg.exponential.taylor import host_norms
from neumatc_linalg._methods.exponential.pieces import Piece
from neumatc_linalg._methods.exponential.trajectory import groups

_POSITIVE_STEPS = (1.0, 2.0, 4.0, 8.0, 16.0)  # growths of a step to choose from, if none cancels
_ENTRYWISE_GOAL = 1e-80  # smaller entries go to the exact solver


def goal(positive: bool, entrywise: bool) -> float:
    """Return the relative error that truncation may add in one step."""
    if not positive:
        return series.EXACT
    return _ENTRYWISE_GOAL if entrywise else FLOOR_GOAL


def product_cost(n: int, dtype: DType) -> float:
    """Return the cost of one product in a stack, with the passes that gather and scatter it."""
    parts = 4 if dtype.kind == "c" else 1
    return costs.flops(2 * parts * n**3) + 4 * costs.stream(n * n * dtype.itemsize)


def mixing_cost(terms: float, entries: int, dtype: DType) -> float:
    return costs.flops(2 * terms * entries * (4 if dtype.kind == "c" else 1))


def expected_degree(growth: float, goal: float) -> int:
    sizes = np.cumprod(growth / np.arange(1, series.MAX_TERMS))
    return series.remainder(iter(sizes), goal)[0]


def digits(steps: Host) -> Host:
    """Return about how many binary digits of each whole number of steps are set."""
    return np.asarray(np.where(steps >= 1, 1 + np.log2(np.maximum(steps, 1)) / 2, 0))


def step_growth(matrix: Host, growths: Host, positive: bool, goal: float) -> float:
    """Choose the growth of one step: longer ones need more terms, and fewer products."""
    if not positive:
        return SIGNED_STEP
    n, dtype = len(matrix), matrix.dtype
    product, term = product_cost(n, dtype), mixing_cost(1, n * n, dtype)

    def cost(step: float) -> float:
        terms = expected_degree(step, goal) * (product + len(growths) * term)
        return float(terms + digits(growths / step).sum() * product)

    return min(_POSITIVE_STEPS, key=cost)


@dataclass(frozen=True, eq=False)
class Propagator:
    """A ladder that starts from the identity, and pieces that interpolate its values."""

    ladder: Ladder
    terms: Host
    pieces: dict[Piece, Host] = field(default_factory=dict)  # the values at their nodes

    @classmethod
    def build(cls, matrix: Host, step: float, goal: float) -> Propagator:
        terms: list[Host] = []
        return cls(Ladder.build(matrix, step, goal, terms), np.stack(terms))

    def arrays(self) -> dict[str, Host]:
        values = {f"piece{i}": values for i, values in enumerate(self.pieces.values())}
        spans = np.array([piece[:2] for piece in self.pieces], float).reshape(-1, 2)
        return {**self.ladder.arrays(), "terms": self.terms, "pieces": spans, **values}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Host]) -> Propagator:
        values = [arrays[f"piece{i}"] for i in range(len(arrays["pieces"]))]
        spans = zip(arrays["pieces"].tolist(), values, strict=True)
        pieces = {Piece(start, width, len(v)): v for (start, width), v in spans}
        return cls(Ladder.from_arrays(arrays), arrays["terms"], pieces)

    def reaching(self, time: float) -> Propagator:
        ladder = self.ladder.reaching(time)
        return self if ladder is self.ladder else replace(self, ladder=ladder)

    def piece_of(self, times: Host) -> Host:
        """Return the position of each time's piece, or −1."""
        labels = np.full(len(times), -1)
        for i, piece in enumerate(self.pieces):
            labels[(piece.start <= times) & (times < piece.start + piece.width)] = i
        return labels

    @cached_property
    def reachable(self) -> Host:
        """Flag the entries that are not zero for t > 0, in the exponential of a Metzler matrix."""
        pattern = (self.ladder.rest != 0) | np.eye(len(self.ladder.rest), dtype=bool)
        for _ in range(len(pattern).bit_length()):
            paths = pattern.astype(np.float32)
            pattern = paths @ paths > 0
        return np.asarray(pattern)


class Evaluator:
    """A propagator on one back end."""

    def __init__(self, propagator: Propagator, backend: Backend) -> None:
        self.propagator, self.backend = propagator, backend
        self._flow = Flow(propagator.ladder, propagator.terms, backend)
        self._pieces = [
            (piece, backend.asarray(values.reshape(len(values), -1)))
            for piece, values in propagator.pieces.items()
        ]

    def __call__(self, times: Host, out: Array) -> None:
        backend, dtype = self.backend, self.backend.dtype(out)
        for label, rows in groups(self.propagator.piece_of(times)):
            run = as_run(rows)
            direct = run is not None and dtype == self._flow.dtype
            target = out[run, ...] if direct else None
            if label < 0:
                values = self._flow(times[rows], target)
            else:
                piece, latent = self._pieces[label]
                values = backend.mix(piece.weights(times[rows]), latent, out.shape[1:], target)
            if not direct:
                backend.put(out, rows, backend.asarray(values, dtype))

    def positive_bounds(
        self, times: Host, results: Array, rounding: float, entrywise: bool
    ) -> tuple[Host, Host]:
        """Bound the relative errors of the whole and of its entries, for a Metzler matrix.

        `rounding` is how far each entry of A may be from that of tM, relatively.
        """
        backend, ladder, n = self.backend, self.propagator.ladder, results.shape[-1]
        unit, steps = epsilon(self._flow.dtype), times / ladder.step
        moved, rest = rounding + (n + 2) * unit / 2, self._rest_norm
        sums = (1 + steps) * (ladder.degree + n) * unit / 2 + epsilon(backend.dtype(results))
        diagonal = steps * (abs(ladder.shift) + ladder.rest.diagonal().max()) * 2 * moved
        order = ladder.degree * np.ceil(steps)  # the highest power of B in the result
        truncation, sizes = ladder.truncation(times), host_norms(backend, results)
        whole = truncation + sums + diagonal + moved * np.minimum(order, steps * rest)
        if entrywise:
            xp, zero = backend.xp, backend.asarray(~self.propagator.reachable)
            entries = backend.real(results)
            entries = xp.where(zero, xp.full_like(entries, math.inf), entries)
            least = backend.to_host(xp.min(entries, axis=(1, 2)))
            rows = sizes / least
        else:
            least, rows = sizes * FLOOR / n, n**0.5 / FLOOR
        subnormal = float(np.finfo(backend.dtype(results)).smallest_subnormal) * n / least
        entries = truncation * rows + sums + diagonal + moved * order + subnormal
        return np.where(np.isfinite(sizes), whole + subnormal * least / sizes, np.inf), entries

    @cached_property
    def _rest_norm(self) -> float:
        rest = self.propagator.ladder.rest
        return float(rest.sum(axis=0).max() ** 0.5 * rest.sum(axis=1).max() ** 0.5)
