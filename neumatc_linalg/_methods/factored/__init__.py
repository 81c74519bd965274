"""Methods that factor once."""

from neumatc_linalg._methods.factored.by_pencil import PencilMethod
from neumatc_linalg._methods.factored.by_update import MultipleMethod, UpdateMethod

METHODS = (MultipleMethod, UpdateMethod, PencilMethod)
