"""Galerkin projection."""
