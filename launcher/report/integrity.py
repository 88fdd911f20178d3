"""The Stanford plot: each estimate's bound against its error, as a histogram."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullLocator

from dsst_agents.core.arrays import Array
from dsst_agents.core.text import percent
from dsst_agents.protocol.reports import BOUNDED
from dsst_agents.recording.measures import alert_limit
from launcher.report import drawing
from launcher.report.drawing import ALARM, INK
from launcher.report.subject import Subject

_CELLS = 80  # along each axis, whatever the length of the run
_MOST_CROSSES = 300  # beyond this, they are a picture inside the vector file
_DENSITY = LinearSegmentedColormap.from_list("density", ["#6aa5e3", "#0a2a5c"])
_FILLS = {
    "normal operation": "#e3f4f0",
    "unavailable": "#fff4d1",
    "misleading": "#fde3e1",
    "hazardously misleading": "#f5b1ac",
    "unavailable and misleading": "#fbd5ae",
}


def bound_against_error(subject: Subject) -> Figure | None:
    """Over the reports that the promise covers, at the ticks whose state is known."""
    run, limit = subject.run, alert_limit(subject.run.meta)
    known = np.isfinite(subject.part(run.x)).all(axis=1, keepdims=True)
    covered = np.isin(subject.part(run.status_code), BOUNDED) & known
    if not covered.any():
        return None
    error, bound = (
        np.nan_to_num(subject.part(each)[covered], nan=np.inf, posinf=np.inf)
        for each in (run.error, run.bound)
    )
    figure = drawing.blank()
    axes = figure.subplots()
    drawing.log_scale(axes, [error, bound, np.array([limit or 0.0])])
    low, high = axes.get_ylim()
    axes.set(xscale="log", xlim=(low, high), xlabel="error", ylabel="bound")
    axes.xaxis.set_major_locator(LogLocator(numticks=6))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.grid(False)
    outlines = _outlines(low, high, limit or high)
    handles: list[Patch | Line2D] = []
    for name, count in _counts(error, bound, limit).items():
        share = count / len(error)
        label = f"{name}\n{'<0.1%' if 0 < share < 0.001 else percent(share)} ({count:,})"
        handles += axes.fill(*zip(*outlines[name], strict=True), _FILLS[name], lw=0, label=label)
    handles += axes.plot([low, high], [low, high], color=INK, lw=0.8, label="error = bound")
    if limit:
        label = f"alert limit, {limit:g}"
        handles.append(axes.axhline(limit, color=INK, lw=0.8, ls="--", label=label))
        axes.plot([limit, limit], [low, limit], color=INK, lw=0.8, ls="--")
    _draw_estimates(axes, error, bound)
    figure.legend(handles=handles, loc="outside right upper", labelspacing=0.8, fontsize=8)
    return figure


def _counts(error: Array, bound: Array, limit: float | None) -> dict[str, int]:
    within = error <= bound
    regions = {"normal operation": within, "misleading": ~within}
    if limit:
        available = bound <= limit
        regions = {
            "normal operation": within & available,
            "unavailable": within & ~available,
            "misleading": ~within & (error <= limit),
            "hazardously misleading": available & (error > limit),
            "unavailable and misleading": ~within & ~available,
        }
    return {name: int(flags.sum()) for name, flags in regions.items()}


def _outlines(low: float, high: float, limit: float) -> dict[str, list[tuple[float, float]]]:
    """The corners of each region, as (error, bound)."""
    corner = limit, limit
    return {
        "normal operation": [(low, low), corner, (low, limit)],
        "unavailable": [(low, limit), corner, (high, high), (low, high)],
        "misleading": [(low, low), (limit, low), corner],
        "hazardously misleading": [(limit, low), (high, low), (high, limit), corner],
        "unavailable and misleading": [corner, (high, limit), (high, high)],
    }


def _draw_estimates(axes: Axes, error: Array, bound: Array) -> None:
    """A cell with an error beyond its bound gets a cross, so that one in a million still shows."""
    low, high = axes.get_ylim()
    edges = np.geomspace(low, high, _CELLS + 1)
    row, column = (np.searchsorted(edges[1:-1], each) for each in (bound, error))
    cells = row * _CELLS + column
    counts = np.bincount(cells, minlength=_CELLS**2).reshape(_CELLS, _CELLS)
    norm = LogNorm(1, 10 ** math.ceil(math.log10(counts.max() + 1)))
    shown = np.ma.masked_equal(counts, 0)
    mesh = axes.pcolormesh(edges, edges, shown, cmap=_DENSITY, norm=norm, rasterized=True, zorder=2)
    axes.figure.colorbar(mesh, label="estimates in a cell", aspect=30, pad=0.02)
    row, column = np.divmod(np.unique(cells[error > bound]), _CELLS)
    middles = np.sqrt(edges[:-1] * edges[1:])
    (crosses,) = axes.plot(middles[column], middles[row], "x", color=ALARM, ms=4, mew=0.8)
    crosses.set(gid="outside", rasterized=len(row) > _MOST_CROSSES)
