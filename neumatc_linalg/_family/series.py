"""Families that are polynomials or Fourier series in p."""

from neumatc_linalg._family.base import Base


class Series(Base):
    pass
