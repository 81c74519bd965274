"""Galerkin projection of a linear system onto the span of a few of its solutions."""
