"""Methods that factor once."""

from neumatc_linalg._sweep.method import Method

METHODS: tuple[type[Method], ...] = ()
