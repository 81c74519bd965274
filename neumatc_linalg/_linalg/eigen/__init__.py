"""Exact eigensolvers and singular value solvers that NumPy lacks."""
