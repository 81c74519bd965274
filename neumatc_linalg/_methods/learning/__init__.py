"""What the trained surrogate and Galerkin projection share: G(p) = C ×₃ Φ(p), piece by piece."""
