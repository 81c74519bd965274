"""The surrogate G(p) = C ×₃ Φ(p): fits, pieces and bases."""
