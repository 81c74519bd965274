"""Answering from any factorisation at a block of points."""

from __future__ import annotations

import copy
from typing import cast

import numpy as np

from neumatc_linalg._arrays import HOST, backend_of, is_sparse, move
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import Array, DType, Fields, Host, Rows
from neumatc_linalg._linalg.block_factorisation import BlockFactorisation, Ports, Workspace
from neumatc_linalg._linalg.pencil import PencilAtPoints
from neumatc_linalg._linalg.sampling import PROBES, Probes
from neumatc_linalg._linalg.scaling import EPS, TINY, double
from neumatc_linalg._methods.factor_once.factors import Demand, Factors
from neumatc_linalg._operations.base import Block, Operation
from neumatc_linalg._operations.factored import bounded_slogdet
from neumatc_linalg._sweep.model import Model, PointModel, Prediction

_SPREAD = 100  # The solver may be this many times less accurate for a residual than it was for b.
_STEPS = 2  # Each of so many steps of refinement gains as many digits as the first solution had.
_BLOCK_BYTES = 5 << 20  # A block holds this many bytes, so that its temporaries stay in the cache.


def matrices_in_block(op: Operation) -> int:
    """Return how many of a plain function's matrices share what Python spends on a block."""
    return max(1, _BLOCK_BYTES // max(op.layout.entries * op.dtype.itemsize, op.held_size * 16))


def point_cost(factors: Factors, demand: Demand, declared: bool) -> float:
    """Return the cost of predicting and checking one of many points."""
    op, cost = demand.op, factors.point_cost(demand)
    if demand.verifies and factors.matched is not None:
        cost += factors.matched.match_cost
    if demand.bounded:
        return cost
    if demand.need == "inverse":  # which is written to memory, and read again
        cost += 2 * costs.stream(op.output_size * op.dtype.itemsize)
    checks = 1 + (demand.need == "solve" and demand.system.estimates)
    return cost + checks * op.check_cost / (4 if declared else 1)  # declared terms share products


class FactorModel(Model):
    """Unless the demand is bounded, the fields are the operation's. Where it asks for the
    determinant besides, they end with the sign, the logarithm and the bound of those."""

    _modes: tuple[Host, Host]  # of a linear model

    def __init__(
        self, factors: Factors, demand: Demand, points: Host, space: Workspace, declared: bool
    ) -> None:
        super().__init__(op := demand.op)
        self._factors, self._demand, self._points, self._space = factors, demand, points, space
        self.method, self._declared, self._steps = factors.name, declared, 0
        self.direct = op.direct or demand.bounded
        self.near_rounding = not demand.verifies  # the quick check knows nothing of a match
        self.sum = factors.matched if demand.bounded else None
        self.cost = point_cost(factors, demand, declared)
        self.entries = max(factors.point_size(demand), 1)
        if self.sum is not None:
            periods = _BLOCK_BYTES // (16 * self.entries * factors.period)
            self.least_rows = max(periods, 1) * factors.period
        if not declared:
            self.least_rows = max(self.least_rows, matrices_in_block(op))
        self.islands: list[Rows] = []  # points without an answer; threads append in any order
        self._b = self._left = None
        if demand.need == "solve" and (rhs := demand.system.rhs).fixed is not None:
            self._b = Ports(double(rhs.backend.to_host(rhs.fixed))[None], fixed=True)
        if demand.reduced and demand.system.left is not None:
            left = demand.system.left.host
            left = double(left.toarray() if is_sparse(left) else left)
            self._left = Ports(left.T[None], fixed=True)

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        factors, matrices, rows = self._factors, block.matrices, block.rows
        verify, change = self._demand.verifies, factors.change
        local, holds = factors.at(matrices, rows, self._points[rows], self._space, verify)
        prediction = self._predict(local, block, targets)
        valid = prediction.valid
        if change and change.core.constant and matrices.genuine and valid is not None:
            for at in np.flatnonzero(~valid if holds is None else ~valid & holds)[:, None]:
                if change.makes_island(matrices.select(at)):
                    self.islands.append(rows[at])
        if holds is not None:
            valid = holds if valid is None else valid & holds
        return prediction._replace(valid=valid)

    def _predict(
        self, local: BlockFactorisation, block: Block | None, targets: Fields | None
    ) -> Prediction:
        op, demand = self.op, self._demand
        if self.linear:
            return Prediction((cast(PencilAtPoints, local).mode_weights(),), local.regular())
        out, bound = targets[0] if targets and op.backend is HOST else None, None
        if demand.reduced:
            fields, bound = self._bounded_solution(local, out)
        elif demand.need == "solve":
            fields = self._solution(local, block, out)
        elif demand.need == "inverse":
            fields = (local.product(None, None, (), out),)
        else:
            fields, bound = op.from_factors(local)
        results = [dtype for _, dtype in op.outputs]
        dtypes = results if demand.bounded else [op.dtype, op.real][: len(fields)]
        if demand.determinant:
            parts, error = bounded_slogdet(local, op.layout.dtype)
            fields += parts
            if bound is None:
                fields, dtypes = (*fields, error), [*dtypes, *results[1:], op.real]
            else:
                bound = np.maximum(bound, error)
        places = [*(targets or ()), *[None] * len(fields)]
        regular = None if demand.need == "log_determinant" else local.regular()
        return Prediction(tuple(map(self._place, fields, dtypes, places)), regular, bound)

    def _place(self, x: Array, dtype: DType, target: Array | None) -> Array:
        """Return a field on the back end of the results, in its target if it has one."""
        backend = self.op.backend
        source = HOST if isinstance(x, np.ndarray) else self._space.backend
        x = x if dtype.kind == "c" else source.real(x)
        if target is None or backend is not HOST:
            x = move(x, source, backend, dtype)
        if target is not None and not (backend is HOST and np.may_share_memory(x, target)):
            target[...] = x
        return x if target is None else target

    def residual(self, block: Block, prediction: Prediction, probes: Probes) -> Array:
        fields = prediction.fields
        if self.linear and self.op.image_residual is not None:
            return self.op.image_residual(block, self._images(fields[0], probes), probes)
        if prediction.bound is not None or not self._demand.determinant:
            return super().residual(block, prediction, probes)
        return self.op.backend.largest([self.op.residual(block, fields[:-3], probes), fields[-1]])

    def extract(self, fields: Fields) -> Fields:
        if self.linear:
            right, left = self._modes
            return (self._as_result(HOST.matmul(right, fields[0][:, :, None] * left)),)
        if not self._demand.determinant:
            return super().extract(fields)
        return self.op.extract(fields[:-3])[0], *fields[-3:-1]

    def refined(self) -> Model | None:
        if self._steps or self._demand.bounded or self._demand.need != "solve":
            return None
        other = FactorModel(self._factors, self._demand, self._points, self._space, self._declared)
        other._steps, other.cost, other.islands = _STEPS, (1 + _STEPS) * self.cost, self.islands
        return other

    # Sums of inverses

    def for_sums(self) -> Model:
        if not self._demand.summed or (modes := self._factors.modes()) is None:
            return self
        other = copy.copy(self)
        other.linear, other._modes, other.entries = True, modes, PROBES * len(modes[1])
        return other

    def _as_result(self, x: Host) -> Host:
        return x if self.op.dtype.kind == "c" else x.real

    def _images(self, weights: Host, probes: Probes) -> Host:
        """Return V·diag(w)·WP for each row w, by one product for all."""
        right, left = self._modes
        loads = self._space.once(probes, lambda: HOST.matmul(left, probes(self.op.n)))
        scaled = (weights.T[:, :, None] * loads[:, None, :]).reshape(len(left), -1)
        images = self._as_result(HOST.matmul(right, scaled))
        return images.reshape(len(right), len(weights), -1).transpose(1, 0, 2)

    # Solutions

    def _solution(self, local: BlockFactorisation, block: Block | None, out: Host | None) -> Fields:
        """Return the fields of `solve`, after steps of refinement against the true A(p).

        Where entries must be right, the last correction estimates their errors. The factors are
        accurate only in the equilibrated norm, so their own error is added to every entry.
        """
        op, space, xp = self._demand.system, self._space, self._space.xp
        if block is None or (self._b is not None and not self._steps + op.estimates):
            return (local.product(None, self._b, (), out),)
        own, scales = block.matrices.backend, local.column_scales[:, None]

        def solve(b: Array) -> Array:
            return local.product(None, Ports(space.backend.widened(move(b, own, space.backend))))

        def size(x: Array) -> Array:
            return xp.max(abs(x) / space.put(scales), axis=1, keepdims=True)

        x, accuracy = solve(block.b) if self._b is None else local.product(None, self._b), None
        for _ in range(self._steps + op.estimates):
            x = x if op.dtype.kind == "c" else space.backend.real(x)
            narrow = own.narrow(space.backend.dtype(x))
            correction = solve(block.b - block.matrices.apply(move(x, space.backend, own, narrow)))
            x = x + correction
            if op.estimates and accuracy is None:
                accuracy = _SPREAD * (size(correction) / (size(x) + TINY) + EPS)
        if not op.estimates:
            return (x,)
        reach = scales if op.left is None else abs(op.left.host) @ scales
        errors = abs(op.select(space.backend, correction))
        return x, errors + accuracy * size(correction) * space.put(reach)

    def _bounded_solution(self, local: BlockFactorisation, out: Host | None) -> tuple[Fields, Host]:
        """Return the outputs, and bound both residuals and each entry's error without forming x."""
        op, space, envelope = self._demand.system, self._space, local.envelope()
        outputs = local.product(self._left, self._b, (), out)
        for factors in (envelope, local) if envelope else (local,):
            bound = self._residual_bound(factors)
            bound = bound.max(keepdims=True) if factors is envelope else bound
            if self._left is not None:
                seen, excited = factors.reach(self._left, 0), factors.reach(self._b, 1)
                errors = seen[:, :, None] * excited[:, None, :]
                if factors is envelope:
                    errors = space.xp.max(errors, axis=0, keepdims=True)
                entries = op.entry_residual(outputs, errors, space.backend)
                bound = np.maximum(bound, space.get(entries))
            if bound.max() <= op.accepted_share * op.tol:
                break
        return (outputs,), np.broadcast_to(bound, outputs.shape[:1])

    def _residual_bound(self, factors: BlockFactorisation) -> Host:
        """Bound ‖r‖/‖b‖ and ‖Dr‖/‖Db‖, where D divides each row by its largest entry."""
        b, (low, high, leak) = self._b, factors.row_bounds()
        assert b is not None
        rows, squares, norms = self._space.once(b, lambda: _loaded_rows(b.vectors[0]))
        high = high[:, rows]
        least = high.min(axis=1, keepdims=True, initial=np.inf)  # keeps the squares within range
        scaled = np.sqrt((least / high) ** 2 @ squares) / least
        shares = np.maximum(_norms(leak), _norms(leak / low) / scaled) / norms
        excited = self._space.get(factors.reach(b, 1))
        return np.asarray(np.where(norms == 0, 0, shares * excited).max(axis=1))


def _loaded_rows(b: Host) -> tuple[Rows, Host, Host]:
    """Return the rows of b that are not zero, their squares in unit columns, and b's norms."""
    rows, norms = np.flatnonzero(b.any(axis=1)), HOST.norms(b.T)
    return rows, abs(b[rows] / np.where(norms > 0, norms, 1)) ** 2, norms


def _norms(rows: Host) -> Host:
    norms = HOST.column_norms(rows.T) if rows.flags.f_contiguous else HOST.norms(rows)
    return np.asarray(norms[:, None])


class PolynomialModel(FactorModel, PointModel):
    """For a plain function that is a polynomial in p: one product serves hundreds of points."""

    @staticmethod
    def suits(factors: Factors, demand: Demand, points: Host) -> bool:
        if factors.change is not None or factors.found.from_points(points[:1]) is None:
            return False
        op = demand.system
        plain = demand.need != "solve" or demand.reduced
        return len(points) > 1 and (plain or (op.rhs.fixed is not None and not op.estimates))

    def predict_rows(self, rows: Rows, targets: Fields | None) -> Prediction:
        points, factors = self._points[rows], self._factors
        table = factors.found.from_points(points)
        assert table is not None
        local = factors.of_table(rows, points, self._space, self._demand.verifies, table)
        return self._predict(local, None, targets)

    def residual(self, block: Block, prediction: Prediction, probes: Probes) -> Array:
        """A bound counts only where the sum holds, entry by entry."""
        measured = super().residual(block, prediction, probes)
        if not self._demand.verifies:
            return measured
        holds = self._factors.found.match(block.matrices, self._points[block.rows]).holds
        return np.where(holds, backend_of(measured).to_host(measured), np.inf)
