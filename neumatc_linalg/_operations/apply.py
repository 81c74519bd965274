"""A function of the user's, checked by a residual of the user's or by the function itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, backend_of, move
from neumatc_linalg._core import costs
from neumatc_linalg._core.arguments import warn
from neumatc_linalg._core.types import Array, Fields, Host, Rows, epsilon
from neumatc_linalg._linalg.sampling import Probes
from neumatc_linalg._operations.base import Block, Context, Operation, Request
from neumatc_linalg._operations.derived import mark_failures
from neumatc_linalg._operations.targets import Target
from neumatc_linalg._options import Options
from neumatc_linalg._sources.base import Reader, Widened
from neumatc_linalg._sources.points import Points
from neumatc_linalg._sources.user_function import FunctionCalls, ResultForm, UserFunction

_FIRST_TRIES = 8  # Unless failures are tolerated, this many points are tried for a first result.
_FIRST_GAIN = 10.0  # A residual is first taken to be this many times the relative error.
_LEAST_SHARE = 1e-3  # In a comparison, a result counts as at least this share of the largest.


class Apply(Operation):
    name = "apply"
    needs = ("samples",)
    keeps_sparse = holds_lock = serial_check = True  # so both functions run on the caller's thread
    probed, accepted_share = False, 0.9  # the rest is room for rounding in the residual

    def __init__(self, context: Context, calls: FunctionCalls, into_out: bool) -> None:
        form = calls.user.form
        assert form is not None
        if into_out and form.container:
            raise TypeError("out is for results that are one array, but function returns a tuple")
        if context.backend is HOST and context.options.like is None:
            context.backend = form.backend
        floating = [dtype for dtype in form.dtypes if dtype.char in "fdFD"]
        super().__init__(context, max([*floating, context.layout.dtype], key=epsilon))
        self.calls, self.user, self._form = calls, calls.user, form
        self.extra_solves = calls.new_results()
        self.outputs = list(zip(form.shapes, map(self.backend.narrow, form.dtypes), strict=True))

    def price(self, count: int) -> None:
        nbytes = self.output_size * self.dtype.itemsize
        self._cost = costs.user_function(self.layout.entries, nbytes, count)

    @property
    def lapack_cost(self) -> float:
        return self._cost * self.layout.backend.speedup

    @property
    def check_cost(self) -> float:
        return self.exact_cost * (1 if self.user.residual is None else costs.USER_RESIDUAL_SHARE)

    def _compute(self, block: Block) -> int | None:
        try:
            return self.calls.compute(block.rows, block.matrices)
        finally:
            self.extra_solves += self.calls.new_results()

    def exact(self, block: Block) -> Fields:
        if (row := self._compute(block)) is not None:
            error = self.calls.errors[row]
            raise error if isinstance(error, np.linalg.LinAlgError) else np.linalg.LinAlgError()
        self.extra_solves -= len(block.rows)  # they are counted as answers
        return self.calls.take(block.rows, block.matrices.backend)

    def finish(self, outputs: Fields, order: Callable[[], Rows]) -> Fields:
        for output, (_, dtype) in zip(outputs, self.outputs, strict=True):
            if dtype.kind in "biu":
                mark_failures(self, output, order)
        return outputs

    def wrap(self, outputs: Fields) -> Any:
        return self._form.pack(outputs)

    def aliases(self, out: Array) -> bool:
        backend = backend_of(out)
        arrays = [x for x in self.user.args if isinstance(x, type(out) | np.ndarray)]
        return any(backend_of(x) is backend and backend.overlaps(x, out) for x in arrays)

    def target(self) -> Target:
        dtypes, obstacle = [dtype for _, dtype in self.outputs], None
        if any(dtype.char not in "fdFD" for dtype in dtypes):
            obstacle = "only results in single or double precision are learned, never integers"
        elif any(0 in shape for shape in self.shapes):
            obstacle = "a result of function is empty"
        elif self.user.residual is None and self.context.options.check == "each":
            obstacle = 'a surrogate of function needs a residual to check it, or check="sample"'
        return AppliedTarget(
            self, ("apply", self.user.fingerprint()), (_FIRST_GAIN,) * len(dtypes),
            dtype=np.result_type(*dtypes), has_poles=True, has_zeros=True, has_jumps=True,
            complex_weights=all(dtype.kind == "c" for dtype in dtypes),
            ambiguous=self.user.residual is not None, obstacle=obstacle,
            unreachable=f"the results of function itself fail residual at tol={self.tol:g}",
        )  # fmt: skip

    # The check

    def residual(self, block: Block, fields: Fields, probes: Probes) -> Array:
        backend, residuals = self.backend, np.full(len(block.rows), np.nan)
        usable = np.logical_and.reduce([backend.finite(x) for x in fields])
        if (broken := block.matrices.not_finite(None)) is not None:
            usable &= ~broken
        if len(at := np.flatnonzero(usable)) < len(usable):
            block, fields = block.select(at), tuple([backend.take(x, at) for x in fields])
        if len(at) and self.user.residual is None:
            residuals[at] = self._distances(block, fields, self.accepted_share * self.tol)
        elif len(at):
            norms = self.calls.residuals(block.rows, block.matrices, fields)
            home = backend_of(norms[0])
            if any(backend_of(norm) is not home for norm in norms):
                home, norms = HOST, [backend_of(norm).to_host(norm) for norm in norms]
            residuals[at] = home.to_host(home.xp.concat(norms))
        return backend.asarray(residuals)

    def agrees(self, block: Block, fields: Fields) -> Host:
        """Say where a result that passes the residual is the function's, and no other solution."""
        return np.asarray(self._distances(block, fields, self.tol**0.5, True) <= self.tol**0.5)

    def _distances(self, block: Block, fields: Fields, limit: float, floor: bool = False) -> Host:
        """Return the relative errors against the function, whose results are kept above `limit`.

        With `floor`, a result that passes through zero is measured against those at other points.
        """
        errors, sizes = np.full((2, len(fields), len(block.rows)), np.nan)
        for i, row in enumerate(block.rows.tolist()):
            if self._compute(block.select(np.array([i]))) is None:
                for j, (x, true) in enumerate(zip(fields, self.calls.held[row], strict=True)):
                    true = move(true, backend_of(true), self.backend, self.outputs[j][1])
                    pair = self.backend.xp.stack([x[i, ...] - true, true])
                    errors[j, i], sizes[j, i] = self.backend.to_host(self.backend.norms(pair))
        if floor:
            sizes = np.maximum(sizes, _LEAST_SHARE * np.fmax.reduce(sizes, axis=1)[:, None])
        distances = np.where(errors == 0, 0, errors / sizes).max(axis=0)
        for row in block.rows[distances <= limit].tolist():
            del self.calls.held[row]
        return np.asarray(distances)


class AppliedTarget(Target):
    def report_unreachable(self) -> None:
        advice = (
            "residual(result, A(p), *args) must return zero for a right result; divide it by the "
            "size of its terms, or raise tol"
        )
        if (error := self.op.calls.residual_error) is not None:
            advice = f"residual has raised {error}"
        warn(f"{self.unreachable}, so it computes every point. {advice}")


@dataclass(frozen=True)
class Applied(Request):
    @property
    def _user(self) -> UserFunction:
        user: UserFunction = self.arguments["user"]
        return user

    @property
    def knows_outputs(self) -> bool:
        return self._user.form is not None

    def bind(self, points: Points, allow_gradient: bool) -> tuple[dict[str, Any], Points]:
        calls = FunctionCalls(self._user, points, allow_gradient)
        return {"calls": calls, "into_out": self.arguments["into_out"]}, points

    def find_outputs(self, arguments: dict[str, Any], reader: Reader, options: Options) -> None:
        """Call the function at the first point, or at others until it has a result."""
        calls: FunctionCalls = arguments["calls"]
        count, tolerant = len(calls.points), options.on_error == "nan" and not calls.points.chosen
        calls.tolerates |= tolerant
        if self.knows_outputs:
            return
        waiting = np.linspace(count - 1, 0, count if tolerant else min(count, _FIRST_TRIES))
        rows = waiting.round().astype(np.intp).tolist()
        while rows and not self.knows_outputs:
            try:
                matrices = reader.read(row := np.array(rows[-1:]))
                reader.keep(row, matrices.select(np.zeros(1, np.intp)))
                if matrices.not_finite(None) is None:
                    calls.compute(row, matrices)
                rows.pop()
            except Widened:
                continue
        if self.knows_outputs:
            return
        if not tolerant:
            error = calls.errors.get(0) or np.linalg.LinAlgError("A(p) has a NaN or infinite entry")
            error.add_note(f"apply at {calls.points.place(0)}")
            raise error
        # With no result to take the shape from, each point gets one NaN.
        self._user.form = ResultForm(((),), (reader.layout.dtype,), HOST, None, "")


def request(function: Any, args: tuple[Any, ...], residual: Any, into_out: bool) -> Request:
    if not callable(function):
        raise TypeError(f"function must be a function of A(p) and args, not {function!r:.60}")
    if residual is not None and not callable(residual):
        raise TypeError(
            f"residual must be a function of the result, A(p) and args, not {residual!r:.60}"
        )
    return Applied(Apply, {"user": UserFunction(function, args, residual), "into_out": into_out})
