"""Training by projection: the structure residual at collocation points says where to solve next."""

from __future__ import annotations

import math

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Host, Rows, epsilon
from neumatc_linalg._linalg import sampling
from neumatc_linalg._methods.galerkin.moments import HIGHEST_ORDER, moments, neighbours
from neumatc_linalg._methods.galerkin.subspace import Subspace
from neumatc_linalg._methods.surrogate.pieces import Fit, Piece, Sample
from neumatc_linalg._methods.surrogate.projection import reduced_cost
from neumatc_linalg._methods.surrogate.training import MIN_ROWS, TOO_DEAR, TOO_LARGE, Job, Outcome
from neumatc_linalg._operations.targets import LinearSystem
from neumatc_linalg._sources.terms import row_sizes

_DENSE_TERMS, _SPARSE_TERMS = 8, 40  # a callable that needs more is not treated as affine
TYPICAL_SIZE, _LARGEST_SIZE = 30, 400  # of the subspace
REDUCED_SHARE = 0.2  # of an exact solve that a reduced solve may cost
_FEWEST_WATCHED, _MOST_WATCHED = 12, 96
_MAX_DEPTH = 5  # a family that needs smaller pieces than this is left to the other bases


class Projector:
    def __init__(self, job: Job, piece: Piece, rows: Rows, system: LinearSystem) -> None:
        self._job, self._piece, self._rows, self._system = job, piece, rows, system
        self._sweep, self._op = job.sweep, job.sweep.op
        self._target, self._scale = job.target, job.scale(piece, rows)
        op, terms = self._op, job.sweep.reader.terms
        if not isinstance(piece.workspace, Subspace):
            height = op.n if system.doubled is None else 2 * op.n
            shape = (height, self._target.size // height)
            declared = None if terms is None else terms.operators
            piece.workspace = Subspace(
                shape, system, self._target.dtype, declared, self._row_weights()
            )
            if piece.fit is not None and not piece.samples:  # loaded, or its samples were evicted
                latent = piece.fit.backend.to_host(piece.fit.latents[0])
                piece.workspace.extend(latent.reshape(-1, *shape))
        self._space = piece.workspace
        self._insisted = self._sweep.options.method != "auto"
        self.why: str | None = None  # some points need the exact solver, whatever is learned
        self._expanded: Sample | None = None

    def _row_weights(self) -> Host | None:
        """Equilibrate where some rows, such as penalties, would drown the others in rounding."""
        recent, rows = self._job.recent(self._piece), self._rows
        middle = rows[len(rows) // 2 :][:1]
        block = recent.block if recent else next(self._sweep.reading.look(middle), None)
        if block is None:
            return None
        sizes = np.asarray(row_sizes(block.matrices)[1][0], np.float64)
        uneven = sizes.max() * epsilon(self._target.dtype) ** 0.5 > sizes.min() > 0
        return 1 / sizes if uneven and np.isfinite(sizes.max()) else None

    def run(self) -> Outcome | None:
        """Train the piece, or return None if the family is not close enough to affine."""
        job, piece, space = self._job, self._piece, self._space
        watched = self._rows[:0]
        recent = job.recent(piece)
        if (
            recent is not None
            and not space.declared
            and not space.discover(recent.block.matrices, self._most_terms)
        ):
            return None
        misses = 0
        while True:
            if not self._sweep.may_continue(self._round_cost(1)):
                return Outcome(self._rows, why=TOO_DEAR)
            fresh = self._fresh_points(watched)
            if not self._discover(fresh):
                return None
            watched = np.union1d(watched, fresh)
            self._absorb()
            if piece.samples and job.exact_misses(piece):
                misses, self.why = misses + 1, self._target.unreachable
                if 2 * misses >= len(piece.samples):  # or it is so only in a corner
                    return job.fail(piece, self._scale, self._rows, self._target.unreachable)
            if space.size and space.terms:
                self._enrich()
                watched = self._serve(watched)
                if not len(watched):
                    return self._finish()
                if self._full():
                    return self._overflow()
            elif not len(watched):
                return Outcome(self._rows)
            picks = self._worst(watched)
            if not len(picks):  # only points that were sampled already still fail
                return self._finish() if space.size and space.terms else Outcome(self._rows)
            if (why := job.affords(piece, len(picks))) is not None:
                return Outcome(self._rows, why=why)
            if not job.make_room(3 * len(picks) * job.target.nbytes + space.nbytes // 2, piece):
                return Outcome(self._rows, why=TOO_LARGE)
            self._sweep.spend(self._round_cost(len(picks)))
            self._rows = np.setdiff1d(self._rows, watched[picks], assume_unique=True)
            piece.exact += len(picks)
            piece.samples += job.take(watched[picks])
            watched = sampling.without(watched, picks)

    @property
    def _most_terms(self) -> int:
        return _SPARSE_TERMS if self._op.layout.sparse or self._insisted else _DENSE_TERMS

    @property
    def _point_cost(self) -> float:
        size, terms = max(self._space.size, 8), len(self._space.terms)
        recovery = 0 if self._space.declared else 4 * self._op.layout.product_cost(1)
        return (
            self._job.plan.serving_cost(size) + reduced_cost(terms, size, self._op.dtype) + recovery
        )

    @property
    def _batch(self) -> int:
        """Return the samples per round: several where looking costs about as much as solving."""
        if self._order > 1:
            return 1  # only the last of a batch keeps its factorisation
        looking = (500 + _FEWEST_WATCHED * self._point_cost) / self._target.sample_cost
        return int(np.clip(4 * looking, 1, max(2, self._space.size // 3)))

    def _vector_cost(self) -> float:
        space = self._space
        each = 20 + self._op.layout.product_cost(space.shape[1] ** 0.5)
        each += costs.flops(space.latent.nbytes / 2)  # the image's overlaps with the span
        return 2 * len(space.terms) * each + costs.stream(
            3 * space.latent.nbytes + 10 * self._job.target.nbytes
        )

    def _round_cost(self, samples: int) -> float:
        return 600 + samples * self._vector_cost()

    def _fresh_points(self, watched: Rows) -> Rows:
        affordable = 0.2 * self._batch * self._target.sample_cost / self._point_cost
        count = int(np.clip(affordable, max(_FEWEST_WATCHED, 3 * self._batch), _MOST_WATCHED))
        others = np.setdiff1d(self._rows, watched, assume_unique=True)
        if len(watched) >= count:
            return others[:0]
        return others[
            sampling.spread(self._job.t[others], max(3, count - len(watched)), self._sweep.rng)
        ]

    def _discover(self, rows: Rows) -> bool:
        if self._space.declared:
            return True
        space, product, known = self._space, self._op.layout.product_cost, len(self._space.terms)
        affine = all(
            space.discover(b.matrices, self._most_terms) for b in self._sweep.reading.look(rows)
        )
        adopting = (
            300
            + product(space.size)
            + costs.thin_product(
                2 * self._op.n * len(space.terms), 4 * len(space.terms), self._op.dtype
            )
        )
        self._sweep.spend(len(rows) * (60 + 4 * product(1)) + (len(space.terms) - known) * adopting)
        return affine

    def _absorb(self) -> None:
        space, backend = self._space, self._job.surrogate.backend
        fresh = self._piece.samples[space.absorbed :]
        if fresh:
            space.extend(np.stack([backend.to_host(sample.fields[0]) for sample in fresh]))
        space.absorbed = len(self._piece.samples)

    def _fit(self, final: bool = False) -> Fit:
        space, backend = self._space, self._job.surrogate.backend
        latent = space.latent.astype(self._target.dtype, copy=final)
        rhs = self._system.rhs(np.zeros(1, np.intp)) if self._system.constant else None
        basis = space.basis(rhs, latent)
        return Fit(backend, basis, self._scale, (backend.asarray(latent),), (space.shape,))

    def _serve(self, rows: Rows) -> Rows:
        failed = self._job.check(self._fit(), rows).failed
        self._sweep.spend(len(failed) * self._point_cost)
        self._rows = np.setdiff1d(self._rows, np.setdiff1d(rows, failed), assume_unique=True)
        if len(rows) and np.nanmedian(np.r_[self._job.checker.measured[rows], 1]) < 1e-2:
            self._job.forecast(len(self._rows) * (self._op.exact_cost - self._point_cost))
        return failed

    @property
    def _order(self) -> int:
        """Return how many Taylor coefficients are worth taking from each factorisation."""
        op, terms = self._op, len(self._space.terms)
        # They need more directions than samples do, and every later point pays for those.
        size = max(TYPICAL_SIZE, 2 * self._space.size)
        if (
            len(self._rows) * reduced_cost(terms, size, op.dtype)
            > size * self._target.sample_cost / 3
        ):
            return 0
        return int(min(HIGHEST_ORDER, self._target.sample_cost / 2 / self._moment_cost))

    @property
    def _moment_cost(self) -> float:
        products = len(self._space.terms) * self._op.layout.product_cost(self._space.shape[1])
        recent = self._job.recent(self._piece)
        if recent is None or recent.lu is None:
            return math.inf
        substitution = 1.5 * costs.sparse_product(
            recent.lu.fill, self._space.shape[1], self._op.dtype
        )
        return substitution + products + self._vector_cost() / 2

    def _enrich(self) -> None:
        """Add the derivatives at the latest sample, while its factorisation is at hand."""
        sweep, space, order = self._sweep, self._space, self._order
        recent = self._job.recent(self._piece)
        if not order or recent is None or recent.sample is self._expanded or self._full():
            return
        self._expanded = recent.sample
        offsets = self._scale(self._job.t) - self._scale(self._job.t[recent.block.rows])
        rows, cost = neighbours(offsets), order * self._moment_cost
        if len(rows) < _FEWEST_WATCHED or not self._sweep.may_continue(cost):
            return
        self._sweep.spend(cost)
        if not self._discover(rows):
            return
        blocks = list(sweep.reading.look(rows))
        if sum(len(block.rows) for block in blocks) < len(rows):  # A failed at some of them
            return
        if space.declared:
            coefficients = np.concatenate([np.asarray(b.matrices.coefficients) for b in blocks])
        else:
            coefficients = np.concatenate([space.coefficients(b.matrices) for b in blocks])
        rhs = None if self._system.constant else self._system.rhs(rows)
        x = self._job.surrogate.backend.to_host(recent.sample.fields[0])

        def solve(b: Host) -> Host:
            sides = zip(np.split(b, len(b) // self._op.n), (False, True), strict=False)
            solved = [recent.lu.solve(part, transposed) for part, transposed in sides]
            return np.concatenate(solved)

        terms = [space.operator(term) for term in space.terms]
        space.extend(moments(solve, terms, x, offsets[rows], coefficients, rhs, order))

    def _worst(self, watched: Rows) -> Rows:
        """Pick large residuals that lie apart, and never a point that is a sample already."""
        x, known = self._scale(self._job.t[watched]), self._scale(self._piece.coordinates())
        residuals = np.nan_to_num(self._job.checker.measured[watched], nan=1.0, posinf=1.0)
        score: Host = np.log(np.clip(residuals, 1e-300, 1.0))
        if len(known):
            score += 0.5 * np.log(np.abs(x[:, None] - known).max(axis=2).min(axis=1))
        else:
            score -= np.abs(x).max(axis=1)
        picks, apart = [], np.zeros(len(x))
        for _ in range(self._batch):
            pick = int(np.argmax(score + apart))
            if score[pick] + apart[pick] == -np.inf:
                break
            picks.append(pick)
            apart = np.minimum(apart, 4 * np.log(np.abs(x - x[pick]).max(axis=1) / 2))
        return np.array(picks, np.intp)

    def _full(self) -> bool:
        size, op = self._space.size, self._op
        dear = reduced_cost(len(self._space.terms), size, op.dtype) > REDUCED_SHARE * op.exact_cost
        return size >= _LARGEST_SIZE or (dear and size >= TYPICAL_SIZE * (1 + self._insisted))

    def _overflow(self) -> Outcome | None:
        if self._piece.depth >= _MAX_DEPTH * len(self._piece.lo):
            return None
        if 0 < len(self._rows) < MIN_ROWS:
            return Outcome(self._rows)
        return self._job.halves(self._piece, self._scale, self._rows)

    def _finish(self) -> Outcome | None:
        if not len(self._rows) and self._full():
            return self._overflow()
        self._job.surrogate.install(self._piece, self._fit(final=True))
        self._piece.due = self._piece.exact + 1
        return Outcome(self._rows)
