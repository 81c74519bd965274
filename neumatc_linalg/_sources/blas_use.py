"""A guess, from its code, of how long a function of the user's spends in BLAS.

An A that is mostly matrix products must keep the threads of BLAS, or a call would be slower than
the user's loop. No clock may tell us that. A wrong guess costs only time.
"""

from __future__ import annotations

import dis
import gc
from collections.abc import Iterator
from functools import partial
from itertools import islice
from types import CodeType, FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._core import costs
from neumatc_linalg._core.types import DType, Shape

_MOST_OBJECTS = 128  # The search ends after so many objects, which takes 200 microseconds.
_MOST_ITEMS = 8  # So many items of a list or a dictionary stand for the rest.
_MATRIX_PRODUCTS = {(dis.opmap["BINARY_OP"], 4), (dis.opmap["BINARY_OP"], 17)}  # @ and @=
# A call by one of these names takes about as long as so many matrix products.
_PRODUCTS = {
    **dict.fromkeys(("dot", "matmul", "tensordot", "einsum", "inner", "cov", "cholesky"), 1),
    **dict.fromkeys(("multi_dot", "inv", "solve", "cho_solve", "lu_solve", "solve_triangular"), 2),
    **dict.fromkeys(("expm", "sqrtm", "matrix_power", "qr", "eigh", "svd", "pinv", "lstsq"), 8),
}


class BlasUse(NamedTuple):
    """What a function's code and arrays say of its time in BLAS."""

    products: int
    shapes: tuple[Shape, ...]  # of the arrays that the function can reach

    def cost(self, shape: tuple[int, int], dtype: DType) -> float:
        """Return the microseconds that one core spends on a matrix of this shape."""
        if not self.products:
            return 0.0
        # A product is taken to have a typical one of those arrays as a factor.
        factors = sorted(x[-2] * x[-1] for x in self.shapes if not set(x[-2:]).isdisjoint(shape))
        factor = factors[len(factors) // 2] if factors else shape[0] * shape[1]
        # But a stack of matrices takes one product to be summed, which reads it once.
        stacks = [np.prod(x) for x in self.shapes if len(x) > 2 or shape[0] * shape[1] in x]
        products = max(self.products - len(stacks), 0)
        reading = costs.thin_product(float(sum(stacks)), 1, dtype)
        return reading + products * costs.product(max(shape) * factor, dtype)


def blas_use(function: Any) -> BlasUse:
    """Follow a function into the functions and objects that it names. Nothing is called."""
    products, shapes, names = 0, [], set[str]()
    found, seen = [function], {id(function)}
    for item in found:
        if issubclass(type(item), np.ndarray):
            shapes += [item.shape] * (item.ndim > 1)
        elif type(item) is FunctionType:
            names.update(item.__code__.co_names)
        elif type(item) is CodeType:
            steps = zip(item.co_code[::2], item.co_code[1::2], strict=True)
            products += sum(step in _MATRIX_PRODUCTS for step in steps)
            products += sum(_PRODUCTS.get(x, 0) for x in (*item.co_names, *item.co_freevars))
        for other in islice(_reached(item, names), _MOST_OBJECTS - len(found)):
            if id(other) not in seen:
                seen.add(id(other))
                found.append(other)
    return BlasUse(products, tuple(shapes))


def _reached(item: Any, names: set[str]) -> Iterator[Any]:
    """Yield what an object refers to. Of its attributes, only those with these names count."""
    kind = type(item)
    if kind is FunctionType:
        if not (item.__module__ or "").startswith(("numpy", "scipy")):  # known by their names
            yield item.__code__
            yield from (item.__globals__.get(name) for name in item.__code__.co_names)
            yield from gc.get_referents(*item.__closure__ or ())
            yield from item.__defaults__ or ()
    elif kind is CodeType:
        yield from (x for x in item.co_consts if type(x) is CodeType)
    elif kind is MethodType:
        yield from (item.__func__, item.__self__)
    elif kind is partial:
        yield from (item.func, *item.args, *item.keywords.values())
    elif kind in (list, tuple, dict):
        yield from tuple(islice(item.values() if kind is dict else item, _MOST_ITEMS))
    elif kind.__dictoffset__ and _is_plain(kind):
        attributes = {**vars(kind), **getattr(item, "__dict__", {})}
        wanted = [name for name in ("__call__", *sorted(names)) if name in attributes]
        for name in wanted:  # which grows by what its methods name
            yield (value := attributes[name])
            if type(value) is FunctionType:
                named = value.__code__.co_names
                names.update(named)
                wanted += [x for x in named if x in attributes and x not in wanted]


def _is_plain(kind: Any) -> bool:
    """Say whether looking at an instance runs no code, as it would for a proxy."""
    return kind.__getattribute__ is object.__getattribute__ and not hasattr(kind, "__getattr__")
