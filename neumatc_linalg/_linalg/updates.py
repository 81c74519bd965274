"""Multiples of one factored matrix, and Woodbury's identity over any factorisation."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from neumatc_linalg._arrays import is_sparse
from neumatc_linalg._core.types import Array, Host
from neumatc_linalg._linalg.block_factorisation import (
    BlockFactorisation,
    Loads,
    Ports,
    RowBounds,
    Workspace,
    amplified,
    inverses,
    suitable,
)
from neumatc_linalg._linalg.factoring import factor
from neumatc_linalg._linalg.factorisation import Kind
from neumatc_linalg._linalg.sampling import MARGIN, PROBES
from neumatc_linalg._linalg.scaling import EPS, double, equilibrate, row_maxima

_BACKWARD = 4  # Any solve errs by at most this many times the most that the probes show.
_SCALED_NORM = 4  # The moduli of an equilibrated matrix have a norm below this.


class BaseMatrix:
    """One matrix B, equilibrated and factored. Raises NumPy's error if it is singular.

    With Z the inverse of the equilibrated matrix, a computed uᵀZv is off by at most η‖Zᵀu‖‖Zv‖,
    where η is the `backward` error of one solve.
    """

    def __init__(self, matrix: Any, rng: np.random.Generator) -> None:
        self.size, self.sizes = matrix.shape[0], double(abs(matrix))
        self.scales = rows, columns = equilibrate(self.sizes)
        self.sparse = is_sparse(matrix)
        if self.sparse:
            self._scaled = (double(matrix) * rows[:, None] * columns).tocsc()
        else:
            self._scaled = double(matrix) * np.outer(rows, columns)
        self._factors = factor(self._scaled, Kind.OFTEN_DEFINITE)
        self.nbytes = self._factors.nbytes + (0 if self.sparse else 2 * self._scaled.nbytes)
        probes = rng.standard_normal((self.size, PROBES)) / PROBES**0.5
        images = self._factors.solve(probes)
        sizes = np.linalg.norm(images, axis=0)
        measured = (np.linalg.norm(self._scaled @ images - probes, axis=0) / sizes).max()
        self.backward = _BACKWARD * (float(measured) + 2 * EPS)
        self.inverse_norm = float(np.linalg.norm(sizes)) / MARGIN  # at least ‖Z‖, but for 1e-7

    def images(self, ports: Ports, space: Workspace, axis: int) -> Host:
        """Return B⁻ᵀP (axis 0) or B⁻¹P (axis 1) on the host, with shape (points, k, n)."""
        before, after = self.scales[1 - axis], self.scales[axis]
        if ports.indices is not None:
            lines = self._factors.inverse_lines(ports.indices, axis)
            return np.asarray(lines * before[ports.indices][:, :, None] * after)
        loads = space.get(ports.vectors).mT * before
        solve = self._factors.solve_roughly if ports.rough else self._factors.solve
        solved = solve(loads.reshape(-1, self.size).T, not axis)
        return np.asarray((solved.T * after).reshape(loads.shape))

    def norms(self, ports: Ports, images: Host, axis: int) -> Host:
        """Return ‖Zv‖ for each column. For a fixed load, η times that bounds its true residual."""
        scaled = images / self.scales[axis]
        norms = np.linalg.norm(scaled, axis=2)
        if axis and ports.fixed and ports.indices is None:
            errors = self._scaled @ scaled[0].T - ports.vectors[0] * self.scales[0][:, None]
            norms = np.maximum(norms, 2 * np.linalg.norm(errors, axis=0) / self.backward)
        return np.asarray(norms)

    @cached_property
    def slogdet(self) -> tuple[complex, float]:
        sign, log = self._factors.slogdet()
        return sign, log - sum(np.log(scales).sum() for scales in self.scales)

    @cached_property
    def profile(self) -> tuple[Host, Host, Host]:
        """The `norms` of the identity along both axes, and the diagonal of B⁻¹."""
        n, (row_scales, column_scales) = self.size, self.scales
        diagonal, rows, columns = np.empty(n, self._factors.dtype), np.zeros(n), np.empty(n)
        for at, lines in self._factors.inverse_columns():
            squares = abs(lines) ** 2
            diagonal[at], columns[at] = lines.diagonal(at[0]), squares.sum(axis=1)
            rows += squares.sum(axis=0)
        diagonal *= row_scales * column_scales
        return np.sqrt(rows) * column_scales, np.sqrt(columns) * row_scales, diagonal

    @cached_property
    def inverse(self) -> Host:
        z = self._factors.inverse_lines(np.arange(self.size), 1).T
        return np.asarray(np.multiply(z, np.outer(*self.scales[::-1]), order="C"))

    @cached_property
    def peaks(self) -> Host:
        return row_maxima(self.sizes)


class Multiple(BlockFactorisation):
    """cB for the `factors` c, or B itself."""

    def __init__(
        self, base: BaseMatrix, space: Workspace, factors: Host | None = None, rounding: float = 0.0
    ) -> None:
        """The true matrices may be off by a relative `rounding` in each entry."""
        super().__init__(space, *base.scales)
        self._base, self._factors = base, factors
        self._sizes = np.ones((1, 1)) if factors is None else abs(factors)[:, None]
        self.accuracy = base.backward * base.inverse_norm
        self._backward = np.array([base.backward + _SCALED_NORM * rounding])

    def allow(self, remainder: Host) -> None:
        """Let the bounds cover a further error at each point, given in the equilibrated norm."""
        self._backward = self._backward + remainder

    def _once(self, name: str) -> Any:
        """Return a dear property of the base, which several threads must not work out at once."""
        return self.space.once((self._base, name), lambda: getattr(self._base, name))

    def _host_images(self, ports: Ports, axis: int) -> Host:
        return ports.once((self._base, axis), lambda: self._base.images(ports, self.space, axis))

    def _images(self, ports: Ports, axis: int) -> Array:
        space, base = self.space, self._base
        on_device = ports.indices is None and not isinstance(ports.vectors, np.ndarray)
        if axis and on_device and not base.sparse:  # such loads need not travel
            return space.matmul(space.fixed(self._once("inverse")), ports.vectors).mT
        images = self._host_images(ports, axis)
        return space.fixed(images) if ports.fixed else space.put(images)

    def _between(self, left: Ports | None, right: Ports | None, out: Host | None) -> Array:
        space = self.space
        if right is not None:
            x = self._images(right, 1).mT
            x = x if left is None else left.restrict(space, x)
        elif left is not None:
            x = self._images(left, 0)
        else:
            x = space.fixed(self._once("inverse"))[None, ...]
        if self._factors is None:
            return x
        weights = space.put(1 / self._factors[:, None, None])
        if space.is_host:
            return np.multiply(x, weights, out=suitable(out, x, weights))
        return x * weights

    def _reach(self, ports: Ports | None, axis: int) -> Array:
        base, space = self._base, self.space
        if ports is None:
            norms = space.fixed(self._once("profile")[axis])[None, :]
        else:
            images, key = self._host_images(ports, axis), (base, axis, "norms")
            norms = space.put(ports.once(key, lambda: base.norms(ports, images, axis)))
        if axis:
            return norms
        backward = self._backward * amplified(self._backward * base.inverse_norm)
        return norms * space.put(backward[:, None] / self._sizes)

    def inverse_diagonal(self) -> Array:
        space, factors = self.space, self._factors
        diagonal = space.fixed(self._once("profile")[2])[None, :]
        return diagonal if factors is None else diagonal / space.put(factors[:, None])

    def slogdet(self) -> tuple[Host, Host, Host]:
        (sign, log), n, sizes = self._once("slogdet"), self._base.size, self._sizes[:, 0]
        delta = self._backward * self._base.inverse_norm * n**0.5
        phases = np.ones(1) if self._factors is None else (self._factors / sizes) ** n
        errors = np.where(sizes > 0, delta * amplified(delta), np.inf)
        return sign * phases, log + n * np.log(sizes), errors

    def row_bounds(self) -> RowBounds:
        peaks = self._once("peaks")[None]
        leak = self._backward[:, None] / self.row_scales
        return RowBounds(peaks * self._sizes, peaks * self._sizes, leak)


class Woodbury(BlockFactorisation):
    """A = B + UΔVᵀ. With Z = B⁻¹ and M = I + ΔVᵀZU, the inverse is Z − ZU·M⁻¹Δ·VᵀZ.

    The small matrices are on the host. If U and V are fixed columns of the identity, `corner` may
    hold the entries of A where they cross, which `row_bounds` needs.
    """

    def __init__(
        self, base: BlockFactorisation, u: Ports, delta: Host, v: Ports, corner: Host | None = None
    ) -> None:
        super().__init__(base.space, base.row_scales, base.column_scales)
        self._base, self._u, self._delta, self._v, self._corner = base, u, delta, v, corner
        self.accuracy = base.accuracy
        # M is equilibrated by a similarity that undoes the units of A's rows, and then by rows.
        units = np.ones((1, delta.shape[1])) if u.indices is None else base.row_scales[u.indices]
        pair = delta * units[:, :, None], base.space.get(base.between(v, u)) / units[:, None, :]
        self._small, sizes = pair[0] @ pair[1], abs(pair[0]) @ abs(pair[1])
        for stack in self._small, sizes:
            np.einsum("pii->pi", stack)[...] += 1
        self._units, self._weights = units[:, :, None], 1 / sizes.max(axis=2, keepdims=True)
        self._small *= self._weights
        self._inverse = inverses(self._small)
        # Of rounding errors in M; NaN where it is singular.
        self._amplification = (abs(self._inverse) @ (sizes * self._weights)).max(axis=(1, 2))
        self._scaled_delta = pair[0] * self._weights

    def _weigh(self, x: Array) -> Array:
        """Return −M⁻¹Δx. One step of refinement leaves only the rounding of M's own entries."""
        space, held = self.space, (self._small, self._inverse, self._scaled_delta)
        small, inverse, delta = self.once("held", lambda: [space.put(m) for m in held])
        loads = space.matmul(delta, x)
        w = space.matmul(inverse, loads)
        w = w + space.matmul(inverse, loads - space.matmul(small, w))
        return w * space.put(-1 / self._units)

    def _reaction(self, right: Ports | None) -> Array:
        """Return the loads at U that the change sets against those at `right`."""
        return self.once(right, lambda: self._weigh(self._base.between(self._v, right)))

    def product(
        self, left: Ports | None, right: Ports | None, more: Loads = (), out: Host | None = None
    ) -> Array:
        base = self._base
        w = self._weigh(base.product(self._v, right, more)) if more else self._reaction(right)
        return base.product(left, right, [*more, (self._u, w)], out)

    def _between(self, left: Ports | None, right: Ports | None, out: Host | None) -> Array:
        return self.product(left, right, (), out)

    def _gain(self) -> Array:
        """Return M⁻¹Δ."""
        return self.once("gain", lambda: self._inverse @ self._scaled_delta / self._units)

    def _loop_error(self) -> Host:
        """Return δ, the relative error that the base's own puts on M."""
        base, get = self._base, self.space.get
        before, after = get(base.reach(self._u, 1)), get(base.reach(self._v, 0))
        return np.asarray((before[:, None, :] @ abs(self._gain()) @ after[:, :, None])[:, 0, 0])

    def _reach(self, ports: Ports | None, axis: int) -> Array:
        base, space = self._base, self.space
        if axis:
            through = space.matmul(base.reach(self._u, 1)[:, None, :], abs(self._reaction(ports)))
            return base.reach(ports, 1) + through[:, 0, :]
        gains = abs(space.matmul(base.between(ports, self._u), self._gain()))
        through = space.matmul(gains, base.reach(self._v, 0)[:, :, None])[:, :, 0]
        return (base.reach(ports, 0) + through) * space.put(amplified(self._loop_error())[:, None])

    def inverse_diagonal(self) -> Array:
        change = self._base.between(None, self._u).mT * self._reaction(None)
        return self._base.inverse_diagonal() + self.space.xp.sum(change, axis=1)

    def slogdet(self) -> tuple[Host, Host, Host]:
        (sign, log, error), (phase, size) = self._base.slogdet(), np.linalg.slogdet(self._small)
        delta = self._loop_error()
        log = log + size - np.log(self._weights).sum(axis=(1, 2))
        return sign * phase, log, error + delta * amplified(delta)

    def row_bounds(self) -> RowBounds:
        """Bounds that the base gives for all points at once stay so, and cost nothing per point."""
        bounds = self._base.row_bounds()
        if self._corner is None or self._u.indices is None:
            return bounds._replace(leak=bounds.leak * np.inf)
        rows, sizes = self._u.indices[0], abs(self._corner).max(axis=2)
        reach = self.space.get(self._base.reach(self._v, 0))
        leak = (abs(self._delta) @ reach[:, :, None])[:, :, 0]
        low, high, total = (x.copy() for x in bounds)
        for target, values, join in (
            (low, sizes, np.fmin),
            (high, np.maximum(sizes, high[:, rows]), np.fmax),
            (total, leak + total[:, rows], np.fmax),
        ):
            target[:, rows] = values if len(target) > 1 else join.reduce(values)
        return RowBounds(low, high, total)

    def regular(self) -> Host:
        """The change must not cost half the digits, nor all that the base has left."""
        own = np.asarray(self._amplification * max(EPS**0.5, self.accuracy) < 1)
        regular = self._base.regular()
        return own if regular is None else own & regular
