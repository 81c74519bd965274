"""Derivatives of inverses and solutions that were computed outside autograd.

They follow from A X = B alone, never from the surrogate. Each rule is written with differentiable
steps, so higher derivatives are right too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

from neumatc_linalg._arrays.base import Backend
from neumatc_linalg._core.types import Array

Solve = Callable[[Array, bool], Array]


class _InverseRule(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Array, backend: Backend, known: list[Array]) -> Array:
        x = known.pop()  # as a plain argument, it would come back as a view
        ctx.matmul = backend.matmul
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)
        return x

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> Any:
        (x,) = ctx.saved_tensors
        return -ctx.matmul(x.mH, ctx.matmul(gradients[0], x.mH)), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Array:
        (x,) = ctx.saved_tensors
        return -ctx.matmul(x, ctx.matmul(tangents[0], x))


class _SolutionRule(torch.autograd.Function):
    """X = A⁻¹B or, with `adjoint`, A⁻ᴴB."""

    @staticmethod
    def forward(
        ctx: Any,
        a: Array | None,
        b: Array,
        backend: Backend,
        solve: Solve,
        adjoint: bool,
        known: list[Array],
    ) -> Array:
        x = known.pop() if known else solve(b.detach(), adjoint)
        ctx.backend, ctx.solve, ctx.adjoint = backend, solve, adjoint
        ctx.save_for_backward(a, x)
        ctx.save_for_forward(a, x)
        return x

    @staticmethod
    def backward(ctx: Any, *gradients: Array) -> Any:
        (a, x), backend = ctx.saved_tensors, ctx.backend
        for_b = _apply(_SolutionRule, a, gradients[0], backend, ctx.solve, not ctx.adjoint, [])
        for_a = None
        if ctx.needs_input_grad[0]:
            for_a = _outer(backend, -x, for_b) if ctx.adjoint else _outer(backend, -for_b, x)
        return for_a, for_b, None, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Array:
        (a, x), (da, db) = ctx.saved_tensors, tangents[:2]
        if da is not None:
            db = db - ctx.backend.matmul(da.mH if ctx.adjoint else da, x)
        return _apply(_SolutionRule, a, db, ctx.backend, ctx.solve, ctx.adjoint, [])


def _outer(backend: Backend, u: Array, v: Array) -> Array:
    """Return UVᴴ. It is as large as all matrices, so the back end's quicker memory matters."""
    if torch.is_grad_enabled() or u.shape[-1] > 1 or torch._C._functorch.is_legacy_batchedtensor(u):
        return backend.matmul(u, v.mH)
    return torch.mul(u, v.mH, out=backend.empty((*u.shape[:-1], v.shape[-2]), backend.dtype(u)))


def _apply(function: Any, *arguments: Any) -> Array:
    return function.apply(*arguments)  # torch leaves `apply` without type annotations


def inverse(backend: Backend, a: Array, x: Array) -> Array:
    return _apply(_InverseRule, a, backend, [x])


def solution(backend: Backend, a: Array | None, b: Array, x: Array, solve: Solve) -> Array:
    return _apply(_SolutionRule, a, b, backend, solve, False, [x])
