"""Singular triplets from a Gram matrix, or from one Schur form."""
