"""Methods that factor once."""
