"""Methods for a few values of a spectrum."""

from neumatc_linalg._methods.spectra.ritz import Ritz
from neumatc_linalg._methods.spectra.smallest import Schur
from neumatc_linalg._sweep.method import Method

METHODS: tuple[type[Method], ...] = (Ritz, Schur)
