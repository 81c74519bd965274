"""Galerkin projection: each point solves its system within a subspace, as a small dense one."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Self, cast

import numpy as np

from neumatc_linalg._arrays import HOST, threads
from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import State
from neumatc_linalg._core.types import Host, Rows, dtype_name
from neumatc_linalg._linalg import sampling
from neumatc_linalg._methods.projection import galerkin_models as models
from neumatc_linalg._methods.projection.galerkin_models import (
    LiftedModel,
    ReducedModel,
    ReducedSystems,
)
from neumatc_linalg._methods.projection.galerkin_outputs import Outputs
from neumatc_linalg._methods.projection.galerkin_terms import ExactTerms, Expansion, NearTerms
from neumatc_linalg._methods.projection.galerkin_training import (
    REDUCED_SHARE,
    SPARSE_HOPE,
    TOO_DEAR,
    TYPICAL_RANK,
    Training,
    setup_cost,
)
from neumatc_linalg._methods.projection.subspace import Region, spread_order
from neumatc_linalg._options import Options
from neumatc_linalg._sources.structure import NearSum
from neumatc_linalg._sweep.method import Method, Offer, Outlook, Refusal
from neumatc_linalg._sweep.recognition import may_be_near_sum, structure_of
from neumatc_linalg._sweep.sweep import Sweep

_PASSES = 4  # A call learns from the points that have failed at most this many times.
_STRAGGLERS = 1.5  # Failed points are left to the exact solver up to the cost of so many sketches.
_AIM = 0.5  # Trial points pass at this share of the limit, and at that of it in each further pass.
_LOOKED_AT = 16, 256, 512  # So many points guide the search: at least, at most, and for terms.
_LOOKED_BYTES = 48 << 20  # Their matrices, or their right-hand sides, take this many bytes.
_SPREAD = 24  # This many of those points are chosen far apart, and the rest at random.
_GUESSED_TERMS = 8  # A near sum is priced with this many terms before it is found.
_VALIDATED = 512  # `fit` checks this many points against A(p).
_USUAL_SOLVES = 10  # Training takes about this many exact solves.
_PER_PARAMETER = 2.0  # Each further parameter multiplies the cost of training by this.
_STAKE = 0.5  # Training ends once it has cost this share of the next offer.
_MISSED_AT_LABELS = 0.7  # Integer points often only number unrelated cases, this share of them.
_MOST_READ = 32  # With more columns than this on both sides, entries are not worth estimating.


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
        near = self.expansion.near_sum
        arrays = {} if near is None else near.arrays()
        arrays["regions"] = np.array([len(self.regions)])
        for i, region in enumerate(self.regions):
            systems = region.space.systems
            arrays |= {f"landmarks.{i}": region.landmarks, f"samples.{i}": region.space.samples}
            arrays[f"scales.{i}"] = np.array([system.scales for system in systems])
            arrays |= {f"vectors.{i}.{j}": system.space.rows for j, system in enumerate(systems)}
        return arrays

    def load(self, arrays: dict[str, Host], expansion: Expansion, outputs: Outputs) -> None:
        regions = []
        for i in range(int(arrays["regions"][0]) if arrays else 0):
            scales, samples = arrays[f"scales.{i}"], arrays[f"samples.{i}"]
            if samples.shape[1] != expansion.count:  # they only guide, so any will do
                samples = np.ones((1, expansion.count))
            if len(scales) < len(outputs.transposed) and not expansion.symmetric:
                continue
            real = arrays[f"vectors.{i}.0"].dtype.kind == "f"
            reduction = ReducedSystems(expansion, outputs, scales, samples, real)
            for j, system in enumerate(reduction.systems):
                system.restore(arrays[f"vectors.{i}.{j}"])
            regions.append(Region(reduction, arrays[f"landmarks.{i}"]))
        self.expansion, self.regions[:] = expansion, regions


class Galerkin(Method[Subspaces]):
    name, provides, outlook = "galerkin", ("solve", "inverse"), Outlook.GUESS
    on_device = True

    def __init__(self, sweep: Sweep, outputs: Outputs) -> None:
        super().__init__(sweep)
        op, points = sweep.op, sweep.points.host
        self._outputs, self._sum = outputs, structure_of(sweep).sum
        self.structure, self._trainer = self._sum, cast(Training | None, None)
        self._terms = _GUESSED_TERMS if self._sum is None else self._sum.terms.count
        self.key = f"galerkin-{op.name}", op.n, dtype_name(op.dtype), points[0].size, *outputs.name

    @classmethod
    def allowed(cls, options: Options) -> bool:
        return super().allowed(options) or options.basis == "projection"

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        op: Any = sweep.op
        declared, inverts = sweep.reader.terms is not None, "inverse" in op.needs
        if op.layout.backend is not HOST and not declared:
            return Refusal()
        if sweep.options.method == "auto":
            # An inverse is interpolated more cheaply, unless there are several parameters.
            if inverts and not (declared and sweep.options.n_params is not None):
                return Refusal()
            # A is called at every point, which `check="sample"` is meant to avoid. Only sparse
            # factorisations can be so dear that this is still the best offer.
            if sweep.options.check == "sample" and not (declared or op.layout.sparse):
                return Refusal()
            if costs.reduced_solve(3, TYPICAL_RANK, op.dtype) > REDUCED_SHARE * op.exact_cost:
                return Refusal()
        outputs = Outputs(op)
        if outputs.estimates and outputs.columns > _MOST_READ:
            return Refusal()
        return [cls(sweep, outputs)]

    def restore(self, arrays: dict[str, Host]) -> Subspaces | None:
        op, state = self.sweep.op, Subspaces(self.sweep.op.name)
        try:
            if self._sum is not None:
                state.load(arrays, ExactTerms(self._sum), self._outputs)
            elif ("keys" in arrays) == op.layout.sparse:
                near = NearSum.from_arrays(arrays, op.layout.shape)
                state.load(arrays, NearTerms(near, op.layout.dtype), self._outputs)
        except (LookupError, ValueError):  # the arrays do not fit together
            return None
        return state if state.regions else None

    def offer(self, rows: Rows, state: Subspaces | None) -> Offer | Refusal:
        sweep, count, exact = self.sweep, len(rows), self.sweep.op.exact_cost
        trained = state is not None and bool(state.regions)
        if not (trained or sweep.learns):
            return Refusal()
        if sweep.options.forced or not (trained or sweep.options.method == "auto"):
            return Offer(0.0)
        if state is not None and trained:
            ranks = [state.rank] * len(state.regions[0].space.systems)
            return Offer(self._serving(count, self._terms, ranks)[0] + 2 * costs.BLOCK_OVERHEAD)
        if self._sum is None and not (sweep.op.layout.sparse or may_be_near_sum(sweep, rows)):
            return Refusal()
        # Further right-hand sides need more vectors, though they share many.
        width = max(1, self._outputs.columns / 2) ** 0.5 if self._outputs.mixer is None else 1
        ranks = [min(round(TYPICAL_RANK * width), sweep.op.n)] * len(self._outputs.transposed)
        serving = self._serving(count, self._terms, ranks)[0]
        growth = _PER_PARAMETER ** min((sweep.options.n_params or 1) - 1, 30)
        solves, cost = _USUAL_SOLVES * growth, serving + costs.GREEDY_TRAINING * growth * width
        if sweep.points.host.dtype.kind in "iu":
            solves += _MISSED_AT_LABELS * count
        return Offer(min(cost + solves * exact, 0.99 * count * exact), once_trained=serving)

    def _serving(self, count: int, terms: int, ranks: list[int]) -> tuple[float, bool]:
        """Return the cost of so many points, and whether a reduced check makes it lower."""
        sweep, outputs, found = self.sweep, self._outputs, self._sum
        calls = count * sweep.reader.cost * (sweep.checker.sampling and sweep.reader.terms is None)
        lifted = calls + count * models.lifted_cost(sweep, outputs, terms, ranks)
        if found is None or outputs.mixer is not None or not (found.declared or outputs.fixed):
            return lifted, False
        each = models.reduced_cost(sweep, outputs, terms, ranks) + found.match_cost
        reduced = calls + count * each + setup_cost(sweep, terms, ranks)
        # A check against A(p) would fetch each solution from the device.
        remote = sweep.op.backend is not sweep.op.layout.backend
        return min(lifted, reduced), reduced < lifted or remote or sweep.options.forced

    def prepare(self, rows: Rows, state: Subspaces | None) -> Subspaces:
        """Training and serving take turns, so both are left to `serve`."""
        return state or Subspaces(self.sweep.op.name)

    def serve(self, rows: Rows, state: Subspaces) -> str | None:
        sweep, self._passed, self._failed = self.sweep, 0, rows
        # BLAS's threads gain little on thin products, and spin while a sparse solver runs.
        with threads.one_blas_thread(sweep.op.keeps_sparse):
            self._try(state, rows)
            for attempt in range(_PASSES if sweep.learns else 0):
                failed = sweep.answers.waiting(self._failed)
                setup = setup_cost(sweep, self._terms, [state.rank] * len(self._outputs.transposed))
                few = len(failed) * sweep.op.exact_cost <= _STRAGGLERS * setup * bool(attempt)
                if few or not self._train(state, failed, _AIM ** (attempt + 1)):
                    break
        self._trainer = None
        state.unsaved &= bool(state.regions)
        sweep.store.make_room(0)
        if len(self._failed) and self.why is None:
            self.why = "the galerkin method did not pass the check"
        saving_up = self.why == TOO_DEAR and sweep.budget.small
        self.hopeless = not self._passed and not saving_up
        return f"galerkin: projection, d ≤ {state.rank}" if self._passed else None

    def uncovered(self, rows: Rows) -> Rows:
        return self._failed if 2 * len(self._failed) > len(rows) else rows[:0]

    # Training

    def _train(self, state: Subspaces, rows: Rows, aim: float) -> bool:
        """Extend the subspaces, and try them. Say whether another pass could serve more."""
        sweep, op = self.sweep, self.sweep.op
        sweep.expect(SPARSE_HOPE * op.layout.sparse * len(rows) * op.exact_cost)
        if not sweep.may_continue(2 * setup_cost(sweep, self._terms, [0])):
            self.why = TOO_DEAR
            return False
        fewest, most, declared = _LOOKED_AT
        size = op.layout.entries * (sweep.reader.terms is None)
        size += op.n * self._outputs.columns * (not self._outputs.fixed)
        count = int(np.clip(_LOOKED_BYTES // (16 * size), fewest, most)) if size else declared
        places = sampling.ranks(sweep.points.host[rows])
        order = rows[spread_order(places, _SPREAD, sweep.rng)[:count]]
        before = state.expansion
        if (expansion := self._expand(state)) is None:
            self.why = "A(p) is not close to a short sum of fixed matrices"
            return False
        blocks = list(sweep.reading.look(np.sort(order)))
        training = self._training(state)
        covered = bool(blocks) and training.run(blocks, len(rows), aim)
        self.why, changed = training.why, training.extended or expansion is not before
        if changed:
            state.unsaved = True
            self._try(state, rows)
        return covered and changed

    def _training(self, state: Subspaces) -> Training:
        """Return the same one in each pass, since it holds the latest factorisation."""
        sweep, terms = self.sweep, state.expansion
        assert terms is not None
        if self._trainer is None or self._trainer.expansion is not terms:
            room = partial(sweep.store.make_room, spare=state)
            self._trainer = Training(
                sweep, self._outputs, terms, state.regions, room, _STAKE * self.next_offer
            )
        return self._trainer

    def _expand(self, state: Subspaces) -> Expansion | None:
        """Return terms that hold in this call, and have the subspaces follow any change."""
        sweep, known = self.sweep, state.expansion
        if self._sum is not None:
            expansion = known or ExactTerms(self._sum)
        elif (near := structure_of(sweep, near=True).near_sum) is None:
            return known
        elif known is None or known.near_sum is not near:
            expansion = NearTerms(near, sweep.op.layout.dtype)
        else:
            return known
        if expansion is not known:
            state.load(state.to_arrays(), expansion, self._outputs)
        return expansion

    # Serving

    def _try(self, state: Subspaces, rows: Rows) -> None:
        """Give each point to its region's models, and note where they fail."""
        sweep, failed = self.sweep, [rows[:0]]
        if not state.regions or state.expansion is None:
            return
        owners = self._training(state).owners(sweep.points.host[rows])
        for i, region in enumerate(state.regions):
            own, reduction = sweep.answers.waiting(rows[owners == i]), region.space
            if len(own) and self._serving(len(own), state.expansion.count, reduction.ranks)[1]:
                own, far_off = self._check_reduced(reduction, own)
                failed.append(far_off)
            if sweep.training and len(own) > _VALIDATED:
                places = sampling.ranks(sweep.points.host[own])
                own = own[sampling.spread(places, _VALIDATED, sweep.rng)]
            if len(own):
                served = sweep.checker.serve(LiftedModel(sweep, self._outputs, reduction, own), own)
                self._passed += served.passed
                failed += [served.failed, served.skipped]
        self._failed = np.sort(np.concatenate(failed))

    def _check_reduced(self, reduction: ReducedSystems, rows: Rows) -> tuple[Rows, Rows]:
        """Return the points that are left for a check against A(p), and those beyond hope."""
        sweep, outputs = self.sweep, self._outputs
        model = ReducedModel(sweep, outputs, reduction, rows)
        if sweep.reader.terms is None:  # A would be called twice wherever this model fails
            bounds = model.bound(reduction.samples, None, outputs.loads(None))[1]
            if sweep.training or not (bounds <= sweep.checker.threshold).all():
                return rows, rows[:0]
        served = sweep.checker.serve(model, rows)
        self._passed += served.passed
        far_off = model.far_off
        far_off[served.skipped] = 2 * far_off[served.failed].sum() > len(served.failed)
        left = np.union1d(served.failed, served.skipped)
        return left[~far_off[left]], left[far_off[left]]
