"""PyTorch, on any device. Imported only once a tensor has been seen."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import array_api_compat.torch
import numpy as np
import torch
from torch.autograd.forward_ad import unpack_dual

from neumatc_linalg._arrays.base import Backend, Traced, as_run, instance
from neumatc_linalg._arrays.host import HOST
from neumatc_linalg._arrays.torch_solvers import TorchSolvers
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Host, Rows, Shape

# From so many bytes NumPy asks for huge pages, which are far cheaper to fill.
_HUGE_BYTES = 4 << 20
_THIN = 16  # MKL multiplies by so few columns several times faster in transposed form.
_FULL_PRECISION = ("none", "ieee")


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
