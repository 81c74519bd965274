"""The name under which `arnoldi` factors its sparse matrices."""

from neumatc_linalg._linalg.factoring import factor

__all__ = ["factor"]
