"""Where matrices come from: callables, affine terms and tables."""
