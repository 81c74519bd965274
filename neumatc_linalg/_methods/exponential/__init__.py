"""The method for exponentials of a multiple of one matrix."""
