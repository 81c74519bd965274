"""Gradient training of one piece: sample, descend, review, and say how it went."""

from __future__ import annotations

import logging
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neumatc_linalg._core import costs
from neumatc_linalg._core.training import GradientTraining
from neumatc_linalg._core.types import Fields, Host, Rows
from neumatc_linalg._linalg import sampling
from neumatc_linalg._linalg.probes import Probes
from neumatc_linalg._methods.surrogate.bases import Network
from neumatc_linalg._methods.surrogate.gauge import Unaligned, gauge_of
from neumatc_linalg._methods.surrogate.gradient.losses import (
    LOSS_OF_EQUATION,
    VECTORS,
    StructureLoss,
)
from neumatc_linalg._methods.surrogate.gradient.network import (
    SampleSpan,
    TorchDevice,
    TrainableSurrogate,
)
from neumatc_linalg._methods.surrogate.pieces import PieceFit, SurrogatePiece
from neumatc_linalg._methods.surrogate.training import TOO_LARGE, SurrogateCall, TrainingOutcome

_BATCH = 32  # One step sees this many collocation points.
_MOMENTUM, _MEMORY = 0.95, 0.99  # These are Adam's β₁ and β₂; a short memory follows the gradient.
_WARM_UP = 0.02  # The step size rises over this share of the steps.
_TINY = 1e-30  # This is Adam's ε; the usual 1e-8 would brake it at small losses.
_log = logging.getLogger("neumatc_linalg")

_SAMPLES = (40, 120, 300)  # One, two and more parameters get so many samples by default.
_SAMPLE_SHARE = 1 / 3  # By default, at most this share of a piece's points are samples.
_FIRST_SAMPLES = 12  # This many samples show a gauge that fails, before the rest are taken.
_CANDIDATES = 128  # This many candidates stay spare, so that there is always a choice.
_TRIALS = 8  # A review takes this many of the worst candidates, and as many from all over.
_GOAL_SHARE = 0.5  # Training aims at this share of the threshold, so that few points fail by luck.
_TRUNCATION_SHARE = 0.1  # The directions that a span leaves out get this share of the goal.
_MAX_SPLITS = 6  # A gauge that fails after this many cuts for each parameter will not do better.
_OBSERVED_BYTES = 4 << 20  # This many bytes of matrices and their images are held at a time.
_FEWEST_POINTS = 12  # Samples and collocation points need this many distinct points together.
_TOO_FEW = "gradient training needs more distinct points in one call"


class Collocation:
    """Candidates whose matrices have been observed. The `active` ones enter the loss."""

    def __init__(
        self,
        loss: StructureLoss,
        device: TorchDevice,
        rows: Rows,
        x: Host,
        seen: list[list[Tensor]],
    ) -> None:
        self.loss, self._device, self.rows = loss, device, rows
        with device.mode(gradients=False):
            self._x = device.tensor(x)
            self._seen = [torch.cat(parts) for parts in zip(*seen, strict=True)]
        self.active: Rows = rows[:0]  # positions in `rows`

    def add(self, positions: Rows) -> None:
        self.active = np.union1d(self.active, positions)

    def batch(self, positions: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the scaled points at some positions, and what was seen there."""
        return self._x[positions], [part[positions] for part in self._seen]

    def residuals(self, model: TrainableSurrogate) -> Host:
        """Return the structure residual at every candidate."""
        with self._device.mode(gradients=False):
            squares = self.loss(model(self._x), self._seen).cpu().numpy()
        return np.asarray(np.sqrt(np.nan_to_num(squares, nan=np.inf)))

    def add_failures(self, residuals: Host, limit: float, count: int) -> None:
        """Add the worst of the other candidates, among those whose residual is above a limit."""
        failing = np.setdiff1d(np.flatnonzero(residuals > limit), self.active)
        self.add(failing[np.argsort(-residuals[failing], kind="stable")[:count]])

    def add_random(self, count: int, rng: np.random.Generator) -> None:
        self.add(rng.permutation(np.setdiff1d(np.arange(len(self.rows)), self.active))[:count])


class Descent:
    """Adam is written out: on one flat vector it is six lines, and cheaper than `torch.optim`."""

    def __init__(
        self,
        settings: GradientTraining,
        model: TrainableSurrogate,
        device: TorchDevice,
        x: Host,
        targets: Host,
        collocation: Collocation,
    ) -> None:
        self._settings, self._model, self._device = settings, model, device
        self._x, self._targets = device.tensor(x), device.tensor(targets)
        self._collocation = collocation
        zeros = np.zeros(len(model.parameters))
        self._mean, self._square = device.tensor(zeros), device.tensor(zeros)
        self.steps = 0

    def run(self, count: int, rng: np.random.Generator) -> None:
        """Take some steps, during which nothing crosses to the host."""
        active = self._collocation.active
        if not self._settings.structure_weight:
            active = active[:0]
        batches = rng.permuted(np.tile(active, (count, 1)), axis=1)[:, :_BATCH]
        parameters = self._model.parameters
        with self._device.mode(gradients=True):
            parameters.requires_grad_()
            for batch in self._device.tensor(batches):
                (gradient,) = torch.autograd.grad(self._loss(batch), parameters)
                self._update(parameters.detach(), gradient)
            parameters.requires_grad_(False)

    def _loss(self, batch: Tensor) -> Tensor:
        x, seen = self._collocation.batch(batch)
        samples = len(self._x)
        predicted, between = torch.split(self._model(torch.cat([self._x, x])), [samples, len(x)])
        loss = (predicted - self._targets).square().sum() / samples
        if len(x):
            structure = self._collocation.loss(between, seen).mean()
            loss = loss + self._settings.structure_weight * structure
        return loss

    def _update(self, parameters: Tensor, gradient: Tensor) -> None:
        self.steps += 1
        self._mean.lerp_(gradient, 1 - _MOMENTUM)
        self._square.lerp_(gradient.square(), 1 - _MEMORY)
        unbiased = (1 - _MEMORY**self.steps) ** 0.5 / (1 - _MOMENTUM**self.steps)
        spread = self._square.sqrt().add_(_TINY)
        parameters.addcdiv_(self._mean, spread, value=-self._step_size() * unbiased)

    def _step_size(self) -> float:
        progress = self.steps / (self._settings.steps + 1)
        decay = (1 + math.cos(math.pi * progress)) / 2
        return self._settings.learning_rate * min(progress / _WARM_UP, 1) * decay


class _Review(NamedTuple):
    """What the check makes of a model."""

    worst: float
    typical: float
    network: Network
    mixtures: list[Host]


class GradientTrainer:
    """Gives a piece a fit by the paper's algorithm, whatever that costs in time."""

    def __init__(
        self, call: SurrogateCall, piece: SurrogatePiece, rows: Rows, settings: GradientTraining
    ) -> None:
        self._call, self._piece, self._rows, self._settings = call, piece, rows, settings
        self._sweep, self._op, self._rng = call.sweep, call.sweep.op, call.sweep.rng
        self._target = call.target
        self._scale, self._gauge = call.scale(piece, rows), gauge_of(self._target)
        goal = settings.goal
        self._goal = _GOAL_SHARE * self._call.checker.threshold if goal is None else goal
        self._spans: list[SampleSpan] = []

    def run(self) -> TrainingOutcome:
        call, piece = self._call, self._piece
        distinct = len(np.unique(call.t[self._rows], axis=0))
        if self._just_trained():
            return self._give_up("the trained network fails the check there", self._settings.steps)
        if distinct < _FEWEST_POINTS:
            return TrainingOutcome(self._rows, why=_TOO_FEW)
        wanted = self._sample_count(distinct)
        if not call.make_room(self._bytes(len(piece.samples) + wanted, distinct), piece):
            return TrainingOutcome(self._rows, why=TOO_LARGE, hopeless=True)
        try:
            first = min(wanted, _FIRST_SAMPLES)
            self._sample(first)
            if call.exact_misses(piece):
                return TrainingOutcome(self._rows, why=self._target.unreachable, hopeless=True)
            self._aligned()
            self._sample(wanted - first)
            if len(piece.samples) < 2:
                return TrainingOutcome(
                    self._rows, why="too few of its results are finite", hopeless=True
                )
            fields = zip(zip(*self._aligned(), strict=True), self._target.gains, strict=True)
            error = _TRUNCATION_SHARE * self._goal
            self._spans = [
                SampleSpan.of(call.surrogate, field, gain, error) for field, gain in fields
            ]
        except Unaligned as error:
            if error.final or piece.depth >= _MAX_SPLITS * len(piece.lo):
                return call.fail(piece, self._scale, self._rows, str(error))
            outcome = call.halves(piece, self._scale, self._rows)
            outcome.why = str(error)  # it stands if the halves are too small to train
            return outcome
        return self._conclude(*self._descend())

    def _just_trained(self) -> bool:
        """Say whether the waiting points have failed a fit that was trained for this very piece."""
        piece, fit = self._piece, self._piece.fit
        if fit is None or not piece.samples or not len(self._rows) or self._sweep.training:
            return False
        uncut = piece.contains(np.array([fit.scale.lo, fit.scale.hi])).all()
        return bool(uncut and np.median(fit.distance(self._call.t[self._rows])) <= 1)

    # Samples

    def _sample_count(self, distinct: int) -> int:
        """Return how many samples to add. Some points must be left to review with."""
        known, total = len(self._piece.samples), self._settings.samples
        if total is None:
            total = _SAMPLES[min(len(self._piece.lo), len(_SAMPLES)) - 1]
            total = min(total, max(_FIRST_SAMPLES, int(_SAMPLE_SHARE * (known + distinct))))
        # Earlier samples need not lie where the waiting points do.
        return min(max(total - known, total // 4), distinct - _TRIALS // 2)

    def _sample(self, count: int) -> None:
        piece, rows, scale = self._piece, self._rows, self._scale
        x, known = scale(self._call.t[rows]), scale(piece.coordinates())
        picks = sampling.most_informative(x, known, count, self._rng)
        if len(picks):
            self._rows = sampling.without(rows, picks)
            piece.exact += len(picks)
            piece.samples += self._call.take(rows[picks])

    def _aligned(self) -> list[Fields]:
        samples = self._piece.samples
        if not samples:
            return []
        centre = int(np.abs(self._scale(self._piece.coordinates())).max(axis=1).argmin())
        return self._gauge.align([sample.fields for sample in samples], centre)

    def _candidate_count(self) -> int:
        settings = self._settings
        added = settings.add_count * ((settings.steps - 1) // settings.add_every)
        return settings.collocation + added + _CANDIDATES

    def _bytes(self, samples: int, points: int) -> int:
        """Return what training will hold, beyond the samples that the piece has already."""
        op, settings = self._op, self._settings
        # Samples, their spans and the latent tensors; and aligned copies, if there is a gauge.
        copies = samples * (4 if self._gauge.cost else 3) - len(self._piece.samples)
        images = VECTORS * max(op.m, op.n)
        observed = min(self._candidate_count(), points) * min(images, self._target.size)
        network = 6 * settings.depth * settings.width**2  # with its gradient and Adam's state
        return copies * self._call.target.nbytes + 8 * (observed + network)

    # Descent

    def _collocation(self, device: TorchDevice) -> Collocation | None:
        """Observe the candidates. Return None if A fails at all of them."""
        sweep, op = self._sweep, self._op
        loss = LOSS_OF_EQUATION[self._target.equation](
            self._call.plan, self._spans, self._gauge.structure, device
        )
        pool = self._rows[
            sampling.spread(self._call.t[self._rows], self._candidate_count(), self._rng)
        ]
        image_bytes = 16 * VECTORS * len(self._piece.samples) * max(op.m, op.n)
        size = max(
            1, min(sweep.reading.block_rows(_OBSERVED_BYTES), _OBSERVED_BYTES // image_bytes)
        )
        rows, seen = [], []
        for start in range(0, len(pool), size):
            for found in sweep.reading.look(pool[start : start + size]):
                block, matrices = found.rows, found.matrices
                if (bad := matrices.not_finite(op.lower)) is not None:
                    block, matrices = block[~bad], matrices.select(np.flatnonzero(~bad))
                if len(block):
                    rows.append(block)
                    seen.append(loss.observe(matrices, block))
        if not rows:
            return None
        pool = np.concatenate(rows)
        collocation = Collocation(loss, device, pool, self._scale(self._call.t[pool]), seen)
        count = self._settings.collocation
        collocation.add(sampling.spread(self._call.t[pool], max(count, 2), self._rng)[:count])
        return collocation

    def _descend(self) -> tuple[_Review | None, int]:
        """Return the best model that a review saw, and the number of steps taken."""
        settings, rng, spans = self._settings, self._rng, self._spans
        device = TorchDevice(self._op.backend, spans[0].slices)
        collocation = self._collocation(device)
        if collocation is None:
            return None, 0
        x = self._scale(self._piece.coordinates())
        targets = np.concatenate([span.coordinates for span in spans], axis=1)
        model = TrainableSurrogate(settings, x.shape[1], spans, device, rng)
        descent = Descent(settings, model, device, x, targets, collocation)
        best: _Review | None = None
        while descent.steps < settings.steps and not (best and best.worst <= self._goal):
            descent.run(min(settings.add_every, settings.steps - descent.steps), rng)
            residuals = collocation.residuals(model)
            suspects = collocation.rows[np.argsort(-residuals, kind="stable")[:_TRIALS]]
            review = self._review(model, suspects)
            _log.debug("%s: step %d, %d collocation points, residual %.1e (worst %.1e)",
                       self._op.name, descent.steps, len(collocation.active), review.typical,
                       review.worst)  # fmt: skip
            if best is None or review.worst <= self._goal or review.typical < best.typical:
                best = review
            if settings.sampling == "adaptive":
                collocation.add_failures(residuals, self._goal, settings.add_count)
            else:
                collocation.add_random(settings.add_count, rng)
        return best, descent.steps

    def _fit(self, network: Network, mixtures: list[Host]) -> PieceFit:
        backend = self._op.backend
        latents = tuple(
            backend.mix(mixture, span.slices, (math.prod(span.shape),))
            for mixture, span in zip(mixtures, self._spans, strict=True)
        )
        shapes = tuple(span.shape for span in self._spans)
        return PieceFit(backend, network, self._scale, latents, shapes, self._gauge.structure)

    def _review(self, model: TrainableSurrogate, suspects: Rows) -> _Review:
        """Measure the check's own residual, with probes that will never accept a point."""
        sweep, op, backend = self._sweep, self._op, self._op.backend
        network, mixtures = model.export()
        fit, probes = self._fit(network, mixtures), Probes(self._rng, backend, op.dtype)
        trials = self._rows[sampling.spread(self._call.t[self._rows], _TRIALS, self._rng)]
        rows = np.union1d(trials, suspects)
        residuals = np.full(len(rows), np.inf)
        for block in sweep.reading.blocks(rows, sweep.reading.block_rows(op.check_bytes)):
            fields, valid, _ = self._call.model(fit).predict(block, None)
            if valid is None:
                residual = backend.to_host(op.residual(block, fields, probes))
                residuals[np.searchsorted(rows, block.rows)] = residual
        residuals[np.isnan(residuals)] = np.inf
        typical = np.median(residuals[np.isin(rows, trials)])
        return _Review(float(residuals.max()), float(typical), network, mixtures)

    # The verdict

    def _conclude(self, best: _Review | None, steps: int) -> TrainingOutcome:
        call = self._call
        if best is None:
            return self._give_up("A(p) is not finite at the collocation points", steps)
        why = (
            f"gradient training did not reach tol={self._op.tol:g}: after {steps} steps the "
            f"residual is {best.typical:.1e} (worst {best.worst:.1e}), and the check accepts "
            f'{self._call.checker.threshold:.1e}; raise tol or steps, or use training="direct"'
        )
        if not best.typical <= call.checker.threshold:
            return self._give_up(why, steps)
        fit = self._fit(best.network, best.mixtures)
        call.surrogate.install(self._piece, fit)
        if best.worst <= call.checker.threshold:
            return TrainingOutcome(self._rows)
        # It answers where it can. Training again for the rest would end the same way.
        call.try_out(fit, self._rows)
        self._rows = self._sweep.answers.waiting(self._rows)
        return self._give_up(why, steps) if len(self._rows) else TrainingOutcome(self._rows)

    def _give_up(self, why: str, steps: int) -> TrainingOutcome:
        # A piece rests in proportion to the exact solves spent on it, so count the steps as such.
        self._piece.exact += int(steps * costs.ADAM_STEP / max(self._op.exact_cost, 1.0))
        return TrainingOutcome(self._rows, why=why, hopeless=True)
