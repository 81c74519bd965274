"""How far one answer is from the loop's, in the quantity that its user reads."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.linalg import norm
from scipy.optimize import linear_sum_assignment

from benchmarks.problem import DEFAULT_TOL

Array = np.ndarray
# Values, outputs and probabilities are promised to the square root of the tolerance.
RIGHT = DEFAULT_TOL**0.5
# The loop's own eigenvalues and singular values are off by up to this much of the matrix's norm.
ROUNDING = 10 * np.finfo(float).eps
# Probabilities below this share of the largest are only promised not to be negative.
RAREST = 1e-10


@dataclass(frozen=True)
class Measure:
    name: str
    error: Callable[[Array, Array, Any], float]  # of an answer, given the loop's and the matrix
    limit: float = RIGHT  # beyond this, the answer is wrong


def _entries(found: Array, true: Array, a: Any, floor: float = 0.0) -> float:
    return np.max(abs(found - true) / np.maximum(abs(true), floor + np.finfo(float).tiny))


def _values(found: Array, true: Array, a: Any) -> float:
    # A value that is zero to rounding has no relative error to speak of.
    return _entries(found, true, a, ROUNDING * abs(a).sum(axis=0).max() / RIGHT)


def _unordered_values(found: Array, true: Array, a: Any) -> float:
    ours, theirs = linear_sum_assignment(abs(found[:, None] - true))
    return _values(found[ours], true[theirs], a)


def _probabilities(found: Array, true: Array, a: Any) -> float:
    if np.any(found < 0):
        return np.inf
    counted = true > RAREST * true.max()
    return _entries(found[counted], true[counted], a)


def _along(axis: int) -> Callable[[Array, Array, Any], float]:
    return lambda found, true, a: np.max(norm(found - true, axis=axis) / norm(true, axis=axis))


OUTPUTS = Measure("each output", _entries)
VALUES = Measure("each value", _values)
# The norm of a stiffness matrix says nothing about the rounding of these.
MODES = Measure("each value", _entries)
UNORDERED_VALUES = Measure("each value", _unordered_values)
PROBABILITIES = Measure("each probability", _probabilities)
SOLUTION = Measure("in norm", _along(0))
VECTOR = Measure("in norm", _along(0), DEFAULT_TOL)
ROWS = Measure("each row", _along(-1))


def _determinant(a: Any) -> Measure:
    """The error of a logarithm is the relative error of the determinant."""
    limit = DEFAULT_TOL * a.shape[0] ** 0.5
    return Measure("determinant", lambda found, true, a: abs(found - true), limit)


def _is_generator(a: Array) -> bool:
    return np.isrealobj(a) and bool(np.all(a - np.diag(a.diagonal()) >= 0))


def measure_for(op: str, arguments: dict[str, Any], a: Any) -> Measure:
    """The measure for `op(ps, **arguments)` on a family with matrices like `a`."""
    if "left" in arguments:
        return OUTPUTS
    if op in ("eigh", "eigvalsh", "svd", "svdvals"):
        return MODES if "M" in arguments else VALUES
    if op == "expm":
        return PROBABILITIES if _is_generator(a) else ROWS
    if op == "slogdet":
        return _determinant(a)
    return {
        "eig": UNORDERED_VALUES,
        "eigvals": UNORDERED_VALUES,
        "solve": SOLUTION,
        "inv": ROWS,
        "inv_diagonal": VECTOR,
        "expm_multiply": VECTOR,
    }[op]
