"""The function and the residual of `apply`: calling them, and validating what they return."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, backend_of, common_backend, is_sparse, move
from neumatc_linalg._core.types import Array, DType, Fields, Rows, Shape
from neumatc_linalg._sources.arguments import Mass
from neumatc_linalg._sources.base import GradientRequired, Source, Widened
from neumatc_linalg._sources.calling import Caller
from neumatc_linalg._sources.conversion import as_array
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.points import Points

_PLAIN = (type(None), bool, int, float, complex, str, np.generic, type)


class ResultForm(NamedTuple):
    """What all results of a function have in common."""

    shapes: tuple[Shape, ...]
    dtypes: tuple[DType, ...]
    backend: Backend
    container: Any  # the class of the tuple; None for one array
    place: str  # where it was first seen

    def describe(self) -> str:
        return f"a tuple of shapes {self.shapes}" if self.container else f"{self.shapes[0]}"

    def pack(self, arrays: Fields) -> Any:
        return getattr(self.container, "_make", tuple)(arrays) if self.container else arrays[0]


@dataclass(eq=False)
class UserFunction:
    """The arguments of `apply`. A family among `args` is given as its source."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    residual: Callable[..., Any] | None
    form: ResultForm | None = None  # set by the first result

    def fingerprint(self) -> str:
        """Name the surrogate. State that the function reads is not seen; the checks find that."""
        assert self.form is not None
        text = repr((_identity((self.function, *self.args)), self.form.shapes, self.form.dtypes))
        return hashlib.sha256(text.encode()).hexdigest()[:16]


def _identity(x: Any) -> Any:
    """Return a value that is the same in every process, and differs for most different x."""
    if isinstance(x, _PLAIN):
        return x
    if isinstance(x, tuple):
        return [_identity(item) for item in x]
    if isinstance(x, partial):
        return _identity((x.func, *x.args, *x.keywords.items()))
    if (code := getattr(x, "__code__", None)) is not None:
        return code.co_qualname, code.co_code, code.co_names, _identity(code.co_consts)
    if isinstance(x, np.ndarray) and not x.dtype.hasobject:
        return x.shape, hashlib.sha256(x.tobytes()).hexdigest()
    return getattr(x, "__name__", type(x).__name__)


def _varies(argument: Any) -> bool:
    """A class, such as a dtype, and a linear operator can be called but are no functions of p."""
    return callable(argument) and not isinstance(argument, type) and not hasattr(argument, "shape")


def _copier(matrices: Matrices) -> Callable[[int], Any]:
    """Return what gives each matrix as one that the user's function may overwrite or keep."""
    if (sparse := matrices.sparse()) is not None:
        return lambda i: sparse[i].copy()
    backend, stack = matrices.backend, matrices.dense()
    stack = stack if backend is HOST else backend.copy(stack)  # another read may overwrite it
    return lambda i: backend.copy(stack[i, ...])


def _numbers(value: Any, name: str) -> Fields:
    """Return the arrays of what a function has returned."""
    arrays = []
    for part in value if isinstance(value, tuple) and value else (value,):
        array = part.toarray() if is_sparse(part) else as_array(part, f"the result of {name}")
        if isinstance(array, np.ndarray) and array.dtype.kind not in "biufc":
            raise TypeError(
                f"{name} must return a number, an array or a tuple of those, not {value!r:.60}"
            )
        arrays.append(array)
    return tuple(arrays)


def _outline(value: Any) -> Any:
    """Return what is equal only for host results of the same shapes and dtypes."""
    if (type(value) is np.ndarray and value.dtype.kind != "O") or isinstance(value, np.generic):
        return value.shape, value.dtype
    if isinstance(value, tuple) and value:
        return list(map(_outline, value))
    return type(value) if type(value) in (float, complex) else object()


class FunctionCalls:
    """Calls the two functions at the points of one sweep, on the caller's thread.

    Results are held until they are taken, so that no retry calls the function again.
    """

    def __init__(self, user: UserFunction, points: Points, allow_gradient: bool) -> None:
        self.user, self.points, self._allow_gradient = user, points, allow_gradient
        self.held: dict[int, Fields] = {}
        self.errors: dict[int, Exception] = {}  # at the points that have no answer
        self.tolerates = points.chosen  # other libraries' LinAlgError as well as NumPy's
        self.residual_error: str | None = None  # the latest that only failed a check
        self._uncounted = 0
        self._accepted: Any = None  # the outline of the latest result that was validated
        args = list(enumerate(user.args))
        self._families = {
            i: Mass(x, points, allow_gradient) for i, x in args if isinstance(x, Source)
        }
        self._functions = {i: Caller(x, f"args[{i}]", points) for i, x in args if _varies(x)}

    def _arguments(self, rows: Rows, matrices: Matrices) -> Callable[[int], list[Any]]:
        """Return what gives (A(p), *args) at a position among these rows."""
        own = _copier(matrices)
        others = [(j, _copier(family.at(rows))) for j, family in self._families.items()]
        others += [(j, caller.on_demand(rows)) for j, caller in self._functions.items()]

        def at(i: int) -> list[Any]:
            arguments = [own(i), *self.user.args]
            for j, other in others:
                arguments[j + 1] = other(i)
            return arguments

        return at

    def _has_no_answer(self, error: Exception, name: str, row: int) -> bool:
        """Note the place of an exception, and say whether it only fails this point."""
        error.add_note(f"raised by {name} at {self.points.value(row)}")
        foreign = self.tolerates and type(error).__name__.endswith("LinAlgError")
        return self.points.chosen or foreign or isinstance(error, np.linalg.LinAlgError)

    def compute(self, rows: Rows, matrices: Matrices) -> int | None:
        """Hold the results at these points, in order. Stop at one that has none, and return it."""
        if (failed := next((row for row in rows.tolist() if row in self.errors), None)) is not None:
            return int(failed)
        arguments, function = self._arguments(rows, matrices), self.user.function
        with self.points.user_code():
            for i, row in enumerate(rows.tolist()):
                if row in self.held:
                    continue
                own = arguments(i)
                try:
                    result = function(*own)
                except Exception as error:
                    if not self._has_no_answer(error, "function", row):
                        raise
                    # Its frames would keep the matrices of every failed point alive.
                    self.errors[row] = error.with_traceback(None) if self.errors else error
                    return int(row)
                self._uncounted += 1
                self._hold(row, result)
        return None

    def new_results(self) -> int:
        """Return how many results the function has given since this was last asked."""
        count, self._uncounted = self._uncounted, 0
        return count

    def _hold(self, row: int, result: Any) -> None:
        known, outline = self.user.form, _outline(result)
        if outline == self._accepted:  # the usual case
            several = isinstance(result, tuple)
            self.held[row] = tuple(map(np.array, result)) if several else (np.array(result),)
            return
        arrays, place = _numbers(result, "function"), self.points.value(row)
        homes = [backend_of(x) for x in arrays]
        backend = common_backend(*(("a result of function", home) for home in homes))
        if not self._allow_gradient and any(backend_of(x).needs_gradient(x) for x in arrays):
            raise GradientRequired
        shapes = tuple([tuple(x.shape) for x in arrays])
        dtypes = tuple([home.dtype(x) for home, x in zip(homes, arrays, strict=True)])
        container = type(result) if isinstance(result, tuple) else None
        form = ResultForm(shapes, dtypes, backend, container, place)
        if known and (shapes != known.shapes or bool(container) != bool(known.container)):
            raise ValueError(
                f"the shape of the result of function changes with p: {known.describe()} at "
                f"{known.place}, but {form.describe()} at {place}; pad it to one shape"
            )
        self.held[row] = tuple([home.copy(x) for home, x in zip(homes, arrays, strict=True)])
        self._accepted = outline
        if known is None:
            self.user.form = form
        elif (wider := tuple(map(np.promote_types, known.dtypes, dtypes))) != known.dtypes:
            self.user.form = known._replace(dtypes=wider)
            raise Widened

    def take(self, rows: Rows, backend: Backend) -> Fields:
        """Stack the held results at these points, and let go of them."""
        assert self.user.form is not None
        stacks, fields = [], zip(*[self.held.pop(row) for row in rows.tolist()], strict=True)
        for field, dtype in zip(fields, map(backend.narrow, self.user.form.dtypes), strict=True):
            if backend is HOST and self.user.form.backend is HOST:
                stacks.append(np.array(field, dtype))
            else:
                moved = [move(x, backend_of(x), backend, dtype) for x in field]
                stacks.append(backend.xp.stack(moved))
        return tuple(stacks)

    def residuals(self, rows: Rows, matrices: Matrices, fields: Fields) -> list[Array]:
        """Return the norm of the user's residual at each point, as an array of one entry."""
        form, residual, norms = self.user.form, self.user.residual, []
        assert form is not None and residual is not None
        home = form.backend
        stacks = [home.copy(move(x, backend_of(x), home)) for x in fields]  # it may overwrite them
        arguments = self._arguments(rows, matrices)
        for i, row in enumerate(rows.tolist()):
            own = arguments(i)
            result = form.pack(tuple([x[i] if home is HOST else x[i, ...] for x in stacks]))
            try:
                value = residual(result, *own)
            except Exception as error:
                if not self._has_no_answer(error, "residual", row):
                    raise
                value, self.residual_error = np.nan, repr(error)
            norms.append(_norm(value))
        return norms


def _norm(value: Any) -> Array:
    if type(value) is np.ndarray and value.dtype.char in "dD" and value.size:  # the usual case
        return np.sqrt(np.vdot(value, value).real)[None]
    arrays, norms = _numbers(value, "residual"), []
    backend = common_backend(*(("a result of residual", backend_of(x)) for x in arrays))
    for x in arrays:
        home = backend_of(x)
        if home.dtype(x).kind == "b" or 0 in x.shape:  # False and nothing would pass as zero
            raise TypeError(
                f"residual must return the error, as a number or an array, not {value!r:.60}"
            )
        x = move(home.detach(x), home, backend, np.promote_types(home.dtype(x), np.float32))
        norms.append(backend.norms(backend.xp.reshape(x, (1, -1))))
    return backend.norms(backend.xp.stack(norms, axis=1))
