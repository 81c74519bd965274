"""Numerical building blocks. Only this package touches a sparse library's objects."""
