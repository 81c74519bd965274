"""One module per suite. Each has `main(run)`, which prints its tables."""
