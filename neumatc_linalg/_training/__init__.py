"""Ways to turn exact samples into a fit."""
