"""What gradient training minimises: errors in the samples' spans, and structure losses.

A structure loss says how far predicted fields are from satisfying their operation's equation. No
step forms a matrix. A residual R is seen as WᴴRV, for a few random vectors that are drawn for the
training and are never the check's probes. That needs only the images of W and V under A(p), taken
once per collocation point, and under the slices of each span, taken once.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor
from torch.utils.dlpack import from_dlpack

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core.types import Array, Rows, epsilon
from neumatc_linalg._methods.surrogate.gauge import core_parts
from neumatc_linalg._methods.surrogate.pieces import Groups
from neumatc_linalg._methods.surrogate.training import Sketches, truncation_errors
from neumatc_linalg._operations.targets import Equation, Target
from neumatc_linalg._sources.matrices import Operators, adjoint_product

VECTORS = 8  # This many vectors on each side give each term of a loss 64 equations.
_W, _V = np.s_[..., :VECTORS], np.s_[..., VECTORS:]  # These select from the images of [W V].
_DLPACK_CUDA = 2  # This is DLPack's code for a CUDA device.
_ROUNDINGS = 4  # A direction within this many roundings of the samples is noise.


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


class SampleSpan:
    """One field, as the mean of its samples plus real multiples of their principal directions.

    The directions are scaled so that an error of ε in the coordinates predicts a residual of about
    ε. Real combinations keep a triangle triangular and a Hermitian core Hermitian.
    """

    def __init__(self, target: Target, sketches: Sketches, field: int, error: float) -> None:
        """Keep the directions without which some sample would be off by more than `error`."""
        values = sketches.stacks[field].view(np.float64)
        count, sizes = len(values), HOST.norms(values)
        scale = target.gains[field] / np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        u, s, _ = np.linalg.svd(scale * (values - values.mean(axis=0)), full_matrices=False)
        noise = _ROUNDINGS * epsilon(target.dtype) * scale * sizes.max()
        self.directions = min(int((truncation_errors(u, s) > max(error, noise)).sum()), count - 1)
        u, s = u[:, : self.directions], s[: self.directions]
        self.coordinates, self.shape = u * s, sketches.shapes[field]
        # Centred again: what rounding left of the mean would swamp a weak direction.
        mixtures = np.vstack([np.full(count, 1 / count), ((u - u.mean(axis=0)) / s).T])
        self.slices = sketches.combine(mixtures, field)  # (1 + directions, entries), the mean first


def _positive(sizes: Tensor) -> Tensor:
    """Make norms safe to divide by."""
    return torch.where(sizes > 0, sizes, 1)


def _real_rows(x: Tensor) -> Tensor:
    """Flatten the last two axes into real numbers with the same norm."""
    return torch.view_as_real(x.resolve_conj()).flatten(-3) if x.is_complex() else x.flatten(-2)


def _mix(weights: Tensor, slices: Tensor) -> Tensor:
    """Return the mode-3 product of real weights with a stack of matrices."""
    flat = weights @ _real_rows(slices)
    if slices.is_complex():
        return torch.view_as_complex(flat.view(-1, *slices.shape[1:], 2))
    return flat.view(-1, *slices.shape[1:])


def _gram(images: Tensor) -> Tensor:
    """Return Wᴴ FᴴF V, given F [W V]."""
    left, right = images.chunk(2, dim=-1)
    return left.mH @ right


class StructureLoss:
    """Residuals are scaled as the check scales them, so that λ = 1 weighs like with like.

    This class itself knows no equation, so only the samples count.
    """

    def __init__(
        self,
        target: Target,
        spans: Sequence[SampleSpan],
        structure: Groups,
        device: TorchDevice,
        rng: np.random.Generator,
    ) -> None:
        self._target, self._op, self._backend = target, target.op, target.op.backend
        self._spans, self._structure, self._rng = spans, structure, rng
        self._tensor = device.tensor
        self._drawn: dict[int, Array] = {}
        with device.mode(gradients=False):
            self._prepare()

    def _prepare(self) -> None:
        """Take the images under the spans."""

    def observe(self, a: Operators, rows: Rows) -> list[Tensor]:
        """Return all that `_terms` needs to know of these matrices, one item per point."""
        return []

    def _terms(self, weights: Sequence[Tensor], seen: Sequence[Tensor]) -> list[Tensor]:
        """Return stacks of residuals, given the weights of each span's slices."""
        return [0 * weights[0][:, None, :1]]

    def __call__(self, coordinates: Tensor, seen: Sequence[Tensor]) -> Tensor:
        """Return the squared residual at each point."""
        fields = torch.split(coordinates, [span.directions for span in self._spans], dim=1)
        weights = [torch.nn.functional.pad(field, (1, 0), value=1.0) for field in fields]
        return torch.cat([_real_rows(r) for r in self._terms(weights, seen)], 1).square().sum(1)

    def _vectors(self, n: int) -> Array:
        """Return [W V] of length n, on the back end. Short ones are identities, and exact."""
        if n not in self._drawn:
            host = np.tile(np.eye(n, VECTORS), 2)
            if n > VECTORS:
                host = self._rng.standard_normal(host.shape) / VECTORS**0.5
            self._drawn[n] = self._backend.asarray(host, self._target.dtype)
        return self._drawn[n]

    def _stack(self, field: int) -> Array:
        return self._backend.xp.reshape(self._spans[field].slices, (-1, *self._spans[field].shape))

    def _images(self, field: int, adjoint: bool = False) -> Array:
        """Return F [W V], or Fᴴ [W V], for each slice F of a span."""
        stack = self._stack(field)
        if adjoint:
            return adjoint_product(self._backend, stack, self._vectors(stack.shape[1]))
        return self._backend.matmul(stack, self._vectors(stack.shape[2]))

    def _sizes(self, a: Operators) -> Tensor:
        return _positive(self._tensor(a.norms()))[:, None, None]

    def _left_image(self, a: Operators) -> Tensor:
        """Return AᴴW."""
        return self._tensor(a.apply_adjoint(self._vectors(self._op.m)[_W]))

    def _right_image(self, a: Operators) -> Tensor:
        """Return AV."""
        return self._tensor(a.apply(self._vectors(self._op.n)[_V]))


class _LinearSystemLoss(StructureLoss):
    """AX − B, relative to each column of B. It is linear in the weights, so it is compressed.

    An inverse solves A (XW) = W, and the pseudo-inverse of a tall matrix Aᴴ (XᴴW) = W.
    """

    def _prepare(self) -> None:
        xp, self._length = self._backend.xp, min(self._op.m, self._op.n)
        self._inverts, self._tall = self._target.equation != "AX = b", self._op.m > self._op.n
        if self._inverts:
            stack, self._columns = self._images(0, self._tall), slice(min(VECTORS, self._length))
        else:
            stack = self._stack(0)
            self._columns = slice(None, None, -(-stack.shape[2] // VECTORS))
        columns = xp.permute_dims(stack[:, :, self._columns], (1, 0, 2))
        self._flat = xp.reshape(columns, (columns.shape[0], -1))

    def observe(self, a: Operators, rows: Rows) -> list[Tensor]:
        if self._inverts:
            b = self._tensor(self._vectors(self._length)[None, :, self._columns])
        else:
            b = self._tensor(self._op.rhs.at(rows, HOST, self._target.dtype)[:, :, self._columns])
        images = self._tensor(a.apply_adjoint(self._flat) if self._tall else a.apply(self._flat))
        images = images.reshape(len(rows), self._length, -1, b.shape[2]).transpose(1, 2)
        sizes = _positive(b.abs().amax(dim=1, keepdim=True))  # first, so that no square overflows
        sizes = sizes * _positive(torch.linalg.vector_norm(b / sizes, dim=1, keepdim=True))
        equations = torch.cat([images, b[:, None].expand(len(rows), -1, -1, -1)], dim=1)
        gain = self._target.gains[0] / b.shape[2] ** 0.5
        triangle = torch.linalg.qr(gain * _real_rows(equations / sizes[:, None]).mT, mode="r").R
        return [triangle[:, :, :-1], triangle[:, :, -1:]]

    def _terms(self, weights: Sequence[Tensor], seen: Sequence[Tensor]) -> list[Tensor]:
        return [seen[0] @ weights[0][:, :, None] - seen[1]]


class _CommutatorLoss(StructureLoss):
    """AE − EA, relative to ‖A‖‖E‖/√n. Many matrices commute with A; the samples say which is eᴬ."""

    def _prepare(self) -> None:
        scale = self._op.n**0.5 / _positive(self._tensor(self._backend.norms(self._stack(0)))[0])
        self._left = self._tensor(self._images(0, adjoint=True)[_W]) * scale
        self._right = self._tensor(self._images(0)[_V]) * scale

    def observe(self, a: Operators, rows: Rows) -> list[Tensor]:
        after = torch.einsum("pnw,snv->pswv", self._left_image(a).conj(), self._right)
        before = torch.einsum("snw,pnv->pswv", self._left.conj(), self._right_image(a))
        return [_real_rows((after - before) / self._sizes(a)[:, None])]

    def _terms(self, weights: Sequence[Tensor], seen: Sequence[Tensor]) -> list[Tensor]:
        return [weights[0][:, None, :] @ seen[0]]


class _ProductLoss(StructureLoss):
    """A − FG relative to ‖A‖, and for QR also QᴴQ − I. A single factor stands with its adjoint."""

    def _prepare(self) -> None:
        equation = self._target.equation
        left = self._images(0, adjoint=equation != "A = UᴴU")
        right = self._images(1) if len(self._spans) > 1 else left
        self._left, self._right = self._tensor(left[_W]), self._tensor(right[_V])
        self._frame = self._tensor(self._images(0)) if equation == "A = QR" else None
        self._eye = _gram(self._tensor(self._vectors(self._spans[0].shape[1])))

    def observe(self, a: Operators, rows: Rows) -> list[Tensor]:
        w = self._tensor(self._vectors(self._op.m)[_W])
        return [w.mH @ self._right_image(a), self._target.gains[-1] / self._sizes(a)]

    def _terms(self, weights: Sequence[Tensor], seen: Sequence[Tensor]) -> list[Tensor]:
        product = _mix(weights[0], self._left).mH @ _mix(weights[-1], self._right)
        terms = [(product - seen[0]) * seen[1]]
        if self._frame is not None:
            terms.append(_gram(_mix(weights[0], self._frame)) - self._eye)
        return terms


class _SpectralLoss(StructureLoss):
    """AY − UΣ relative to ‖A‖, and the orthogonality of U and Y, which for `eigh` are the same.

    Σ is the gauge's block diagonal core. Unlike A − UΣYᴴ, this vanishes for leading vectors too.
    """

    def _prepare(self) -> None:
        spans = self._spans
        self._left = self._tensor(self._images(1, adjoint=True)[_W])
        self._frames = [self._tensor(self._images(i, i == 2)) for i in range(1, len(spans))]
        widths = [spans[1].shape[1], *(span.shape[0] for span in spans[2:])]
        self._eyes = [_gram(self._tensor(self._vectors(width))) for width in widths]
        v, cores = self._tensor(self._vectors(widths[-1])[_V]), self._tensor(spans[0].slices)
        self._core = cores.new_zeros((len(cores), widths[0], VECTORS))  # ΣV for each slice
        for start, stop, kind, part in core_parts(self._structure, cores):
            size, own = stop - start, v[start:stop]
            if kind == "block":
                self._core[:, start:stop] = part.reshape(-1, size, size) @ own
            elif kind != "free":
                self._core[:, start:stop] = part[:, :, None] * own * (part.shape[1] / size) ** 0.5

    def observe(self, a: Operators, rows: Rows) -> list[Tensor]:
        return [self._left_image(a), 1 / self._sizes(a)]

    def _terms(self, weights: Sequence[Tensor], seen: Sequence[Tensor]) -> list[Tensor]:
        frames = [_mix(w, frame) for w, frame in zip(weights[1:], self._frames, strict=True)]
        scaled = _mix(weights[1], self._left).mH @ _mix(weights[0], self._core)
        error = (seen[0].mH @ frames[-1][_V] - scaled) * seen[1]
        return [error, *(_gram(f) - eye for f, eye in zip(frames, self._eyes, strict=True))]


LOSS_OF_EQUATION: dict[Equation | None, type[StructureLoss]] = {
    None: StructureLoss,
    **dict.fromkeys(["AX = b", "AX = I", "XA = I"], _LinearSystemLoss),
    **dict.fromkeys(["A = LU", "A = LLᴴ", "A = UᴴU", "A = QR"], _ProductLoss),
    "AX = XA": _CommutatorLoss,
    "AV = UΣ": _SpectralLoss,
}
