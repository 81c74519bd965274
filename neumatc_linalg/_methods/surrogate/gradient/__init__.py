"""The paper's training: Adam on a data loss and a structure loss. Importing this imports torch."""

from neumatc_linalg._methods.surrogate.gradient.trainer import train_by_gradient

__all__ = ["train_by_gradient"]
