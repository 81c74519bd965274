"""Taylor coefficients of x(p) at a sample, from the factorisation that gave the sample.

Each costs one substitution, and adds nearly as much to a subspace as another factorisation would.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from neumatc_linalg._core.types import Host, Rows
from neumatc_linalg._sources.terms import times

HIGHEST_ORDER = 7  # later ones align with each other, and rounding takes what is new in them
_DEGREE, _NEIGHBOURS = 10, 16  # of the polynomial that stands in for the coefficients
_WINDOW = 0.06  # on the scale from -1 to 1; a narrower one would amplify rounding


def neighbours(offsets: Host) -> Rows:
    """Pick distinct points around the sample, given their scaled offsets from it."""
    distance = np.abs(offsets).max(axis=1)
    nearest = np.argsort(distance)[: max(_NEIGHBOURS, int((distance <= _WINDOW).sum()))]
    nearest = nearest[np.unique(offsets[nearest], axis=0, return_index=True)[1]]
    picks = np.linspace(0, len(nearest) - 1, _NEIGHBOURS).round().astype(np.intp)
    return np.sort(nearest[np.unique(picks)])


def _series(offsets: Host, values: Host) -> list[Host]:
    """Return the power series of some values along each axis; beyond one, to first order only."""
    h, flat = offsets / np.abs(offsets).max(), values.reshape(len(values), -1)
    if h.shape[1] == 1:
        design = np.vander(h[:, 0], min(_DEGREE + 1, len(h)), increasing=True)
    else:
        design = np.column_stack([np.ones(len(h)), h])
    series = (np.linalg.pinv(design) @ flat).reshape(-1, *values.shape[1:])
    return [series] if h.shape[1] == 1 else [series[[0, i + 1]] for i in range(h.shape[1])]


def moments(
    solve: Callable[[Host], Host],
    terms: Sequence[Any],
    x: Host,
    offsets: Host,
    coefficients: Host,
    rhs: Host | None,
    order: int,
) -> Host:
    """Return the series of x after its first term. `rhs` is B at the offsets, if it varies."""
    found = []
    sources = None if rhs is None else _series(offsets, rhs)
    for axis, c in enumerate(_series(offsets, coefficients)):
        series = [x]
        for k in range(1, min(order + 1, len(c))):
            # Order k of A(p) x(p) = B(p), with A(p) = Σ cᵢ(p) Mᵢ.
            mixed = np.einsum("ji,jnk->ink", c[k:0:-1], np.stack(series), order="C")
            known = sum(times(term, part) for term, part in zip(terms, mixed, strict=True))
            source = np.zeros_like(x) if sources is None else sources[axis][k]
            series.append(solve(source - known))
        found += series[1:]
    return np.stack(found)
