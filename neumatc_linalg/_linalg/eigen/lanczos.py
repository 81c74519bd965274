"""The dominant eigenpairs of a self-adjoint operator, with a proof that none was missed.

Thick-restart Lanczos finds pairs and locks them. One Krylov sequence sees only one copy of a
repeated value, so a second one, from a fresh random vector, then searches what is left.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from neumatc_linalg._core.types import DType, Host

_EPS = float(np.finfo(np.float64).eps)
_MISS = 1e-7  # The search of the rest overlooks a given vector with this probability.
_RANGE = 1e-4  # A value below this share of the largest of its run is found by another run.
_DRIFT = 1e-11  # Once this much orthogonality is lost, the basis is orthogonalised in full.
_GUARD_ACCURACY = 1e-4  # Extra pairs only mark a gap, so this relative residual will do.
_GUARD_SHARE = 0.2  # This share of the extra pairs' range is given up, as a gap for the proof.
_TIE = 1e-11  # Values that differ by this share of their scale are one repeated value.
_SMALL = 1e-4  # Unless graded, values below this share of the norm converge only to rounding.
_POLISH = 2  # A value that towers over the rest gets this many steps of inverse iteration.
_WIDTH = 40  # The basis has this many vectors, besides two for each pair.
_NEGLIGIBLE = 1e-40  # This share of the largest value is well below a squared rounding error.
_MOST_STEPS = 200_000  # Without a limit from its caller, a search ends after this many steps.
NO_CONVERGENCE = "the wanted values did not converge"


class Metric(Protocol):
    """The inner product xᴴMy, for an M with a unit diagonal."""

    least: float  # no eigenvalue of M is lower

    def times(self, x: Host) -> Host:
        """Return M x."""


@dataclass(frozen=True)
class SelfAdjoint:
    """`apply` takes x and M x. If `graded`, its error is relative to the result, not the norm."""

    apply: Callable[[Host, Host], Host]
    n: int
    dtype: DType
    graded: bool
    by_modulus: bool = False  # dominant means largest in modulus, not furthest to the right
    metric: Metric | None = None
    # Set for an inverse with tiny rows, as a penalty gives it. Vectors are then made as images,
    # so that their entries there are tiny too, and not rounding errors that the penalty magnifies.
    purify: bool = False


class Dominant(NamedTuple):
    """The operator is at most `upper` on each vector, and `ceiling` on all the rest."""

    values: Host  # the most dominant first
    vectors: Host  # in columns
    upper: Host
    ceiling: float
    error: float  # the sum of the norms of the residuals
    reach: float  # about the norm of the operator, as far as the steps have shown it


class Stalled(Exception):
    """The steps ran out. `values` are the Ritz values so far, the most dominant first."""

    def __init__(self, values: Host, error: float) -> None:
        super().__init__()
        self.values, self.error = values, error


def dominant(
    operator: SelfAdjoint, count: int, guards: int, accuracy: float, steps: int | None = None,
    guess: Host | None = None,
) -> Dominant:  # fmt: skip
    """Return `count` pairs with this relative residual, and `guards` rough ones after them.

    A `guess` near their span saves steps. A limit on the `steps` ends the search with `Stalled`.
    """
    try:
        return _Search(operator, min(steps or _MOST_STEPS, _MOST_STEPS)).run(
            count, guards, accuracy, guess
        )
    except Stalled:
        if steps is not None:
            raise
        raise np.linalg.LinAlgError(NO_CONVERGENCE) from None


def ceiling(operator: SelfAdjoint, level: float) -> float:
    """Double a positive level until it is shown to lie above all values."""
    search = _Search(operator, _MOST_STEPS)
    while not search.rest_is_below(level, search.random_start()):
        level *= 2
    return level


def _overlaps(rows: Host, x: Host) -> Host:
    return np.asarray((rows @ x.conj()).conj() if x.dtype.kind == "c" else rows @ x)


class _Search:
    def __init__(self, operator: SelfAdjoint, steps: int) -> None:
        self._op, self._steps = operator, steps
        self._rng = np.random.default_rng(0)
        self._locked = self._duals = np.empty((0, operator.n), operator.dtype)
        self._values, self._upper = np.empty(0), np.empty(0)
        self._coupling = 0.0  # what the residuals of the locked pairs can add to the rest
        self._norm = self._error = 0.0

    def run(self, count: int, guards: int, accuracy: float, guess: Host | None) -> Dominant:
        total = count + guards
        while True:
            start, found = self.random_start(), len(self._values)
            if found >= total:
                order = np.argsort(-self._rank(self._values), kind="stable")
                last, guard = self._rank(self._values[order[[count - 1, total - 1]]])
                level = guard + _GUARD_SHARE * (last - guard) + _TIE * float(self._scale(last))
                if found == self._op.n or self.rest_is_below(level, start):
                    pairs = self._values[order], self._locked[order].T
                    bounds = self._upper[order], level + self._coupling
                    return Dominant(*pairs, *bounds, self._error, self._norm)
            if guess is not None and not found:
                start = guess.astype(self._op.dtype)
            elif self._op.purify:
                start = self._image(start, self._dual(start))[0]
            wanted = np.arange(found, total) < count if found < total else np.ones(1, bool)
            self._find(start, np.where(wanted, accuracy, _GUARD_ACCURACY))

    def _rank(self, values: Host) -> Host:
        return np.abs(values) if self._op.by_modulus else values

    def _scale(self, values: Host) -> Host:
        least = (_NEGLIGIBLE if self._op.graded else _SMALL) * self._norm
        return np.asarray(np.maximum(np.abs(values), max(least, 1e-290)))

    def _dual(self, x: Host) -> Host:
        return x if self._op.metric is None else self._op.metric.times(x)

    def _deflate(self, x: Host) -> None:
        if len(self._locked):
            x -= _overlaps(self._duals, x) @ self._locked

    def _normalise(self, x: Host) -> tuple[Host, float]:
        """Scale x in place; return M x and the former length."""
        dual = self._dual(x)
        length = math.sqrt(max(float(np.vdot(x, dual).real), 0.0))
        if not math.isfinite(length):
            raise np.linalg.LinAlgError("Eigenvalues did not converge")
        if length:
            x *= 1 / length
            if dual is not x:
                dual *= 1 / length
        return dual, length

    def random_start(self) -> Host:
        x = self._rng.standard_normal(self._op.n).astype(self._op.dtype)
        self._deflate(x)
        self._deflate(x)
        return x

    def _image(self, x: Host, dual: Host) -> tuple[Host, Host]:
        """Take one step of the power method, unless that leaves nothing."""
        image = self._op.apply(x, dual)
        self._deflate(image)
        self._deflate(image)
        weighted, length = self._normalise(image)
        return (image, weighted) if length > _NEGLIGIBLE * self._norm else (x, dual)

    def _step(self, x: Host, dual: Host, previous: Host, beta: float) -> tuple[Host, float]:
        """Do the three-term recurrence; return the next direction and the diagonal entry."""
        self._steps -= 1
        w = self._op.apply(x, dual)
        if self._op.graded:  # rounding along a locked vector can dwarf the rest of the result
            self._deflate(w)
        if beta:
            w -= beta * previous
        alpha = float(np.vdot(dual, w).real)
        w -= alpha * x
        self._deflate(w)
        return w, alpha

    def _find(self, start: Host, accuracy: Host) -> None:
        """Lock up to one pair for each entry of `accuracy`, and at least one."""
        op, wanted = self._op, len(accuracy)
        room = op.n - len(self._locked)
        width = min(2 * wanted + _WIDTH, room)
        basis = np.empty((width + 1, op.n), op.dtype)
        duals = basis if op.metric is None else np.empty_like(basis)
        duals[0], basis[0] = self._normalise(start)[0], start
        t = np.zeros((width + 1, width + 1))
        size, beta, drift, owed, reach = 0, 0.0, _EPS, 0, 0.0
        wait = 2 * wanted + 20 * (not op.graded)  # steps until the next test
        while True:
            w, alpha = self._step(basis[size], duals[size], basis[size - 1], beta)
            t[size, size], size = alpha, size + 1
            dual, length = self._normalise(w)
            reach = max(reach, abs(alpha) + beta + length)
            self._norm = max(self._norm, reach)
            drift *= 2 * reach / length if length else math.inf
            if drift > _DRIFT or op.graded or size >= width - 1:
                owed = max(owed, 1 + (drift > _DRIFT))  # the recurrence carries two vectors on
            if owed:
                owed, drift = owed - 1, _EPS
                for _ in range(3):
                    w -= _overlaps(duals[:size], w) @ basis[:size]
                    dual, kept = self._normalise(w)
                    length *= kept
                    if kept > 0.5 and length > _RANGE * reach:
                        break
                    self._deflate(w)
            basis[size], duals[size] = w, dual
            t[size, size - 1] = beta = length
            closed = beta <= 8 * _EPS * (reach if op.graded else self._norm) or size == room
            wait -= 1
            if not (closed or wait <= 0 or size == width or self._steps <= 0):
                continue
            values, y = np.linalg.eigh(t[:size, :size])
            order = np.argsort(-self._rank(values), kind="stable")
            values, y = values[order], y[:, order]
            errors = beta * np.abs(y[-1])
            if done := self._converged(values[:wanted], errors[:wanted], accuracy, closed):
                # A nearly singular solve is noisy, but a few more remove all else from its result.
                towering = op.graded and np.abs(values[done:]).max(initial=0) < _RANGE * reach
                vectors = y[:, :done].T @ basis[:size]
                if op.purify and not closed:  # the recurrence gives their images for free
                    vectors += np.outer(beta * y[-1, :done] / values[:done], basis[size])
                self._lock(values[:done], errors[:done], vectors, _POLISH * int(towering))
                return
            if self._steps <= 0:
                raise Stalled(np.r_[self._values, values[:wanted]], float(errors[0]))
            # Each pair that is still rough takes more than one further step.
            rough = int((errors[:wanted] > accuracy[:size] * self._scale(values[:wanted])).sum())
            wait = max(3, 3 * rough // 2) if op.graded else 10
            if size == width:
                keep = min(wanted + _WIDTH // 4, width - 1)
                for rows in (basis,) if duals is basis else (basis, duals):
                    rows[:keep], rows[keep] = y[:, :keep].T @ rows[:size], rows[size]
                t[:] = 0
                t[range(keep), range(keep)], t[keep, :keep] = values[:keep], beta * y[-1, :keep]
                size, beta, owed = keep, 0.0, 2

    def _converged(self, values: Host, errors: Host, accuracy: Host, closed: bool) -> int:
        """Return how many of the leading pairs to lock now."""
        scale, count = self._scale(values), len(values)
        if self._op.graded and (near := int((scale >= _RANGE * scale[0]).sum())) < count:
            return near if closed or (errors[:near] <= _EPS * scale[:near]).all() else 0
        if closed:
            return count
        return count if count == len(accuracy) and (errors <= accuracy * scale).all() else 0

    def _lock(self, values: Host, errors: Host, vectors: Host, polish: int) -> None:
        # The residual r couples a vector to the rest, which costs it `share` and them r²/share.
        share = np.maximum(errors, _TIE * self._scale(values))
        self._upper = np.r_[self._upper, values + share + self._coupling]
        self._coupling += float((errors * (errors / share)).sum())
        self._error += float(errors.sum())
        self._values = np.r_[self._values, values]
        old = len(self._locked)
        locked = np.vstack([self._locked, vectors])
        duals = locked if self._op.metric is None else np.vstack([self._duals, vectors])
        for i, x in enumerate(vectors, old):
            self._deflate(x)
            dual = self._normalise(x)[0]
            for _ in range(polish):
                x, dual = self._image(x, dual)
            locked[i], duals[i] = x, dual
            self._locked, self._duals = locked[: i + 1], duals[: i + 1]

    def rest_is_below(self, level: float, start: Host) -> bool:
        """Say whether the operator is shown to stay below `level` outside the locked vectors.

        While no Ritz value has passed the level, the start vector's squared component beyond it
        is at most 1/Σ pⱼ(level)², with pⱼ the Lanczos polynomials. That of a random vector is
        below _MISS²/n, times the least value of M, with probability under _MISS.
        """
        x, metric = start.copy(), self._op.metric
        enough = self._op.n / _MISS**2 / (1.0 if metric is None else metric.least)
        dual, previous, beta = self._normalise(x)[0], x, 0.0
        # For each side: its sign, the last two polynomials, and the sum of their squares.
        sides = [(sign, 0.0, 1.0, 1.0) for sign in ((1, -1) if self._op.by_modulus else (1,))]
        while sides:
            if self._steps <= 0:
                raise Stalled(self._values, 0.0)
            w, alpha = self._step(x, dual, previous, beta)
            dual, length = self._normalise(w)
            still = []
            for sign, older, old, total in sides:
                new = float((level - sign * alpha) * old - beta * older)
                if not new > 0:
                    return False
                if new < length * math.sqrt(enough - total):
                    still.append(
                        (sign, old, new / length, min(total + (new / length) ** 2, enough))
                    )
            sides, previous, x, beta = still, x, w, length
        return True
