"""Short random summaries of samples. Fitting sees only these, so its cost does not depend on n."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, Host, real_dtype
from neumatc_linalg._methods.surrogate.pieces import Surrogate

# Primes, so that the entries of one column or diagonal fall into different sums.
_LENGTH, _LONG_LENGTH = 251, 1531
_TILE_BYTES = 4 << 20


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
