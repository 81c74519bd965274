"""Calls: the choice of a method, and the wrappers for autograd and Dask."""
