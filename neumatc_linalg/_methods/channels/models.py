"""Models of `svd` that work from the smaller Gram matrix, in double precision."""

from __future__ import annotations

import math

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core import costs
from neumatc_linalg._core.types import DType, Fields, Host
from neumatc_linalg._methods.channels import triplets
from neumatc_linalg._methods.channels.span import Span
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.svd import SVD
from neumatc_linalg._sources.terms import AffineMatrices
from neumatc_linalg._sweep.model import Model, Prediction

_EPS, _TINY = float(np.finfo(float).eps), float(np.finfo(float).tiny)
_PRODUCT_CALL = 3.0  # what BLAS takes for a small product, beyond its arithmetic


def working_dtype(op: SVD) -> DType:
    return np.promote_types(op.dtype, np.float64)


def _gram_cost(short: int, long: int, dtype: DType) -> float:
    """Of forming the Gram matrix and finding its eigenvectors."""
    share = HOST.solvers.share("eigh", GramModel.least_rows, short, short, dtype)
    forming = costs.product(short * short * long, dtype)
    passes = costs.stream(4 * short * long * dtype.itemsize)
    return 3 * _PRODUCT_CALL + forming + passes + 2.2 * share * costs.inversion(short, short, dtype)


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


class Thin(GramModel):
    """All triplets, held to the operation's own check."""

    def __init__(self, op: SVD) -> None:
        super().__init__(op)
        dtype, (short, long) = working_dtype(op), sorted((op.m, op.n))
        products = 12 * _PRODUCT_CALL + costs.product(1.6 * short * short * long, dtype)
        self.cost = _gram_cost(short, long, dtype) + products + op.check_cost

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        a = block.matrices.dense().astype(working_dtype(self.op), copy=False)
        if self.op.m > self.op.n:
            fields = _transposed(triplets.thin(a.mT))
        else:
            fields = triplets.thin(a, targets[2] if targets and a.dtype == self.op.dtype else None)
        if targets is None:
            return Prediction(self._rounded(fields))
        for target, field in zip(targets, fields, strict=True):
            if field is not target:
                target[...] = field
        return Prediction(targets)


class Leading(GramModel):
    """The k leading triplets of A(p), or of its core in the joint span of its terms."""

    def __init__(self, op: SVD, span: Span | None = None) -> None:
        super().__init__(op)
        self._span, self._dtype = span, working_dtype(op)
        self.direct = self.serial_check = False
        short, long = sorted(op.layout.shape if span is None else span.cores.shape[1:])
        if span is not None:
            self.description = "the terms span only {}×{}".format(*span.cores.shape[1:])
        self.entries = op.output_size + short * long
        products = 5 * _PRODUCT_CALL + costs.product(4 * op.count * short * long, self._dtype)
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
        found, squares = triplets.leading(core if wide else core.mT, self.op.count)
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
