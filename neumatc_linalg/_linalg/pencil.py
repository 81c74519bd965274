"""A factored pencil: W (c₀M₀ + c₁M₁) V = uI + vT, so that its inverse is V (uI + vT)⁻¹ W.

T is a leading triangle, often empty, followed by a diagonal. `pencil_reduction.diagonalise` makes
one, and docs/theory/structure.md derives the bounds. One object may hold a stack of pencils without
triangles, which its arrays have along their first axis.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from neumatc_linalg._arrays import HOST, as_run
from neumatc_linalg._core.types import Array, Host, Rows
from neumatc_linalg._linalg.block_factorisation import (
    BlockFactorisation,
    Loads,
    Memo,
    Ports,
    RowBounds,
    Workspace,
    amplified,
    suitable,
)
from neumatc_linalg._linalg.probes import PROBES
from neumatc_linalg._linalg.scaling import EPS
from neumatc_linalg._linalg.triangular import shifted_inverses, shifted_solve

_ROW_MARGIN = 0.03  # Eight probes put a norm below this share of it with probability under 1e-11.
_SMALL_TRIANGLE = 24  # The inverse of a triangle of this order costs no more than probing it.
_ROUNDING = 4 * EPS  # A computed product errs by this share of the size of its summands.
_NEAR_POLE = 1e-9  # A pivot above this share of the largest needs no closer look.
_POLE = 16 * EPS  # A pivot below this share of the entries that make it may be zero.
_RESIDUES = 1 << 22  # The residues of all modes between two sets of ports may hold so many entries.
_LONG_RUN = 16  # From so many points of a pencil, one bound for all of them is worth a try.
_PANEL = 48  # A symmetric inverse is computed this many rows at a time, up to its diagonal.


def member(terms: Sequence[Host], weights: Host) -> Host:
    """Return the weighted sum of two matrices or stacks, as a real one if it is."""
    plain = [w.real if w.imag == 0 else w for w in weights]
    parts = [m if w == 1 else w * m for w, m in zip(plain, terms, strict=True) if w != 0]
    total = parts[0] if len(parts) == 1 else parts[0] + parts[1]
    return total if total.dtype.kind != "c" or total.imag.any() else total.real.copy()


def diagonal_of(a: Host) -> Host | None:
    """Return the diagonal of a matrix or of each in a stack, if there is nothing else."""
    diagonal = a.diagonal(0, -2, -1)
    if a[..., -1, :-1].any() or np.count_nonzero(a != 0) != np.count_nonzero(diagonal):
        return None
    return diagonal


def product(a: Host, b: Host) -> Host:
    """Multiply, without multiplying by zeros off the diagonal of `a`."""
    diagonal = diagonal_of(a)
    return np.asarray(HOST.matmul(a, b) if diagonal is None else diagonal[..., None] * b)


def conjugates(values: Host, right: Host) -> tuple[Rows, Rows] | None:
    """If the modes of one pencil come in conjugate pairs, as LAPACK gives those of a real one,
    return one mode of each pair with the real ones, and the partner of every mode."""
    if len(values) > 1 or right.dtype.kind != "c" or values.shape[1] != right.shape[2]:
        return None
    partners = np.arange(values.shape[1]) + np.sign(values[0].imag).astype(np.intp)
    partners = partners.clip(0, len(partners) - 1)
    kept = np.flatnonzero(values[0].imag >= 0)
    for array in values, right:
        if not np.array_equal(array.take(kept, -1), array.take(partners[kept], -1).conj()):
            return None
    return (kept, partners) if (partners[partners] == np.arange(len(partners))).all() else None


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
        self.values = values.reshape(len(self.right), order - len(self.triangle))
        self.diagonal = self.values
        if triangle is not None:
            self.diagonal = np.hstack([triangle.diagonal()[None], self.values])
        self.mix, self.rows, self.columns = mix, rows, columns  # (u, v) = c @ mix
        self.shifts = np.stack([np.ones(self.diagonal.shape), self.diagonal], axis=2)  # @ (u, v)

    def arrays(self) -> dict[str, Host]:
        """Return the constructor's arguments but for the terms, if there is one pencil."""
        named = {"right": self.right[0], "values": self.values[0], "mix": self.mix}
        named |= {"rows": self.rows, "columns": self.columns}
        named |= {} if self.hermitian else {"left": self.left[0]}
        return named | ({"triangle": self.triangle} if len(self.triangle) else {})

    def solve(self, coefficients: Host, b: Host) -> Host:
        """Solve at each row (c₀, c₁), for b of shape (points or 1, n, k). Nothing is checked."""
        loads = Ports(b, fixed=len(b) == 1)
        return np.asarray(PencilAtPoints(self, coefficients, Workspace()).product(None, loads))

    @cached_property
    def pairs(self) -> tuple[Rows, Rows] | None:
        """The `conjugates`, if the pencil is real and W has them too."""
        real = all(m.dtype.kind == "f" for m in (*self.terms, self.mix))
        found = conjugates(self.values, self.right) if real else None
        if found is None or not np.array_equal(self.left[0], self.left[0, found[1]].conj()):
            return None
        return found

    @cached_property
    def real_modes(self) -> tuple[Host, Host]:
        """One of each conjugate pair, counted twice, gives the real part of the whole sum."""
        assert self.pairs is not None
        kept, n = self.pairs[0], self.size
        left = self.left[0, kept, :n] * np.where(self.values[0, kept].imag > 0, 2, 1)[:, None]
        parts = np.stack([left.real, -left.imag], axis=1).reshape(-1, n)
        return np.ascontiguousarray(self.right[0, :n][:, kept]), parts

    @cached_property
    def residues(self) -> Host:
        """What each mode adds to each diagonal entry of the inverse."""
        right, left = self.right[:, : self.size], self.left[:, :, : self.size].mT
        return np.asarray(abs(right) ** 2 if self.hermitian else right * left)

    @cached_property
    def _balanced(self) -> tuple[Host, Host, Host]:
        """A factor for each mode, and the squared moduli of the equilibrated V/it and Wᵀ·it."""
        right = (abs(self.right) / self.columns[:, None]) ** 2
        if self.hermitian:
            return np.ones(self.diagonal.shape), right, right
        left = (abs(self.left.mT) / self.rows[:, None]) ** 2
        ratios = np.sqrt(right.sum(axis=1) / left.sum(axis=1))
        if size := len(self.triangle):
            ratios[:, :size] = np.exp(np.log(ratios[:, :size]).mean())
        return np.sqrt(ratios), right / ratios[:, None], left * ratios[:, None]

    @property
    def balance(self) -> Host:
        """Slack is for W·balance and V/balance, which give the same uI + vT."""
        return self._balanced[0]

    def influence(self, sizes: Host) -> Host:
        """Return the slack of W E V for any E with |E| ≤ sizes, which may be a leading block."""
        (_, right, left), n = self._balanced, sizes.shape[-1]
        rows, columns = self.rows[:n], self.columns[:n]
        by_row = ((sizes @ columns) * rows)[..., None, :] @ left[:, :n]
        by_column = ((rows @ sizes) * columns)[..., None, :] @ right[:, :n]
        return np.asarray(np.maximum(by_row, by_column)[:, 0])

    @cached_property
    def term_influences(self) -> Host:
        """How much of each term's entries a pivot is made of, as (pencils, order, 2)."""
        return np.stack([self.influence(abs(m)) for m in self.terms], axis=2)

    def remainder(self, index: int) -> Host:
        """Return the slack of W M V − uI − vT for one of the terms."""
        (balance, right, left), term, size = self._balanced, self.terms[index], len(self.triangle)
        (u, v), modes = self.mix[index], np.arange(self.order)
        kept = modes if self.pairs is None else self.pairs[0]  # the other columns mirror these
        vectors = self.right if self.pairs is None else self.right.take(kept, 2)
        reduced = u + v * self.diagonal
        remainder = self.left @ product(term, vectors)
        remainder = remainder.astype(np.result_type(remainder, reduced), copy=False)
        remainder[:, kept, np.arange(len(kept))] -= reduced[:, kept]
        if size:
            remainder[0, :size, :size] -= v * np.triu(self.triangle, 1)
        sizes = abs(term) * self.columns
        sizes *= self.rows[:, None]
        by_row = left.sum(axis=1) * (sizes.max(axis=2)[:, None] ** 2 @ left)[:, 0]
        by_column = right.sum(axis=1) * (sizes.max(axis=1)[:, None] ** 2 @ right)[:, 0]
        # Relative to each mode's own size, a large mode's rounding leaves the small ones alone.
        natural = np.sqrt(np.maximum(by_row, by_column)) + abs(u) + abs(v * self.diagonal)
        natural[:, :size] += abs(v) * abs(self.triangle).max(initial=0)
        natural += EPS * natural.max(axis=1, keepdims=True) + np.finfo(float).tiny
        ratios = abs(remainder)
        ratios *= (balance / np.sqrt(natural))[:, :, None]
        ratios /= (balance * np.sqrt(natural))[:, None, kept]
        worst = ratios.max(axis=2)
        worst[:, kept] = np.maximum(worst[:, kept], ratios.max(axis=1))
        if self.pairs is not None:
            worst = np.maximum(worst, worst[:, self.pairs[1]])
        return np.asarray(natural * (worst + _ROUNDING))


class Slack:
    """How far a factored pencil is from the matrices that it stands for, measured once.

    Each of `vectors` is an h that bounds a matrix F in the pencil's basis by |Fᵢⱼ| ≤ √(hᵢhⱼ). The
    first two are for the terms, per unit of their coefficients. Such vectors add up.
    """

    def __init__(
        self, pencil: FactoredPencil, doubts: Sequence[Host], rng: np.random.Generator
    ) -> None:
        """`doubts` bound the entries of further errors, each per unit of a weight of its own."""
        self._pencil = pencil
        measured = [pencil.remainder(0), pencil.remainder(1), *map(pencil.influence, doubts)]
        self.vectors = np.stack(measured, axis=2)
        self.probes = rng.standard_normal((len(pencil.triangle), PROBES))
        self._anchor = np.linalg.inv(pencil.mix)[0]  # the member B with W B V = I
        self._at_anchor = self.vectors[:, :, :2] @ abs(self._anchor)[:, None]

    @cached_property
    def moduli(self) -> tuple[Host, Host]:
        """|V| and |W|ᵀ, balanced."""
        pencil, n, balance = self._pencil, self._pencil.size, self._pencil.balance[:, None]
        right = abs(pencil.right[:, :n]) / balance
        return right, right if pencil.hermitian else abs(pencil.left[:, :, :n].mT) * balance

    @cached_property
    def determinant(self) -> tuple[Host, Host, Host]:
        """That of B is 1/det(WV): its sign, its logarithm, and a bound on their errors."""
        pencil = self._pencil
        b = member(pencil.terms, self._anchor) * np.outer(pencil.rows, pencil.columns)
        if (diagonal := diagonal_of(b)) is None:
            sign, log = np.linalg.slogdet(b)
        else:
            sign, log = np.prod(np.sign(diagonal), axis=1), np.log(abs(diagonal)).sum(axis=1)
        log = log - np.log(pencil.rows).sum() - np.log(pencil.columns).sum()
        delta = self._at_anchor.sum(axis=(1, 2))
        return (*np.broadcast_arrays(sign, log, 2 * delta * amplified(delta)),)  # type: ignore[return-value]

    @cached_property
    def leaks(self) -> Host:
        """Bounds on |W⁻¹|√h, which turn an error in the pencil's basis into a residual."""
        pencil, own, roots = self._pencil, np.sqrt(self._at_anchor), np.sqrt(self.vectors)
        roots += own * (own.mT @ roots) * amplified(own.mT @ own)  # W⁻¹ is BV but for B's slack
        images = abs(product(member(pencil.terms, self._anchor), pencil.right))
        return np.asarray(images @ (roots / pencil.balance[:, :, None]))

    @cached_property
    def peaks(self) -> Host:
        """Both terms where one of them has its row's largest entry, as (pencils, 2, n, 2)."""
        terms = np.broadcast_arrays(*self._pencil.terms)
        places = np.stack([abs(m).argmax(axis=2) for m in terms], axis=2)
        return np.stack([np.take_along_axis(m, places, 2).mT for m in terms], axis=3)


class PencilAtPoints(BlockFactorisation):
    """Inside, an array has the pencils of this block first, and each one's points last."""

    _enveloped = False

    def __init__(
        self, pencil: FactoredPencil, coefficients: Host, space: Workspace,
        slack: tuple[Slack, Host] | None = None, members: Rows | None = None,
    ) -> None:  # fmt: skip
        """Bounds need the slack, with the weights of its doubts at each point. `members` says to
        which pencil of a stack each point belongs. A triangle needs the host as its workspace."""
        super().__init__()
        self._pencil, self.space, self._count = pencil, space, len(coefficients)
        self.row_scales, self.column_scales = (
            x[: pencil.size] for x in (pencil.rows, pencil.columns)
        )
        self._chosen: slice | Rows = slice(None)
        self._shape = 1, self._count
        self._table: Rows | None = None  # the point in each slot, unless they are in that order
        self._slots: Rows | None = None  # and the slot of each point
        if members is not None:
            self._arrange(members)
        self._coefficients: Host = np.ascontiguousarray(self._inward(coefficients))
        uv = HOST.matmul(pencil.mix.T, self._coefficients)
        self._u, self._v, self._size = uv[0, 0], uv[0, 1], len(pencil.triangle)
        self._pivots = space.matmul(self._own(pencil.shifts), uv)
        self._slack = None if slack is None else slack[0]
        if slack is not None:
            self._amounts = np.hstack([abs(self._coefficients), self._inward(slack[1])])

    # Between points and pencils

    def _arrange(self, members: Rows) -> None:
        """Give all pencils as many points as the one that has most, by repeating the first."""
        chosen = np.flatnonzero(counts := np.bincount(members))
        counts = counts[chosen]
        self._chosen, self._shape = as_run(chosen) or chosen, (len(chosen), int(counts.max()))
        if math.prod(self._shape) > self._count or (members[1:] < members[:-1]).any():
            owners = np.searchsorted(chosen, members)
            order, self._slots = np.argsort(owners, kind="stable"), np.empty_like(owners)
            gaps = np.arange(len(chosen)) * counts.max() - (np.cumsum(counts) - counts)
            self._slots[order] = np.arange(self._count) + gaps[owners[order]]
            self._table = np.zeros(math.prod(self._shape), np.intp)
            self._table[self._slots] = np.arange(self._count)

    def _own(self, array: Host) -> Array:
        """Return the part of a fixed array that belongs to this block's pencils."""
        if isinstance(self._chosen, slice):
            return self.space.fixed(array)[self._chosen, ...]
        return self.space.put(array[self._chosen])

    def _inward(self, x: Array) -> Array:
        xp = np if isinstance(x, np.ndarray) else self.space.xp
        if self._table is not None:
            x = xp.take(x, self._table if xp is np else self.space.put(self._table), axis=0)
        x = xp.reshape(x, (*self._shape, *x.shape[1:]))
        return xp.permute_dims(x, (0, *range(2, x.ndim), 1))

    def _outward(self, y: Array) -> Array:
        xp = np if isinstance(y, np.ndarray) else self.space.xp
        return self._listed(xp.permute_dims(y, (0, y.ndim - 1, *range(1, y.ndim - 1))))

    def _listed(self, x: Array) -> Array:
        xp = np if isinstance(x, np.ndarray) else self.space.xp
        x = xp.reshape(x, (math.prod(self._shape), *x.shape[2:]))
        if self._slots is None:
            return x
        return xp.take(x, self._slots if xp is np else self.space.put(self._slots), axis=0)

    def _times(self, matrices: Array, y: Array) -> Array:
        """Multiply a (pencils, rows, columns, points) array from the left."""
        xp, shape = self.space.xp, y.shape
        flat = xp.reshape(y, (*shape[:2], math.prod(shape[2:])))
        images = self.space.backend.matmul(matrices, flat)
        return xp.reshape(images, (*images.shape[:2], *shape[2:]))

    # Values

    @property
    def _weights(self) -> Array:
        return self.once("weights", lambda: 1 / self._pivots)

    def _basis(self, axis: int) -> Host:
        """Return V (axis 0) or Wᵀ (axis 1), with the rows of A alone."""
        pencil = self._pencil
        basis = pencil.left.mT if axis else pencil.right
        return self.space.once((pencil, axis), lambda: basis[:, : pencil.size])

    def _in_modes(self, ports: Ports, axis: int) -> Host:
        """Return PᵀV or (WP)ᵀ for fixed ports, as (pencils, k, order)."""
        basis = self._basis(axis)
        return np.asarray(
            ports.once((self._pencil, axis), lambda: ports.restrict(Workspace(), basis))
        )

    def _projected(self, ports: Ports) -> Array:
        """Return WP as (pencils, order, k, points or 1)."""
        if ports.fixed:
            return self._own(self._in_modes(ports, 1)).mT[..., None]
        loads = self._inward(self.space.put(ports.dense(self._pencil.size)))
        return self.once(ports, lambda: self._times(self._own(self._basis(1)).mT, loads))

    def _divided(self, g: Array) -> Array:
        """Return (uI + vT)⁻¹g."""
        pair = g, self._weights[:, :, None, :]
        y = np.multiply(*pair, order="C") if self.space.is_host else pair[0] * pair[1]
        if size := self._size:
            y[0, :size] = shifted_solve(self._pencil.triangle, self._u, self._v, g[0, :size])
        return y

    def _in_triangle(self, ports: Ports) -> Host:
        triangle, g = self._pencil.triangle, self._projected(ports)[0, : self._size]
        return self.once((ports, "y"), lambda: shifted_solve(triangle, self._u, self._v, g))

    @property
    def _inverses(self) -> Host:
        triangle = self._pencil.triangle
        return self.once("inverses", lambda: shifted_inverses(triangle, self._u, self._v))

    def product(
        self, left: Ports | None, right: Ports | None, more: Loads = (), out: Host | None = None
    ) -> Array:
        if left is not None or right is None:
            return super().product(left, right, more, out)
        g = self._projected(right)
        for ports, weights in more:  # summed before the dear product with V
            weights, loads = self._inward(self.space.put(weights)), self._projected(ports)
            if ports.fixed:
                g = g + self._times(loads[..., 0], weights)
            else:
                g = g + self.space.xp.sum(loads[:, :, :, None] * weights[:, None], axis=2)
        return self._outward(self._times(self._own(self._basis(0)), self._divided(g)))

    def _between(self, left: Ports | None, right: Ports | None, out: Host | None) -> Array:
        if left is None:
            return self._inverse(out) if right is None else self.product(None, right)
        if not left.fixed:
            return left.restrict(self.space, self.between(None, right))
        observed = self._own(seen := self._in_modes(left, 0))
        if right is None:
            return self._lines(observed)
        size, (_, outputs, order), g = self._size, seen.shape, self._projected(right)
        if not right.fixed or outputs > self._shape[1] or seen.size * g.shape[2] > _RESIDUES:
            return self._outward(self._times(observed, self._divided(g)))

        def residues() -> Host:
            pairs = seen[:, :, None, size:] * self._in_modes(right, 1)[:, None, :, size:]
            return pairs.reshape(len(seen), outputs * g.shape[2], order - size)

        matrices = self._own(left.once((self._pencil, right), residues))
        values = self.space.backend.matmul(matrices, self._weights[:, size:, :])
        values = self.space.xp.reshape(values, (-1, outputs, g.shape[2], self._shape[1]))
        if size:
            values = values + self._times(observed[:, :, :size], self._in_triangle(right)[None])
        return self._outward(values)

    def _lines(self, observed: Array) -> Array:
        """Return `observed`·(uI + vT)⁻¹W."""
        scaled = observed[:, None, ...] * self._weights.mT[:, :, None, :]
        if size := self._size:
            scaled[0, :, :, :size] = observed[:, :, :size] @ self._inverses
        columns = self.space.xp.permute_dims(scaled, (0, 3, 2, 1))
        return self._outward(self._times(self._own(self._basis(1)), columns)).mT

    def _inverse(self, out: Host | None) -> Array:
        pencil, space, weights = self._pencil, self.space, self._weights.mT
        right, left = self._own(self._basis(0)), self._own(self._basis(1)).mT
        plain = space.is_host and self._shape == (1, self._count)
        if plain and self._coefficients.dtype.kind == "f" and pencil.pairs is not None:
            right, left = pencil.real_modes
            scaled = np.multiply(right, weights[0][:, None, pencil.pairs[0]], order="C")
            return space.matmul(scaled.view(float), left[None], out)
        if plain and pencil.hermitian and right.dtype.kind == "f":
            return _symmetric_products(right[0], weights[0], out)
        scaled = weights[..., None] * left[:, None, ...]
        if size := self._size:
            scaled[0, :, :size] = self._inverses @ left[0, :size]
        if plain:
            return space.matmul(right, scaled[0], out if right.dtype == scaled.dtype else None)
        return self._listed(space.backend.matmul(right[:, None, ...], scaled))

    def mode_weights(self) -> Array:
        """Return each point's w, where the inverse is V·diag(w)·W if there is no triangle."""
        return self._outward(self._weights)

    def inverse_diagonal(self) -> Array:
        pencil, size, n = self._pencil, self._size, self._pencil.size
        residues = self._own(pencil.residues)[:, :, size:]
        diagonal = self.space.backend.matmul(residues, self._weights[:, size:, :])
        if size:
            rows = self._inverses @ pencil.left[0, :size, :n]
            diagonal[0] += np.einsum("ai,pia->ap", pencil.right[0, :n, :size], rows)
        return self._outward(diagonal)

    def regular(self) -> Host | None:
        if self._slack is not None:  # then the bounds are infinite on a pole
            return None
        pencil, space, sizes = self._pencil, self.space, abs(self._pivots)
        u, v = abs(pencil.mix.T @ self._coefficients).transpose(1, 0, 2)
        largest = u + v * abs(pencil.diagonal[self._chosen]).max(axis=1, keepdims=True)
        if (space.get(space.xp.min(sizes, axis=1)) > _NEAR_POLE * largest).all():
            return None
        noise = space.matmul(self._own(pencil.term_influences), _POLE * abs(self._coefficients))
        return np.asarray(self._outward(space.get(space.xp.all(sizes > noise, axis=1))))

    # Bounds

    @property
    def _bounds(self) -> Slack:
        assert self._slack is not None
        return self._slack

    def envelope(self) -> PencilAtPoints | None:
        """Take each pencil's smallest pivots and largest slack among its points."""
        if self._size or self._shape[1] < _LONG_RUN:
            return None
        other = copy.copy(self)
        Memo.__init__(other)
        other._shape, other._table, other._slots = (self._shape[0], 1), None, None
        other._pivots = self.space.xp.min(abs(self._pivots), axis=2, keepdims=True)
        other._amounts, other._enveloped = self._amounts.max(axis=2, keepdims=True), True
        return other

    def _spread(self, axis: int, probed: bool) -> tuple[Array, Array]:
        """Return r = √h, and |D⁻¹|r (axis 0) or |D⁻¹|ᵀr (axis 1) for D = uI + vT.

        With `probed`, the triangle of the first may be bounded by probes, and that of the second is
        left out.
        """
        space, size = self.space, self._size

        def diagonal_part() -> tuple[Array, Array]:
            roots = space.xp.sqrt(space.matmul(self._own(self._bounds.vectors), self._amounts))
            return roots, roots / abs(self._pivots)

        def whole() -> Host:
            spread, head = plain.copy(), roots[0, :size]
            if probed and size > _SMALL_TRIANGLE:
                loads = head[:, None] * self._bounds.probes[:, :, None]
                images = shifted_solve(self._pencil.triangle, self._u, self._v, loads)
                margin = (size / PROBES) ** 0.5 / _ROW_MARGIN
                spread[0, :size] = np.linalg.norm(images, axis=1) * margin
            else:
                moduli = abs(self._inverses)
                spread[0, :size] = np.einsum("pij,jp->ip", moduli.mT if axis else moduli, head)
            return np.asarray(spread)

        roots, plain = self.once("roots", diagonal_part)
        if not size or (axis and probed):
            return roots, plain
        return roots, self.once(("spread", axis, probed), whole)

    def _delta(self, probed: bool) -> Host:
        roots, spread = self._spread(0, probed)
        return self.space.get(
            self.once("delta", lambda: self.space.backend.inner(roots, spread, 1))
        )

    def _reach(self, ports: Ports | None, axis: int) -> Array:
        space, size = self.space, self._size
        if ports is not None and not ports.fixed:
            whole = self.reach(None, axis)[:, :, None]
            return ports.restrict(space, whole, moduli=True)[:, :, 0]
        roots, spread = self._spread(axis, ports is not None)
        if ports is None:
            shared = self._pencil.hermitian  # then both axes take the same product
            moduli = self._own(self._bounds.moduli[axis])
            reach = self.once(("whole", shared or axis - 2), lambda: space.matmul(moduli, spread))
        else:
            moduli, rounding = ports.once((self._bounds, axis), lambda: self._moduli(ports, axis))
            skipped = size * axis
            reach = space.matmul(self._own(moduli)[:, :, skipped:], spread[:, skipped:, :])
            if skipped:
                head = roots[0, :size] * self._pencil.balance[0, :size, None]
                reach[0] += np.einsum("ip,ikp->kp", head, abs(self._in_triangle(ports)))
            if rounding is not None:
                units = np.sqrt(self._amounts[:, None, :2])
                reach += space.put(np.fmin.reduce(rounding[self._chosen] / units, axis=2))
        if not axis:
            reach = reach * space.put(amplified(self._delta(ports is not None))[:, None])
        return self._outward(reach)

    def _moduli(self, ports: Ports, axis: int) -> tuple[Host, Host | None]:
        """Return the balanced moduli of fixed ports in the modes, and the rounding of that product.

        The second is in units of the square root of each term's slack.
        """
        bounds, balance = self._bounds, self._pencil.balance[:, None]
        moduli = abs(self._in_modes(ports, axis)) * (balance if axis else 1 / balance)
        if ports.indices is not None:
            return moduli, None
        sizes = _ROUNDING * ports.restrict(Workspace(), bounds.moduli[axis], moduli=True)
        roots = np.sqrt(bounds.vectors[:, None, :, :2].mT)
        return moduli, (sizes[:, :, None] / roots).max(axis=3, keepdims=True)

    def slogdet(self) -> tuple[Host, Host, Host]:
        space, xp, sizes = self.space, self.space.xp, abs(self._pivots)
        phases = space.get(xp.prod(self._pivots / sizes, axis=1))
        logs, delta = space.get(xp.sum(xp.log(sizes), axis=1)), self._delta(True)
        sign, log, error = (x[self._chosen, None] for x in self._bounds.determinant)
        parts = sign * phases / abs(phases), log + logs, error + delta * amplified(delta)
        return tuple(map(self._outward, parts))

    def row_bounds(self) -> RowBounds:
        bounds, coefficients = self._bounds, self._coefficients
        peaks = bounds.peaks[self._chosen]
        if self._enveloped:
            # A row of A times that column of the inverse is 1. Or one term outweighs the other.
            right, left = (x[self._chosen] for x in bounds.moduli)
            low = 0.5 / (left @ (right.sum(axis=1)[:, :, None] / self.space.get(self._pivots)))
            least, most = abs(coefficients).min(axis=2), self._amounts[:, :2, 0]
            spare = (
                abs(peaks) * least[:, None, None] - (abs(peaks) * most[:, None, None])[..., ::-1]
            )
            low = np.maximum(low, spare.max(axis=(1, 3))[:, :, None])
        else:
            values = HOST.matmul(peaks.reshape(len(peaks), -1, 2), coefficients)
            low = abs(values).reshape(*peaks.shape[:3], -1).max(axis=1)
        high = abs(np.einsum("gkik->gik", peaks)) @ self._amounts[:, :2]
        leak = bounds.leaks[self._chosen] @ np.sqrt(self._amounts)
        return RowBounds(*map(self._outward, (low, high, leak)))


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
