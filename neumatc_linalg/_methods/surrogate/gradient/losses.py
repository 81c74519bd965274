"""Structure losses: how far predicted fields are from satisfying their operation's equation.

No step forms a matrix. A residual R is seen as WᴴRV, for a few random vectors that are drawn for
the training and are never the check's probes. That needs only the images of W and V under A(p),
taken once per collocation point, and under the slices of each span, taken once.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Array, Rows
from neumatc_linalg._methods.surrogate.gauge import Groups
from neumatc_linalg._methods.surrogate.gradient.network import SampleSpan, TorchDevice, real_rows
from neumatc_linalg._methods.surrogate.plan import Plan
from neumatc_linalg._operations.targets import Equation
from neumatc_linalg._sources.matrices import Matrices, Operators, adjoint_product

VECTORS = 8  # This many vectors on each side give each term of a loss 64 equations.


def _positive(sizes: Tensor) -> Tensor:
    """Make norms safe to divide by."""
    return torch.where(sizes > 0, sizes, 1)


def _mix(weights: Tensor, slices: Tensor) -> Tensor:
    """Return the mode-3 product of real weights with a stack of matrices."""
    flat = weights @ real_rows(slices)
    if slices.is_complex():
        return torch.view_as_complex(flat.view(-1, *slices.shape[1:], 2))
    return flat.view(-1, *slices.shape[1:])


class StructureLoss(ABC):
    """Residuals are scaled as the check scales them, so that λ = 1 weighs like with like."""

    def __init__(
        self, plan: Plan, spans: Sequence[SampleSpan], structure: Groups, device: TorchDevice
    ) -> None:
        sweep, self._target = plan.sweep, plan.target
        self._sweep, self._op, self._backend = sweep, sweep.op, sweep.op.backend
        self._spans, self._structure, self._device = spans, structure, device
        self._drawn: dict[int, Array] = {}
        with device.mode(gradients=False):
            self._prepare()

    @abstractmethod
    def _prepare(self) -> None:
        """Take the images under the spans."""

    @abstractmethod
    def observe(self, matrices: Matrices, rows: Rows) -> list[Tensor]:
        """Return all that `terms` needs to know of these matrices, one item per point."""

    @abstractmethod
    def terms(self, weights: Sequence[Tensor], seen: Sequence[Tensor]) -> list[Tensor]:
        """Return stacks of residuals, given the weights of each span's slices."""

    def __call__(self, coordinates: Tensor, seen: Sequence[Tensor]) -> Tensor:
        """Return the squared residual at each point."""
        fields = torch.split(coordinates, [span.directions for span in self._spans], dim=1)
        weights = [torch.nn.functional.pad(field, (1, 0), value=1.0) for field in fields]
        return torch.cat([real_rows(r) for r in self.terms(weights, seen)], 1).square().sum(1)

    def _vectors(self, n: int) -> Array:
        """Return [W V] of length n, on the back end. Short ones are identities, and exact."""
        if n not in self._drawn:
            host = np.tile(np.eye(n, VECTORS), 2)
            if n > VECTORS:
                host = self._sweep.rng.standard_normal(host.shape) / VECTORS**0.5
            self._drawn[n] = self._backend.asarray(host, self._target.dtype)
        return self._drawn[n]

    def _stack(self, field: int) -> Array:
        span = self._spans[field]
        return self._backend.xp.reshape(span.slices, (span.directions + 1, *span.shape))

    def _images(self, field: int, adjoint: bool = False) -> Tensor:
        """Return F [W V], or Fᴴ [W V], for each slice F of a span."""
        backend, stack = self._backend, self._stack(field)
        vectors = self._vectors(stack.shape[1 if adjoint else 2])
        if adjoint:
            return self._device.tensor(adjoint_product(backend, stack, vectors))
        return self._device.tensor(backend.matmul(stack, vectors))

    def _identity(self, n: int) -> Tensor:
        """Return WᴴV."""
        return _gram(self._device.tensor(self._vectors(n)))

    def _operators(self, matrices: Matrices) -> Operators:
        lower = self._op.lower
        return (matrices if lower is None else matrices.hermitian(lower)).on(self._backend)

    def _sizes(self, a: Operators) -> Tensor:
        return _positive(self._device.tensor(a.norms()))[:, None, None]

    def _left_image(self, a: Operators) -> Tensor:
        """Return AᴴW."""
        return self._device.tensor(a.apply_adjoint(self._vectors(self._op.m)[:, :VECTORS]))

    def _right_image(self, a: Operators) -> Tensor:
        """Return AV."""
        return self._device.tensor(a.apply(self._vectors(self._op.n)[:, VECTORS:]))


def _w(images: Tensor) -> Tensor:
    return images[..., :VECTORS].contiguous()


def _v(images: Tensor) -> Tensor:
    return images[..., VECTORS:].contiguous()


def _gram(images: Tensor) -> Tensor:
    """Return Wᴴ FᴴF V, given F [W V]."""
    left, right = images.chunk(2, dim=-1)
    return left.mH @ right


class _NoLoss(StructureLoss):
    """Where no equation is known, only the samples count."""

    def _prepare(self) -> None:
        pass

    def observe(self, matrices: Matrices, rows: Rows) -> list[Tensor]:
        return []

    def terms(self, weights: Sequence[Tensor], seen: Sequence[Tensor]) -> list[Tensor]:
        return [0 * weights[0][:, None, :1]]


class _LinearSystemLoss(StructureLoss):
    """AX − B, relative to each column of B. It is linear in the weights, so it is compressed."""

    def _solutions(self) -> Array:
        return self._stack(0)

    def _rhs(self, rows: Rows) -> Array:
        return self._target.op.rhs.at(rows, HOST, self._target.dtype)

    def _prepare(self) -> None:
        backend, stack = self._backend, self._solutions()
        self._columns = slice(None, None, -(-stack.shape[2] // VECTORS))
        columns = backend.xp.permute_dims(stack[:, :, self._columns], (1, 0, 2))
        self._flat = backend.xp.reshape(columns, (self._op.n, -1))

    def observe(self, matrices: Matrices, rows: Rows) -> list[Tensor]:
        b = self._device.tensor(self._rhs(rows)[:, :, self._columns])
        images = self._device.tensor(self._operators(matrices).apply(self._flat))
        images = images.reshape(len(rows), self._op.n, -1, b.shape[2]).transpose(1, 2)
        sizes = _positive(b.abs().amax(dim=1, keepdim=True))  # first, so that no square overflows
        sizes = sizes * _positive(torch.linalg.vector_norm(b / sizes, dim=1, keepdim=True))
        equations = torch.cat([images, b[:, None].expand(len(rows), -1, -1, -1)], dim=1)
        equations = real_rows(equations / sizes[:, None]) * (
            self._target.gains[0] / b.shape[2] ** 0.5
        )
        triangle = torch.linalg.qr(equations.mT, mode="r").R
        return [triangle[:, :, :-1], triangle[:, :, -1:]]

    def terms(self, weights: Sequence[Tensor], seen: Sequence[Tensor]) -> list[Tensor]:
        return [seen[0] @ weights[0][:, :, None] - seen[1]]


class _InverseLoss(_LinearSystemLoss):
    """AXV − V."""

    def _solutions(self) -> Array:
        return self._backend.matmul(self._stack(0), self._rhs(np.zeros(1, np.intp))[0, ...])

    def _rhs(self, rows: Rows) -> Array:
        return self._vectors(self._op.n)[None, :, : min(VECTORS, self._op.n)]


class _CommutatorLoss(StructureLoss):
    """AE − EA, relative to ‖A‖‖E‖/√n. Many matrices commute with A; the samples say which is eᴬ."""

    def _prepare(self) -> None:
        scale = self._op.n**0.5 / self._spans[0].size
        self._left, self._right = _w(self._images(0, True)) * scale, _v(self._images(0)) * scale

    def observe(self, matrices: Matrices, rows: Rows) -> list[Tensor]:
        a = self._operators(matrices)
        after = torch.einsum("pnw,snv->pswv", self._left_image(a).conj(), self._right)
        before = torch.einsum("snw,pnv->pswv", self._left.conj(), self._right_image(a))
        return [real_rows((after - before) / self._sizes(a)[:, None])]

    def terms(self, weights: Sequence[Tensor], seen: Sequence[Tensor]) -> list[Tensor]:
        return [weights[0][:, None, :] @ seen[0]]


class _PseudoInverseLoss(StructureLoss):
    """XA − I for a tall A, and AX − I for a wide one."""

    def _prepare(self) -> None:
        self._tall = self._op.m >= self._op.n
        self._own = _w(self._images(0, True)) if self._tall else _v(self._images(0))
        self._eye = self._identity(min(self._op.m, self._op.n))

    def observe(self, matrices: Matrices, rows: Rows) -> list[Tensor]:
        a = self._operators(matrices)
        return [self._right_image(a) if self._tall else self._left_image(a)]

    def terms(self, weights: Sequence[Tensor], seen: Sequence[Tensor]) -> list[Tensor]:
        own = _mix(weights[0], self._own)
        return [(own.mH @ seen[0] if self._tall else seen[0].mH @ own) - self._eye]


class _ProductLoss(StructureLoss):
    """A − FG relative to ‖A‖, for two learned factors."""

    def _prepare(self) -> None:
        self._left, self._right = _w(self._images(0, True)), _v(self._images(1))

    def observe(self, matrices: Matrices, rows: Rows) -> list[Tensor]:
        a, w = self._operators(matrices), _w(self._device.tensor(self._vectors(self._op.m)))
        return [w.mH @ self._right_image(a), self._target.gains[-1] / self._sizes(a)]

    def terms(self, weights: Sequence[Tensor], seen: Sequence[Tensor]) -> list[Tensor]:
        product = _mix(weights[0], self._left).mH @ _mix(weights[-1], self._right)
        return [(product - seen[0]) * seen[1]]


class _CholeskyLoss(_ProductLoss):
    """A − LLᴴ."""

    def _prepare(self) -> None:
        images = self._images(0, adjoint=self._target.equation == "A = LLᴴ")
        self._left, self._right = _w(images), _v(images)


class _QRLoss(_ProductLoss):
    """A − QR, and QᴴQ − I."""

    def _prepare(self) -> None:
        super()._prepare()
        self._frame, self._eye = self._images(0), self._identity(self._spans[0].shape[1])

    def terms(self, weights: Sequence[Tensor], seen: Sequence[Tensor]) -> list[Tensor]:
        return [*super().terms(weights, seen), _gram(_mix(weights[0], self._frame)) - self._eye]


class _SpectralLoss(StructureLoss):
    """AY − UΣ relative to ‖A‖, and the orthogonality of U and Y, which for `eigh` are the same.

    Σ is the gauge's block diagonal core. Unlike A − UΣYᴴ, this vanishes for leading vectors too.
    """

    def _prepare(self) -> None:
        backend, spans = self._backend, self._spans
        self._left = _w(self._images(1, True))
        self._frames = [self._images(1), *([self._images(2, True)] if len(spans) > 2 else [])]
        widths = [spans[1].shape[1], *(span.shape[0] for span in spans[2:])]
        self._eyes = [self._identity(width) for width in widths]
        v = _v(self._device.tensor(self._vectors(widths[-1])))
        cores = self._device.tensor(backend.copy(spans[0].slices))
        self._core = _core_images(self._structure, cores, v, widths[0])

    def observe(self, matrices: Matrices, rows: Rows) -> list[Tensor]:
        a = self._operators(matrices)
        return [self._left_image(a), 1 / self._sizes(a)]

    def terms(self, weights: Sequence[Tensor], seen: Sequence[Tensor]) -> list[Tensor]:
        frames = [_mix(w, frame) for w, frame in zip(weights[1:], self._frames, strict=True)]
        scaled = _mix(weights[1], self._left).mH @ _mix(weights[0], self._core)
        error = (seen[0].mH @ frames[-1][..., VECTORS:] - scaled) * seen[1]
        return [error, *(_gram(f) - eye for f, eye in zip(frames, self._eyes, strict=True))]


def _core_images(structure: Groups, cores: Tensor, v: Tensor, height: int) -> Tensor:
    """Return ΣV for each packed core, laid out as `gauge.diagonalise` reads it."""
    images, offset = cores.new_zeros((len(cores), height, v.shape[1])), 1
    for start, stop, kind in structure:
        size = stop - start
        width = {"single": size, "equal": 1, "block": size * size, "free": 0}[kind]
        part, offset = cores[:, offset : offset + width], offset + width
        if kind == "block":
            images[:, start:stop] = part.reshape(-1, size, size) @ v[start:stop]
        elif width:
            images[:, start:stop] = part[:, :, None] * v[start:stop] * (width / size) ** 0.5
    return images


LOSS_OF_EQUATION: dict[Equation | None, type[StructureLoss]] = {
    None: _NoLoss,
    "AX = I": _InverseLoss,
    "AX = b": _LinearSystemLoss,
    "AX = XA": _CommutatorLoss,
    "XA = I": _PseudoInverseLoss,
    "A = LU": _ProductLoss,
    "A = LLᴴ": _CholeskyLoss,
    "A = UᴴU": _CholeskyLoss,
    "A = QR": _QRLoss,
    "AV = UΣ": _SpectralLoss,
}
