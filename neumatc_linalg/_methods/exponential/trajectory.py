"""The kept segments of a march, which give e^(tM) b or `left` times it at any t within them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from neumatc_linalg._arrays import HOST, as_run
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._methods.exponential.march import (
    March,
    Segment,
    StepState,
    column_norms,
    compressed,
)

_FOLDED_LOG = 100.0  # of a factor that is far from overflow and underflow


def groups(labels: Host) -> Iterator[tuple[int, Rows]]:
    """Yield each label with its positions, ascending."""
    order = np.argsort(labels, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if len(rows):
            yield int(labels[rows[0]]), rows


def segments(
    march: March, state: StepState, wanted: Host, left: Any, tol: float
) -> Iterator[tuple[StepState, Segment]]:
    """March through the wanted steps, which ascend, and yield each with the state after it.

    Without `left`, segments are compressed for `tol`, unless that is zero.
    """
    terms = np.empty((march.degree + 1, *state.x.shape), march.dtype)
    for step in wanted:
        while state.steps < step:
            state = march.advance(state, terms)[0]
        state, segment = march.advance(state, terms)
        if left is not None:
            yield state, replace(segment, vectors=np.stack([left @ term for term in terms]))
        elif not tol:
            yield state, replace(segment, vectors=terms.copy())
        else:
            yield state, compressed(segment, tol, march.positive)


@dataclass(frozen=True, eq=False)
class Trajectory:
    step: float
    projected: bool  # the vectors have been multiplied by `left`
    positive: bool  # no entry of the solution is negative
    segments: dict[int, Segment]  # by their number of steps from t = 0
    state: StepState  # from which the march can go on

    def arrays(self) -> dict[str, Host]:
        state, kept = self.state, self.segments.values()
        compressed = [one.compressed for one in kept]
        form = [self.step, all(compressed), self.projected, self.positive, state.steps]
        return {
            "form": np.array(form, float),
            "state": np.stack([state.x, state.shadow]),
            "scales": state.scales,
            "steps": np.array(list(self.segments), np.int64),
            "compressed": np.array(compressed, np.int64),
            "rates": np.array([one.rate for one in kept]),
            "columns": np.array([(one.scales, one.error, one.ends, one.dropped) for one in kept]),
            **{f"vectors{i}": one.vectors for i, one in enumerate(kept)},
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Host]) -> Trajectory:
        step, compressed, projected, positive, steps = arrays["form"].tolist()
        numbers = arrays["steps"].tolist()
        flags = arrays.get("compressed", np.full(len(numbers), compressed))  # older caches lack it
        kept = {}
        for i, number in enumerate(numbers):
            scales, error, ends, dropped = arrays["columns"][i]
            vectors, rate = arrays[f"vectors{i}"], arrays["rates"][i]
            kept[number] = Segment(vectors, rate, scales, error, ends, dropped, bool(flags[i]))
        state = StepState(int(steps), arrays["state"][0], arrays["state"][1], arrays["scales"])
        return cls(step, bool(projected), bool(positive), kept, state)

    def covers(self, times: Host) -> Host:
        return np.isin(np.floor(times / self.step), list(self.segments))

    def __call__(self, times: Host, out: Host) -> Host:
        """Write the values at covered times, and return the relative error of each."""
        fraction, whole = np.modf(times / self.step)
        errors = np.empty(len(times))
        for index, rows in groups(whole):
            run = as_run(rows)
            direct = run is not None and out.dtype == self.segments[index].vectors.dtype
            values, errors[rows] = self._within(
                self.segments[index], fraction[rows], out[run] if direct else None
            )
            if not direct:
                out[rows] = values
        return errors

    def _within(self, segment: Segment, f: Host, out: Host | None) -> tuple[Host, Host]:
        vectors, count = segment.vectors, len(segment.vectors)
        weights = (
            chebvander(2 * f - 1, count - 1) if segment.compressed else np.vander(f, count, True)
        )
        logs = segment.scales + (segment.rate * f)[:, None]
        factors = np.exp(logs)
        # One column's factor goes into the weights, unless that could underflow their products.
        folded = logs.shape[1] == 1 and abs(logs.real).max() < _FOLDED_LOG
        weights = weights * factors if folded else weights
        x = HOST.mix(weights, vectors.reshape(count, -1), vectors.shape[1:], out)
        errors = np.broadcast_to(segment.error, logs.shape)
        if not self.projected:
            norms = column_norms(x) / (abs(factors) if folded else 1)
            absolute = errors * segment.ends ** f[:, None] + segment.dropped
            errors = np.where(norms == 0, 0, absolute / norms)  # only b = 0 gives 0
            if self.positive and segment.compressed:
                np.maximum(x, 0, out=x)
        if not folded:
            x *= factors[:, None, :]
        return x, errors.max(axis=1, initial=0)
