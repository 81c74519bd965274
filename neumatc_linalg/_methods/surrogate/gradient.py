"""Gradient training of one piece, by the paper's algorithm: sample, descend and review."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neumatc_linalg._core import costs
from neumatc_linalg._core.training import GradientTraining
from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._linalg import sampling
from neumatc_linalg._methods.surrogate.bases import ACTIVATIONS, Network
from neumatc_linalg._methods.surrogate.gauge import Unaligned
from neumatc_linalg._methods.surrogate.losses import (
    LOSS_OF_EQUATION,
    VECTORS,
    SampleSpan,
    StructureLoss,
    TorchDevice,
)
from neumatc_linalg._methods.surrogate.pieces import PieceFit
from neumatc_linalg._methods.surrogate.serving import FitModel
from neumatc_linalg._methods.surrogate.training import TOO_LARGE, Trainer, TrainingOutcome

_log = logging.getLogger("neumatc_linalg")

_BATCH = 32  # One step sees this many collocation points.
_MOMENTUM, _MEMORY = 0.95, 0.99  # These are Adam's β₁ and β₂; a short memory follows the gradient.
_WARM_UP = 0.02  # The step size rises over this share of the steps.
_TINY = 1e-30  # This is Adam's ε; the usual 1e-8 would brake it at small losses.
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
_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "sine": torch.sin,
    "relu": torch.relu,
    "tanh": torch.tanh,
    "gelu": partial(torch.nn.functional.gelu, approximate="tanh"),
    "sigmoid": torch.sigmoid,
}


class TrainableSurrogate:
    """G(p) = C ×₃ Φ(p), in the coordinates of the samples' spans.

    All parameters are one flat vector, each part scaled so that one step size suits them all.
    """

    def __init__(
        self,
        settings: GradientTraining,
        parameters: int,
        spans: Sequence[SampleSpan],
        device: TorchDevice,
        rng: np.random.Generator,
    ) -> None:
        self._settings, self._activation, self.steps = settings, settings.activation, 0
        depth, width = settings.depth, settings.width
        self._directions = [span.directions for span in spans]
        most = math.inf if settings.latent_dim is None else settings.latent_dim - 1
        self._depths = [int(min(count, most)) for count in self._directions]
        # The latent tensors start as the leading directions. They are blocks of one matrix, and a
        # scale of zero keeps the rest of it empty.
        latent, latent_scale = np.zeros((2, sum(self._depths), sum(self._directions)))
        for span, (rows, columns) in zip(spans, self._blocks(), strict=True):
            if span.directions:
                latent[rows, columns] = np.eye(*latent[rows, columns].shape)
                latent_scale[rows, columns] = span.coordinates[:, 0].std()
        # Starting values and their scales, in the order of `_parts`.
        parts: list[tuple[Host, Host | float]] = [
            (rng.uniform(-1, 1, (parameters, width)), settings.frequency / parameters**0.5),
            (rng.standard_normal((depth - 1, width, width)), width**-0.5),
            (rng.uniform(-np.pi, np.pi, (depth, width)), 1.0),
            (np.zeros((width, len(latent))), width**-0.5),
            (np.zeros(len(latent)), 1.0),
            (latent, latent_scale),
        ]
        self._shapes = [start.shape for start, _ in parts]
        self._sizes = [start.size for start, _ in parts]
        scales = [np.broadcast_to(scale, start.shape).ravel() for start, scale in parts]
        self._scales = device.tensor(np.concatenate(scales))
        self.parameters = device.tensor(np.concatenate([start.ravel() for start, _ in parts]))
        self._mean, self._square = device.tensor(np.zeros((2, len(self.parameters)))).unbind()

    def _blocks(self) -> list[tuple[slice, slice]]:
        """Return the rows and columns of each field's latent tensor."""
        rows, columns = np.cumsum([0, *self._depths]), np.cumsum([0, *self._directions])
        return [(slice(*rows[i : i + 2]), slice(*columns[i : i + 2])) for i in range(len(rows) - 1)]

    def _parts(self) -> list[Tensor]:
        """Return the first layer, hidden layers, biases, read-out, offset and latent tensors."""
        flat = torch.split(self.parameters * self._scales, self._sizes)
        return [part.view(shape) for part, shape in zip(flat, self._shapes, strict=True)]

    def __call__(self, x: Tensor) -> Tensor:
        """Return the coordinates of all fields, side by side, at scaled points."""
        first, hidden, biases, readout, offset, latent = self._parts()
        activate = _ACTIVATIONS[self._activation]
        for matrix, bias in zip([first, *hidden.unbind()], biases.unbind(), strict=True):
            x = activate(torch.addmm(bias, x, matrix))
        return torch.addmm(offset, x, readout) @ latent

    def export(self) -> tuple[Network, list[Host]]:
        """Return Φ, and for each field the matrix that turns its span into its latent tensor."""
        first, hidden, biases, readout, offset, latent = (
            part.detach().cpu().numpy().astype(np.float64) for part in self._parts()
        )
        mixtures = []
        for rows, columns in self._blocks():
            mixtures.append(np.pad(latent[rows, columns], ((1, 0), (1, 0))))
            mixtures[-1][0, 0] = 1
        # Each latent tensor starts with the mean, whose weight is always one.
        starts = [rows.start for rows, _ in self._blocks()]
        readout, offset = np.insert(readout, starts, 0, axis=1), np.insert(offset, starts, 1)
        activation = np.array([list(ACTIVATIONS).index(self._activation)])
        return Network(first, hidden, biases, readout, offset, activation), mixtures

    def descend(self, loss: Callable[[], Tensor]) -> None:
        """Take one step of Adam, which on one flat vector is cheaper than `torch.optim`."""
        self.parameters.requires_grad_()
        (gradient,) = torch.autograd.grad(loss(), self.parameters)
        self.parameters.requires_grad_(False)
        self.steps += 1
        self._mean.lerp_(gradient, 1 - _MOMENTUM)
        self._square.lerp_(gradient.square(), 1 - _MEMORY)
        unbiased = (1 - _MEMORY**self.steps) ** 0.5 / (1 - _MOMENTUM**self.steps)
        progress = self.steps / (self._settings.steps + 1)
        decay = (1 + math.cos(math.pi * progress)) / 2
        size = self._settings.learning_rate * min(progress / _WARM_UP, 1) * decay
        self.parameters.addcdiv_(
            self._mean, self._square.sqrt().add_(_TINY), value=-size * unbiased
        )


class _Review(NamedTuple):
    """What the check makes of a model."""

    worst: float
    typical: float
    network: Network
    mixtures: list[Host]


class GradientTrainer(Trainer):
    """Gives a piece a fit, whatever that costs in time."""

    _spans: list[SampleSpan]

    def run(self, settings: GradientTraining) -> TrainingOutcome:
        self._settings, piece = settings, self._piece
        self._goal = _GOAL_SHARE * self._threshold if settings.goal is None else settings.goal
        added = settings.add_count * ((settings.steps - 1) // settings.add_every)
        self._candidates = settings.collocation + added + _CANDIDATES
        if self._just_trained():
            return self._give_up("the trained network fails the check there", settings.steps)
        if (distinct := len(np.unique(self._t[self._rows], axis=0))) < _FEWEST_POINTS:
            return TrainingOutcome(why="gradient training needs more distinct points in one call")
        wanted = self._sample_count(distinct)
        if not self._sampler.make_room(self._bytes(len(piece.samples) + wanted, distinct), piece):
            return TrainingOutcome(why=TOO_LARGE, hopeless=True)
        piece.samples += self._take(self._informative(min(wanted, _FIRST_SAMPLES)))
        if self._exact_misses():
            return TrainingOutcome(why=self._target.unreachable, hopeless=True)
        try:
            if piece.samples:
                self._sketches()
            piece.samples += self._take(self._informative(wanted - _FIRST_SAMPLES))
            if len(piece.samples) < 2:
                return TrainingOutcome(why="too few of its results are finite", hopeless=True)
            sketches, allowed = self._sketches(), _TRUNCATION_SHARE * self._goal
        except Unaligned as error:
            if error.final or piece.depth >= _MAX_SPLITS * len(piece.lo):
                return self._fail(str(error))
            return self._halves()._replace(why=str(error))  # it stands if those are too small
        fields = range(len(sketches.stacks))
        self._spans = [SampleSpan(self._target, sketches, field, allowed) for field in fields]
        return self._train()

    def _just_trained(self) -> bool:
        """Say whether the waiting points have failed a fit that was trained for this very piece."""
        piece, fit = self._piece, self._piece.fit
        if fit is None or not piece.samples or not len(self._rows) or self._sweep.training:
            return False
        uncut = piece.contains(np.array([fit.scale.lo, fit.scale.hi])).all()
        return bool(uncut and np.median(fit.distance(self._t[self._rows])) <= 1)

    def _sample_count(self, distinct: int) -> int:
        """Return how many samples to add. Some points must be left to review with."""
        known, total = len(self._piece.samples), self._settings.samples
        if total is None:
            total = _SAMPLES[min(len(self._piece.lo), len(_SAMPLES)) - 1]
            total = min(total, max(_FIRST_SAMPLES, int(_SAMPLE_SHARE * (known + distinct))))
        # Earlier samples need not lie where the waiting points do.
        return min(max(total - known, total // 4), distinct - _TRIALS // 2)

    def _bytes(self, samples: int, points: int) -> int:
        """Return what training will hold, beyond the samples that the piece has already."""
        op, settings = self._op, self._settings
        # Samples, their spans and the latent tensors; and aligned copies, if there is a gauge.
        copies = samples * (4 if self._gauge.cost else 3) - len(self._piece.samples)
        observed = min(self._candidates, points) * min(VECTORS * max(op.m, op.n), self._target.size)
        network = 6 * settings.depth * settings.width**2  # with its gradient and Adam's state
        return copies * self._target.nbytes + 8 * (observed + network)

    def _observe(self, loss: StructureLoss) -> tuple[Rows, list[Tensor]]:
        """Return the candidates for collocation at which A is finite, and what the loss saw."""
        reading, op = self._sweep.reading, self._op
        pool = self._rows[sampling.spread(self._t[self._rows], self._candidates, self._rng)]
        image_bytes = 16 * VECTORS * len(self._piece.samples) * max(op.m, op.n)
        size = max(1, min(reading.block_rows(_OBSERVED_BYTES), _OBSERVED_BYTES // image_bytes))
        rows, seen = [pool[:0]], []
        for start in range(0, len(pool), size):
            for block in reading.look(pool[start : start + size]):
                if (bad := block.matrices.not_finite(op.lower)) is not None:
                    block = block.select(np.flatnonzero(~bad))
                if len(block.rows):
                    a = block.matrices if op.lower is None else block.matrices.hermitian(op.lower)
                    rows.append(block.rows)
                    seen.append(loss.observe(a.on(op.backend), block.rows))
        with self._device.mode(gradients=False):
            return np.concatenate(rows), [torch.cat(parts) for parts in zip(*seen, strict=True)]

    def _train(self) -> TrainingOutcome:
        settings, rng, spans = self._settings, self._rng, self._spans
        device = self._device = TorchDevice(self._op.backend, spans[0].slices)
        kind = LOSS_OF_EQUATION[self._target.equation]
        structure = kind(self._target, spans, self._gauge.structure, device, rng)
        pool, seen = self._observe(structure)
        if not len(pool):
            return self._give_up("A(p) is not finite at the collocation points", 0)
        # The collocation points, as positions in the pool.
        active = sampling.spread(self._t[pool], max(settings.collocation, 2), rng)
        active = active[: settings.collocation]
        model = TrainableSurrogate(settings, self._t.shape[1], spans, device, rng)
        x, at_pool = (
            device.tensor(self._scale(t)) for t in (self._piece.coordinates(), self._t[pool])
        )
        targets = device.tensor(np.hstack([span.coordinates for span in spans]))

        def loss(batch: Tensor) -> Tensor:
            predicted, between = model(torch.cat([x, at_pool[batch]])).split([len(x), len(batch)])
            total: Tensor = (predicted - targets).square().sum() / len(x)
            if len(batch):
                squares = structure(between, [part[batch] for part in seen])
                total = total + settings.structure_weight * squares.mean()
            return total

        best: _Review | None = None
        while best is None or (model.steps < settings.steps and not best.worst <= self._goal):
            count = min(settings.add_every, settings.steps - model.steps)
            used = active if settings.structure_weight else active[:0]
            with device.mode(gradients=True):  # nothing crosses to the host during these steps
                batches = rng.permuted(np.tile(used, (count, 1)), axis=1)[:, :_BATCH]
                for batch in device.tensor(batches):
                    model.descend(partial(loss, batch))
            with device.mode(gradients=False):
                squares = np.nan_to_num(structure(model(at_pool), seen).cpu().numpy(), nan=np.inf)
            order = np.argsort(-squares, kind="stable")
            review = self._review(model, pool[order[:_TRIALS]])
            message = "%s: step %d, %d collocation points, residual %.1e (worst %.1e)"
            _log.debug(
                message, self._op.name, model.steps, len(active), review.typical, review.worst
            )
            if best is None or review.worst <= self._goal or review.typical < best.typical:
                best = review
            others = order[~np.isin(order, active)]
            if settings.sampling == "adaptive":
                others = others[np.sqrt(squares[others]) > self._goal]
            else:
                others = rng.permutation(np.sort(others))
            active = np.union1d(active, others[: settings.add_count])
        return self._conclude(best, model.steps)

    def _fit(self, network: Network, mixtures: list[Host]) -> PieceFit:
        backend, pairs = self._op.backend, zip(mixtures, self._spans, strict=True)
        latents = [backend.mix(m, span.slices, span.slices.shape[1:]) for m, span in pairs]
        shapes = tuple(span.shape for span in self._spans)
        return PieceFit(backend, network, self._scale, latents, shapes, self._gauge.structure)

    def _review(self, model: TrainableSurrogate, suspects: Rows) -> _Review:
        """Measure the check's own residual, with probes that will never accept a point."""
        reading, op, (network, mixtures) = self._sweep.reading, self._op, model.export()
        fitted = FitModel(self._server.plan, self._fit(network, mixtures))
        probes = self._sweep.checker.probes()
        trials = self._rows[sampling.spread(self._t[self._rows], _TRIALS, self._rng)]
        rows = np.union1d(trials, suspects)
        residuals = np.full(len(rows), np.inf)
        for block in reading.blocks(rows, reading.block_rows(op.check_bytes)):
            if (prediction := fitted.predict(block, None)).valid is None:
                residual = op.backend.to_host(fitted.residual(block, prediction, probes))
                residuals[np.searchsorted(rows, block.rows)] = residual
        residuals[np.isnan(residuals)] = np.inf
        typical = np.median(residuals[np.isin(rows, trials)])
        return _Review(float(residuals.max()), float(typical), network, mixtures)

    def _conclude(self, best: _Review, steps: int) -> TrainingOutcome:
        if best.typical <= self._threshold:
            fit = self._fit(best.network, best.mixtures)
            self._server.surrogate.install(self._piece, fit)
            if best.worst <= self._threshold:
                return TrainingOutcome()
            # It answers where it can. Training again for the rest would end the same way.
            self._server.try_out(fit, self._rows)
            if not len(self._sweep.answers.waiting(self._rows)):
                return TrainingOutcome()
        why = (
            f"gradient training did not reach tol={self._op.tol:g}: after {steps} steps the "
            f"residual is {best.typical:.1e} (worst {best.worst:.1e}), and the check accepts "
            f'{self._threshold:.1e}; raise tol or steps, or use training="direct"'
        )
        return self._give_up(why, steps)

    def _give_up(self, why: str, steps: int) -> TrainingOutcome:
        # A piece rests in proportion to the exact solves spent on it, so count the steps as such.
        self._piece.exact += int(steps * costs.ADAM_STEP / max(self._op.exact_cost, 1.0))
        return TrainingOutcome(why=why, hopeless=True)
