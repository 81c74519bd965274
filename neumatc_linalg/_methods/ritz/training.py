"""One call of the Ritz method: find or make the study, extend it, and serve from it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from neumatc_linalg._arrays import threads
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._methods.ritz.anchors import Anchors
from neumatc_linalg._methods.ritz.approximate import MOST_TERMS, NearSum, near_sum
from neumatc_linalg._methods.ritz.bounds import Goal, guards
from neumatc_linalg._methods.ritz.form import (
    Coefficients,
    Form,
    Parts,
    choose_settings,
    coefficients,
    digest,
)
from neumatc_linalg._methods.ritz.greedy import MAX_DEPTH, Greedy, spread_order
from neumatc_linalg._methods.ritz.kept import Kept
from neumatc_linalg._methods.ritz.pencil import Definite
from neumatc_linalg._methods.ritz.prices import Prices
from neumatc_linalg._methods.ritz.study import SETTINGS, RitzModel, Study, stored_anchors
from neumatc_linalg._operations.base import PencilBlock
from neumatc_linalg._operations.spectral import Spectral
from neumatc_linalg._sources.arguments import Mass
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure import Sum, recognise
from neumatc_linalg._sweep.recognition import structure_of
from neumatc_linalg._sweep.sweep import Sweep

_PASSES = 4  # over the points that are left, each after learning from those that failed
_LOOKED_AT, _LOOKED_BYTES = (16, 96), 48 << 20  # points of a plain function that guide the search
_DECLARED_LOOKED_AT = 4096
_SOLVE_SHARE, _FEWEST_SOLVES, _MOST_ANCHORS = 1 / 3, 12, 400
_STRAGGLERS = 2  # so few failed points are left to the exact solver
_THREADED_SOLVES = 600  # rows, from which a dense solve gains from those threads
_SPARSE_RISK = 0.2


class _Declined(Exception):
    """The method does not suit this family; the message says why."""


def _joined(parts: list[Coefficients]) -> Coefficients:
    return Coefficients(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


class Training:
    def __init__(self, sweep: Sweep, kept: Kept) -> None:
        self._sweep, self._kept, self._op = sweep, kept, cast(Spectral, sweep.op)
        self._mass: Mass | None = getattr(sweep.op, "mass", None)
        self._solves = self._count = 0
        self._stopped = False
        self.served: str | None = None
        self.why: str | None = None

    def answer(self, rows: Rows) -> Rows:
        sweep, self._count = self._sweep, len(rows)
        try:
            rest = self._answer(rows)
        except _Declined as declined:
            self.why, rest = str(declined), sweep.answers.waiting(rows)
        sweep.answers.exact_solves += self._solves
        return rest

    @property
    def stopped_early(self) -> bool:
        """Whether a small call has only run out of budget, so that later ones should go on."""
        return self._stopped and self._sweep.budget.small

    def _answer(self, rows: Rows) -> Rows:
        sweep, op = self._sweep, self._op
        order = self._spread(rows)
        study = self._live_study()
        parts = study.form.parts if study else self._parts(order)
        found = self._look(parts, order)
        if study and 2 * study.form.sites(found)[1].sum() < len(found.a):  # A or M has changed
            self._kept.arrays = {}
            parts, study = self._parts(order), None
            found = self._look(parts, order)
        study = study or self._new_study(parts, found)
        greedy, anchors = study.greedy, len(study.greedy.anchors.all)
        for attempt in range(_PASSES):
            covered = self._cover(study, found)
            if not greedy.regions:
                break
            rank = max(region.span.rank for region in greedy.regions)
            if sweep.training:
                rows = rows[:0] if covered else rows
                break
            model = RitzModel(op, study, sweep.points.host, self._prices(study).point(rank))
            if not covered:
                sweep.checker.check(model, study.anchored(found))
            served = sweep.checker.serve(model, sweep.answers.waiting(rows))
            rows, failed = sweep.answers.waiting(rows), sorted(model.seen)
            if not covered or len(failed) <= _STRAGGLERS or (attempt and not served.passed):
                break
            rows = np.union1d(failed, served.skipped).astype(rows.dtype)
            found = _joined([model.seen[row] for row in failed])
        self._keep(study, changed=len(greedy.anchors.all) > anchors)
        rest = rows if sweep.training else sweep.answers.waiting(np.sort(order))
        if len(rest) < self._count:
            self.served = f"ritz: {self._describe(study)}"
        if len(rest):
            self.why = "the span of a few exact solves could not be shown to hold the values"
        return rest

    def _describe(self, study: Study) -> str:
        ranks = [region.span.rank for region in study.greedy.regions]
        spans = (
            f"a span of {ranks[0]}" if len(ranks) == 1 else f"{len(ranks)} spans of ≤ {max(ranks)}"
        )
        return f"{spans} vectors from {len(study.greedy.anchors.all)} exact solves"

    def _keep(self, study: Study, changed: bool) -> None:
        kept = self._kept
        if study.greedy.anchors.all:
            kept.study = study
            if changed or not kept.arrays:
                kept.arrays, kept.unsaved = study.arrays(), True

    # Reading the family

    def _spread(self, rows: Rows) -> Rows:
        """Return the rows in an order whose every beginning covers the sweep."""
        points = self._sweep.points.host[rows].reshape(len(rows), -1)
        places = np.hstack([points.real, points.imag]).astype(float)
        extent = np.ptp(places, axis=0)
        places = places[:, extent > 0] / extent[extent > 0]
        return rows[spread_order(places, _LOOKED_AT[1], self._sweep.rng)]

    def _look(self, parts: Parts, order: Rows) -> Coefficients:
        """Return the coefficients at the points that guide the search."""
        sweep, layout, count = self._sweep, self._op.layout, _DECLARED_LOOKED_AT
        if sweep.reader.terms is None or (parts.mass and not parts.mass.declared):
            count = int(
                np.clip(_LOOKED_BYTES // (layout.entries * layout.dtype.itemsize), *_LOOKED_AT)
            )
        rows, found = np.sort(order[:count]), []
        if sweep.reader.terms is not None and count == _DECLARED_LOOKED_AT:
            blocks = sweep.reading.blocks(rows, len(rows))
        else:
            blocks = sweep.reading.look(rows)
        for block in blocks:
            found.append(coefficients(parts, block, sweep.points.host[block.rows]))
            if self._mass is not None and isinstance(block, PencilBlock) and block.mass is not None:
                self._mass.keep(block.rows, block.mass)
        if not found:
            raise _Declined("A(p) failed at every point that was tried")
        return _joined(found)

    def _singly(self, order: Rows) -> Iterator[Matrices]:
        for row in order[: 2 * MOST_TERMS]:
            self._sweep.spend(Prices(self._op, 1, 1).matching * 3)
            for block in self._sweep.reading.look(np.array([row])):
                yield block.matrices

    def _parts(self, order: Rows) -> Parts:
        a: Sum | NearSum | None = structure_of(self._sweep).sum
        arrays = self._kept.arrays
        if a is None and "basis" in arrays:
            a = NearSum.from_arrays(arrays, self._op.layout.shape)
        elif a is None and self._sweep.learns:
            a = near_sum(self._singly(order))
        if a is None:
            raise _Declined("A(p) is not close to a short sum of fixed matrices")
        if self._mass is None:
            return Parts(a, None)
        mass = recognise(self._mass.reader, self._sweep.points.host).sum
        if mass is None:
            raise _Declined("M(p) is not a short sum of fixed matrices")
        return Parts(a, mass)

    def _mass_terms(self) -> Host | None:
        terms = None if self._mass is None else self._mass.reader.terms
        return None if terms is None else digest([np.array(self._mass_varies), *terms.operators])

    @property
    def _mass_varies(self) -> bool:
        return self._mass is not None and not self._mass.constant

    # The study

    def _live_study(self) -> Study | None:
        """Return the kept study if its terms are still those of the family."""
        study = self._kept.study
        if not isinstance(study, Study) or study.greedy.goal != self._goal(study.form):
            return None
        same = study.form.parts.a is structure_of(self._sweep).sum
        same |= isinstance(study.form.parts.a, NearSum)  # it is measured at every point
        return (
            study
            if same and np.array_equal(cast(Any, study.mass_terms), cast(Any, self._mass_terms()))
            else None
        )

    def _goal(self, form: Form) -> Goal:
        op, sigma = self._op, getattr(self._op, "sigma", None)
        sigma = None if sigma is None else form.sign * sigma / form.scale
        return Goal(op.count, op.tol, form.rounding, op.vectors and op.name == "svd", sigma)

    def _new_study(self, parts: Parts, found: Coefficients) -> Study:
        op, arrays = self._op, self._kept.arrays
        if stored := self._stored_study(parts, found, arrays):
            return stored
        self._kept.arrays, described = {}, np.isfinite(found.slack)
        usable = Coefficients(*(part[described] for part in found))
        if 2 * len(usable.a) < len(found.a) or not usable.a.any():
            raise _Declined("A(p) is not the same sum of fixed matrices at most points")
        form = self._form(parts, choose_settings(usable))
        sites, sound = form.sites(usable)
        if not sound.any():
            raise _Declined("the terms of A(p) cancel, or vary too much in size")
        depth = (
            op.count
            if getattr(op, "sigma", None) is None
            else self._depth(form, sites.points[sound])
        )
        return self._study(form, usable, depth)

    def _stored_study(
        self, parts: Parts, found: Coefficients, arrays: dict[str, Host]
    ) -> Study | None:
        shapes = {name: array.shape for name, array in choose_settings(found).items()}
        if any(name not in arrays or arrays[name].shape != shapes[name] for name in SETTINGS):
            return None
        if not arrays["used"].any() or "fingerprint" not in arrays:
            return None
        try:
            form = self._form(parts, {name: arrays[name] for name in SETTINGS})
        except _Declined:
            return None
        if not (anchors := stored_anchors(form, arrays)):
            return None
        form.sign, depth, spare = arrays["state"].tolist()
        if 2 * form.sites(found)[1].sum() < len(found.a):
            return None
        study = self._study(form, found, depth)
        study.greedy.anchors.all, study.greedy.guards = anchors, spare
        return study

    def _form(self, parts: Parts, settings: dict[str, Host]) -> Form:
        self._sweep.spend(Prices(self._op, int(settings["used"].sum()), 1).setup)
        try:
            return Form(self._op, parts, settings)
        except np.linalg.LinAlgError as error:  # the exact solver raises it with the place
            raise _Declined(str(error)) from None

    def _depth(self, form: Form, points: Host) -> int:
        """Choose the end of the spectrum that sigma is nearer to; return the pairs up to there."""
        pencil, sigma = cast(Definite, form.pencil), cast(float, self._goal(form).sigma)
        self._sweep.spend(self._op.exact_cost)
        self._solves += 1
        below = pencil.count_below(points[len(points) // 2], sigma)
        if 2 * below > pencil.n:
            form.sign, below = -1.0, pencil.n - below
        if not below + self._op.count <= MAX_DEPTH:
            raise _Declined("sigma lies too deep inside the spectrum to count the values below it")
        return max(self._op.count, int(below) + (self._op.count + 1) // 2)

    def _study(self, form: Form, found: Coefficients, depth: int) -> Study:
        sites, sound = form.sites(found)
        prices = Prices(self._op, form.pencil.terms.count, depth + guards(depth))
        if not (max_rank := prices.max_rank(self._sweep.store.limit)):
            raise _Declined("a span of exact solves would cost as much as it saves")
        anchors = Anchors(form.pencil, sites.points[sound], self._mass_varies)
        return Study(form, Greedy(self._goal(form), anchors, depth, max_rank), self._mass_terms())

    def _prices(self, study: Study) -> Prices:
        greedy = study.greedy
        return Prices(self._op, study.form.pencil.terms.count, greedy.depth + greedy.guards)

    def _cover(self, study: Study, found: Coefficients) -> bool:
        sites, sound = study.form.sites(found)
        if not sound.any():
            return False
        try:
            # The products are thin, and handing them to BLAS's threads costs more than it saves.
            with threads.parallel(self._sweep.options.workers, self._thin):
                return study.greedy.cover(
                    sites.select(sound), lambda left: self._afford(study, left), self._sweep.rng
                )
        except np.linalg.LinAlgError:  # the exact solver raises it with the place
            return False

    @property
    def _thin(self) -> bool:
        op = self._op
        return (op.layout.sparse and op.keeps_sparse) or op.rank < _THREADED_SOLVES

    def _afford(self, study: Study, left: float) -> bool:
        """Pay for one more solve. It answers its own point, so only the rest of it is at risk."""
        sweep, op, prices = self._sweep, self._op, self._prices(study)
        rank = max(region.span.rank for region in study.greedy.regions)
        step = prices.solve + prices.round(rank)
        saving = self._count * (op.exact_cost - prices.point(max(rank, prices.usual_rank)))
        sweep.expect(max(saving - left * step, 0.0) if math.isfinite(left) else 0.0)
        # NumPy's loop over a sparse family is far slower than the exact path, which leaves room.
        risked = (step - op.exact_cost) * (
            _SPARSE_RISK if op.layout.sparse and op.keeps_sparse else 1
        )
        able = sweep.learns and len(study.greedy.anchors.all) < _MOST_ANCHORS
        able &= self._solves < max(_FEWEST_SOLVES, _SOLVE_SHARE * self._count)
        if not (able and sweep.store.make_room(study.nbytes - self._kept.nbytes, self._kept)):
            return False
        if not sweep.may_continue(risked):
            self._stopped = True
            return False
        sweep.spend(risked)
        self._solves += 1
        return True
