"""`svd` through the Gram matrix: for the leading triplets, and for long thin matrices."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, cast

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import State
from neumatc_linalg._core.types import DType, Fields, Host, Rows, epsilon
from neumatc_linalg._linalg.eigen.pencils import lowest_of
from neumatc_linalg._linalg.scaling import EPS
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.svd import SVD
from neumatc_linalg._sources.terms import AffineMatrices, Terms
from neumatc_linalg._sweep.method import Method, Offer, Refusal
from neumatc_linalg._sweep.model import Model, Prediction
from neumatc_linalg._sweep.sweep import Sweep

# Right vectors whose squared values lie within this range are orthogonal to about 1e-10.
_ONE_PASS = 1e-6
_MOST_PASSES = 4  # This many passes reach the level of rounding errors.
_NEGLIGIBLE = 50  # A value of a sketch is negligible below this many roundings of the largest.
_SPARE = 4  # This many negligible values show that a sketch has the whole span.
_FIRST_WIDTH = 16  # The first sketch has this many rows.
_TINY = float(np.finfo(float).tiny)  # A square of less than this has lost digits to underflow.
_SHORTEST_SIDE = 12  # With a shorter side, an SVD costs less than NumPy's calls for the products.
_SUBSET_PAYS = 64  # Beyond this many rows there is no kernel, and a few pairs cost less than all.
_WORTHWHILE = 0.9  # The method may cost this share of the exact solver; prices are no finer.
_SEARCH_SHARE = 0.03  # The search for a joint span may take this share of the exact sweep's cost.


def _eigenpairs(b: Host, count: int) -> tuple[Host, Host]:
    """Return the leading eigenpairs of B Bᴴ, descending; NaN if it overflows."""
    matrices = b @ HOST.adjoint(b)
    np.negative(matrices, out=matrices)
    broken = ~np.isfinite(np.linalg.trace(matrices))
    matrices[broken] = 0  # LAPACK may hang on these
    if len(b) == 1 and b.shape[1] > _SUBSET_PAYS:
        values, vectors = (x[None] for x in lowest_of(matrices[0], count, True))
    else:
        values, vectors = HOST.solvers.lowest_pairs(matrices, count)
    values[broken] = np.nan
    return -values[:, :count], vectors


def _normalise(rows: Host) -> Host:
    """Scale the rows to length 1 in place, and return their lengths."""
    lengths = np.sqrt(np.vecdot(rows, rows).real)
    rows.view(lengths.dtype)[...] *= (1 / lengths)[:, :, None]
    return np.asarray(lengths)


def _transposed(fields: Fields) -> Fields:
    u, s, vh = fields
    return vh.mT, s, u.mT


def leading(b: Host, count: int) -> tuple[Fields, Host]:
    """Return U, S and Vh for the leading triplets, and their eigenvalues."""
    wide = b if b.shape[1] <= b.shape[2] else b.mT
    squares, u = _eigenpairs(wide, count)
    vh = HOST.adjoint(u) @ wide
    found = u, np.minimum.accumulate(_normalise(vh), axis=1), vh
    return found if wide is b else _transposed(found), squares


def thin(b: Host, passes: int = _MOST_PASSES) -> Fields:
    """Return all triplets. Those that B Bᴴ is too coarse for come from what the others leave."""
    if b.shape[1] > b.shape[2]:
        return _transposed(thin(b.mT))
    squares, u = _eigenpairs(b, b.shape[1])
    vh, s = HOST.adjoint(u) @ b, np.empty_like(squares)
    coarse = int((squares < _ONE_PASS * squares[:, :1]).sum(axis=1).max()) if passes > 1 else 0
    good = b.shape[1] - coarse
    head, tail = vh[:, :good], vh[:, good:]
    s[:, :good] = _normalise(head)
    if coarse:
        tail -= (tail.conj() @ head.mT).conj() @ head
        turn, s[:, good:], tail[...] = thin(tail, passes - 1)
        u[:, :, good:] = u[:, :, good:] @ turn
    return u, np.minimum.accumulate(s, axis=1), vh


class JointSpan(NamedTuple):
    """Mⱼ = left @ cores[j] @ right, but for a matrix of norm at most loss[j]."""

    left: Host  # orthonormal columns
    cores: Host
    right: Host  # orthonormal rows
    loss: Host


def _row_span(rows: Host, floor: float, pay: Callable[[int, int], bool]) -> Host | None:
    """Return orthonormal rows with the same span, if a sketch that can be paid for holds it."""
    rng, sketch, width = np.random.default_rng(0), rows[:0], _FIRST_WIDTH
    # A span of more than half the side saves less than it costs to go there and back.
    while 2 * width <= rows.shape[1] and pay(width, rows.shape[1]):
        mixer = rng.standard_normal((width - len(sketch), len(rows)))
        sketch = np.concatenate([sketch, HOST.matmul(mixer, rows)])
        _, values, basis = np.linalg.svd(sketch, full_matrices=False)
        rank = max(1, int(np.count_nonzero(values > floor * values[0])))
        if rank + _SPARE <= width:
            return np.asarray(basis[:rank])
        width *= 2
    return None


def _joint_span(terms: Terms, dtype: DType, pay: Callable[[int, int], bool]) -> JointSpan | None:
    """Return the span if it is small. `pay` is asked for each sketch, with its shape."""
    (m, n), eps = terms.shape, epsilon(terms.dtype)
    matrices = terms.entries.astype(dtype, copy=False).reshape(terms.count, m, n)
    sizes, floor = HOST.norms(matrices), _NEGLIGIBLE * eps
    if not np.isfinite(sizes).all():
        return None
    # A small term may have a large coefficient, so all count alike.
    weights = 1 / np.maximum(sizes, _TINY)
    # No span is smaller than the rank of a mixture, which rules out most families at little cost.
    mixer = np.random.default_rng(0).uniform(0.5, 1, terms.count) * weights
    if 2 * np.linalg.matrix_rank(np.tensordot(mixer, matrices, 1), rtol=floor) > max(m, n):
        return None
    unit = matrices * weights[:, None, None]
    columns, rows = (_row_span(x.reshape(-1, x.shape[2]), floor, pay) for x in (unit.mT, unit))
    if columns is None and rows is None:
        return None
    left = np.eye(m, dtype=dtype) if columns is None else columns.T
    right = np.eye(n, dtype=dtype) if rows is None else rows
    cores = HOST.adjoint(left) @ (matrices @ HOST.adjoint(right))
    # The second part covers the rounding of the sum that defines A(p), and of that of the cores.
    loss = HOST.norms(matrices - left @ cores @ right) + 2 * terms.count**0.5 * eps * sizes
    return JointSpan(left, cores, right, loss)


class GramModel(Model):
    method = "gram"
    least_rows = 8  # fills the lanes of a kernel
    op: SVD

    def __init__(self, op: SVD, span: JointSpan | None = None) -> None:
        super().__init__(op)
        self._span, self._dtype = span, np.promote_types(op.dtype, np.float64)
        short, long = sorted(op.layout.shape if span is None else span.cores.shape[1:])
        share = HOST.solvers.share("eigh", self.least_rows, short, short, self._dtype)
        self.cost = costs.gram_triplets(short, long, op.k, share, self._dtype)
        self.direct = self.serial_check = False
        if op.k is None:
            self.cost += op.check_cost
        else:
            self.entries = op.output_size + short * long

    def _rounded(self, fields: Fields) -> Fields:
        dtypes = self.op.dtype, self.op.real, self.op.dtype
        return tuple(x.astype(t, copy=False) for x, t in zip(fields, dtypes, strict=True))


class ThinModel(GramModel):
    """All triplets, held to the operation's own check."""

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        a = block.matrices.dense().astype(self._dtype, copy=False)
        return Prediction(self._rounded(thin(a)))


class LeadingModel(GramModel):
    """The k leading triplets of A(p), or of its core in the joint span of its terms."""

    def _core(self, block: Block) -> tuple[Host, Host]:
        matrices, span = block.matrices, self._span
        if span is None:
            return matrices.dense().astype(self._dtype, copy=False), np.zeros(len(matrices))
        assert isinstance(matrices, AffineMatrices)
        weights, cores = matrices.coefficients, span.cores
        core = HOST.mix(weights, cores.reshape(len(cores), -1), cores.shape[1:])
        return core, np.abs(weights) @ span.loss

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        core, loss = self._core(block)
        (u, s, vh), squares = leading(core, self.op.count)
        span = self._span
        whole: Fields = (u, s, vh) if span is None else (span.left @ u, s, vh @ span.right)
        whole = self._rounded(whole)
        bound = self._bound(whole, (u, vh), core, squares, loss)
        return Prediction(self.op.extract(whole), self.op.admissible(whole), bound)

    def _bound(self, whole: Fields, own: Fields, core: Host, squares: Host, loss: Host) -> Host:
        """Return the residuals in full, and by Weyl's theorem the errors of the values.

        `own` are the vectors of the core, and `loss` bounds the part of A that it leaves out. The
        omitted values are bounded too, since the Gram matrix's eigenvalues `squares` come in order.
        """
        (whole_u, s, whole_vh), (u, vh) = whole, own
        s, norms, adjoint = s.astype(float), HOST.norms, HOST.adjoint
        size, count = norms(core), self.op.count
        misfit = np.maximum(
            norms(core @ adjoint(vh) - u * s[:, None, :]),
            norms(adjoint(u) @ core - s[:, :, None] * vh),
        )
        rounding = sum(core.shape[1:]) * (EPS * size**2 + count * _TINY)
        errors = (np.abs(s * s - squares) + rounding[:, None]) / s + loss[:, None]
        # Rounding the vectors to a narrower dtype moves the residuals too.
        narrowed = 2 * math.sqrt(count) * float(np.finfo(self.op.real).eps)
        shares = [
            (np.maximum(misfit + loss, errors.max(axis=1))) / np.maximum(size - loss, 0) + narrowed,
            math.sqrt(self.op.tol) * (errors / s).max(axis=1),
            norms(adjoint(whole_u) @ whole_u - np.eye(count)),
            norms(whole_vh @ adjoint(whole_vh) - np.eye(count)),
        ]
        return np.asarray(HOST.largest(shares))


class _Nothing(State):
    """Nothing is kept: each point has its own Gram matrix."""

    nbytes = 0


class Gram(Method[_Nothing]):
    name = "gram"
    provides = ("leading_triplets",)
    factors_singly = False

    def __init__(self, sweep: Sweep, op: SVD, count: int) -> None:
        super().__init__(sweep)
        self._span = None if op.k is None else self._find_span(op, count)
        self._model = ThinModel(op) if op.k is None else LeadingModel(op, self._span)

    @classmethod
    def propose(cls, sweep: Sweep, rows: Rows) -> Sequence[Self] | Refusal:
        op = cast(SVD, sweep.op)
        if sweep.training or (op.rank < _SHORTEST_SIDE and not sweep.insists):
            return Refusal()
        on_host = op.backend is HOST and op.layout.backend is HOST and op.solvers is HOST.solvers
        if not on_host or op.layout.sparse or op.hermitian or op.full:
            return Refusal()
        if (op.k is None and not op.vectors) or (sweep.checker.sampling and not sweep.reader.terms):
            return Refusal()
        return [cls(sweep, op, len(rows))]

    def offer(self, rows: Rows, state: _Nothing | None) -> Offer | Refusal:
        if self.sweep.budget.small and not self.sweep.may_continue(self._model.cost):
            return Refusal()
        return Offer((costs.FIRST_BLOCK + len(rows) * self._model.cost) / _WORTHWHILE)

    def _find_span(self, op: SVD, count: int) -> JointSpan | None:
        """Return the joint span of the declared terms, if that is small and cheap to find."""
        sweep, dtype = self.sweep, np.promote_types(op.dtype, np.float64)
        if (terms := sweep.reader.terms) is None or max(terms.shape) < 2 * _FIRST_WIDTH:
            return None
        allowance = _SEARCH_SHARE * count * (op.exact_cost + sweep.reader.cost)
        looking = costs.joint_span(terms.count, *terms.shape, dtype)
        if looking > allowance or not sweep.may_continue(allowance):
            return None

        def pay(width: int, side: int) -> bool:
            cost = costs.span_sketch(terms.entries.size, width, side, dtype)
            # Widths double, so both sides together cost at most four times the widest sketch.
            if affordable := 4 * cost <= allowance:
                sweep.spend(cost)
            return affordable

        sweep.spend(looking)
        span = _joint_span(terms, dtype, pay)
        return span if span is not None and min(span.cores.shape[1:]) >= op.count else None

    def prepare(self, rows: Rows, state: _Nothing | None) -> _Nothing:
        return _Nothing()

    def serve(self, rows: Rows, state: _Nothing) -> str | None:
        sweep, model, middle = self.sweep, self._model, len(rows) // 2
        # One point first, so that a family whose values are too far apart wastes no more.
        served = sweep.checker.check(model, rows[middle : middle + 1])
        if served.passed:
            served = served.then(sweep.checker.serve(model, sweep.answers.waiting(rows)))
        if len(served.failed):
            sweep.spend(len(served.failed) * model.cost)
            self.why = "the gram method loses the small singular values"
        if served.passed and self._span is not None:
            return "gram: the terms span only {}×{}".format(*self._span.cores.shape[1:])
        return "gram: eigenvectors of the smaller Gram matrix" if served.passed else None
