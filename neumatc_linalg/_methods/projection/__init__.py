"""Projection onto a subspace that a few factorisations span."""
