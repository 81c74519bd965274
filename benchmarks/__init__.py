"""Benchmarks of neumatc-linalg. Run `python -m benchmarks --help` from the checkout."""
