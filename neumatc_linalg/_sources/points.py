"""The points of one call, and the declared domain."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, KeysView, ValuesView
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from neumatc_linalg._arrays import HOST, Backend, Jax, backend_of, jax_of
from neumatc_linalg._core.types import Array, Host, Rows, Shape, epsilon
from neumatc_linalg._sources.conversion import Unit, assembled, describe_object, is_masked, measured

STACKING = "for the arrays of np.meshgrid, pass np.stack(arrays, axis=-1)"
_DOUBLE = float(np.finfo(float).eps)
_STANDARD_DTYPES = {"f": np.float64, "c": np.complex128, "i": np.int64, "b": np.int64}
# A domain of one parameter, or of several, gets so many candidates.
_LINE_POINTS, _BOX_POINTS = 4097, 20_000
_DECADES = 1e3  # An interval whose ends differ by this factor is probably swept logarithmically.


@dataclass(slots=True)
class Points:
    """A flattened batch of points: shape (count,), or (count, k) for k parameters."""

    shape: Shape  # the batch shape that results get
    host: Host
    given: Array  # the same points in the library and on the device they came from
    backend: Backend = HOST
    # Python's integers do not overflow and allow negative powers, so those given stay such.
    python_integers: bool = False
    # Our own arithmetic runs with floating-point warnings off; the user's functions do not.
    errors: Any = field(default_factory=np.geterr)
    # We chose them in the declared domain, so a failure of A there only discards the point.
    chosen: bool = False
    epsilon: float = _DOUBLE  # of the dtype that they came in
    finite: bool = True
    jax: Jax | None = None  # if they came as a JAX array, as which A then gets them
    unit: Unit | None = None  # that they came in; functions get the plain numbers
    names: tuple[str, ...] = ()  # of the parameters, if they came as labelled columns
    by_name: bool = False  # the family's own functions take their arguments by these names
    # If they are a part of a call's points: gives a row's index there, for messages.
    index_in_call: Callable[[int], Shape] | None = None

    def user_code(self) -> np.errstate:
        """Return a context with the caller's floating-point error settings."""
        return np.errstate(**self.errors)

    def __len__(self) -> int:
        return len(self.host)

    @property
    def parameters(self) -> int:
        return 1 if self.host.ndim == 1 else int(self.host.shape[1])

    def not_finite(self) -> Host:
        return np.asarray(~np.isfinite(self.host).reshape(len(self), -1).all(axis=1))

    def require_finite(self) -> None:
        if not self.finite:
            place = self.place(int(self.not_finite().argmax()))
            raise ValueError(f"ps must be finite, but has a NaN or infinity at {place}")

    def batch(self, rows: Rows) -> Array:
        """Return some points as a new array, which the user's function may overwrite."""
        if self.jax is not None:
            return self.jax.put(self.given[rows])
        if self.backend is HOST:
            return self.host.take(rows, axis=0)
        return self.backend.copy(self.backend.take(self.given, rows))

    def each(self, rows: Rows) -> Iterable[Any]:
        """Return some points one by one."""
        if self.jax is not None:  # indexing a JAX array would compile for each length
            return list(self.jax.put(list(self.given[rows])))
        batch = self.batch(rows)
        if self.backend is not HOST:
            return (batch[i, ...] for i in range(len(rows)))
        if self.python_integers:
            return list(batch.tolist())
        points: Iterable[Any] = batch.flat if batch.ndim == 1 else batch  # `flat` is the faster
        return points

    def value(self, row: int) -> str:
        """Format one point for a message."""
        return f"p = {self.host[row].tolist()!r}"

    def index(self, row: int) -> Shape:
        """Return a point's index in the `ps` that the user gave."""
        if self.index_in_call is not None:
            return self.index_in_call(row)
        return tuple(int(i) for i in np.unravel_index(row, self.shape))

    def place(self, row: int) -> str:
        """Format one point and its index for a message."""
        index = self.index(row)
        return f"index {index[0] if len(index) == 1 else index}, {self.value(row)}"

    def part(self, rows: Rows) -> Points:
        """Return some of the points, as a flat batch."""
        some = replace(self, shape=(len(rows),), host=self.host[rows], given=self.batch(rows))
        some.index_in_call = lambda row: self.index(int(rows[row]))
        return some

    def broadcast(self, shape: Shape) -> Points:
        """Repeat the points to fill a larger batch shape."""
        if shape == self.shape:
            return self
        rows = np.broadcast_to(np.arange(len(self)).reshape(self.shape), shape).ravel()
        given = self.backend.take(self.given, rows)
        return replace(self, shape=shape, host=self.host[rows], given=given)

    def like(self, host: Host) -> Points:
        """Return points of our own choice, of the same kind of array as these."""
        dtype = self.backend.dtype(self.given)
        keep = (self.backend is not HOST or self.jax) and dtype.kind == host.dtype.kind
        given = self.backend.asarray(host, dtype if keep else None)
        host = self.backend.to_host(given).astype(host.dtype)  # as the device has rounded them
        return replace(
            self, shape=(len(host),), host=host, given=given, python_integers=False, chosen=True
        )


def _array(values: Any, what: str) -> tuple[Array, Unit | None]:
    """Return an array, on the device of the values if they have one, and its unit."""
    if isinstance(values, Iterator | KeysView | ValuesView):
        values = list(values)
    if isinstance(values, list | tuple) and values and backend_of(values[0]) is not HOST:
        return assembled(values, what), None
    if is_masked(values):
        raise ValueError(f"{what} has masked entries; pass {what}.compressed()")
    return measured(values, what, pure=False)


def _standard(array: Host, given: Any, what: str) -> Host:
    if array.dtype.kind == "u":
        return array.astype(np.int64 if array.max(initial=0) < 2**63 else np.uint64)
    if array.dtype.kind not in _STANDARD_DTYPES:
        got = describe_object(given) if not array.ndim else f"{given!r:.60}"
        raise TypeError(f"{what} must hold numbers, not {array.dtype}; got {got}")
    return array.astype(_STANDARD_DTYPES[array.dtype.kind], copy=False)


def _is_meshgrid(ps: list[Any] | tuple[Any, ...]) -> bool:
    """Say whether `ps` is one array for each parameter, each varying along an axis of its own."""
    axes = range(len(ps))
    if not all(isinstance(x, np.ndarray) and x.ndim == len(ps) and x.size for x in ps):
        return False
    varying = [[axis for axis in axes if (x != x.take([0], axis)).any()] for x in ps]
    return sorted(varying) == [[axis] for axis in axes]


def labels(ps: Any) -> tuple[str, ...]:
    """Return the labels along the last axis of a DataFrame, of its rows, or of a DataArray."""
    if isinstance(ps, list | tuple):  # perhaps of rows
        return getattr(ps, "_fields", None) or (labels(ps[0]) if ps else ())
    if hasattr(ps, "dims") and hasattr(ps, "indexes"):
        given = ps.indexes.get(ps.dims[-1], ()) if ps.dims else ()
    else:
        given = getattr(ps, "columns", getattr(ps, "index", ()))
    names = tuple(given) if isinstance(given, Iterable) else ()
    return names if all(isinstance(name, str) for name in names) else ()


def batch_shape(shape: Shape, n_params: int) -> Shape:
    """Return the shape of `ps` without its last axis, which holds the parameters."""
    if shape[-1:] != (n_params,) and shape != (0,):
        raise ValueError(
            f"ps has shape {shape}, but this family has {n_params} parameters; pass an array whose "
            f"last axis has length {n_params}" + f"; {STACKING}" * (shape[:1] == (n_params,))
        )
    return shape if shape == (0,) else shape[:-1]


def parse_points(ps: Any, n_params: int | None) -> Points:
    """Validate the form of the user's points. With `n_params`, the last axis holds those."""
    if isinstance(ps, float) and n_params is None and math.isfinite(ps):  # as in a loop of calls
        host = np.array((ps,))
        return Points((), host, host)
    if isinstance(ps, list | tuple) and len(ps) == n_params and _is_meshgrid(ps):
        raise ValueError(f"ps must have the {n_params} parameters along its last axis; {STACKING}")
    bare = type(ps) is np.ndarray and not ps.dtype.hasobject
    given, unit = (ps, None) if bare else _array(ps, "ps")
    backend = backend_of(given)
    original = backend.to_host(given)
    array = _standard(original, ps, "ps")
    shape, flat = array.shape, (array.size,)  # type: Shape, Shape
    if n_params is not None:
        shape, flat = batch_shape(shape, n_params), (array.size // n_params, n_params)
    host = array.reshape(flat).copy()  # `out`, or the user's function, may overwrite `ps`
    plain = (
        host.dtype.kind == "i" and host.ndim == 1 and not isinstance(ps, np.ndarray | np.generic)
    )
    jax = None if given is ps and backend is HOST else jax_of(ps)
    given = host if backend is HOST and not jax else backend.xp.reshape(given, flat)
    points = Points(shape, host, given, backend, plain, jax=jax, unit=unit)
    if not bare and n_params is not None and n_params > 1:
        points.names = labels(ps)
    if original is not array and original.dtype.kind in "fc":
        points.epsilon = max(_DOUBLE, epsilon(original.dtype))
    points.finite = bool(np.isfinite(host).all())
    return points


@dataclass(frozen=True)
class Domain:
    """The box in which A may be called at points that nobody requested."""

    lo: Host  # one entry per parameter
    hi: Host
    unit: Unit | None = None

    def point(self, fractions: Host) -> Host:
        """Map fractions in [0, 1], of shape (count, parameters), into the box."""
        points = (1 - fractions) * self.lo + fractions * self.hi  # hi - lo could overflow
        if points.dtype.kind != "c":
            points = np.clip(points, self.lo, self.hi)  # rounding must not step outside
        return np.asarray(points if len(self.lo) > 1 else points[:, 0])

    def covering(self) -> Host:
        """Return candidates all over the domain. Few of them are ever solved."""
        parameters = len(self.lo)
        if parameters == 1:
            fractions = np.linspace(0, 1, _LINE_POINTS)[:, None]
        else:
            # Denser towards the faces, where interpolation needs its samples, and reaching them.
            angles = np.random.default_rng(0).uniform(-0.05, 1.05, (_BOX_POINTS, parameters))
            fractions = (1 - np.cos(np.pi * np.clip(angles, 0, 1))) / 2
        for axis, (lo, hi) in enumerate(zip(self.lo, self.hi, strict=True)):
            aligned = lo and hi and np.isclose(lo / abs(lo), hi / abs(hi))
            if aligned and abs(span := np.log(abs(hi)) - np.log(abs(lo))) >= np.log(_DECADES):
                top = max(span, 0)  # scaling by the larger end keeps every power in range
                powers = np.exp(span * np.r_[fractions[:, axis], 0, 1] - top)
                fractions[:, axis] = (powers[:-2] - powers[-2]) / (powers[-1] - powers[-2])
        return self.point(fractions)

    def refined(self, points: Host) -> Host | None:
        """Add candidates between few points of one real parameter, so that samples can lie best."""
        if points.dtype.kind != "f" or points.ndim > 1 or self.lo.dtype.kind != "f":
            return None
        knots = np.unique(points)
        parts = _LINE_POINTS // len(knots)
        if parts < 2 or len(knots) < 2 or knots[0] < self.lo[0] or knots[-1] > self.hi[0]:
            return None
        grid = knots[:-1, None] + np.diff(knots)[:, None] * np.arange(parts) / parts
        grid = np.r_[grid.ravel(), knots[-1]]
        return np.append(points[0], grid)  # first a requested point, at which A is sure to work


def parse_domain(domain: Any) -> Domain:
    """Validate `(lo, hi)`, or a list of such pairs."""
    given, unit = _array(domain, "domain")
    bounds = _standard(backend_of(given).to_host(given), domain, "domain")
    if bounds.ndim not in (1, 2) or bounds.shape[-1] != 2 or bounds.size == 0:
        raise ValueError(f"domain must be (lo, hi), or a list of such pairs; got {domain!r}")
    lo, hi = bounds.astype(np.result_type(bounds, np.float64)).reshape(-1, 2).T
    if not np.isfinite(bounds).all():
        raise ValueError(f"domain must be finite; got {domain!r}. Omit it for an unbounded range")
    if (lo == hi).any():
        raise ValueError(f"domain {domain!r} is empty; each pair needs lo < hi")
    if bounds.dtype.kind != "c" and (lo > hi).any():
        raise ValueError(f"domain {domain!r} is reversed; pass each pair as (lo, hi)")
    return Domain(lo, hi, unit)
