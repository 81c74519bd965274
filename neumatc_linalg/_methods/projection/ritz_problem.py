"""A spectral request, restated as a Hermitian pencil with real coordinates.

The pencil is A = Σ cⱼAⱼ and M = Σ dⱼMⱼ, with Hermitian terms in double precision. A *point* is a
row of coordinates: the cⱼ, and then the dⱼ.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from neumatc_linalg._arrays import HOST, is_sparse
from neumatc_linalg._core.types import DType, Host, Rows, epsilon
from neumatc_linalg._linalg.eigen.grading import hermitian_weights, singular_weights
from neumatc_linalg._linalg.eigen.pencils import (
    NOT_DEFINITE,
    Certified,
    ScaledMass,
    in_units,
    lowest_of,
    pencil_pairs,
)
from neumatc_linalg._linalg.scaling import EPS, power_above
from neumatc_linalg._linalg.triangular import hermitian_part
from neumatc_linalg._methods.svd.gram import leading
from neumatc_linalg._operations.base import Block, PencilBlock
from neumatc_linalg._operations.spectral import Spectral
from neumatc_linalg._sources.matrices import Matrices
from neumatc_linalg._sources.structure import NearSum, Sum
from neumatc_linalg._sources.terms import Terms, times

_GRAM_RANGE = 1e-3  # The Gram matrix gives ten digits to values of this share of the largest.
_ROUGH = 1e-6  # A residual of a larger share of the range of an anchor's values would spoil it.
_ACCURACY = 1e-8  # An anchor's vectors need no smaller relative residual than this.
_LOOSE = 3  # Gershgorin's bound is replaced where it may be this many times too wide.
_RANGE = 1e60  # Matrices that differ in size by a larger factor would overflow a squared residual.


class LinearMap(NamedTuple):
    """A Hermitian operator that is never formed."""

    apply: Callable[[Host], Host]
    dtype: DType

    def __matmul__(self, columns: Host) -> Host:
        return self.apply(columns)


def _stacked(matrices: Sequence[Any], sparse: bool) -> Terms:
    """Return the matrices as terms in double precision, real if they all are."""
    if sparse:
        import scipy.sparse as sp

        matrices = [sp.csc_array(m) for m in matrices]
    else:
        matrices = [m.toarray() if is_sparse(m) else m for m in matrices]
    if any(m.dtype.kind == "c" and (m.data if sparse else m).imag.any() for m in matrices):
        return Terms(matrices, HOST, np.dtype(complex), sparse)
    return Terms([m.real for m in matrices], HOST, np.dtype(float), sparse)


def summed(terms: Terms, coefficients: Host) -> Any:
    matrices = terms.combine(coefficients[None], terms.dtype)
    sparse = matrices.sparse()
    return matrices.dense()[0] if sparse is None else sparse[0]


def _row_sums(a: Any) -> Host:
    return np.asarray(abs(a) @ np.ones(a.shape[1]))


class RitzProblem:
    """Av = λMv. Its lowest values are wanted, or with a `centre` those nearest to that."""

    mass: Terms | None = None
    units: Host | None = None  # the user's vectors are ours with their rows multiplied by these
    signature: Host | None = None  # ±1 for the rows of left and right singular vectors
    centre: float | None = None

    def __init__(
        self, terms: Sequence[Any], masses: Sequence[Any], reference: Host, sparse: bool
    ) -> None:
        """Scale the pencil so that M has a unit diagonal at the `reference` coefficients."""
        if masses:
            diagonal = reference @ np.array([m.diagonal().real for m in masses], float)
            if not (diagonal > 0).all():
                raise np.linalg.LinAlgError(NOT_DEFINITE)
            self._mass_sizes = np.array([_row_sums(m).max() for m in masses])
            self.units = units = diagonal**-0.5
            self.mass = _stacked([in_units(m, units) for m in masses], sparse)
            terms = [in_units(m, units) for m in terms]
        self.terms = _stacked(terms, sparse)
        self.n, self.operators = self.terms.shape[0], self.terms.operators
        self._masses: dict[bytes, ScaledMass] = {}

    @property
    def dtype(self) -> DType:
        return np.promote_types(self.terms.dtype, (self.mass or self.terms).dtype)

    @property
    def nbytes(self) -> int:
        terms = sum(2 * part.entries.nbytes for part in (self.terms, self.mass) if part)
        return int(terms + sum(mass.nbytes for mass in self._masses.values()))

    @property
    def reduced_terms(self) -> int:
        """The matrices that A is projected as, with those of its square around a centre."""
        count = self.terms.count
        return count if self.centre is None else count * (count + 3) // 2

    def split(self, points: Host) -> tuple[Host, Host]:
        return points[..., : self.terms.count], points[..., self.terms.count :]

    def mass_at(self, point: Host) -> ScaledMass | None:
        """Return M, which is factored once for each of its values. Raise unless it is definite."""
        if self.mass is None:
            return None
        d = self.split(point)[1]
        if (key := d.tobytes()) not in self._masses:
            self._masses[key] = ScaledMass(summed(self.mass, d))
        return self._masses[key]

    def mass_norms(self, points: Host) -> Host | float:
        """Bound the 2-norm of the user's M."""
        return 1.0 if self.mass is None else abs(self.split(points)[1]) @ self._mass_sizes

    def row_weights(self) -> list[Host]:
        """Return for each term T the r with |v|ᵀ|T||v| ≤ Σ rᵢ|vᵢ|²."""
        return [hermitian_weights(m) for m in self.operators]

    def range_of(self, matrix: Any) -> tuple[float, float]:
        """Bound the values that a combination of the terms adds to the pencil."""
        centres = matrix.diagonal().real
        radii = _row_sums(matrix) - np.abs(centres)
        low, high = float((centres - radii).min()), float((centres + radii).max())
        dense = not is_sparse(matrix)
        if dense and max(-low, high) > _LOOSE * np.linalg.norm(matrix, axis=0).max():
            low, high = np.linalg.eigvalsh(matrix)[[0, -1]]
        return low, high

    def solve(self, point: Host, count: int, extra: int, guess: Host | None = None) -> Certified:
        """Return the wanted pairs at one point, and `extra` ones."""
        a, total, centre = summed(self.terms, self.split(point)[0]), count + extra, self.centre
        if self.terms.sparse:
            from neumatc_linalg._linalg.eigen.sparse import SparsePencil

            pencil = SparsePencil(self._formed(a), self.mass_at(point))
            if centre is None:
                return pencil.lowest(count, _ACCURACY, extra, guess)
            return pencil.around(count, _ACCURACY, centre, extra, guess)
        values, v, error = self._dense_pairs(a, point, total + 1 if centre is None else self.n)
        if centre is None:
            edge = float(values[total])
            return Certified(values[:total], v[:, :total], edge - error, edge - values[:total])
        order = np.argsort(distances := abs(values - centre), kind="stable")
        kept, edge = order[:total], float(distances[order[total]])
        floor = max(edge - error, 0.0) ** 2
        return Certified(values[kept], v[:, kept], floor, edge**2 - distances[kept] ** 2)

    def _formed(self, a: Any) -> Any:
        """Return the Hermitian matrix that a sparse sum of the terms stands for."""
        return a

    def _dense_pairs(self, a: Host, point: Host, count: int) -> tuple[Host, Host, float]:
        """Return the lowest pairs, and their error beyond that of the exact solver."""
        if self.mass is not None and (scaled := self.mass_at(point)) is not None:
            mass = summed(self.mass, self.split(point)[1])
            return *pencil_pairs(a, mass, scaled.root(), count, True), 0.0
        values, vectors = lowest_of(a, count, True)
        error = float(HOST.norms((a @ vectors - vectors * values)[None])[0])
        if error <= _ROUGH * (values[-1] - values[0]):
            return values, vectors, error
        eye = np.eye(self.n)  # A is so stiff that only inversion serves
        return *pencil_pairs(a, eye, eye, count, True), 0.0

    def count_below(self, point: Host, sigma: float) -> float:
        """Return how many values lie below sigma, or NaN. No proof rests on it."""
        c, d = self.split(point)
        a, mass = summed(self.terms, c), None if self.mass is None else summed(self.mass, d)
        if self.terms.sparse:
            from neumatc_linalg._linalg.eigen.sparse import count_below

            return count_below(a, mass, sigma, np.ones(self.n))
        shifted = a - sigma * (np.eye(self.n) if mass is None else mass)
        return float((np.linalg.eigvalsh(shifted) < 0).sum())


class SingularProblem(RitzProblem):
    """−[[0, A], [Aᴴ, 0]], whose lowest values are minus the largest singular values of A."""

    def __init__(self, terms: Sequence[Any], sparse: bool) -> None:
        super().__init__(terms, (), np.empty(0), sparse)
        self.n, self.signature = sum(self.terms.shape), np.repeat([1.0, -1.0], self.terms.shape)
        self.operators = [_augmented(m) for m in self.terms.operators]

    def row_weights(self) -> list[Host]:
        return [singular_weights(m) for m in self.terms.operators]

    def range_of(self, matrix: Any) -> tuple[float, float]:
        norm = float(_row_sums(matrix).max() * _row_sums(matrix.T).max()) ** 0.5
        if not is_sparse(matrix) and norm > _LOOSE * np.linalg.norm(matrix, axis=0).max():
            norm = float(np.linalg.norm(matrix, 2))
        return -norm, norm

    def _formed(self, a: Any) -> Any:
        import scipy.sparse as sp

        return sp.block_array([[None, -a], [-a.conj().T, None]], format="csr")

    def _dense_pairs(self, a: Host, point: Host, count: int) -> tuple[Host, Host, float]:
        u, s, vh = (x[0] for x in leading(a[None], count)[0])
        error = float(max(a.shape) * EPS * s[0] * (s[0] / s[-1]))
        if not s[-1] > _GRAM_RANGE * s[0]:
            (u, s, vh), error = np.linalg.svd(a, full_matrices=False), 0.0
        return -s, np.vstack([u[:, :count], vh[:count].conj().T]) * 0.5**0.5, error


def _augmented(term: Any) -> LinearMap:
    def apply(columns: Host) -> Host:
        left, right = columns[: term.shape[0]].conj(), columns[term.shape[0] :]
        return -np.vstack([times(term, right), times(term.T, left).conj()])

    return LinearMap(apply, term.dtype)


class Coefficients(NamedTuple):
    """The coefficients of the terms, a row for each point, with real parts before imaginary."""

    a: Host
    mass: Host
    rows: Rows
    remainder: Host  # the norm of what the terms leave of A; not finite where they do not hold

    def select(self, positions: Any) -> Coefficients:
        return Coefficients(*(part[positions] for part in self))

    @classmethod
    def joined(cls, parts: Iterable[Coefficients]) -> Coefficients:
        return cls(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))

    def settings(self) -> dict[str, Host]:
        """Return what fixes the pencil: which coefficients are used, and their typical values."""
        used, mass_used = ((table != 0).any(axis=0).astype(np.int64) for table in self[:2])
        typical, mass = np.abs(self.a).max(axis=0), self.mass[len(self.a) // 2]
        return {"used": used, "mass used": mass_used, "typical": typical, "mass": mass}


class PencilSums(NamedTuple):
    """What describes A, and M if there is one."""

    a: Sum | NearSum
    mass: Sum | None

    def measure(self, block: Block, points: Host) -> Coefficients:
        a, remainder = _measure(self.a, block.matrices, points)
        mass = np.empty((len(a), 0))
        if self.mass is not None and isinstance(block, PencilBlock) and block.mass is not None:
            mass, missed = _measure(self.mass, block.mass, points[: len(block.mass)])
            mass, remainder = np.broadcast_to(mass, (len(a), mass.shape[1])), remainder + missed
        return Coefficients(a, mass, block.rows, remainder)


def _measure(part: Sum | NearSum, matrices: Matrices, points: Host) -> tuple[Host, Host]:
    if isinstance(part, NearSum):
        table, remainder = part.measure(matrices)
    else:
        table, holds = part.match(matrices, points)
        remainder = np.where(holds, 0, np.inf)
    return np.hstack([table.real, table.imag]), remainder


class Sites(NamedTuple):
    """Points of the sweep, as the pencil sees them."""

    points: Host
    norms: Host  # lower bounds on ‖A‖
    remainder: Host  # upper bounds on the norm of what the terms leave of A

    def select(self, positions: Host) -> Sites:
        return Sites(*(part[positions] for part in self))


def digest(arrays: Iterable[Any]) -> Host:
    """Return a hash of dense and sparse arrays, as integers."""
    state = hashlib.sha256()
    for array in arrays:
        for part in (array.data, array.indices, array.indptr) if is_sparse(array) else (array,):
            state.update(f"{part.shape}{part.dtype}".encode())
            state.update(np.ascontiguousarray(part).data)
    return np.frombuffer(state.digest(), np.int64)


def _real_terms(part: Sum | NearSum, used: Host, lower: bool | None) -> list[Any]:
    """Return the term of each real coefficient that is used."""
    rows = part.entries if isinstance(part, NearSum) else part.terms.entries
    wide = np.promote_types(rows.dtype, np.float64)
    terms = [
        part.pattern.matrix(rows[j % len(rows)].astype(wide) * (1j if j >= len(rows) else 1))
        for j in np.flatnonzero(used)
    ]
    return terms if lower is None else [hermitian_part(term, lower) for term in terms]


class Restatement:
    """The problem is A divided by a power of two, and by −1 if its top end is wanted."""

    def __init__(self, op: Spectral, sums: PencilSums, settings: dict[str, Host]) -> None:
        self.sums, self.settings, self.sign = sums, settings, 1.0
        self._used, self._mass_used = settings["used"] > 0, settings["mass used"] > 0
        # The sum of the terms is itself rounded to the family's precision.
        self.rounding = max(epsilon(op.layout.dtype), *(x.rounding for x in sums if x is not None))
        terms = _real_terms(sums.a, self._used, op.lower)
        sizes = power_above([abs(term).max() for term in terms])
        terms = [term / size for term, size in zip(terms, sizes, strict=True)]
        self.scale = float(power_above((settings["typical"][self._used] * sizes).max()))
        self._factors = sizes / self.scale
        masses = _real_terms(sums.mass, self._mass_used, op.lower) if sums.mass else []
        reference, sparse = settings["mass"][self._mass_used], op.stays_sparse
        if op.two_sided:
            self.problem: RitzProblem = SingularProblem(terms, sparse)
        else:
            self.problem = RitzProblem(terms, masses, reference, sparse)
        # ‖A‖ is that of the user's matrix, which is not in the units of M.
        entries = (_stacked(terms, sparse) if masses else self.problem.terms).entries
        self._gram = (entries.conj() @ entries.T).real

    def sites(self, found: Coefficients) -> tuple[Sites, Host]:
        """Return the sites, and which of them the pencil describes."""
        c, d = found.a[:, self._used] * (self.sign * self._factors), found.mass[:, self._mass_used]
        spare = np.hstack([found.a[:, ~self._used], found.mass[:, ~self._mass_used]])
        lengths = np.abs(c) @ self._gram.diagonal() ** 0.5
        squares = np.einsum("pi,ij,pj->p", c, self._gram, c) - 8 * EPS * lengths**2
        remainder = 2**0.5 * found.remainder / self.scale  # one triangle of it stands for two
        sound = (squares > _RANGE**-2) & (lengths < _RANGE) & np.isfinite(remainder)
        sound &= np.isfinite(d).all(axis=1) & ~spare.any(axis=1)
        return Sites(np.hstack([c, d]), np.sqrt(np.abs(squares)), remainder), sound

    def describes(self, found: Coefficients) -> bool:
        """Say whether the pencil describes most of these points."""
        return bool(2 * self.sites(found)[1].sum() >= len(found.a))

    def sigma(self, op: Spectral) -> float | None:
        return None if op.sigma is None else self.sign * op.sigma / self.scale

    def fingerprint(self, arrays: dict[str, Host]) -> Host:
        """Tie anchors to the very pencil that they were solved for."""
        parts = self.problem.terms, self.problem.mass
        terms = [m for part in parts if part for m in part.operators]
        return digest([*terms, *(arrays[name] for name in sorted(arrays))])
