"""The NeuMatC surrogate G(p) = C ×₃ Φ(p), trained piece by piece on exact samples."""
