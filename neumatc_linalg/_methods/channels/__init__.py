"""Methods for channels and bands."""

from neumatc_linalg._sweep.method import Method

METHODS: tuple[type[Method], ...] = ()
