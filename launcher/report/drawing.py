"""Helpers for all figures: the style, users' text, thinning that keeps extremes and saving."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from dsst_agents.core.arrays import Array
from dsst_agents.recording.measures import stretches
from dsst_agents.recording.names import Quantity
from launcher.display.plots import CEILING

INK, QUIET, ALARM = "#1c2430", "#5b6675", "#c62828"
SPOOFED, SUSPECTED, CAPTURED = "#c2185b", "#6236c9", "#5a1238"
PALETTE = ("#1565c0", "#d95f02", "#147d6f", "#8e44ad", "#a6761d", "#c2185b", "#00838f", "#5b6675")
WIDTH, HEIGHT = 6.4, 3.3  # inches
DASHED = (0, (4, 1.5))
MARKED = "marked"  # the gid of a line that every legend of its figure explains
BUCKETS = 1000  # a longer curve is thinned to the extremes of this many stretches

_REACH = 2  # a bound beyond this many times the size of the curves is off the scale
_FLATTENS = 20  # on an axis this many times its own range, a curve is hardly more than a line
_COLUMNS = 400  # bars across a plot; more would be too thin to see
_LEGEND_LETTERS = 98  # about this many fit across a figure
_KEY_LETTERS = 8  # the room that a legend's key takes beside its label
_UNDATED: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_STYLE = {
    "font.size": 9,
    "text.color": INK,
    "axes.edgecolor": "#9aa4b1",
    "axes.labelcolor": INK,
    "axes.titlesize": 9,
    "axes.titlepad": 4,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#edf0f4",
    "xtick.color": QUIET,
    "ytick.color": QUIET,
    "lines.linewidth": 1.2,
    "hatch.linewidth": 0.6,
    "legend.frameon": False,
    "legend.borderaxespad": 0.1,
    "legend.columnspacing": 1.3,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "dsst",
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply the report's style, whatever the user's matplotlibrc says. Build and save inside it."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def save(figure: Figure, suffix: str) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format=suffix, metadata=_UNDATED.get(suffix))
    figure.set_layout_engine(None)  # the next format need not lay it out again
    return file.getvalue()


def blank() -> tuple[Figure, Axes]:
    figure = Figure((WIDTH, HEIGHT), layout="constrained")
    return figure, figure.subplots()


def legend(figure: Figure, handles: Sequence[Any] = ()) -> None:
    """Explain `handles` and the marked lines, in as many columns as fit."""
    lines = (line for axes in figure.axes for line in axes.lines if line.get_gid() == MARKED)
    entries = [*handles, *{line.get_label(): line for line in lines}.values()]
    widths = np.array([len(str(each.get_label())) + _KEY_LETTERS for each in entries])
    for columns in range(len(entries), 0, -1):
        if columns == 1 or sum(map(max, np.array_split(widths, columns))) <= _LEGEND_LETTERS:
            figure.legend(handles=entries, loc="outside upper left", ncols=columns)
            return


def note(axes: Axes, text: str) -> None:
    """Add a remark in the axes' top right corner, below any that it has."""
    above = sum(each.get_gid() == "note" for each in axes.texts)
    axes.annotate(
        text,
        (1, 1),
        (-3, -4 - 10 * above),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="right",
        va="top",
        fontsize=8,
        color=QUIET,
        bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5},
        gid="note",
    )


def heading(quantity: Quantity, most: int = 48) -> str:
    """Return a name with its unit. A long name is shortened, so that the unit stays."""
    return Quantity(literal(quantity.name, most), literal(quantity.unit, 16)).heading


def literal(text: str, most: int = 40) -> str:
    """Shorten a user's text, and escape it so that matplotlib shows it as it is written."""
    text = "".join(c if c.isprintable() else " " for c in text)
    text = text if len(text) <= most else text[: most - 1] + "…"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def thin(values: Array, ticks: range) -> tuple[Array, Array]:
    """Return the ticks and values to draw: the lowest and highest value of each stretch."""
    values = np.clip(values, -CEILING, CEILING)
    size = math.ceil(len(values) / BUCKETS)
    if size <= 2:
        return np.array(ticks), values
    rows = np.pad(values, (0, -len(values) % size), "edge").reshape(-1, size)
    lowest = np.where(np.isnan(rows), np.inf, rows).argmin(axis=1)
    highest = np.where(np.isnan(rows), -np.inf, rows).argmax(axis=1)
    kept = np.sort([lowest, highest], axis=0).T + size * np.arange(len(rows))[:, None]
    return ticks.start + kept.ravel(), values[kept.ravel()]


def plot(axes: Axes, values: Array, ticks: range, **style: Any) -> None:
    """Draw a curve. A value with a gap on either side gets a dot, as a line cannot show it."""
    x, y = thin(values, ticks)
    known = np.pad(~np.isnan(y), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    marks = {"marker": ".", "markevery": alone.tolist()} if alone.any() else {}
    axes.plot(x, y, **{**marks, **style})


def band(axes: Axes, middle: Array, bound: Array, ticks: range, **style: Any) -> bool:
    """Shade `middle` ± `bound` around the curves drawn so far. Return whether a typical bound fits.

    A bound can be a million at the start, so only its median may widen the axis, and only if the
    curves stay legible.
    """
    known = np.isfinite(middle) & ~np.isnan(bound)
    if not known.any():
        return True
    bound = np.minimum(bound, CEILING)
    typical, (low, high) = float(np.median(bound[known])), axes.dataLim.intervaly
    reach = _REACH * max(high - low, abs(low), abs(high))
    fits = typical <= reach or not reach
    if fits:
        axes.update_datalim([(ticks.start, low - typical), (ticks.start, high + typical)])
        axes.autoscale_view(scalex=False)
    low, high = axes.set_ylim(axes.get_ylim())
    limits = 2 * low - high, 2 * high - low  # renderers fail on vertices far outside
    middle = np.where(known, middle, np.nan)
    starts = np.arange(0, len(ticks), math.ceil(len(ticks) / BUCKETS))
    with np.errstate(all="ignore"):
        below = np.fmin.reduceat(middle - bound, starts).clip(*limits)
        above = np.fmax.reduceat(middle + bound, starts).clip(*limits)
    centres = ticks.start + (starts + np.append(starts[1:], len(ticks)) - 1) / 2
    axes.fill_between(centres, below, above, linewidth=0, **style)
    return fits


def scale_before(axes: Axes, tick: int) -> None:
    """Scale the axes to the curves up to `tick`, if what follows would flatten them."""
    points = np.concatenate([line.get_xydata() for line in axes.lines])
    points = points[np.isfinite(points[:, 1])]
    early = points[points[:, 0] <= tick, 1]
    if not (len(early) and (span := np.ptp(early)) and np.ptp(points[:, 1]) > _FLATTENS * span):
        return
    lowest, highest = points[:, 1].min(), points[:, 1].max()
    axes.dataLim.intervaly = max(lowest, early.min() - span), min(highest, early.max() + span)
    axes.autoscale_view(scalex=False)
    peak = max(lowest, highest, key=abs)
    note(axes, "overflows" if abs(peak) >= CEILING else f"goes off the scale, to {peak:.3g}")


def limit_lines(axes: Axes, centre: float, limit: float) -> None:
    """Draw `centre` ± `limit`, unless that would flatten the curves drawn so far."""
    low, high = axes.dataLim.intervaly
    if min(centre + limit - high, low - centre + limit) > _FLATTENS * (high - low) > 0:
        return note(axes, f"the limit, ±{limit:g}, is off the scale")
    for level in (centre - limit, centre + limit):
        axes.axhline(level, color=ALARM, linewidth=0.9, linestyle=DASHED, label="limit", gid=MARKED)
        axes.update_datalim([(0, level)], updatex=False)
    axes.autoscale_view(scalex=False)


def coarse(values: Array, ticks: range, columns: int = _COLUMNS) -> tuple[Array, Array]:
    """Cut `ticks` into at most `columns` stretches. Return their borders and largest values."""
    starts = np.arange(0, len(ticks), math.ceil(len(ticks) / columns))
    return ticks.start + np.append(starts, len(ticks)), np.maximum.reduceat(values, starts)


def spans(flags: Array, ticks: range) -> list[tuple[float, float]]:
    """Return the start and width of each stretch of ticks in which `flags` is set."""
    borders, flags = coarse(flags, ticks)
    return [(borders[a], borders[b] - borders[a]) for a, b in stretches(flags)]


def log_scale(axes: Axes, curves: Sequence[Array], headroom: float = 0.0) -> float:
    """Scale the y axis to whole decades around `curves`. Return the value at which to draw 0."""
    values = np.concatenate(curves)
    powers = np.log10(values[values > 0].clip(1 / CEILING, CEILING))
    low, high = (powers.min(), powers.max()) if len(powers) else (-3, -1)
    low, high = math.floor(low - 0.05), math.ceil(high + 0.05)
    axes.set(yscale="log", ylim=(10.0**low, 10.0 ** (high + headroom * (high - low))))
    axes.yaxis.set_major_locator(LogLocator(numticks=8))
    axes.yaxis.set_minor_locator(NullLocator())
    return 10.0 ** (low + 0.01 * (high - low))
