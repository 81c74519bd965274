"""A factored pencil: W (c₀M₀ + c₁M₁) V = uI + vT, so that its inverse is V (uI + vT)⁻¹ W.

T is a leading triangle, often empty, followed by a diagonal. `pencil_reduction.diagonalise` makes
one, and `pencil_bounds` bounds its errors. One object may hold a stack of pencils without
triangles, which its arrays have along their first axis.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from neumatc_linalg._arrays import HOST
from neumatc_linalg._core.types import Array, Host, Rows
from neumatc_linalg._linalg.block_factorisation import (
    BlockFactorisation,
    Loads,
    Ports,
    Workspace,
    suitable,
)
from neumatc_linalg._linalg.scaling import EPS
from neumatc_linalg._linalg.triangular import shifted_inverses, shifted_solve

_POLE = 16 * EPS  # A pivot below this share of the entries that make it may be zero.
_RESIDUES = 1 << 22  # The residues of all modes between two sets of ports may hold so many entries.
_PANEL = 48  # A symmetric inverse is computed this many rows at a time, up to its diagonal.


def conjugate_partners(values: Host) -> Rows:
    """Return where each eigenvalue of a real matrix has its conjugate, in LAPACK's order."""
    steps = np.sign(values.imag).astype(np.intp)
    return np.asarray((np.arange(len(values)) + steps).clip(0, len(values) - 1))


class FactoredPencil:
    def __init__(
        self, terms: Sequence[Host], right: Host, values: Host, mix: Host, rows: Host,
        columns: Host, left: Host | None = None, triangle: Host | None = None,
    ) -> None:  # fmt: skip
        """`rows` and `columns` equilibrate the pencil. Without `left`, W is Vᴴ."""
        self.order = order = len(rows)
        self.size = order  # of A, which is the leading block of a linearised polynomial
        self.terms = [m.reshape(-1, order, order) for m in terms]
        self.right, self.hermitian = right.reshape(-1, order, order), left is None
        self.left = HOST.adjoint(self.right) if left is None else left.reshape(self.right.shape)
        self.triangle = np.empty((0, 0)) if triangle is None else np.asfortranarray(triangle)
        self.diagonal = values.reshape(len(self.right), order - len(self.triangle))
        if triangle is not None:
            self.diagonal = np.hstack([triangle.diagonal()[None], self.diagonal])
        self.mix, self.rows, self.columns = mix, rows, columns  # (u, v) = c @ mix
        self.shifts = np.stack([np.ones(self.diagonal.shape), self.diagonal], axis=2)  # @ (u, v)

    def arrays(self) -> dict[str, Host]:
        """Return the constructor's arguments but for the terms, if there is one pencil."""
        named = {"right": self.right[0], "values": self.diagonal[0, len(self.triangle) :]}
        named |= {"mix": self.mix, "rows": self.rows, "columns": self.columns}
        named |= {} if self.hermitian else {"left": self.left[0]}
        return named | ({"triangle": self.triangle} if len(self.triangle) else {})

    def solve(self, coefficients: Host, b: Host) -> Host:
        """Solve at each row (c₀, c₁), for b of shape (points or 1, n, k). Nothing is checked."""
        loads = Ports(b, fixed=len(b) == 1)
        return np.asarray(PencilAtPoints(self, coefficients, Workspace()).product(None, loads))

    @cached_property
    def pairs(self) -> tuple[Rows, Rows] | None:
        """For a real pencil's conjugate modes: one of each pair or real mode, and all partners."""
        real = all(m.dtype.kind == "f" for m in (*self.terms, self.mix))
        if not real or self.right.dtype.kind != "c" or len(self.right) > 1 or len(self.triangle):
            return None
        values = self.diagonal[0]
        kept, partners = np.flatnonzero(values.imag >= 0), conjugate_partners(values)
        mirrored = np.array_equal(values[partners], values.conj()) and all(
            np.array_equal(x.take(kept, axis), x.take(partners[kept], axis).conj())
            for x, axis in ((self.right, 2), (self.left, 1))
        )
        return (kept, partners) if mirrored else None

    @cached_property
    def residues(self) -> Host:
        """What each mode adds to each diagonal entry of the inverse."""
        right, left = self.right[:, : self.size], self.left[:, :, : self.size].mT
        return np.asarray(abs(right) ** 2 if self.hermitian else right * left)

    @cached_property
    def balanced(self) -> tuple[Host, Host, Host]:
        """A factor for each mode, and the squared moduli of the equilibrated V/it and Wᵀ·it.

        Those give the same uI + vT, and all slack is measured for them.
        """
        right = (abs(self.right) / self.columns[:, None]) ** 2
        if self.hermitian:
            return np.ones(self.diagonal.shape), right, right
        left = (abs(self.left.mT) / self.rows[:, None]) ** 2
        ratios = np.sqrt(right.sum(axis=1) / left.sum(axis=1))
        if size := len(self.triangle):
            ratios[:, :size] = np.exp(np.log(ratios[:, :size]).mean())
        return np.sqrt(ratios), right / ratios[:, None], left * ratios[:, None]

    def influence(self, sizes: Host) -> Host:
        """Return h with |WEV|ᵢⱼ ≤ √(hᵢhⱼ) for any |E| ≤ sizes, which may be a leading block."""
        (_, right, left), n = self.balanced, sizes.shape[-1]
        rows, columns = self.rows[:n], self.columns[:n]
        by_row = ((sizes @ columns) * rows)[..., None, :] @ left[:, :n]
        by_column = ((rows @ sizes) * columns)[..., None, :] @ right[:, :n]
        return np.asarray(np.maximum(by_row, by_column)[:, 0])

    @cached_property
    def term_influences(self) -> Host:
        """How much of each term's entries a pivot is made of, as (pencils, order, 2)."""
        return np.stack([self.influence(abs(m)) for m in self.terms], axis=2)


class PointGroups:
    """The points of a block, grouped by pencil: arrays have the pencils first and the points last.

    All pencils get as many points as the one that has most, by repeating the first.
    """

    def __init__(self, space: Workspace, count: int, members: Rows | None) -> None:
        """`members` says to which pencil of a stack each point belongs."""
        self._space, self.shape = space, (1, count)
        self.pencils: slice | Rows = slice(None)
        self._points: Rows | None = None  # the point in each slot, unless they are in that order
        self._slots: Rows | None = None  # and the slot of each point
        if members is None:
            return
        counts = np.bincount(members)
        self.pencils = np.flatnonzero(counts)
        counts = counts[self.pencils]
        self.shape = len(counts), int(counts.max())
        if math.prod(self.shape) > count or (members[1:] < members[:-1]).any():
            filled = np.flatnonzero(np.arange(self.shape[1]) < counts[:, None])
            self._slots = np.empty(count, np.intp)
            self._slots[np.argsort(members, kind="stable")] = filled
            self._points = np.zeros(math.prod(self.shape), np.intp)
            self._points[self._slots] = np.arange(count)

    def own(self, array: Host) -> Array:
        """Return the part of a fixed array that belongs to these pencils, in the workspace."""
        if isinstance(self.pencils, slice):
            return self._space.fixed(array)
        return self._space.put(array[self.pencils])

    def inward(self, x: Array) -> Array:
        """Group an array that has the points first."""
        xp = np if isinstance(x, np.ndarray) else self._space.xp
        x = xp.reshape(self._take(x, self._points), (*self.shape, *x.shape[1:]))
        return xp.permute_dims(x, (0, *range(2, x.ndim), 1))

    def outward(self, y: Array, axis: int = -1) -> Array:
        """Undo that, for an array that has each pencil's points along `axis`."""
        xp = np if isinstance(y, np.ndarray) else self._space.xp
        y = xp.moveaxis(y, axis, 1)
        return self._take(xp.reshape(y, (y.shape[0] * y.shape[1], *y.shape[2:])), self._slots)

    def _take(self, x: Array, rows: Rows | None) -> Array:
        if rows is None or isinstance(x, np.ndarray):
            return x if rows is None else x.take(rows, axis=0)
        return self._space.xp.take(x, self._space.put(rows), axis=0)


class PencilAtPoints(BlockFactorisation):
    """The values alone. A triangle needs the host as its workspace."""

    def __init__(
        self, pencil: FactoredPencil, coefficients: Host, space: Workspace,
        members: Rows | None = None,
    ) -> None:  # fmt: skip
        super().__init__(space, pencil.rows[: pencil.size], pencil.columns[: pencil.size])
        self._pencil, self._size = pencil, len(pencil.triangle)
        self._groups = PointGroups(space, len(coefficients), members)
        self._coefficients: Host = np.ascontiguousarray(self._groups.inward(coefficients))
        uv = HOST.matmul(pencil.mix.T, self._coefficients)
        self._triangles = pencil.triangle, uv[0, 0], uv[0, 1]  # the leading block of uI + vT
        self._pivots = space.matmul(self._groups.own(pencil.shifts), uv)

    @property
    def _weights(self) -> Array:
        return self.once("weights", lambda: 1 / self._pivots)

    @property
    def _triangle_inverses(self) -> Host:
        return self.once("inverses", lambda: shifted_inverses(*self._triangles))

    def _basis(self, axis: int) -> Host:
        """Return V (axis 0) or Wᵀ (axis 1), with the rows of A alone."""
        pencil = self._pencil
        basis = pencil.left.mT if axis else pencil.right
        return self.space.once((pencil, axis), lambda: basis[:, : pencil.size])

    def _in_modes(self, ports: Ports, axis: int) -> Host:
        """Return PᵀV or (WP)ᵀ for fixed ports, as (pencils, k, order)."""
        key, basis = (self._pencil, axis), self._basis(axis)
        return np.asarray(ports.once(key, lambda: ports.restrict(Workspace(), basis)))

    def _times(self, matrices: Array, y: Array) -> Array:
        """Multiply a (pencils, rows, columns, points) array from the left."""
        xp, shape = self.space.xp, y.shape
        flat = xp.reshape(y, (*shape[:2], math.prod(shape[2:])))
        images = self.space.backend.matmul(matrices, flat)
        return xp.reshape(images, (*images.shape[:2], *shape[2:]))

    def _projected(self, ports: Ports) -> Array:
        """Return WP as (pencils, order, k, points or 1)."""
        groups = self._groups
        if ports.fixed:
            return groups.own(self._in_modes(ports, 1)).mT[..., None]
        loads = groups.inward(self.space.put(ports.vectors))
        return self.once(ports, lambda: self._times(groups.own(self._basis(1)).mT, loads))

    def _divided(self, g: Array) -> Array:
        """Return (uI + vT)⁻¹g."""
        weights = self._weights[:, :, None, :]
        y = np.multiply(g, weights, order="C") if self.space.is_host else g * weights
        if size := self._size:
            y[0, :size] = shifted_solve(*self._triangles, g[0, :size])
        return y

    def _amplitudes(self, ports: Ports) -> Array:
        """Return (uI + vT)⁻¹WP."""
        return self.once((ports, "amplitudes"), lambda: self._divided(self._projected(ports)))

    def product(
        self, left: Ports | None, right: Ports | None, more: Loads = (), out: Host | None = None
    ) -> Array:
        if left is not None or right is None:
            return super().product(left, right, more, out)
        groups, g = self._groups, self._projected(right)
        for ports, weights in more:  # summed before the dear product with V
            weights = groups.inward(self.space.put(weights))
            g = g + self._times(self._projected(ports)[..., 0], weights)
        return groups.outward(self._times(groups.own(self._basis(0)), self._divided(g)))

    def _between(self, left: Ports | None, right: Ports | None, out: Host | None) -> Array:
        if left is None:
            return self._inverse(out) if right is None else self.product(None, right)
        groups, seen = self._groups, self._in_modes(left, 0)
        if right is None:
            return self._rows_of_inverse(groups.own(seen))
        (pencils, outputs, order), columns = seen.shape, self._projected(right).shape[2]
        many = outputs > groups.shape[1] or seen.size * columns > _RESIDUES
        if many or self._size or not right.fixed:
            return groups.outward(self._times(groups.own(seen), self._amplitudes(right)))

        def residues() -> Host:
            pairs = seen[:, :, None] * self._in_modes(right, 1)[:, None]
            return pairs.reshape(pencils, outputs * columns, order)

        matrices = groups.own(left.once((self._pencil, right), residues))
        values = self.space.backend.matmul(matrices, self._weights)
        shape = groups.shape[0], outputs, columns, groups.shape[1]
        return groups.outward(self.space.xp.reshape(values, shape))

    def _rows_of_inverse(self, seen: Array) -> Array:
        """Return `seen`·(uI + vT)⁻¹W."""
        scaled = seen[:, None, ...] * self._weights.mT[:, :, None, :]
        if size := self._size:
            scaled[0, :, :, :size] = seen[:, :, :size] @ self._triangle_inverses
        groups, columns = self._groups, self.space.xp.permute_dims(scaled, (0, 3, 2, 1))
        return groups.outward(self._times(groups.own(self._basis(1)), columns)).mT

    def _inverse(self, out: Host | None) -> Array:
        pencil, space, groups, weights = self._pencil, self.space, self._groups, self._weights.mT
        right, left = groups.own(self._basis(0)), groups.own(self._basis(1)).mT
        plain = space.is_host and groups.shape[0] == 1
        if plain and self._coefficients.dtype.kind == "f" and pencil.pairs is not None:
            kept = pencil.pairs[0]
            right, left = space.once((pencil, "real"), lambda: _real_modes(pencil, kept))
            scaled = np.multiply(right, weights[0][:, None, kept], order="C")
            return space.matmul(scaled.view(float), left[None], out)
        if plain and pencil.hermitian and right.dtype.kind == "f":
            return _symmetric_products(right[0], weights[0], out)
        scaled = weights[..., None] * left[:, None, ...]
        if size := self._size:
            scaled[0, :, :size] = self._triangle_inverses @ left[0, :size]
        if plain:
            return space.matmul(right, scaled[0], out if right.dtype == scaled.dtype else None)
        return groups.outward(space.backend.matmul(right[:, None, ...], scaled), axis=1)

    def mode_weights(self) -> Array:
        """Return each point's w, where the inverse is V·diag(w)·W if there is no triangle."""
        return self._groups.outward(self._weights)

    def inverse_diagonal(self) -> Array:
        pencil, size, n = self._pencil, self._size, self._pencil.size
        residues = self._groups.own(pencil.residues)[:, :, size:]
        diagonal = self.space.backend.matmul(residues, self._weights[:, size:, :])
        if size:
            rows = self._triangle_inverses @ pencil.left[0, :size, :n]
            diagonal[0] += np.einsum("ai,pia->ap", pencil.right[0, :n, :size], rows)
        return self._groups.outward(diagonal)

    def regular(self) -> Host | None:
        space, influences = self.space, self._groups.own(self._pencil.term_influences)
        noise = space.matmul(influences, _POLE * abs(self._coefficients))
        clear = space.get(space.xp.all(abs(self._pivots) > noise, axis=1))
        return np.asarray(self._groups.outward(clear))


def _real_modes(pencil: FactoredPencil, kept: Rows) -> tuple[Host, Host]:
    """One of each conjugate pair, counted twice, gives the real part of the whole sum."""
    n, counts = pencil.size, np.where(pencil.diagonal[0, kept].imag > 0, 2, 1)
    left = pencil.left[0, kept, :n] * counts[:, None]
    parts = np.stack([left.real, -left.imag], axis=1).reshape(-1, n)
    return pencil.right[0, :n].take(kept, axis=1), parts


def _symmetric_products(vectors: Host, weights: Host, out: Host | None) -> Host:
    """Return V·diag(w)·Vᵀ for a real V and each row w, from the panels of one triangle."""
    n, out = len(vectors), suitable(out, weights)
    out = np.empty((len(weights), n, n), weights.dtype) if out is None else out
    step = math.ceil(n / max(1, n // _PANEL))
    for start in range(0, n, step):
        stop = min(start + step, n)
        scaled = np.multiply(weights[:, :, None], vectors[start:stop].T, order="C")
        np.matmul(vectors[:stop], scaled.view(float), out=out[:, :stop, start:stop].view(float))
        out[:, start:stop, :start] = out[:, :start, start:stop].mT
    return out
