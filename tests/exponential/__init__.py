"""The matrix exponential and its action."""
