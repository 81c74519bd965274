"""Methods for exponentials of a multiple of one matrix."""

from neumatc_linalg._sweep.method import Method

METHODS: tuple[type[Method], ...] = ()
