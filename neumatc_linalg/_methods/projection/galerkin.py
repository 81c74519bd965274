"""Galerkin projection: each point solves its system within a subspace, as a small dense one."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from neumatc_linalg._arrays import HOST, is_sparse, threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import State
from neumatc_linalg._core.types import Host, Rows, dtype_name
from neumatc_linalg._linalg import sampling
from neumatc_linalg._linalg.scaling import double, or_one, row_maxima
from neumatc_linalg._methods.projection.galerkin_models import LiftedModel, ReducedModel
from neumatc_linalg._methods.projection.galerkin_system import Problem, ReducedSystems
from neumatc_linalg._methods.projection.galerkin_terms import Expansion
from neumatc_linalg._methods.projection.galerkin_training import (
    REDUCED_SHARE,
    TOO_DEAR,
    TYPICAL_RANK,
    Training,
)
from neumatc_linalg._methods.projection.subspace import Region
from neumatc_linalg._options import Options
from neumatc_linalg._sources.structure import NearSum
from neumatc_linalg._sweep.method import Method, Offer, Outlook, Refusal
from neumatc_linalg._sweep.recognition import may_be_near_sum, structure_of
from neumatc_linalg._sweep.sweep import Sweep

_FEW = 4  # This many outputs each get a column of the second system, and more share so many.
_MOST_READ = 32  # With more columns than this on both sides, entries are not worth estimating.
# With more columns than the first figure, the subspace holds whole solutions. A sparse system may
# have up to the second, if it has so many rows for each.
_MOST_COLUMNS, _ROWS_PER_COLUMN = (12, 48), 150
_MIXED = 8  # The weights of whole solutions are fitted to this many random sums of their columns.
_GUESSED_TERMS = 8  # A near sum is priced with this many terms before it is found.
_USUAL_SOLVES = 10  # Training takes about this many exact solves.
_PER_PARAMETER = 2.0  # Each further parameter multiplies the cost of training by this.
_MISSED_AT_LABELS = 0.7  # Integer points often only number unrelated cases, this share of them.
_PASSES = 4  # A call learns from the points that have failed at most this many times.
_STRAGGLERS = 1.5  # Failed points are left to the exact solver up to the cost of so many sketches.
_AIM = 0.5  # Trial points pass at this share of the limit, and at that of it in each further pass.
_STAKE = 0.5  # Training ends once it has cost this share of the next offer.
_VALIDATED = 512  # `fit` checks this many points against A(p).


def _problem(op: Any) -> Problem:
    """Choose the systems to solve. The random sums never change, since stored bases follow them."""
    rng = np.random.default_rng(0)
    if "inverse" in op.needs:
        mixer = rng.standard_normal((op.n, _MIXED))
        return Problem(("inv", op.n), op.n, mixer.reshape(1, -1, 1), mixer)
    rhs, name, columns = op.rhs, op.rhs.fingerprint(), op.rhs.columns
    b = None if rhs.fixed is None else double(rhs.backend.to_host(rhs.fixed))[None]
    if not op.estimates:
        if columns <= np.clip(op.n * op.layout.sparse // _ROWS_PER_COLUMN, *_MOST_COLUMNS):
            return Problem((name, columns), columns, b)
        mixer = rng.standard_normal((columns, _MIXED))
        if b is not None:  # The tolerance is relative to each column.
            mixer /= or_one(row_maxima(b[0].T))[:, None]
            b = (b @ mixer).reshape(1, -1, 1)
        return Problem((name, columns), columns, b, mixer)
    reader, sums, turned = None if op.left is None else double(op.left.host), _FEW, b""
    if b is not None and reader is not None and columns > max(op.left.rows, _FEW):
        # With many columns in B and few rows in L, the two change roles.
        reader, b = b[0].T, (reader.toarray() if is_sparse(reader) else reader).T[None]
        columns, sums, turned = op.left.rows, max(op.left.rows, 2), b.tobytes()
    sizes = np.ones(op.n) if reader is None else or_one(row_maxima(reader))
    rows = len(sizes)
    mixer = rng.standard_normal((rows, sums)) / sums**0.5 if rows > sums else np.eye(rows)
    mixer /= sizes[:, None]  # so that no row hides another in a sum
    second = np.asarray(mixer if reader is None else reader.T @ mixer)[None]
    digest = hashlib.sha256(second.tobytes() + turned).hexdigest()[:16]
    transposed = columns != rhs.columns, columns == rhs.columns
    return Problem(
        (name, digest, columns),
        columns,
        b,
        estimates=True,
        transposed=transposed,
        reader=reader,
        sizes=sizes,
        second=second,
    )


class Subspaces(State):
    """The regions, and the terms that were projected onto their subspaces."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.regions: list[Region[ReducedSystems]] = []
        self.expansion: Expansion | None = None

    @property
    def rank(self) -> int:
        return max([max(region.space.ranks) for region in self.regions], default=0)

    @property
    def label(self) -> str | None:  # type: ignore[override]
        pieces = f"{len(self.regions)} piece{'s' * (len(self.regions) > 1)}"
        return f"{self.name} ({pieces}, d ≤ {self.rank})" if self.regions else None

    @property
    def nbytes(self) -> int:
        terms = 0 if self.expansion is None else self.expansion.nbytes
        return terms + sum(region.space.nbytes + region.landmarks.nbytes for region in self.regions)

    def to_arrays(self) -> dict[str, Host]:
        """Only the bases are stored, and the family's own terms are projected onto them again."""
        if self.expansion is None or not self.regions:
            return {}
        found = self.expansion.found
        arrays = found.arrays() if isinstance(found, NearSum) else {}
        arrays["regions"] = np.array([len(self.regions)])
        for i, region in enumerate(self.regions):
            systems = region.space.systems
            arrays |= {f"landmarks.{i}": region.landmarks, f"samples.{i}": region.space.samples}
            arrays[f"scales.{i}"] = np.array([system.scales for system in systems])
            arrays |= {f"vectors.{i}.{j}": system.space.rows for j, system in enumerate(systems)}
        return arrays

    def load(self, arrays: dict[str, Host], expansion: Expansion, problem: Problem) -> None:
        regions = []
        for i in range(int(arrays["regions"][0]) if arrays else 0):
            scales, samples = arrays[f"scales.{i}"], arrays[f"samples.{i}"]
            if samples.shape[1] != expansion.count:  # they only guide, so any will do
                samples = np.ones((1, expansion.count))
            if len(scales) < len(problem.transposed) and not expansion.symmetric:
                continue
            dtype = arrays[f"vectors.{i}.0"].dtype
            reduced = ReducedSystems(expansion, problem, scales, samples, dtype)
            for j, system in enumerate(reduced.systems):
                system.space.append(arrays[f"vectors.{i}.{j}"].T)
            regions.append(Region(reduced, arrays[f"landmarks.{i}"]))
        self.expansion, self.regions[:] = expansion, regions


class Galerkin(Method[Subspaces]):
    name, provides, outlook = "galerkin", ("solve", "inverse"), Outlook.GUESS
    on_device = True

    def __init__(self, sweep: Sweep, problem: Problem) -> None:
        super().__init__(sweep)
        op, points = sweep.op, sweep.points.host
        self._problem = problem
        self.structure = self._sum = structure_of(sweep).sum
        self._terms = _GUESSED_TERMS if self._sum is None else self._sum.terms.count
        self.key = f"galerkin-{op.name}", op.n, dtype_name(op.dtype), points[0].size, *problem.name

    @classmethod
    def allowed(cls, options: Options) -> bool:
        return super().allowed(options) or options.basis == "projection"

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        op, declared = sweep.op, sweep.reader.terms is not None
        if op.layout.backend is not HOST and not declared:
            return Refusal()
        if sweep.options.method == "auto":
            # An inverse is interpolated more cheaply, unless there are several parameters.
            if "inverse" in op.needs and not (declared and sweep.options.n_params is not None):
                return Refusal()
            # A is called at every point, which `check="sample"` is meant to avoid. Only sparse
            # factorisations can be so dear that this is still the best offer.
            if sweep.options.check == "sample" and not (declared or op.layout.sparse):
                return Refusal()
            if costs.reduced_solve(3, TYPICAL_RANK, op.dtype) > REDUCED_SHARE * op.exact_cost:
                return Refusal()
        problem = _problem(op)
        if problem.estimates and problem.columns > _MOST_READ:
            return Refusal()
        return [cls(sweep, problem)]

    def restore(self, arrays: dict[str, Host]) -> Subspaces | None:
        layout, state = self.sweep.op.layout, Subspaces(self.sweep.op.name)
        try:
            if self._sum is not None or ("keys" in arrays) == layout.sparse:
                found = self._sum or NearSum.from_arrays(arrays, layout.shape)
                state.load(arrays, Expansion(found, layout.dtype), self._problem)
        except (LookupError, ValueError):  # the arrays do not fit together
            return None
        return state if state.regions else None

    # Prices

    def offer(self, rows: Rows, state: Subspaces | None) -> Offer | Refusal:
        sweep, problem, count = self.sweep, self._problem, len(rows)
        trained = state is not None and bool(state.regions)
        if not (trained or sweep.learns):
            return Refusal()
        if sweep.options.forced or not (trained or sweep.options.method == "auto"):
            return Offer(0.0)
        if state is not None and trained:
            ranks = [state.rank] * len(state.regions[0].space.systems)
            return Offer(self._serving(count, ranks) + 2 * costs.BLOCK_OVERHEAD)
        if self._sum is None and not (sweep.op.layout.sparse or may_be_near_sum(sweep, rows)):
            return Refusal()
        # Further right-hand sides need more vectors, though they share many.
        width = max(1, problem.columns / 2) ** 0.5 if problem.mixer is None else 1
        ranks = [min(round(TYPICAL_RANK * width), sweep.op.n)] * len(problem.transposed)
        serving, exact = self._serving(count, ranks), sweep.op.exact_cost
        growth = _PER_PARAMETER ** min((sweep.options.n_params or 1) - 1, 30)
        solves, cost = _USUAL_SOLVES * growth, serving + costs.GREEDY_TRAINING * growth * width
        if sweep.points.host.dtype.kind in "iu":
            solves += _MISSED_AT_LABELS * count
        return Offer(min(cost + solves * exact, 0.99 * count * exact), once_trained=serving)

    def _serving(self, count: int, ranks: list[int]) -> float:
        """Return the cost of so many points with the cheaper model."""
        sweep, (lifted, reduced) = self.sweep, self._point_costs(self._terms, ranks)
        calls = count * sweep.reader.cost * (sweep.checker.sampling and sweep.reader.terms is None)
        return calls + min(count * lifted, count * reduced + self._sketching(ranks))

    def _point_costs(self, terms: int, ranks: list[int]) -> tuple[float, float]:
        """Return the cost of a point with the lifted model, and with the reduced one if it can."""
        op: Any = self.sweep.op
        problem, found, size = self._problem, self._sum, op.n * self._problem.columns
        solving = sum(costs.reduced_solve(terms, rank, op.dtype) for rank in ranks)
        lifting = [costs.lifting(size, rank, op.dtype) for rank in ranks]
        check = 2 * op.column_cost(problem.columns) if problem.estimates else op.check_cost
        lifted = solving + sum(lifting) + check * (1.5 if op.layout.sparse else costs.COLD_CHECK)
        if found is None or problem.mixer is not None or (problem.b is None and not found.declared):
            return lifted, np.inf
        return lifted, 2 + solving + lifting[0] * op.output_size / max(1, size) + found.match_cost

    def _sketching(self, ranks: list[int]) -> float:
        op = self.sweep.op
        return costs.sketching(op.n, self._terms, ranks, op.layout.product_cost)

    # Training and serving take turns

    def prepare(self, rows: Rows, state: Subspaces | None) -> Subspaces:
        return state or Subspaces(self.sweep.op.name)

    def serve(self, rows: Rows, state: Subspaces) -> str | None:
        sweep, self._passed, self._failed = self.sweep, 0, rows
        room = partial(sweep.store.make_room, spare=state)
        training = Training(sweep, self._problem, state.regions, room, _STAKE * self.next_offer)
        # BLAS's threads gain little on thin products, and spin while a sparse solver runs.
        with threads.one_blas_thread(sweep.op.keeps_sparse):
            self._try(training, rows)
            for attempt in range(_PASSES if sweep.learns else 0):
                failed = sweep.answers.waiting(self._failed)
                setup = self._sketching([state.rank] * len(self._problem.transposed))
                few = len(failed) * sweep.op.exact_cost <= _STRAGGLERS * setup * bool(attempt)
                if few or not self._train(training, state, failed, _AIM ** (attempt + 1)):
                    break
        state.unsaved &= bool(state.regions)
        sweep.store.make_room(0)
        if len(self._failed) and self.why is None:
            self.why = "the galerkin method did not pass the check"
        self.hopeless = not self._passed
        if self.why == TOO_DEAR:  # small calls save up to go on
            self.hopeless = self._passed <= len(training.factored) and not sweep.budget.small
        return f"galerkin: projection, d ≤ {state.rank}" if self._passed else None

    def uncovered(self, rows: Rows) -> Rows:
        return self._failed if 2 * len(self._failed) > len(rows) else rows[:0]

    def _train(self, training: Training, state: Subspaces, rows: Rows, aim: float) -> bool:
        """Extend the subspaces, and try them. Say whether another pass could serve more."""
        sweep, known = self.sweep, state.expansion
        if not sweep.may_continue(2 * self._sketching([0])):
            self.why = TOO_DEAR
            return False
        found = self._sum or structure_of(sweep, near=True).near_sum
        if found is not None and (known is None or known.found is not found):
            state.load(state.to_arrays(), Expansion(found, sweep.op.layout.dtype), self._problem)
        if state.expansion is None:
            self.why = "A(p) is not close to a short sum of fixed matrices"
            return False
        cost = min(self._point_costs(self._terms, [TYPICAL_RANK]))
        covered = training.run(state.expansion, rows, aim, cost)
        self.why, changed = training.why, training.extended or state.expansion is not known
        state.unsaved |= changed
        repays = sweep.budget.forecast > self._serving(len(rows), [state.rank])
        if changed and (self.why != TOO_DEAR or repays):
            self._try(training, rows)
        elif changed:  # a subspace that was given up may serve only where A was factored
            self._try(training, rows[np.isin(rows, training.factored)])
            self._failed = rows
        return covered and changed

    def _try(self, training: Training, rows: Rows) -> None:
        """Give each point to its region's models, and note where they fail."""
        sweep, failed = self.sweep, [rows[:0]]
        if not training.regions:
            return
        owners = training.owners(sweep.points.host[rows])
        # A check against A(p) would fetch each solution from the device.
        insists = sweep.op.backend is not sweep.op.layout.backend or sweep.options.forced
        for i, region in enumerate(training.regions):
            own, space = sweep.answers.waiting(rows[owners == i]), region.space
            lifted, reduced = self._point_costs(space.expansion.count, space.ranks)
            pays = len(own) * (lifted - reduced) > self._sketching(space.ranks)
            if len(own) and reduced < np.inf and (pays or insists):
                model = ReducedModel(sweep, self._problem, space, own, reduced)
                own, far_off = self._check_reduced(model, space.samples, own)
                failed.append(far_off)
            if sweep.training and len(own) > _VALIDATED:
                places = sampling.ranks(sweep.points.host[own])
                own = own[sampling.spread(places, _VALIDATED, sweep.rng)]
            if len(own):
                full = LiftedModel(sweep, self._problem, space, own, lifted)
                served = sweep.checker.serve(full, own)
                self._passed += served.passed
                failed += [served.failed, served.skipped]
        self._failed = np.sort(np.concatenate(failed))

    def _check_reduced(self, model: ReducedModel, samples: Host, rows: Rows) -> tuple[Rows, Rows]:
        """Return the points that are left for a check against A(p), and those beyond hope."""
        sweep = self.sweep
        if sweep.reader.terms is None:  # A would be called twice wherever this model fails
            bounds = model.bound(samples, None, self._problem.loads())[1]
            if sweep.training or not (bounds <= sweep.checker.threshold).all():
                return rows, rows[:0]
        served = sweep.checker.serve(model, rows)
        self._passed += served.passed
        far_off = model.far_off
        far_off[served.skipped] = 2 * far_off[served.failed].sum() > len(served.failed)
        left = np.union1d(served.failed, served.skipped)
        return left[~far_off[left]], left[far_off[left]]
