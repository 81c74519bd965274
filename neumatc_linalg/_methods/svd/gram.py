"""`svd` through the Gram matrix: for the leading triplets, and for long thin matrices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import State
from neumatc_linalg._core.types import DType, Fields, Host, Rows, epsilon
from neumatc_linalg._linalg.eigen.pencils import lowest_of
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
_EPS, _TINY = float(np.finfo(float).eps), float(np.finfo(float).tiny)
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


def leading(b: Host, count: int) -> tuple[Fields, Host]:
    """Return U, S and Vh for the leading triplets, and their eigenvalues."""
    squares, u = _eigenpairs(b, count)
    vh = HOST.adjoint(u) @ b
    return (u, np.minimum.accumulate(_normalise(vh), axis=1), vh), squares


def thin(b: Host, out: Host | None = None, passes: int = _MOST_PASSES) -> Fields:
    """Return all triplets. Those that B Bᴴ is too coarse for come from what the others leave.

    Vh is written to `out`, if that is given.
    """
    squares, u = _eigenpairs(b, b.shape[1])
    vh, s = np.matmul(HOST.adjoint(u), b, out=out), np.empty_like(squares)
    coarse = int((squares < _ONE_PASS * squares[:, :1]).sum(axis=1).max()) if passes > 1 else 0
    good = b.shape[1] - coarse
    head, tail = vh[:, :good], vh[:, good:]
    s[:, :good] = _normalise(head)
    if coarse:
        tail -= (tail.conj() @ head.mT).conj() @ head
        turn, s[:, good:], tail[...] = thin(tail, None, passes - 1)
        u[:, :, good:] = u[:, :, good:] @ turn
    return u, np.minimum.accumulate(s, axis=1), vh


class JointSpan(NamedTuple):
    """Mⱼ = left @ cores[j] @ right, but for a matrix of norm at most loss[j]."""

    left: Host  # orthonormal columns
    cores: Host
    right: Host  # orthonormal rows
    loss: Host


def _widths(side: int) -> list[int]:
    """A span of more than half the side saves less than it costs to go there and back."""
    return [width for j in range(side.bit_length()) if 2 * (width := _FIRST_WIDTH << j) <= side]


def _sketch_cost(terms: Terms, side: int, width: int, dtype: DType) -> float:
    products = costs.product(width * terms.entries.size, dtype)
    return products + 4 * costs.inversion(side, width, dtype)


def _look_cost(terms: Terms, dtype: DType) -> float:
    return 100 + costs.stream(terms.entries.nbytes) + 2 * costs.inversion(*terms.shape, dtype)


def _copy_cost(terms: Terms, dtype: DType) -> float:
    return 200 + costs.fresh(2 * terms.entries.size * dtype.itemsize)


def _least_cost(terms: Terms, dtype: DType) -> float:
    """Return the least that finding a span can cost; infinity if none could be worth it."""
    if not _widths(max(terms.shape)):
        return math.inf
    return _look_cost(terms, dtype) + _copy_cost(terms, dtype)


def _row_span(rows: Host, widths: list[int], floor: float) -> Host | None:
    """Return orthonormal rows with the same span, if a sketch of one of these widths holds it."""
    rng, sketch = np.random.default_rng(0), rows[:0]
    for width in widths:
        mixer = rng.standard_normal((width - len(sketch), len(rows)))
        sketch = np.concatenate([sketch, HOST.matmul(mixer, rows)])
        _, values, basis = np.linalg.svd(sketch, full_matrices=False)
        rank = max(1, int(np.count_nonzero(values > floor * values[0])))
        if rank + _SPARE <= width:
            return np.asarray(basis[:rank])
    return None


def _find_span(terms: Terms, dtype: DType, allowance: float) -> tuple[JointSpan | None, float]:
    """Return the span, if it is small and sketches within the allowance find it, and the cost."""
    (m, n), spent, eps = terms.shape, _look_cost(terms, dtype), epsilon(terms.dtype)
    matrices = terms.entries.astype(dtype, copy=False).reshape(terms.count, m, n)
    sizes, floor = HOST.norms(matrices), _NEGLIGIBLE * eps
    if not np.isfinite(sizes).all():
        return None, spent
    # A small term may have a large coefficient, so all count alike.
    weights = 1 / np.maximum(sizes, np.finfo(float).tiny)
    # No span is smaller than the rank of a mixture, which rules out most families at little cost.
    mixer = np.random.default_rng(0).uniform(0.5, 1, terms.count) * weights
    values = np.linalg.svdvals(np.tensordot(mixer, matrices, 1))
    if 2 * np.count_nonzero(values > floor * values[0]) > max(m, n):
        return None, spent
    unit, spent, bases = matrices * weights[:, None, None], spent + _copy_cost(terms, dtype), []
    for stack, side in ((unit.mT, m), (unit, n)):
        # Widths double, so both sides together cost at most four times the widest sketch.
        widths = [w for w in _widths(side) if 4 * _sketch_cost(terms, side, w, dtype) <= allowance]
        spent += sum(_sketch_cost(terms, side, width, dtype) for width in widths)
        bases.append(_row_span(stack.reshape(-1, side), widths, floor) if widths else None)
    if bases[0] is None and bases[1] is None:
        return None, spent
    left = np.eye(m, dtype=dtype) if bases[0] is None else bases[0].T
    right = np.eye(n, dtype=dtype) if bases[1] is None else bases[1]
    cores = HOST.adjoint(left) @ (matrices @ HOST.adjoint(right))
    # The second part covers the rounding of the sum that defines A(p), and of that of the cores.
    loss = HOST.norms(matrices - left @ cores @ right) + 2 * terms.count**0.5 * eps * sizes
    return JointSpan(left, cores, right, loss), spent


def _working_dtype(op: SVD) -> DType:
    return np.promote_types(op.dtype, np.float64)


def _gram_cost(short: int, long: int, dtype: DType) -> float:
    """Of forming the Gram matrix and finding its eigenvectors."""
    share = HOST.solvers.share("eigh", GramModel.least_rows, short, short, dtype)
    forming = costs.product(short * short * long, dtype)
    passes = 3 * costs.PRODUCT_CALL + costs.stream(4 * short * long * dtype.itemsize)
    return forming + passes + 2.2 * share * costs.inversion(short, short, dtype)


def _transposed(fields: Fields) -> Fields:
    u, s, vh = fields
    return vh.mT, s, u.mT


class GramModel(Model):
    method = "gram"
    description = "eigenvectors of the smaller Gram matrix"
    least_rows = 8  # fills the lanes of a kernel
    op: SVD

    def _rounded(self, fields: Fields) -> Fields:
        u, s, vh = fields
        dtypes = self.op.dtype, self.op.real, self.op.dtype
        return tuple(x.astype(t, copy=False) for x, t in zip((u, s, vh), dtypes, strict=True))


class ThinModel(GramModel):
    """All triplets, held to the operation's own check."""

    def __init__(self, op: SVD) -> None:
        super().__init__(op)
        dtype, (short, long) = _working_dtype(op), sorted((op.m, op.n))
        products = 12 * costs.PRODUCT_CALL + costs.product(1.6 * short * short * long, dtype)
        self.cost = _gram_cost(short, long, dtype) + products + op.check_cost

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        a = block.matrices.dense().astype(_working_dtype(self.op), copy=False)
        if self.op.m > self.op.n:
            fields = _transposed(thin(a.mT))
        else:
            fields = thin(a, targets[2] if targets and a.dtype == self.op.dtype else None)
        if targets is None:
            return Prediction(self._rounded(fields))
        for target, field in zip(targets, fields, strict=True):
            if field is not target:
                target[...] = field
        return Prediction(targets)


class LeadingModel(GramModel):
    """The k leading triplets of A(p), or of its core in the joint span of its terms."""

    def __init__(self, op: SVD, span: JointSpan | None = None) -> None:
        super().__init__(op)
        self._span, self._dtype = span, _working_dtype(op)
        self.direct = self.serial_check = False
        short, long = sorted(op.layout.shape if span is None else span.cores.shape[1:])
        if span is not None:
            self.description = "the terms span only {}×{}".format(*span.cores.shape[1:])
        self.entries = op.output_size + short * long
        multiplications = 4 * op.count * short * long
        products = 5 * costs.PRODUCT_CALL + costs.product(multiplications, self._dtype)
        self.cost = _gram_cost(short, long, self._dtype) + products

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
        wide = core.shape[1] <= core.shape[2]
        found, squares = leading(core if wide else core.mT, self.op.count)
        u, s, vh = found if wide else _transposed(found)
        span = self._span
        whole = (u, s, vh) if span is None else (span.left @ u, s, vh @ span.right)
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
        rounding = sum(core.shape[1:]) * (_EPS * size**2 + count * _TINY)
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


@dataclass(eq=False)
class _GramState(State):
    """Nothing is kept: each point has its own Gram matrix."""

    model: GramModel
    nbytes = 0


class Gram(Method[_GramState]):
    name = "gram"
    provides = ("leading_triplets",)
    factors_singly = False

    def __init__(self, sweep: Sweep, op: SVD, count: int) -> None:
        super().__init__(sweep)
        self._model = ThinModel(op) if op.k is None else LeadingModel(op, self._span(op, count))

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

    def offer(self, rows: Rows, state: _GramState | None) -> Offer | Refusal:
        if self.sweep.budget.small and not self.sweep.may_continue(self._model.cost):
            return Refusal()
        return Offer((costs.FIRST_BLOCK + len(rows) * self._model.cost) / _WORTHWHILE)

    def _span(self, op: SVD, count: int) -> JointSpan | None:
        """Return the joint span of the declared terms, if that is small and cheap to find."""
        reader, dtype = self.sweep.reader, _working_dtype(op)
        allowance = _SEARCH_SHARE * count * (op.exact_cost + reader.cost)
        if reader.terms is None or _least_cost(reader.terms, dtype) > allowance:
            return None
        if not self.sweep.may_continue(allowance):
            return None
        span, spent = _find_span(reader.terms, dtype, allowance)
        self.sweep.spend(spent)
        return span if span is not None and min(span.cores.shape[1:]) >= op.count else None

    def prepare(self, rows: Rows, state: _GramState | None) -> _GramState:
        return _GramState(self._model)

    def serve(self, rows: Rows, state: _GramState) -> str | None:
        sweep, model, middle = self.sweep, state.model, len(rows) // 2
        # One point first, so that a family whose values are too far apart wastes no more.
        served = sweep.checker.check(model, rows[middle : middle + 1])
        if served.passed:
            served = served.then(sweep.checker.serve(model, sweep.answers.waiting(rows)))
        if len(served.failed):
            sweep.spend(len(served.failed) * model.cost)
            self.why = "the gram method loses the small singular values"
        return f"gram: {model.description}" if served.passed else None
