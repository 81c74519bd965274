"""What the samples of a piece say: which basis fits them, how well, and the latent tensor."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from neumatc_linalg._arrays import HOST, Backend
from neumatc_linalg._core.types import Array, Host, real_dtype
from neumatc_linalg._methods.surrogate.bases import (
    BasisFit,
    fit_chebyshev,
    fit_rational,
    fit_sine,
)
from neumatc_linalg._methods.surrogate.coordinates import Scale
from neumatc_linalg._methods.surrogate.gauge import Gauge, Unaligned
from neumatc_linalg._methods.surrogate.pieces import PieceFit, Sample, Surrogate
from neumatc_linalg._operations.targets import Target

# Primes, so that the entries of one column or diagonal fall into different sums.
_LENGTH, _LONG_LENGTH = 251, 1531
_TILE_BYTES = 4 << 20  # Samples are stacked this many bytes at a time.
# Each takes the coordinates, the scaled coordinates and the sketches of the samples.
FITTERS: dict[str, Callable[[Host, Host, Host], BasisFit]] = {
    "sine": fit_sine,
    "chebyshev": fit_chebyshev,
    "rational": fit_rational,
}
_TRUNCATION_SHARE = 0.5  # Truncation gets this share of the allowed error, and fitting the rest.
_EVALUATION_SHARE = 0.2  # Evaluating many points at once may add this share of the allowed error.
_ERROR_DIMENSIONS = 48  # This many random sums estimate a norm well enough.
_RANGE = 1e5  # If samples differ in size by this factor, rounding hides the smallest.
_NEAR_ZERO = 1e-2  # Near a zero, a sample counts as at least this share of the median.
_LOCALISED = 30.0  # A misfit of this many times the median marks a jump, a kink or a pole.


def sketch(surrogate: Surrogate, field: Sequence[Array]) -> Host:
    """Fold each array into a few hundred randomly signed sums, which preserves distances."""
    backend, xp = surrogate.backend, surrogate.backend.xp
    size, dtype = math.prod(field[0].shape), backend.dtype(field[0])
    length = _LENGTH if surrogate.identity.parameters == 1 else _LONG_LENGTH
    flats = [xp.reshape(array, (size,)) for array in field]
    if size > 2 * length:
        if size not in surrogate.signs:
            # Not ±1: two entries that share a sum must never cancel exactly.
            weights = np.random.default_rng(size).uniform(-(3**0.5), 3**0.5, size)
            surrogate.signs[size] = backend.asarray(weights, real_dtype(dtype))
        whole = size - size % length
        signs = xp.reshape(surrogate.signs[size][:whole], (1, -1, length))
        for i, flat in enumerate(flats):
            flats[i] = backend.inner(signs, xp.reshape(flat[:whole], (1, -1, length)), -2)[0, :]
            if whole < size:
                flats[i][: size - whole] += flat[whole:] * surrogate.signs[size][whole:]
    return backend.to_host(xp.stack(flats)).astype(np.promote_types(dtype, np.float64))


def combine(backend: Backend, weights: Host, field: Sequence[Array]) -> Array:
    """Return weights @ samples, flattened, without ever stacking all the samples."""
    xp, size, dtype = backend.xp, math.prod(field[0].shape), backend.dtype(field[0])
    flats = [xp.reshape(array, (size,)) for array in field]
    tile = max(1024, max(_TILE_BYTES, backend.block_bytes) // (len(flats) * dtype.itemsize))
    if size <= tile:
        return backend.mix(weights, xp.stack(flats), (size,))
    result = backend.empty((len(weights), size), dtype)
    for start in range(0, size, tile):
        stop = min(start + tile, size)
        block = xp.stack([flat[start:stop] for flat in flats])
        result[:, start:stop] = backend.mix(weights, block, (stop - start,))
    return result


def _real(values: Host) -> Host:
    return np.ascontiguousarray(values).view(np.float64)


class Sketches:
    """Sketches are scaled so that an error of ε in them predicts a residual of about ε."""

    _known: dict[int, list[Host]]

    def __init__(
        self,
        target: Target,
        surrogate: Surrogate,
        samples: Sequence[Sample],
        scale: Scale,
        gauge: Gauge,
        earlier: Sketches | None = None,
    ) -> None:
        self._target, self._backend, self._scale = target, surrogate.backend, scale
        self.t = np.array([sample.t for sample in samples])
        self.x = scale(self.t)
        centre = int(np.abs(self.x).max(axis=1).argmin())
        self._aligned = gauge.align([sample.fields for sample in samples], centre)
        self._structure = gauge.structure
        known: dict[int, list[Host]] = earlier._known if earlier else {}
        known = known | {id(s.fields): s.sketch for s in samples if s.sketch is not None}
        fresh = [fields for fields in self._aligned if id(fields) not in known]
        parts = [sketch(surrogate, field) for field in zip(*fresh, strict=True)]
        known |= {id(fields): [part[i] for part in parts] for i, fields in enumerate(fresh)}
        self._known = {id(fields): known[id(fields)] for fields in self._aligned}
        for sample in samples:
            sample.sketch = self._known.get(id(sample.fields))
        self._sketches = []
        for field, gain in zip(
            zip(*self._known.values(), strict=True), self._target.gains, strict=True
        ):
            stack = np.array(field)
            sizes = HOST.norms(stack)
            if sizes.max() > _RANGE * sizes.min() > 0 and not self._target.has_poles:
                raise Unaligned("its results span too many orders of magnitude")
            # Tolerances are relative at every point, so the smallest sample sets the scale.
            floor = _NEAR_ZERO * np.median(sizes) * target.has_zeros
            least = max(sizes[sizes > 0].min(initial=np.inf), floor, sizes.max() * 1e-30, 1e-300)
            self._sketches.append(stack / least * gain)
        if not all(np.isfinite(stack).all() for stack in self._sketches):
            raise Unaligned("its results leave the floating-point range")

    def _compressed(self, real: bool) -> Host:
        joined = np.concatenate(self._sketches, axis=1)
        joined = _real(joined) if real else joined
        if self.t.shape[1] > 1 and joined.shape[1] > _ERROR_DIMENSIONS:
            mixer = np.random.default_rng(0).standard_normal((joined.shape[1], _ERROR_DIMENSIONS))
            return np.asarray(joined @ mixer / _ERROR_DIMENSIONS**0.5)
        return joined

    @cached_property
    def _real_sketches(self) -> Host:
        return self._compressed(real=True)

    def candidate(self, name: str) -> BasisFit:
        # Complex weights halve the degree of a rational function, where the result allows them.
        whole = name == "rational" and self._target.complex_weights
        return FITTERS[name](
            self.t, self.x, self._compressed(False) if whole else self._real_sketches
        )

    def build(self, candidate: BasisFit, error: float) -> tuple[PieceFit, float]:
        """Keep the directions that this error allows. Also return the size of what was dropped."""
        weights, sizes, latents, lost = [], [], [], 0.0
        for stack, field in zip(self._sketches, zip(*self._aligned, strict=True), strict=True):
            values = stack if candidate.complex_weights else _real(stack)
            if candidate.span is not None:
                values = candidate.span.T @ values
            if values.shape[1] > 2 * len(values):
                values = np.transpose(np.linalg.qr(values.T, "r"))  # the same left vectors, sooner
            u, s, _ = np.linalg.svd(values, full_matrices=False)
            u = u if candidate.span is None else candidate.span @ u
            dropped = np.sqrt(np.cumsum((np.abs(u * s) ** 2)[:, ::-1], axis=1).max(axis=0))
            depth = max(1, int((dropped > _TRUNCATION_SHARE * error).sum()))
            weights.append(u[:, :depth])
            sizes.append(s[:depth])
            lost = max(lost, float(dropped[-depth - 1]) if depth < len(s) else 0.0)
            latents.append(combine(self._backend, u[:, :depth].conj().T, field))
        basis = candidate.build(np.concatenate(weights, axis=1))
        shapes = tuple(tuple(array.shape) for array in self._aligned[0])
        fit = PieceFit(self._backend, basis, self._scale, tuple(latents), shapes, self._structure)
        fit.significance = np.concatenate(sizes) / (_EVALUATION_SHARE * error)
        return fit, lost

    def trouble(self) -> tuple[float, float] | None:
        """Return the interval in which the samples are far rougher than elsewhere, if any."""
        order, width = np.argsort(self.x[:, 0]), 5
        if self.t.shape[1] > 1 or len(order) < 3 * width:
            return None
        windows = np.lib.stride_tricks.sliding_window_view(order, width)
        x = self.x[windows, 0]
        gaps = (x[:, :, None] - x[:, None, :]) + np.eye(width)
        differences = 1 / gaps.prod(axis=2)  # the weights of a fourth divided difference
        differences /= np.abs(differences).sum(axis=1, keepdims=True)
        misfit = HOST.norms(np.einsum("wj,wjs->ws", differences, self._real_sketches[windows]))
        misfit /= HOST.norms(self._real_sketches)[windows].max(axis=1) + 1e-300
        if not misfit.max() > _LOCALISED * np.median(misfit):
            return None
        worst = windows[int(misfit.argmax())]
        first = worst[0] if worst[0] == order[0] else worst[1]
        last = worst[-1] if worst[-1] == order[-1] else worst[-2]
        return float(self.t[first, 0]), float(self.t[last, 0])
