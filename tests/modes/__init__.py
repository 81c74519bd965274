"""Eigenvalues of general matrices, and modes that are followed along a sweep."""
