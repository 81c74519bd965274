"""The trainable G(p) = C ×₃ Φ(p), in the coordinates of the samples' spans."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.utils.dlpack import from_dlpack

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core.training import GradientTraining
from neumatc_linalg._core.types import Array, Host, Shape, epsilon
from neumatc_linalg._methods.surrogate.bases import ACTIVATIONS, Network
from neumatc_linalg._methods.surrogate.gauge import Unaligned
from neumatc_linalg._methods.surrogate.pieces import Surrogate
from neumatc_linalg._methods.surrogate.samples import combine, sketch

_DLPACK_CUDA = 2  # This is DLPack's code for a CUDA device.
_ROUNDINGS = 4  # A direction within this many roundings of the samples is noise.
_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "sine": torch.sin,
    "relu": torch.relu,
    "tanh": torch.tanh,
    "gelu": partial(torch.nn.functional.gelu, approximate="tanh"),
    "sigmoid": torch.sigmoid,
}


class TorchDevice:
    """The device of a family's results if torch can use it, and otherwise the CPU."""

    def __init__(self, backend: Backend, example: Array) -> None:
        self._backend, self._shared = backend, False
        self._device = torch.device("cpu")
        if isinstance(example, Tensor):
            self._device = example.device
        elif not backend.is_host and torch.cuda.is_available():
            kind, index = example.__dlpack_device__()
            if kind == _DLPACK_CUDA:
                self._device, self._shared = torch.device("cuda", index), True
        # What is trained is small, so double precision costs little wherever it exists.
        double = backend.narrow(np.dtype(np.float64)) == np.float64
        self._real = torch.float64 if double else torch.float32
        self._complex = torch.complex128 if double else torch.complex64

    def tensor(self, x: Array) -> Tensor:
        """Copy a host array, or one of the back end, into a tensor that autograd may save."""
        with torch.inference_mode(False):
            if self._shared and not isinstance(x, np.ndarray):
                x = from_dlpack(x)
            elif not isinstance(x, Tensor):
                host = x if isinstance(x, np.ndarray) else self._backend.to_host(x)
                x = torch.from_numpy(np.array(host, order="C"))
            dtype = self._complex if x.is_complex() else x.dtype
            dtype = self._real if x.is_floating_point() else dtype
            copied: Tensor = x.detach().to(self._device, dtype, copy=True)
            return copied

    @contextmanager
    def mode(self, gradients: bool) -> Iterator[None]:
        """Set aside the caller's autograd and autocast modes. A(p) is never called in here."""
        with (
            torch.inference_mode(False),
            torch.set_grad_enabled(gradients),
            torch.autocast(self._device.type, enabled=False),
        ):
            yield


def real_rows(x: Tensor) -> Tensor:
    """Flatten the last two axes into real numbers with the same norm."""
    return torch.view_as_real(x.resolve_conj()).flatten(-3) if x.is_complex() else x.flatten(-2)


@dataclass(frozen=True)
class SampleSpan:
    """One field, as the mean of its samples plus real multiples of their principal directions.

    The directions are scaled so that an error of ε in the coordinates predicts a residual of about
    ε. Real combinations keep a triangle triangular and a Hermitian core Hermitian.
    """

    slices: Array  # (1 + directions, entries) on the back end, the mean first
    coordinates: Host  # (samples, directions)
    shape: Shape
    size: float  # a typical norm of the field

    @classmethod
    def of(
        cls, surrogate: Surrogate, field: Sequence[Array], gain: float, error: float
    ) -> SampleSpan:
        """Keep the directions without which some sample would be off by more than `error`."""
        backend, count = surrogate.backend, len(field)
        sketches = np.ascontiguousarray(sketch(surrogate, field)).view(np.float64)
        sizes = HOST.norms(sketches)
        if not np.isfinite(sizes).all():
            raise Unaligned("its results leave the floating-point range")
        size = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        sketches = sketches / size * gain
        u, s, _ = np.linalg.svd(sketches - sketches.mean(axis=0), full_matrices=False)
        noise = _ROUNDINGS * epsilon(backend.dtype(field[0])) * gain * sizes.max() / size
        dropped = np.sqrt(np.cumsum(((u * s) ** 2)[:, ::-1], axis=1).max(axis=0))
        kept = min(int((dropped > max(error, noise)).sum()), count - 1)
        u, s = u[:, :kept], s[:kept]
        # Centred again: what rounding left of the mean would swamp a weak direction.
        mixtures = np.vstack([np.full(count, 1 / count), ((u - u.mean(axis=0)) / s).T])
        return cls(combine(backend, mixtures, field), u * s, tuple(field[0].shape), size)

    @property
    def directions(self) -> int:
        return int(self.coordinates.shape[1])


class TrainableSurrogate:
    """All parameters are one flat vector, each part scaled so that one step size suits them all."""

    def __init__(
        self,
        settings: GradientTraining,
        parameters: int,
        spans: Sequence[SampleSpan],
        device: TorchDevice,
        rng: np.random.Generator,
    ) -> None:
        self._activation = settings.activation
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
