"""What happened in one call, as text and as a picture."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import numpy.typing as npt

from neumatc_linalg._core.types import Host

_SURROGATE, _SAMPLE, _FALLBACK, _FAILED, _GUIDE = "#0072b2", "#009e73", "#d55e00", "black", "0.6"
_FLOOR = 1e-17  # A residual of zero is drawn at this value, since the axis is logarithmic.
_LOG_RANGE = 30.0  # Points that span a smaller factor always get a linear axis.
_MANY = 5000  # More markers than this would make a vector file huge.
_RUG_ROW = 0.045  # Each kind of point without a residual gets this share of the height.


@dataclass(slots=True)
class Trace:
    """What a report holds besides its fields. The arrays are flat."""

    operation: str
    tol: float
    points: Host
    codes: Host | None = None  # for each point, its position in `methods`
    methods: tuple[str, ...] = ()  # those that are not the exact path
    coordinates: Host | None = None  # real ones, as a surrogate sees the points
    sampled: Host | None = None  # flags the points that were training samples
    rejected: Host | None = None  # the residual that sent a point to the exact solver
    edges: Host | None = None  # between pieces, for one parameter
    doubts: Host | None = None  # with `track`, for each point and mode
    training: bool = False  # the call returned no result


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Report:
    """How each point of a call was answered. The arrays have the batch shape of the call.

    Attributes
    ----------
    exact : ndarray of bool
        This point's own matrix was factored.
    method : ndarray of str
        The name of the method that answered this point; "none" where there is no answer.
    residual : ndarray of float
        The checked quantity of an answer that is not exact, or a bound on it; NaN where none was
        measured.
    failed : ndarray of bool
        There is no answer (`on_error="nan"`).
    exact_solves : int
        Full factorisations in the call, training included.
    reason : str
        What served the call, or why only the exact solver did. docs/slow.md gives the remedies.
    doubtful : ndarray of bool
        With `track=True`, the match of some column to the previous point is unclear.
    doubtful_modes : ndarray of bool
        The same for each column, along one more axis.

    Examples
    --------
    >>> import numpy as np
    >>> from neumatc_linalg import ParametricFamily
    >>> family = ParametricFamily(lambda p: p * np.eye(2), on_error="nan")
    >>> inverses = family.inv([0.0, 2.0])
    >>> family.last_report.method.tolist()
    ['none', 'exact']
    """

    exact: npt.NDArray[np.bool_]
    residual: npt.NDArray[np.float64]
    failed: npt.NDArray[np.bool_]
    exact_solves: int
    reason: str
    _trace: Trace = field(kw_only=True)

    @property
    def method(self) -> npt.NDArray[np.str_]:
        """The name of the method that answered each point; "none" where there is no answer."""
        trace, shape = self._trace, self.exact.shape
        codes = np.zeros(shape, int) if trace.codes is None else trace.codes.reshape(shape)
        names = np.array(["exact", "none", *trace.methods])
        return np.asarray(names[np.where(self.exact, 0, codes + 1)])

    @property
    def doubtful_modes(self) -> npt.NDArray[np.bool_]:
        """With `track`, flags each column whose match to the previous point is unclear."""
        doubts = self._trace.doubts
        if doubts is None:
            return np.zeros((*self.exact.shape, 0), bool)
        return doubts.reshape(*self.exact.shape, doubts.shape[1])

    @property
    def doubtful(self) -> npt.NDArray[np.bool_]:
        """With `track`, flags the points at which the match of any column is unclear."""
        return np.asarray(self.doubtful_modes.any(axis=-1))

    def __getstate__(self) -> list[Any]:
        """Return plain data, so that a pickle names no private class. The order is fixed."""
        trace = {each.name: getattr(self._trace, each.name) for each in fields(Trace)}
        return [self.exact, self.residual, self.failed, self.exact_solves, self.reason, trace]

    def __setstate__(self, state: list[Any]) -> None:
        *values, trace = state
        known = {each.name: trace[each.name] for each in fields(Trace) if each.name in trace}
        Report.__init__(self, *values, _trace=Trace(**known))

    def __repr__(self) -> str:
        total, checked = self.exact.size, self.residual[~np.isnan(self.residual)]
        method, failed = self.method, int(self.failed.sum())
        counts = [f"{int((method == name).sum()):,} {name}" for name in self._trace.methods]
        counts += [f"{int(self.exact.sum()):,} exact", *[f"{failed:,} failed"] * (failed > 0)]
        lines = [
            f"{self._trace.operation} at {total:,} point{'s' * (total != 1)}: {self.reason}",
            *[f"  answers       {', '.join(counts)}"] * (not self._trace.training),
            f"  exact solves  {self.exact_solves:,}",
        ]
        if checked.size:
            lines.append(
                f"  residual      at most {checked.max():.1e} at {checked.size:,} checked points"
                f" (tol {self._trace.tol:.3g})"
            )
        return "\n".join(lines)

    def plot(self, ax: Any = None) -> Any:
        """Draw the residual against p, with the tolerance, samples, pieces and fallbacks.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Raises
        ------
        ImportError
            If Matplotlib, the `plot` extra, is not installed.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> inverses = family.inv(np.linspace(2, 3, 500))
        >>> family.last_report.plot(Figure().subplots()).get_ylabel()
        'residual'
        """
        return _draw(self, self._trace, ax)


# The picture


def _draw(report: Report, trace: Trace, ax: Any) -> Any:
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError(
                'plot needs Matplotlib: pip install "neumatc-linalg[plot]", '
                'or in a clone pip install ".[plot]"'
            ) from error
        _, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
    exact = report.exact.ravel()
    sampled = exact & (False if trace.sampled is None else trace.sampled)
    kinds = [
        ("training sample", sampled, _SAMPLE),
        ("exact fallback", exact & ~sampled, _FALLBACK),
        ("no answer", report.failed.ravel(), _FAILED),
        (
            "not checked",
            np.isnan(report.residual.ravel()) & ~exact & ~report.failed.ravel(),
            _GUIDE,
        ),
    ]
    kinds = [(f"{name} ({at.sum():,})", at, colour) for name, at, colour in kinds if at.any()]
    if exact.size and trace.points.shape[1:] == (2,):
        _map(ax, report, trace, kinds)
    else:
        _curve(ax, report, trace, kinds)
    ax.set_title(f"{trace.operation}: {report.reason}", fontsize="medium", loc="left", wrap=True)
    if ax.get_legend_handles_labels()[0]:
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14)}
        ax.legend(ncols=3, frameon=False, fontsize="small", **below)
    return ax


def _axis(values: Host, name: str) -> tuple[Host, str] | None:
    """Return real or imaginary values as real ones, with their label."""
    if not values.imag.any():
        return values.real, name
    return None if values.real.any() else (values.imag, f"Im {name}")


def _abscissa(trace: Trace, count: int) -> tuple[Host, str, Host | None]:
    """Return where each point is drawn, the label, and the edges of the pieces on that axis."""
    if trace.points.ndim == 1 and len(trace.points) == count:
        if (axis := _axis(trace.points, "p")) is not None:
            return *axis, trace.edges
        if trace.coordinates is not None:
            return trace.coordinates[:, 0], "position of p along its line", trace.edges
    return np.arange(count), "index of the point", None


def _scale(x: Host) -> str:
    """Choose the axis on which the median point is nearer to the middle."""
    if not len(x) or x.min() <= 0 or x.max() < _LOG_RANGE * x.min():
        return "linear"
    linear, log = (abs((np.median(t) - t.min()) / np.ptp(t) - 0.5) for t in (x, np.log(x)))
    return "log" if log < linear else "linear"


def _curve(ax: Any, report: Report, trace: Trace, kinds: list[tuple[str, Host, str]]) -> None:
    residual = np.maximum(report.residual.ravel(), _FLOOR)
    x, label, edges = _abscissa(trace, residual.size)
    rejected = np.full(len(x), np.nan)
    if trace.rejected is not None:
        rejected = np.where(report.exact.ravel(), np.maximum(trace.rejected, _FLOOR), np.nan)
    style = {"linestyle": "none", "rasterized": len(x) > _MANY}
    ax.set(xscale=_scale(x), yscale="log", xlabel=label, ylabel="residual")
    shown = np.r_[residual, rejected, trace.tol]
    low, high = np.log10(np.percentile(shown[np.isfinite(shown)], [0, 100]))
    rug = _RUG_ROW * (len(kinds) + 1)
    span = max(high - low + 0.5, 2) / (1 - rug)
    ax.set_ylim(10 ** (min(high, 300) + 0.5 - span), 10 ** (min(high, 300) + 0.5))
    for name, y, marker, colour in [
        ("/".join(trace.methods), residual, ".", _SURROGATE),
        ("rejected prediction", rejected, "x", _FALLBACK),
    ]:
        if (at := np.isfinite(y)).any():
            name = f"{name} ({at.sum():,})"
            ax.plot(x[at], y[at], marker=marker, markersize=3, color=colour, label=name, **style)
    ax.axhline(
        trace.tol, color="black", linestyle="--", linewidth=1, label=f"tol = {trace.tol:.3g}"
    )
    along = ax.get_xaxis_transform()
    for row, (name, at, colour) in enumerate(kinds):
        y = np.full(at.sum(), _RUG_ROW * (row + 0.7))
        ax.plot(x[at], y, marker="|", color=colour, label=name, transform=along, **style)
    if edges is not None and len(inner := edges[(x.min() < edges) & (edges < x.max())]):
        line = {"color": _GUIDE, "linewidth": 0.7, "zorder": 0, "label": "edge of a piece"}
        ax.vlines(inner, 0, 1, transform=along, **line)


def _map(ax: Any, report: Report, trace: Trace, kinds: list[tuple[str, Host, str]]) -> None:
    """With two parameters, the residual is a colour in their plane."""
    from matplotlib.colors import LogNorm

    (x, xlabel), (y, ylabel) = (
        _axis(column, f"p[{i}]") or (column.real, f"Re p[{i}]")
        for i, column in enumerate(trace.points.T)
    )
    ax.set(xscale=_scale(x), yscale=_scale(y), xlabel=xlabel, ylabel=ylabel)
    residual, style = np.maximum(report.residual.ravel(), _FLOOR), {"rasterized": len(x) > _MANY}
    if (at := np.isfinite(residual)).any():
        norm = LogNorm(min(residual[at].min(), trace.tol / 10), trace.tol)
        dots = ax.scatter(x[at], y[at], 14, residual[at], cmap="Blues", norm=norm, **style)
        ax.figure.colorbar(dots, ax=ax, label=f"residual, up to tol = {trace.tol:.3g}")
    for name, at, colour in kinds:
        ax.scatter(x[at], y[at], 18, colour, marker="x", linewidths=1, label=name, **style)
