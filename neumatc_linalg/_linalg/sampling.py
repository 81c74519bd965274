"""Small samples that stand for a whole: some of the points, and random probes of a matrix."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from neumatc_linalg._arrays import Backend
from neumatc_linalg._core.types import Array, DType, Host, Rows

_GOLDEN = 0.6180339887498949  # Steps of this share of a range never repeat, and cover it evenly.
_POOL = 600  # So many points are compared. More would not move any choice far.
_POOL_PER_PICK = 6  # For many picks, so many points are compared for each.
PROBES = 8  # The norm of a matrix is estimated from its products with so many vectors.
# An estimate from 8 probes is below this share of the true norm with probability under 1.1e-7.
MARGIN = 0.1
_TEST_EVERY = 3  # So many steps pass between looks at the result, which wait for the device.


def _pool(x: Host, count: int, rng: np.random.Generator) -> Rows:
    size = max(_POOL, _POOL_PER_PICK * count)
    if len(x) <= size:
        return np.arange(len(x))
    if x.shape[1] > 1:
        return rng.choice(len(x), min(len(x), 5 * size), replace=False)
    # Denser towards the ends, where the picks will crowd.
    ranks = np.unique(((len(x) - 1) / 2 * (1 - np.cos(np.linspace(0, np.pi, size)))).round())
    column, positions = x[:, 0], ranks.astype(np.intp)
    return positions if (column[1:] >= column[:-1]).all() else np.argsort(column)[positions]


def most_informative(
    x: Host, known: Host, count: int, rng: np.random.Generator, attraction: Host | None = None
) -> Rows:
    """Pick up to `count` of the scaled points `x`, none equal to a known one or to each other.

    With one parameter these are Leja points: each maximises the product of its distances to all
    earlier ones, which is where interpolation errs most. They crowd towards the ends as Chebyshev's
    do, but extend any given set. With several, each is farthest from all earlier ones in arccos x.
    """
    pool = _pool(x, count, rng)
    if x.shape[1] == 1:
        line = x[pool, 0]
        score = np.log(np.abs(line[:, None] - known[:, 0])).sum(axis=1)
        if attraction is not None:
            score = np.where(np.isfinite(score), np.nan_to_num(attraction[pool]), -np.inf)
        elif not len(known):
            score = np.abs(line) * 1e-9

        def update(pick: int) -> Host:
            return np.asarray(score + np.log(np.abs(line - line[pick])))
    else:
        angles = np.arccos(np.clip(x[pool], -1, 1)).T.copy()
        score = np.full(len(pool), np.inf)

        def closer(point: Host) -> Host:
            squares = ((angles - point[:, None]) ** 2).sum(axis=0)
            return np.where(squares > 0, np.minimum(score, squares), -np.inf)

        def update(pick: int) -> Host:
            return closer(angles[:, pick])

        for point in np.arccos(np.clip(known, -1, 1)):
            score = closer(point)
    picks = []
    for _ in range(min(count, len(pool))):
        pick = int(np.argmax(score))
        if not score[pick] > -np.inf:
            break
        picks.append(pick)
        score = update(pick)
    return pool[np.array(picks, np.intp)]


def spread(t: Host, count: int, rng: np.random.Generator) -> Rows:
    """Pick about `count` points from all over, the outermost among them."""
    if len(t) <= count:
        return np.arange(len(t))
    if t.shape[1] > 1:
        inner = rng.choice(len(t), max(1, count - 2), replace=False)
        return np.unique(np.r_[inner, t.sum(axis=1).argmin(), t.sum(axis=1).argmax()])
    marks = (np.arange(count - 2) + rng.random(count - 2)) * len(t) / max(1, count - 2)
    ranks, column = np.unique(np.r_[0, marks.astype(np.intp), len(t) - 1]), t[:, 0]
    return ranks if (column[1:] >= column[:-1]).all() else np.sort(np.argsort(column)[ranks])


def scattered(count: int, size: int) -> Rows:
    """Return positions below `size` that follow no period of a matrix or of a grid."""
    return (np.arange(count) * _GOLDEN % 1 * size).astype(np.intp)


def ranks(points: Host) -> Host:
    """Return real coordinates in [0, 1] along which any points lie evenly, one row for each."""
    t = points.reshape(len(points), -1)
    columns = [column for column in (*t.real.T, *t.imag.T) if column.min() < column.max()]
    places = [np.unique(column, return_inverse=True)[1] for column in columns]
    return np.stack([x / x.max() for x in places] or [np.zeros(len(t))], axis=1)


def near_any(x: Host, picks: Rows, flags: Host) -> Host:
    """Say for each point whether either of the two picks that are nearest to it is flagged."""
    if len(picks) <= 2 or flags.all() or not flags.any():
        return np.full(len(x), flags.any())
    distances = np.stack([np.abs(x - x[pick]).max(axis=1) for pick in picks], axis=1)
    return np.asarray(flags[np.argpartition(distances, 2, axis=1)[:, :2]].any(axis=1))


def tightening(failures: Host) -> Host:
    """Return the factor on MARGIN at a point that has failed so many checks in this call.

    The chance of a miss goes with the eighth power of the margin, so that of try j is 1/j² of the
    first, and any number of tries add up to less than twice the first.
    """
    return np.asarray((1.0 + failures) ** (-2 / PROBES))


class Probes:
    """One draw of probes P, scaled so that ‖RP‖ estimates ‖R‖. No fit ever depends on them."""

    def __init__(self, rng: np.random.Generator, backend: Backend, dtype: DType) -> None:
        self._rng, self._backend, self._dtype = rng, backend, dtype
        self._drawn: dict[int, Array] = {}
        self._seed: int | None = None
        self.margin = MARGIN  # for checks that decide by themselves

    def share(self) -> None:
        """Make the draws independent of their order, so that several threads may ask for them."""
        self._seed = int(self._rng.integers(2**63))

    def __call__(self, n: int) -> Array:
        """Return probes of length n. Up to 8, they are the identity and the estimate is exact."""
        if n not in self._drawn:
            rng = self._rng if self._seed is None else np.random.default_rng([self._seed, n])
            host = np.eye(n) if n <= PROBES else rng.standard_normal((n, PROBES)) / PROBES**0.5
            self._drawn.setdefault(n, self._backend.asarray(host, self._dtype))
        return self._drawn[n]

    def image(self, stack: Array) -> Array:
        """Return X P for each matrix X."""
        n = stack.shape[-1]
        return stack if n <= PROBES else self._backend.matmul(stack, self(n))


def is_definite(
    backend: Backend,
    apply: Callable[[Array], Array],
    probes: Array,
    count: int,
    steps: int,
    margin: float = MARGIN,
) -> Host:
    """Say, for each of `count` operators S, whether S ≻ 0 was shown within `steps` products.

    Conjugate gradients on S X = P leaves the residual q(S) P, with q(0) = 1. While every curvature
    is positive, so is every root of q, and |q(λ)| ≥ 1 for λ ≤ 0. An eigenvector v with such a value
    therefore keeps ‖vᴴP‖ in the residual, which is below `margin` as rarely as any probed norm is
    underestimated that much.
    """
    xp, dtype = backend.xp, backend.dtype(probes)

    def dot(x: Array, y: Array) -> Array:
        return backend.real(xp.sum(backend.inner(x, y, -2), axis=1))

    def column(x: Array) -> Array:
        return backend.asarray(x, dtype)[:, None, None]

    residual = direction = xp.broadcast_to(probes[None, ...], (count, *probes.shape))
    size = dot(residual, residual)
    alive, shown = backend.asarray(np.ones(count, bool)), backend.asarray(np.zeros(count, bool))
    for step in range(1, steps + 1):
        image = apply(direction)
        curvature = dot(direction, image)
        alive = alive & (curvature > 0)
        residual = residual - column(size / curvature) * image
        previous, size = size, dot(residual, residual)
        shown = shown | (alive & (size < margin**2))
        if step % _TEST_EVERY == 0 and backend.to_host(shown | ~alive).all():
            break
        direction = residual + column(size / previous) * direction
    return backend.to_host(shown)
