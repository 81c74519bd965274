"""QR with a non-negative diagonal, checked by ‖A − QR‖/‖A‖ and ‖QᴴQ − I‖."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.results import QRResult
from neumatc_linalg._core.types import Array, Fields, Host, Rows
from neumatc_linalg._methods.learning.gauge import Gauge, nearest_complement
from neumatc_linalg._numerics.probes import Probes
from neumatc_linalg._operations.base import Context, Operation
from neumatc_linalg._sources.matrices import Matrices

if TYPE_CHECKING:
    from neumatc_linalg._methods.learning.fit import Fit

MODES = ("reduced", "complete", "r", "raw")


class _SpareColumns(Gauge):
    """The columns that complete a tall Q are arbitrary, so they follow a reference."""

    cost = 0.2

    def __init__(self, backend: Backend, rank: int) -> None:
        self._backend, self._rank = backend, rank
        self._aligned: list[Fields] = []
        self._reference: Array = None

    def align(self, samples: Sequence[Fields], centre: int) -> list[Fields]:
        backend, rank = self._backend, self._rank
        if self._reference is None:
            self._reference = samples[centre][0][:, rank:]
        for q, r in samples[len(self._aligned) :]:
            spare = nearest_complement(backend, q[:, :rank], self._reference)
            self._aligned.append((backend.xp.concat([q[:, :rank], spare], axis=1), r))
        return list(self._aligned)


class QR(Operation):
    name = "qr"
    passes, sign_passes = 4.0, 2.0

    def __init__(self, context: Context, mode: str) -> None:
        super().__init__(context)
        m, n, dtype = self.m, self.n, self.dtype
        self._mode, self._rank = mode, min(m, n)
        self._width = m if mode == "complete" else self._rank
        self.key = ("qr", self._width)
        self.outputs = [((m, self._width), dtype), ((self._width, n), dtype)]
        self.direct = mode != "r"
        self.relative_cost = 1.1 if mode in ("r", "raw") else self._both_factors
        if mode == "r":
            self.outputs = self.outputs[1:]
        elif mode == "raw":
            self.outputs = [((n, m), dtype), ((self._rank,), dtype)]
            self.obstacle = 'mode="raw" is a LAPACK format, which has no smooth form'

    @property
    def _both_factors(self) -> float:
        return 1.1 + self._width / max(self._rank, 1)

    @property
    def sample_cost(self) -> float:
        return self.exact_cost * self._both_factors / self.relative_cost

    @property
    def sample_size(self) -> int:
        return self._width * (self.m + self.n)

    @property
    def gains(self) -> tuple[float, ...]:
        return 1.5 * self._width**0.5, 1.0

    def _factor(self, matrices: Matrices, mode: str) -> Fields:
        backend, xp = matrices.backend, matrices.backend.xp
        *q, r = self.solvers.qr(matrices.dense(), mode)
        diagonal = backend.real(backend.diagonal(r))  # Householder QR leaves it real
        signs = 1 - 2 * backend.asarray(diagonal < 0, backend.dtype(diagonal))
        if r.shape[1] > self._rank:
            spare = xp.ones_like(backend.real(r[:, self._rank :, 0]))
            signs = xp.concat([signs, spare], axis=1)
        signs = backend.asarray(signs, backend.dtype(r))  # mixed dtypes multiply slowly
        if self.context.differentiable:
            return *(part * signs[:, None, :] for part in q), r * signs[:, :, None]
        for part in q:
            part *= signs[:, None, :]
        r *= signs[:, :, None]
        return *q, r

    def exact(self, matrices: Matrices, rows: Rows) -> Fields:
        if self._mode == "raw" or self._rank == 0:
            return self.solvers.qr(matrices.dense(), self._mode)
        return self._factor(matrices, self._mode)

    def sample(self, matrices: Matrices, rows: Rows) -> tuple[Fields, Fields]:
        factors = self._factor(matrices, "reduced" if self._mode == "r" else self._mode)
        return self.extract(factors), factors

    def extract(self, fields: Fields) -> Fields:
        return fields if self.direct else fields[1:]

    def wrap(self, outputs: Fields) -> Any:
        if self._mode in ("r", "raw"):
            return outputs[0] if self._mode == "r" else outputs
        return QRResult(*outputs)

    def gauge(self) -> Gauge:
        return _SpareColumns(self.backend, self._rank) if self._width > self._rank else Gauge()

    def evaluate(
        self, fit: Fit, weights: Host, rows: Rows, targets: Fields | None
    ) -> tuple[Fields, Array | None]:
        backend, fields = self.backend, fit.expand(weights, targets)
        return fields, backend.xp.all(backend.real(backend.diagonal(fields[1])) >= 0, axis=1)

    def residual(self, matrices: Matrices, fields: Fields, probes: Probes, rows: Rows) -> Array:
        backend, a, (q, r) = self.backend, matrices.on(self.backend), fields
        error = a.apply(probes(self.n)) - backend.matmul(q, probes.image(r))
        return backend.largest([backend.norms(error) / a.norms(), self.orthogonality(q, probes)])
