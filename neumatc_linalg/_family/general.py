"""Eigenvalues of any square matrix, and NumPy's functions that build on other operations."""

from neumatc_linalg._family.base import Base


class General(Base):
    pass
