"""Numerical building blocks, written against the back-end interface."""
