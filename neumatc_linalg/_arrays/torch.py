"""PyTorch, on any device. Imported only once a tensor has been seen."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from typing import Any

import array_api_compat.torch
import numpy as np
import torch
from torch.autograd.forward_ad import unpack_dual

from neumatc_linalg._arrays.base import FAILURES, Backend, Solvers, Traced, as_run, instance
from neumatc_linalg._arrays.host import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows, Shape

# After `torch.set_num_threads`, MKL can hang in a batched LU of matrices above about 150 rows.
_LONE_LU, _BY_LU = 128, ("inv", "solve", "slogdet", "lu_factor_ex")
_CLEAR_CUTOFF = 4  # A cut-off of this many roundings for each row is clear of an SVD's own.
# From so many bytes NumPy asks for huge pages, which are far cheaper to fill.
_HUGE_BYTES = 4 << 20
_THIN = 16  # MKL multiplies by so few columns several times faster in transposed form.
_FULL_PRECISION = ("none", "ieee")


def _anywhere(routine: Callable[..., Any], a: Array, *rest: Any, **options: Any) -> Any:
    """Run a routine on the device or, where that lacks it, on the host. Gradients follow."""
    try:
        return routine(a, *rest, **options)
    except (RuntimeError, TypeError) as error:
        # Apple's devices lack some routines, and others for some dtypes or sizes.
        if not (isinstance(error, NotImplementedError) or "MPS" in str(error)):
            raise

    def moved(x: Any) -> Any:
        return x.cpu() if isinstance(x, torch.Tensor) else x

    found = routine(a.cpu(), *map(moved, rest), **{k: moved(x) for k, x in options.items()})
    return tuple(x.to(a.device) for x in found) if isinstance(found, tuple) else found.to(a.device)


class TorchSolvers(Solvers):
    """`expm` is the portable one: `matrix_exp` loses digits at some norms, and more under TF32."""

    raises = True

    def _own(self, name: str, *arrays: Array, **options: Any) -> Any:
        a, routine = arrays[0], partial(_anywhere, getattr(torch.linalg, name), **options)
        lone = name in _BY_LU and a.is_cpu and a.shape[-1] >= _LONE_LU and len(a) > 1
        try:
            return self._singly(routine, *arrays) if lone else routine(*arrays)
        except torch.linalg.LinAlgError as error:  # type: ignore[attr-defined]
            raise np.linalg.LinAlgError(FAILURES[name]) from error

    def _triangle(self, a: Array, lower: bool) -> Array:
        """torch reads one triangle, but spreads the gradient over both unless told of that."""
        return self.backend.symmetrised(a, lower) if self.backend.needs_gradient(a) else a

    def _hermitian(self, name: str, a: Array, lower: bool) -> Any:
        return self._own(name, self._triangle(a, lower), UPLO="L" if lower else "U")

    def with_slogdet(self, a: Array, b: Array | None = None) -> Fields:
        factors, rows, status = self._own("lu_factor_ex", a)
        if self.backend.to_host(status).any():
            raise np.linalg.LinAlgError(FAILURES["solve"])
        n, pivots = a.shape[-1], factors.diagonal(dim1=1, dim2=2)
        b = torch.eye(n, dtype=a.dtype, device=a.device).expand(a.shape) if b is None else b
        x = _anywhere(torch.linalg.lu_solve, factors.to(b.dtype), rows, b)
        kept = rows == torch.arange(1, n + 1, device=a.device)
        signs = torch.where(kept, pivots, -pivots).sgn().prod(dim=1)
        return x, signs, pivots.abs().log().sum(dim=1)

    def cholesky(self, a: Array, upper: bool) -> Array:
        factor = self._own("cholesky", self._triangle(a.mT if upper else a, lower=True))
        return factor.mT if upper else factor

    def svd(self, a: Array, full_matrices: bool, hermitian: bool) -> Fields:
        if not (full_matrices and self.backend.needs_gradient(a)):
            return super().svd(a, full_matrices, hermitian)
        u, s, vh = super().svd(a, False, hermitian)
        return self._completed(u), s, self._completed(vh.mH).mH

    def qr(self, a: Array, mode: str) -> Fields:
        if not self.backend.needs_gradient(a):
            if mode == "raw":
                reflectors, scales = _anywhere(torch.geqrf, a)
                return reflectors.mT, scales
            q, r = self._own("qr", a, mode=mode)
            return (r,) if mode == "r" else (q, r)
        if mode == "raw":
            raise ValueError(
                'qr has no gradient with mode="raw"; pass another mode, or use torch.no_grad()'
            )
        if mode != "complete":
            return super().qr(a, mode)
        q, r = self._own("qr", a)
        return self._completed(q), torch.nn.functional.pad(r, (0, 0, 0, a.shape[1] - r.shape[1]))

    def _completed(self, frame: Array) -> Array:
        """Add columns that follow the frame: torch gives its own spare columns no gradient."""
        matmul, (rows, rank) = self.backend.matmul, frame.shape[1:]
        if rows == rank:
            return frame
        spare = self._own("qr", frame.detach(), mode="complete")[0][:, :, rank:]
        spare = spare - matmul(frame, matmul(frame.mH, spare))
        # One Newton–Schulz step keeps them orthonormal in the second derivative too.
        spare = 1.5 * spare - 0.5 * matmul(spare, matmul(spare.mH, spare))
        return torch.cat([frame, spare], dim=2)

    def pinv(self, a: Array, cutoff: Array, hermitian: bool) -> Array:
        backend, dtype = self.backend, self.backend.dtype(a)
        if not backend.needs_gradient(a):
            return super().pinv(a, cutoff, hermitian)
        # Unlike a gradient through the SVD, torch's is finite at repeated singular values.
        a = self.backend.symmetrised(a, lower=True) if hermitian else a
        a = backend.widened(a) if backend.rounds_products(dtype) else a
        wide = a.shape[1] < a.shape[2]
        with backend.without_autocast():
            kept = self._truncated(a.mH, cutoff).mH if wide else self._truncated(a, cutoff)
            return backend.asarray(self._own("pinv", kept, rtol=cutoff), dtype)

    def _truncated(self, a: Array, cutoff: Array) -> Array:
        """Take what `cutoff` drops out of tall matrices: torch differentiates as if it were zero.

        The dropped space turns against the kept one, at a rate that only their gap sets.
        """
        values = self._own("svdvals", a.detach())
        # A cut-off at rounding drops only zeros, and what is left of them could pass it again.
        clear = cutoff > _CLEAR_CUTOFF * a.shape[1] * torch.finfo(values.dtype).eps
        dropped = (values <= cutoff[:, None] * values[:, :1]) & clear[:, None]
        if not self.backend.to_host(dropped).any():
            return a
        scale = torch.where(values[:, :1] > 0, values[:, :1], 1)
        squares, across = (values / scale) ** 2, dropped[:, :, None] != dropped[:, None, :]
        gaps = torch.where(across, squares[:, None, :] - squares[:, :, None], torch.inf)
        v = self._own("svd", a.detach(), full_matrices=False)[2].mH
        for _ in range(2):  # each step makes one more derivative right
            image = a @ v / scale[:, :, None]
            gram = image.mH @ image
            turn = (gram - gram.detach()) / gaps
            v = v + v @ (turn + turn @ turn / 2)
        return a - (a @ v * dropped[:, None, :]) @ v.mH


def _require_values() -> None:
    """`torch.func` has no public way to ask this. `torch.autograd.Function` asks it so too."""
    if torch._C._are_functorch_transforms_active():
        raise Traced("torch")


def backend_of_tensor(x: torch.Tensor) -> Backend:
    if x.layout is not torch.strided:
        raise TypeError(
            "sparse tensors are not supported; pass .to_dense(), or a SciPy sparse matrix"
        )
    return instance(CpuTorchBackend if x.is_cpu else TorchBackend, x.device)


class TorchBackend(Backend):
    """Tensors on an accelerator. Each copy to or from the host waits for the device."""

    differentiates = True
    speedup = costs.GPU_SPEEDUP

    def __init__(self, device: torch.device) -> None:
        super().__init__(array_api_compat.torch, device, f"torch on {device}")
        self.solvers = TorchSolvers(self)
        self._kind = device.type

    def __reduce__(self) -> tuple[Any, ...]:
        return instance, (type(self), self.device)

    # Dtypes and memory

    @cached_property
    def _substitutes(self) -> dict[DType, DType]:
        try:
            torch.empty(0, dtype=torch.float64, device=self.device)
        except (TypeError, RuntimeError):  # Apple's MPS
            return {np.dtype("d"): np.dtype("f"), np.dtype("D"): np.dtype("F")}
        return {}

    def asarray(self, x: Array, dtype: DType | None = None) -> Array:
        _require_values()
        if isinstance(x, torch.Tensor):
            return x if dtype is None else x.to(self.native(dtype))
        # A copy: torch takes neither read-only memory nor negative strides.
        dtype = np.asarray(x).dtype.newbyteorder("=") if dtype is None else dtype
        return torch.from_numpy(np.array(x, self.narrow(dtype), order="C")).to(self.device)

    def to_host(self, x: Array) -> Host:
        _require_values()
        host: Host = (x.float() if x.dtype is torch.bfloat16 else x).numpy(force=True)
        return host

    def total_bytes(self) -> int | None:
        library = getattr(torch, self._kind, None)  # Apple's MPS shares the host's memory
        properties = getattr(library, "get_device_properties", lambda device: None)(self.device)
        return getattr(properties, "total_memory", None)

    def copy(self, x: Array) -> Array:
        return x.clone(memory_format=torch.contiguous_format)

    def is_contiguous(self, x: Array) -> bool:
        # torch refuses to compute straight into the others.
        return bool(x.is_contiguous()) and not (x.requires_grad or x.is_conj() or x.is_neg())

    def overlaps(self, x: Array, y: Array) -> bool:
        # Two storages can wrap the same NumPy memory, so their addresses are compared.
        first, second = x.untyped_storage(), y.untyped_storage()
        offset = second.data_ptr() - first.data_ptr()
        return bool(-second.nbytes() < offset < first.nbytes())

    def take(self, x: Array, rows: Rows) -> Array:
        run = as_run(rows)
        return x.index_select(0, self.asarray(rows)) if run is None else x[run]

    def put(self, target: Array, rows: Rows, values: Array) -> None:
        target[as_run(rows) or self.asarray(rows)] = values

    # Gradients

    def needs_gradient(self, x: Array) -> bool:
        _require_values()
        return (x.requires_grad and torch.is_grad_enabled()) or unpack_dual(x).tangent is not None

    def detach(self, x: Array) -> Array:
        return x.detach()

    def attach_solution(
        self, a: Array | None, b: Array, x: Array, solve: Callable[[Array, bool], Array]
    ) -> Array:
        return _attached(a, b, self, solve, False, [x])

    # Products

    def rounds_products(self, dtype: DType) -> bool:
        if dtype.char not in "fF":
            return False
        cuda = self._kind == "cuda"
        if cuda and os.environ.get("TORCH_ALLOW_TF32_CUBLAS_OVERRIDE") == "1":
            return True
        library = torch.backends.cuda if cuda else torch.backends.mkldnn
        setting = getattr(getattr(library, "matmul", None), "fp32_precision", None)
        if setting is None:  # before torch 2.9, one setting served all devices
            return torch.get_float32_matmul_precision() != "highest"
        return setting not in _FULL_PRECISION

    def without_autocast(self) -> AbstractContextManager[Any]:
        if torch.amp.is_autocast_available(self._kind) and torch.is_autocast_enabled(self._kind):
            return torch.autocast(self._kind, enabled=False)
        return nullcontext()

    def _product(self, a: Array, b: Array) -> Array:
        if a.dtype is not b.dtype:
            dtype = torch.promote_types(a.dtype, b.dtype)
            if dtype.is_complex and not a.is_complex():
                # Promoting `a` would copy it and double the arithmetic.
                pairs = torch.view_as_real(b.to(dtype).resolve_conj()).flatten(-2)
                product = self._product(a, pairs).unflatten(-1, (b.shape[-1], 2))
                return torch.view_as_complex(product.contiguous())
            a, b = a.to(dtype), b.to(dtype)
        with self.without_autocast():
            if a.is_cpu and b.shape[-1] <= _THIN < a.shape[-2]:
                return torch.matmul(b.mT, a.mT).mT.contiguous()
            return torch.matmul(a, b)


class CpuTorchBackend(TorchBackend):
    """Tensors in host memory. Products stay with torch, whose threads NumPy's would slow."""

    speedup, in_host_memory = 1.0, True
    block_bytes = 1 << 20  # a block is checked while it is still in the core's cache

    def empty(self, shape: Shape, dtype: DType) -> Array:
        if math.prod(shape) * dtype.itemsize < _HUGE_BYTES:
            return super().empty(shape, dtype)
        return torch.from_numpy(np.empty(shape, dtype))

    def norms(self, stack: Array) -> Array:
        if self.needs_gradient(stack) or not stack.numel():
            return super().norms(stack)
        flat = stack.resolve_conj().reshape(len(stack), -1)
        flat = torch.view_as_real(flat).flatten(1) if flat.is_complex() else flat
        norms = torch.linalg.vector_norm(flat, dim=1)
        # Outside this range, squares may have overflowed or been lost to underflow.
        values, limits = norms.numpy(force=True), torch.finfo(norms.dtype)
        if limits.tiny**0.5 / limits.eps < values.min() and values.max() < math.inf:
            return norms
        return super().norms(stack)

    def finite(self, stack: Array) -> Host:
        return HOST.finite(self.to_host(stack))


class _SolutionRule(torch.autograd.Function):
    """The derivatives of X = A⁻¹B or, with `adjoint`, A⁻ᴴB, which was computed outside autograd.

    They follow from AX = B alone, never from a model. Each rule is written with differentiable
    steps, so higher derivatives are right too. Outside a list, a known X would become a view.
    """

    @staticmethod
    def forward(
        ctx: Any,
        a: Array | None,
        b: Array,
        backend: Backend,
        solve: Callable[[Array, bool], Array],
        adjoint: bool,
        known: list[Array],
    ) -> Array:
        b = b.detach() if b.requires_grad else b  # a batch of gradients cannot be detached
        x = known.pop() if known else solve(b, adjoint)
        ctx.backend, ctx.solve, ctx.adjoint = backend, solve, adjoint
        ctx.save_for_backward(a, x)
        ctx.save_for_forward(a, x)
        return x

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> Any:
        (a, x), backend = ctx.saved_tensors, ctx.backend
        for_b = _attached(a, gradients[0], backend, ctx.solve, not ctx.adjoint, [])
        for_a = None
        if ctx.needs_input_grad[0]:
            for_a = _outer(backend, -x, for_b) if ctx.adjoint else _outer(backend, -for_b, x)
        return for_a, for_b, None, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Array:
        (a, x), (da, db) = ctx.saved_tensors, tangents[:2]
        if da is not None:
            db = db - ctx.backend.matmul(da.mH if ctx.adjoint else da, x)
        return _attached(a, db, ctx.backend, ctx.solve, ctx.adjoint, [])


def _outer(backend: Backend, u: Array, v: Array) -> Array:
    """Return UVᴴ. It is as large as all matrices, so the back end's quicker memory matters."""
    if torch.is_grad_enabled() or u.shape[-1] > 1 or torch._C._functorch.is_legacy_batchedtensor(u):
        return backend.matmul(u, v.mH)
    return torch.mul(u, v.mH, out=backend.empty((*u.shape[:-1], v.shape[-2]), backend.dtype(u)))


def _attached(*arguments: Any) -> Array:
    rule: Any = _SolutionRule  # torch leaves `apply` without type annotations
    return rule.apply(*arguments)
