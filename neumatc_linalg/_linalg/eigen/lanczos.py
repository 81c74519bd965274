"""The dominant eigenpairs of a self-adjoint operator, with a proof that none was missed.

Thick-restart Lanczos finds pairs and locks them. One Krylov sequence sees only one copy of a
repeated value, so a second one, from a fresh random vector, then searches what is left.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._core.types import DType, Host
from neumatc_linalg._linalg.scaling import EPS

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
_MOST_STEPS = 200_000  # Whatever limit its caller sets, a search ends after this many steps.
NO_CONVERGENCE = "the wanted values did not converge"


class Dominant(NamedTuple):
    """The operator is at most `upper` on each vector, and `ceiling` on all the rest."""

    values: Host  # the most dominant first
    vectors: Host  # in columns
    upper: Host
    ceiling: float
    error: float  # the sum of the norms of the residuals
    reach: float  # about the norm of the operator, as far as the steps have shown it


class Stalled(np.linalg.LinAlgError):
    """The steps ran out. `args` are the Ritz values so far, and the residual of the first."""

    def __str__(self) -> str:
        return NO_CONVERGENCE


def outside(basis: Host, x: Host, passes: int = 2) -> Host:
    """Remove the span of orthonormal columns. It takes two passes if that part dwarfs the rest."""
    for _ in range(passes):
        x = x - basis @ (x.conj().T @ basis).conj().T
    return x


@dataclass
class Lanczos:
    """One search on an operator that is self-adjoint in the inner product xᴴMy."""

    apply: Callable[[Host], Host]  # takes M x, and returns the image of x
    n: int
    dtype: DType
    graded: bool = True  # the error of `apply` is relative to its result, not to the norm
    steps: int = _MOST_STEPS  # that are left
    by_modulus: bool = False  # dominant means largest in modulus, not furthest to the right
    metric: Any = None  # M, with a unit diagonal, unless it is the identity
    least: float = 1.0  # no eigenvalue of M is lower
    # Set for an inverse with tiny rows, as a penalty gives it. Vectors are then made as images,
    # so that their entries there are tiny too, and not rounding errors that the penalty magnifies.
    purify: bool = False

    def __post_init__(self) -> None:
        self.steps, self._rng = min(self.steps, _MOST_STEPS), np.random.default_rng(0)
        self._locked = self._duals = np.empty((0, self.n), self.dtype)
        self._values, self._upper = np.empty(0), np.empty(0)
        self._coupling = 0.0  # what the residuals of the locked pairs can add to the rest
        self._norm = self._error = 0.0

    def dominant(
        self, count: int, accuracy: float, guards: int = 0, guess: Host | None = None
    ) -> Dominant:
        """Return `count` pairs with this relative residual, and `guards` rough ones after them.

        A `guess` near their span saves steps.
        """
        total = count + guards
        while True:
            found = len(self._values)
            start = self._random_start() if found or guess is None else guess.astype(self.dtype)
            if found >= total:
                order = np.argsort(-self._rank(self._values), kind="stable")
                last, guard = self._rank(self._values[order[[count - 1, total - 1]]])
                level = guard + _GUARD_SHARE * (last - guard) + _TIE * float(self._scale(last))
                if found == self.n or self._rest_is_below(level, start):
                    pairs = self._values[order], self._locked[order].T
                    bounds = self._upper[order], level + self._coupling
                    return Dominant(*pairs, *bounds, self._error, self._norm)
            if self.purify and (found or guess is None):
                start = self._image(start, self._dual(start))[0]
            wanted = np.arange(found, total) < count if found < total else np.ones(1, bool)
            self._find(start, np.where(wanted, accuracy, _GUARD_ACCURACY))

    def ceiling(self, level: float) -> float:
        """Double a positive level until it is shown to lie above all values."""
        while not self._rest_is_below(level, self._random_start()):
            level *= 2
        return level

    def _rank(self, values: Host) -> Host:
        return np.abs(values) if self.by_modulus else values

    def _scale(self, values: Host) -> Host:
        least = (_NEGLIGIBLE if self.graded else _SMALL) * self._norm
        return np.asarray(np.maximum(np.abs(values), max(least, 1e-290)))

    def _dual(self, x: Host) -> Host:
        return x if self.metric is None else np.asarray(self.metric @ x)

    def _deflate(self, x: Host) -> None:
        if len(self._locked):
            x -= (self._duals @ x.conj()).conj() @ self._locked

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

    def _random_start(self) -> Host:
        x = self._rng.standard_normal(self.n).astype(self.dtype)
        self._deflate(x)
        self._deflate(x)
        return x

    def _image(self, x: Host, dual: Host) -> tuple[Host, Host]:
        """Take one step of the power method, unless that leaves nothing."""
        image = self.apply(dual)
        self._deflate(image)
        self._deflate(image)
        weighted, length = self._normalise(image)
        return (image, weighted) if length > _NEGLIGIBLE * self._norm else (x, dual)

    def _step(self, x: Host, dual: Host, previous: Host, beta: float) -> tuple[Host, float]:
        """Do the three-term recurrence; return the next direction and the diagonal entry."""
        self.steps -= 1
        w = self.apply(dual)
        if self.graded:  # rounding along a locked vector can dwarf the rest of the result
            self._deflate(w)
        if beta:
            w -= beta * previous
        alpha = float(np.vdot(dual, w).real)
        w -= alpha * x
        self._deflate(w)
        return w, alpha

    def _find(self, start: Host, accuracy: Host) -> None:
        """Lock up to one pair for each entry of `accuracy`, and at least one."""
        wanted, room = len(accuracy), self.n - len(self._locked)
        width = min(2 * wanted + _WIDTH, room)
        basis = np.empty((width + 1, self.n), self.dtype)
        duals = basis if self.metric is None else np.empty_like(basis)
        duals[0], basis[0] = self._normalise(start)[0], start
        t = np.zeros((width + 1, width + 1))
        size, beta, drift, owed, reach = 0, 0.0, EPS, 0, 0.0
        wait = 2 * wanted + 20 * (not self.graded)  # steps until the next test
        while True:
            w, alpha = self._step(basis[size], duals[size], basis[size - 1], beta)
            t[size, size], size = alpha, size + 1
            dual, length = self._normalise(w)
            reach = max(reach, abs(alpha) + beta + length)
            self._norm = max(self._norm, reach)
            drift *= 2 * reach / length if length else math.inf
            if drift > _DRIFT or self.graded or size >= width - 1:
                owed = max(owed, 1 + (drift > _DRIFT))  # the recurrence carries two vectors on
            if owed:
                owed, drift = owed - 1, EPS
                for _ in range(3):
                    w -= (duals[:size] @ w.conj()).conj() @ basis[:size]
                    dual, kept = self._normalise(w)
                    length *= kept
                    if kept > 0.5 and length > _RANGE * reach:
                        break
                    self._deflate(w)
            basis[size], duals[size] = w, dual
            t[size, size - 1] = beta = length
            closed = beta <= 8 * EPS * (reach if self.graded else self._norm) or size == room
            wait -= 1
            if not (closed or wait <= 0 or size == width or self.steps <= 0):
                continue
            values, y = np.linalg.eigh(t[:size, :size])
            order = np.argsort(-self._rank(values), kind="stable")
            values, y = values[order], y[:, order]
            errors = beta * np.abs(y[-1])
            if done := self._converged(values[:wanted], errors[:wanted], accuracy, closed):
                # A nearly singular solve is noisy, but a few more remove all else from its result.
                towering = self.graded and np.abs(values[done:]).max(initial=0) < _RANGE * reach
                vectors = y[:, :done].T @ basis[:size]
                if self.purify and not closed:  # the recurrence gives their images for free
                    vectors += np.outer(beta * y[-1, :done] / values[:done], basis[size])
                self._lock(values[:done], errors[:done], vectors, _POLISH * int(towering))
                return
            if self.steps <= 0:
                raise Stalled(np.r_[self._values, values[:wanted]], float(errors[0]))
            # Each pair that is still rough takes more than one further step.
            rough = int((errors[:wanted] > accuracy[:size] * self._scale(values[:wanted])).sum())
            wait = max(3, 3 * rough // 2) if self.graded else 10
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
        if self.graded and (near := int((scale >= _RANGE * scale[0]).sum())) < count:
            return near if closed or (errors[:near] <= EPS * scale[:near]).all() else 0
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
        duals = locked if self.metric is None else np.vstack([self._duals, vectors])
        for i, x in enumerate(vectors, old):
            self._deflate(x)
            dual = self._normalise(x)[0]
            for _ in range(polish):
                x, dual = self._image(x, dual)
            locked[i], duals[i] = x, dual
            self._locked, self._duals = locked[: i + 1], duals[: i + 1]

    def _rest_is_below(self, level: float, start: Host) -> bool:
        """Say whether the operator is shown to stay below `level` outside the locked vectors.

        While no Ritz value has passed the level, the start vector's squared component beyond it
        is at most 1/Σ pⱼ(level)², with pⱼ the Lanczos polynomials. That of a random vector is
        below _MISS²/n, times the least value of M, with probability under _MISS.
        """
        x, enough = start.copy(), self.n / _MISS**2 / self.least
        dual, previous, beta = self._normalise(x)[0], x, 0.0
        # For each side: its sign, the last two polynomials, and the sum of their squares.
        sides = [(sign, 0.0, 1.0, 1.0) for sign in ((1, -1) if self.by_modulus else (1,))]
        while sides:
            if self.steps <= 0:
                raise Stalled(self._values, 0.0)
            w, alpha = self._step(x, dual, previous, beta)
            dual, length = self._normalise(w)
            still = []
            for sign, older, old, total in sides:
                new = float((level - sign * alpha) * old - beta * older)
                if not new > 0:
                    return False
                if new < length * math.sqrt(enough - total):
                    new /= length
                    still.append((sign, old, new, min(total + new**2, enough)))
            sides, previous, x, beta = still, x, w, length
        return True
