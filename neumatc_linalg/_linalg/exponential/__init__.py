"""The mathematics of the matrix exponential. docs/exponential.md derives the bounds."""
