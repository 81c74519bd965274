"""The method for exponentials of a multiple of one matrix."""

from neumatc_linalg._methods.exponential.action_jobs import MarchMethod, PowersMethod
from neumatc_linalg._methods.exponential.matrix_job import MatrixMethod

METHODS = (MatrixMethod, MarchMethod, PowersMethod)
