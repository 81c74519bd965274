"""Methods for a few values of a spectrum."""

from neumatc_linalg._methods.spectra.ritz import Ritz
from neumatc_linalg._methods.spectra.smallest import Schur

METHODS = (Ritz, Schur)
