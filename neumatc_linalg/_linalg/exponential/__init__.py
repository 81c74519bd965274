"""The mathematics of the matrix exponential. docs/theory/exponential.md derives the bounds."""
