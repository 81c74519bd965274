"""One batched call on a stack of small matrices, in each array library, on the CPU."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.linalg

Solver = Callable[[np.ndarray], Any]
USUAL, OPTIONAL = "NumPy or SciPy", ("torch", "JAX")


def solvers(op: str, b: np.ndarray) -> dict[str, Solver]:
    """The routine for `op` in each library that is installed. Only `solve` uses `b`."""
    found = {USUAL: scipy.linalg.expm if op == "expm" else _routine(np.linalg, op, b)}
    if find_spec("torch"):
        found["torch"] = in_torch(op, b)
    if find_spec("jax"):
        found["JAX"] = _in_jax(op, b)
    return found


def _routine(linalg: Any, op: str, b: Any) -> Solver:
    routine = getattr(linalg, op)
    return (lambda stack: routine(stack, b)) if op == "solve" else routine


def in_torch(op: str, b: np.ndarray | None = None) -> Solver:
    import torch

    name = "matrix_exp" if op == "expm" else op
    routine = _routine(torch.linalg, name, None if b is None else torch.from_numpy(b))
    return lambda stack: routine(torch.from_numpy(stack))


def _in_jax(op: str, b: np.ndarray) -> Solver:
    """Compiled at its first call for each shape, which the caller must leave untimed."""
    import jax
    import jax.scipy.linalg

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    routine = jax.scipy.linalg.expm if op == "expm" else _routine(jax.numpy.linalg, op, b)
    if op in ("cholesky", "eigh"):  # the others read one triangle too
        routine = partial(routine, symmetrize_input=False)
    compiled = jax.jit(routine)
    return lambda stack: jax.block_until_ready(compiled(stack))
