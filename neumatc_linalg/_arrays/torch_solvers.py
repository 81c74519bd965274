"""torch's exact solvers, made to behave as NumPy's do. All but raw QR are differentiable."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from neumatc_linalg._arrays.base import FAILURES, Solvers
from neumatc_linalg._core.types import Array, Fields

# After `torch.set_num_threads`, MKL can hang in a batched LU of matrices above about 150 rows.
_LONE_LU, _BY_LU = 128, ("inv", "solve", "slogdet", "lu_factor_ex")
_CLEAR_CUTOFF = 4  # A cut-off of this many roundings for each row is clear of an SVD's own.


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
