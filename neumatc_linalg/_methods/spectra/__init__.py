"""Methods for a few values of a spectrum."""

from neumatc_linalg._sweep.method import Method

METHODS: tuple[type[Method], ...] = ()
