"""`expm` on one ray: the costs of a propagator, its preparation and its check."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, Fields, Host
from neumatc_linalg._linalg.exponential.ladder import Flow
from neumatc_linalg._linalg.exponential.shadow import Shadow
from neumatc_linalg._linalg.probes import PROBES, Probes
from neumatc_linalg._methods.exponential import pieces, propagator
from neumatc_linalg._methods.exponential.base import RayMethod, RayModel
from neumatc_linalg._methods.exponential.pieces import OCTAVE_SHARE
from neumatc_linalg._methods.exponential.propagator import (
    Evaluator,
    Propagator,
    digits,
    mixing_cost,
    product_cost,
)
from neumatc_linalg._methods.exponential.ray import Ray
from neumatc_linalg._operations.expm import Exponential
from neumatc_linalg._sweep.method import Offer
from neumatc_linalg._sweep.sweep import Sweep

_BLOCK_ROWS = 16  # share one pass over the terms
_STEP_COST = 12.0  # what Python adds to each product of a preparation
_TRIAL_COST = 1000.0  # and to trying and serving a piece
_LEAST_POINTS = 40  # repay the values at the twenty or so nodes of a piece
_PIECE_POINTS = 6  # cost about as much as an octave's values, from those of the one below


@dataclass(eq=False)
class _Live:
    propagator: Propagator
    shadow: Shadow | None = None  # for all but a Metzler matrix
    evaluator: Evaluator | None = None


class _Model(RayModel):
    least_rows = _BLOCK_ROWS

    def __init__(
        self, sweep: Sweep, ray: Ray, cost: float, evaluator: Evaluator, shadow: Shadow | None
    ) -> None:
        super().__init__(sweep, ray, cost)
        self._evaluator, self._shadow = evaluator, shadow
        ladders = [evaluator.propagator.ladder] + ([shadow.ladder] if shadow else [])
        self._reach = min(ladder.reach for ladder in ladders)

    def covers(self, times: Host) -> Host:
        return times < self._reach

    def fill(self, times: Host, out: Array) -> Fields:
        self._evaluator(times, out)
        return ()

    def error(self, times: Host, fields: Fields, probes: Probes) -> Host:
        op, results = cast(Exponential, self.op), fields[0]
        if self._shadow is None:
            entrywise = op.context.options.entrywise
            bounds = self._evaluator.positive_bounds(times, results, self.ray.rounding, entrywise)
            return np.asarray(op.accepted_share * np.maximum(bounds[0], op.tol**0.5 * bounds[1]))
        reference = self._shadow.reference(op.backend, times, probes(op.n))
        rules = op.rules(results, np.zeros(len(times), bool))
        return op.backend.to_host(op.compare(results, rules, probes, reference))


class MatrixMethod(RayMethod[_Live]):
    provides = ("exponential",)

    def __init__(self, sweep: Sweep, ray: Ray) -> None:
        super().__init__(sweep, ray)
        self.phrase = "summed by uniformisation" if ray.metzler else "whose powers are kept"
        self._goal = propagator.goal(ray.metzler, sweep.options.entrywise)
        self.identify("powers", self._goal, sweep.op.tol)

    def from_arrays(self, arrays: dict[str, Host]) -> _Live:
        shadow = None if self.ray.metzler else Shadow.from_arrays(arrays)
        return _Live(Propagator.from_arrays(arrays), shadow)

    def price(self, known: _Live | None) -> Offer:
        ray, live, n = self.ray, known, self.sweep.op.n
        if live is not None:
            self._step, degree = live.propagator.ladder.step, live.propagator.ladder.degree
        else:
            growths = ray.growth * self.times
            growth = propagator.step_growth(ray.dense, growths, ray.metzler, self._goal)
            self._step = growth / ray.growth if ray.growth else self.span or 1.0
            degree = propagator.expected_degree(growth, self._goal)
        dtype, steps = ray.matrix.dtype, self.times / self._step
        product, rungs = product_cost(n, dtype), int(steps.max()).bit_length()
        made = 0 if live is None else degree + len(live.propagator.ladder.rungs)
        products = max(0, degree + rungs - made)
        self._each = mixing_cost(degree, n * n, dtype) + 2 * costs.stream(n * n * dtype.itemsize)
        if not ray.metzler:
            products *= 2
            self._each += (3 + rungs / 2) * costs.thin_product(n * n, PROBES, dtype)
        preparing = products * (product + _STEP_COST)
        climbs = digits(steps) * product
        self._least = max(_LEAST_POINTS, _TRIAL_COST / max(float(climbs.max()), 1e-9))
        if live is not None:
            climbs[live.propagator.piece_of(self.times) >= 0] = 0
        if self._interpolates:  # as if one piece resolved each crowded octave
            octaves = np.log2(np.maximum(steps, 1)).astype(int)
            crowds = np.bincount(octaves)[octaves]
            climbs *= np.where(crowds >= OCTAVE_SHARE * self._least, _PIECE_POINTS / crowds, 1)
        serving = len(steps) * self._each + float(climbs.sum())
        self._bytes = (2 * degree + 2 * rungs + 6) * n * n * dtype.itemsize
        return Offer(serving, preparing, self._bytes)

    @property
    def _interpolates(self) -> bool:
        """Interpolation keeps no digits of small entries."""
        exacting = self.ray.metzler or self.sweep.options.entrywise
        return not exacting and len(self.times) >= self._least

    def extended(self, known: _Live | None) -> tuple[_Live, dict[str, Host] | None] | None:
        ray = self.ray
        live = known or _Live(Propagator.build(ray.dense, self._step, self._goal))
        if not math.isfinite(live.propagator.ladder.remainder):
            return None
        model, shadow = live.propagator.reaching(self.span), live.shadow
        if not ray.metzler:
            shadow = shadow or Shadow.build(ray.dense, ray.rounding, self._step)
            shadow = shadow.reaching(model.ladder.reach if self._interpolates else self.span)
            model = self._with_pieces(model, shadow) if self._interpolates else model
        if known is not None and model is live.propagator and shadow is live.shadow:
            return known, None
        return _Live(model, shadow), model.arrays() | (shadow.arrays() if shadow else {})

    def answer(self, value: _Live) -> None:
        sweep = self.sweep
        if value.evaluator is None or value.evaluator.backend is not sweep.op.backend:
            value.evaluator = Evaluator(value.propagator, sweep.op.backend)
        self.offer_model(_Model(sweep, self.ray, self.point_cost, value.evaluator, value.shadow))

    def _with_pieces(self, model: Propagator, shadow: Shadow) -> Propagator:
        sweep, ladder = self.sweep, model.ladder
        times = self.times[model.piece_of(self.times) < 0]
        if len(times) < self._least:
            return model
        vectors = Probes(sweep.rng, HOST, np.dtype(float))(sweep.op.n)  # not those of the check
        planned = pieces.plan(
            lambda t: shadow.images(HOST, t, vectors), times, ladder.step, sweep.op.tol, self._least
        )
        flow, values = Flow(ladder, model.terms, HOST), dict(model.pieces)
        room = sweep.store.limit - self._bytes - sum(v.nbytes for v in values.values())
        fitting = room // (planned[0].size * ladder.rest.nbytes) if planned else 0
        for piece in planned[max(0, len(planned) - fitting) :]:  # late times cost the most products
            root = values.get(piece.halved)
            values[piece] = flow(piece.nodes) if root is None else root @ root
        return model if len(values) == len(model.pieces) else replace(model, pieces=values)
