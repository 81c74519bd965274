"""From the matrices of a request to the coordinates of its pencil, and from Ritz pairs back."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from neumatc_linalg._core.types import Fields, Host, Rows, epsilon
from neumatc_linalg._linalg.eigen.few_values import hermitian_part
from neumatc_linalg._methods.ritz.approximate import NearSum
from neumatc_linalg._methods.ritz.bounds import Sites
from neumatc_linalg._methods.ritz.pencil import Definite, Pencil, Singular, stacked
from neumatc_linalg._operations.base import Block, PencilBlock
from neumatc_linalg._operations.spectral import Spectral
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure import Sum

_EPS = float(np.finfo(np.float64).eps)
_RANGE = 1e60  # points whose matrices differ more in size would overflow a squared residual


class Parts(NamedTuple):
    """What describes A, and M if there is one."""

    a: Sum | NearSum
    mass: Sum | None


class Coefficients(NamedTuple):
    """A row for each point, with the real parts before the imaginary ones."""

    a: Host
    mass: Host
    rows: Rows
    slack: Host  # the norm of what the terms leave of A; not finite where they do not describe it


def digest(arrays: Iterable[Any]) -> Host:
    """Return a hash of dense and sparse arrays, as integers."""
    state = hashlib.sha256()
    for array in arrays:
        for part in (array.data, array.indices, array.indptr) if sp.issparse(array) else (array,):
            state.update(f"{part.shape}{part.dtype}".encode())
            state.update(np.ascontiguousarray(part).data)
    return np.frombuffer(state.digest(), np.int64)


def _measured(part: Sum | NearSum, matrices: Matrices, points: Host) -> tuple[Host, Host]:
    if isinstance(part, NearSum):
        table, slack = part.measure(matrices)
    else:
        table, holds = part.match(matrices, points)
        slack = np.where(holds, 0, np.inf)
    return np.hstack([table.real, table.imag]), slack


def coefficients(parts: Parts, block: Block, points: Host) -> Coefficients:
    a, slack = _measured(parts.a, block.matrices, points)
    mass = np.empty((len(a), 0))
    if parts.mass is not None and isinstance(block, PencilBlock) and block.mass is not None:
        mass, missed = _measured(parts.mass, block.mass, points[: len(block.mass)])
        mass, slack = np.broadcast_to(mass, (len(a), mass.shape[1])), slack + missed
    return Coefficients(a, mass, block.rows, slack)


def _matrices(part: Sum | NearSum, used: Host, lower: bool | None) -> list[Any]:
    """Return the term of each real coefficient that is used."""
    rows = part.entries if isinstance(part, NearSum) else part.terms.entries
    wide = np.promote_types(rows.dtype, np.float64)
    terms = [
        part.pattern.matrix(rows[j % len(rows)].astype(wide) * (1j if j >= len(rows) else 1))
        for j in np.flatnonzero(used)
    ]
    return terms if lower is None else [hermitian_part(term, lower) for term in terms]


def _power_of_two(x: Any) -> Any:
    return np.ldexp(1.0, np.clip(np.frexp(x)[1], -1000, 1000))


def choose_settings(found: Coefficients) -> dict[str, Host]:
    """Return what fixes the pencil: which coefficients are used, and their typical values."""
    used, mass_used = ((table != 0).any(axis=0).astype(np.int64) for table in found[:2])
    middle = len(found.a) // 2
    typical = np.abs(found.a).max(axis=0)
    return {"used": used, "mass used": mass_used, "typical": typical, "mass": found.mass[middle]}


class Form:
    """The pencil is A divided by a power of two, and by −1 if its top end is wanted."""

    def __init__(self, op: Spectral, parts: Parts, settings: dict[str, Host]) -> None:
        self.parts, self.settings, self.sign = parts, settings, 1.0
        self._used, self._mass_used = settings["used"] > 0, settings["mass used"] > 0
        self._vectors, sparse = op.vectors, op.layout.sparse and op.keeps_sparse
        # The sum of the terms is itself rounded to the family's precision.
        self.rounding = max(epsilon(op.layout.dtype), *(p.rounding for p in parts if p is not None))
        terms = _matrices(parts.a, self._used, op.lower)
        sizes = _power_of_two([abs(term).max() for term in terms])
        terms = [term / size for term, size in zip(terms, sizes, strict=True)]
        self.scale = float(_power_of_two((settings["typical"][self._used] * sizes).max()))
        self._factors = sizes / self.scale
        self.pencil: Pencil
        if op.name == "svd":
            self.pencil = Singular(terms, sparse)
        else:
            masses = _matrices(parts.mass, self._mass_used, op.lower) if parts.mass else []
            self.pencil = Definite(terms, masses, settings["mass"][self._mass_used], sparse)
        entries = (self.pencil.terms if parts.mass is None else stacked(terms, sparse)).entries
        self._gram = (entries.conj() @ entries.T).real

    def sites(self, found: Coefficients) -> tuple[Sites, Host]:
        """Return the sites, and which of them the pencil describes."""
        c, d = found.a[:, self._used] * (self.sign * self._factors), found.mass[:, self._mass_used]
        spare = np.hstack([found.a[:, ~self._used], found.mass[:, ~self._mass_used]])
        lengths = np.abs(c) @ self._gram.diagonal() ** 0.5
        squares = np.einsum("pi,ij,pj->p", c, self._gram, c) - 8 * _EPS * lengths**2
        # One triangle of a remainder stands for two.
        sites = Sites(
            np.hstack([c, d]), np.sqrt(np.abs(squares)), 2**0.5 * found.slack / self.scale
        )
        sound = (squares > _RANGE**-2) & (lengths < _RANGE) & np.isfinite(sites.slack)
        return sites, sound & np.isfinite(d).all(axis=1) & ~spare.any(axis=1)

    def fields(self, values: Host, vectors: Host | None) -> Fields:
        """Return the outputs of the operation."""
        values, pencil = values * (self.sign * self.scale), self.pencil
        if isinstance(pencil, Singular):
            if vectors is None:
                return (-values,)
            u, v = np.split(vectors * 2**0.5, [pencil.rows], axis=1)
            return u, -values, v.conj().mT
        found = (values,) if vectors is None else (values, vectors)
        return tuple(x[..., :: int(self.sign)] for x in found)

    def fingerprint(self, arrays: dict[str, Host]) -> Host:
        """Tie anchors to the very pencil that they were solved for."""
        terms = [
            m for part in (self.pencil.terms, self.pencil.mass) if part for m in part.operators
        ]
        return digest([*terms, *(arrays[name] for name in sorted(arrays))])
