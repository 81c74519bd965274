"""The method for exponentials of a multiple of one matrix."""

from neumatc_linalg._methods.exponential.method import Exponentiation
from neumatc_linalg._sweep.method import Method

METHODS: tuple[type[Method], ...] = (Exponentiation,)
