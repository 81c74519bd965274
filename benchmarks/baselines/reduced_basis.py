"""pyMOR's greedy reduced basis for an affine system with one right-hand side."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from pymor.algorithms.greedy import rb_greedy
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import GenericParameterFunctional
from pymor.reductors.coercive import CoerciveRBReductor

from benchmarks.problem import Task

# The greedy search sees only its training set, so it aims this far below the tolerance.
MARGIN = 0.3
MOST_VECTORS = 150


def _coefficient(function: Callable[[float], Any]) -> GenericParameterFunctional:
    return GenericParameterFunctional(lambda mu: function(mu["p"][0]), {"p": 1})


def solve(task: Task, training_points: int, ps: np.ndarray) -> np.ndarray:
    """Build the basis, solve the reduced model at `ps`, and return the full solutions."""
    set_log_levels({"pymor": "ERROR"})
    problem = task.problem
    operator = LincombOperator(
        [NumpyMatrixOperator(sp.csc_matrix(matrix)) for _, matrix in problem.terms],
        [_coefficient(function) for function, _ in problem.terms],
    )
    model = StationaryModel(operator, NumpyMatrixOperator(problem.rhs[:, None]))
    # Without a coercivity bound its error estimate is the residual norm, which is our measure.
    reductor = CoerciveRBReductor(model, check_orthonormality=False)
    training = [model.parameters.parse(p) for p in problem.points(training_points)]
    goal = MARGIN * task.tol * np.linalg.norm(problem.rhs)
    reduced = rb_greedy(model, reductor, training, atol=goal, max_extensions=MOST_VECTORS)["rom"]
    weights = np.stack([reduced.solve(p).to_numpy().ravel() for p in ps])
    return weights @ reductor.bases["RB"].to_numpy().T
