"""The methods for exponentials of a multiple of one matrix, or of a sum of a few."""
