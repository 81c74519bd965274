"""Methods that factor once."""

from neumatc_linalg._methods.factored.by_pencil import PencilMethod
from neumatc_linalg._methods.factored.by_update import MultipleMethod, UpdateMethod
from neumatc_linalg._sweep.method import Method

METHODS: tuple[type[Method], ...] = (MultipleMethod, UpdateMethod, PencilMethod)
