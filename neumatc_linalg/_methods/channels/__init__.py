"""Methods for channels: singular triplets from Gram matrices, in the joint span of the terms."""

from neumatc_linalg._methods.channels.gram import Gram

METHODS = (Gram,)
