"""NumPy's arguments for each operation, validated and turned into a request."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Final

import numpy as np

from neumatc_linalg._arrays import backend_of
from neumatc_linalg._operations.cholesky import Cholesky
from neumatc_linalg._operations.eigh import Eigh
from neumatc_linalg._operations.expm import Exponential
from neumatc_linalg._operations.inv import Inverse
from neumatc_linalg._operations.matrix import Evaluate
from neumatc_linalg._operations.pinv import PseudoInverse
from neumatc_linalg._operations.qr import MODES, QR
from neumatc_linalg._operations.request import Request
from neumatc_linalg._operations.slogdet import LogDeterminant
from neumatc_linalg._operations.solve import Solve
from neumatc_linalg._operations.svd import SVD
from neumatc_linalg._sweep.options import choice, flag, integer


class _NotGiven:
    """`rtol=None` means something else than no `rtol`."""

    def __repr__(self) -> str:
        return "<no value>"


NOT_GIVEN: Final[Any] = _NotGiven()
MATRICES, INV = Request(Evaluate), Request(Inverse)
EXPM, SLOGDET = Request(Exponential), Request(LogDeterminant)
_DEFAULT_RCOND = 1e-15  # NumPy's


def _count(k: Any) -> int | None:
    return None if k is None else integer("k", k, 1)


def solve(b: Any) -> Request:
    if b is None:
        raise TypeError("b must be a vector, a matrix, a stack of matrices or a function b(p)")
    return Request(Solve, b=b)


def svd(
    full_matrices: Any = True, compute_uv: Any = True, hermitian: Any = False, k: Any = None
) -> Request:
    arguments = {
        "full": flag("full_matrices", full_matrices),
        "vectors": flag("compute_uv", compute_uv),
        "hermitian": flag("hermitian", hermitian),
        "k": _count(k),
    }
    return Request(SVD, arguments)


def svdvals(k: Any = None) -> Request:
    return svd(compute_uv=False, k=k)


def qr(mode: Any = "reduced") -> Request:
    return Request(QR, {"mode": choice("mode", mode, *MODES)})


def cholesky(upper: Any = False) -> Request:
    return Request(Cholesky, {"upper": flag("upper", upper)})


def _eigen(uplo: Any, vectors: bool, k: Any) -> Request:
    lower = choice("UPLO", uplo.upper() if isinstance(uplo, str) else uplo, "L", "U") == "L"
    return Request(Eigh, {"lower": lower, "vectors": vectors, "k": _count(k)})


def eigh(UPLO: Any = "L", k: Any = None) -> Request:
    return _eigen(UPLO, True, k)


def eigvalsh(UPLO: Any = "L", k: Any = None) -> Request:
    return _eigen(UPLO, False, k)


def pinv(rcond: Any = None, hermitian: Any = False, rtol: Any = NOT_GIVEN) -> Request:
    if rcond is not None and rtol is not NOT_GIVEN:
        raise ValueError("rcond and rtol mean the same; pass only one of them")
    name, cutoff = ("rtol", rtol) if rcond is None else ("rcond", rcond)
    arguments = {"hermitian": flag("hermitian", hermitian), "cutoff": None}
    if cutoff is None:
        return Request(PseudoInverse, arguments)
    values = backend_of(cutoff).to_host(_DEFAULT_RCOND if cutoff is NOT_GIVEN else cutoff)
    if values.dtype.kind not in "iuf" or np.isnan(values).any():
        raise TypeError(f"{name} must be a real number or an array of them, not {cutoff!r}")
    if values.ndim == 0:
        return Request(PseudoInverse, {**arguments, "cutoff": values.astype(np.float64)[None]})
    return Request(PseudoInverse, arguments, per_point={"cutoff": values.astype(np.float64)})


BY_NAME: dict[str, Callable[..., Request]] = {
    "inv": lambda: INV,
    "solve": solve,
    "svd": svd,
    "svdvals": svdvals,
    "qr": qr,
    "cholesky": cholesky,
    "expm": lambda: EXPM,
    "eigh": eigh,
    "eigvalsh": eigvalsh,
    "pinv": pinv,
    "slogdet": lambda: SLOGDET,
}
