"""Rayleigh–Ritz projection, for a few values of a spectrum."""
