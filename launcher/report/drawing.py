"""Helpers for all figures: the style, thinning that keeps extremes, event marks and saving."""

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
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.events import Event
from launcher.display.plots import CEILING
from launcher.display.wording import describe_event
from launcher.report.subject import stretches

INK, QUIET, ALARM = "#1c2430", "#5b6675", "#c62828"
SPOOFED, SUSPECTED = "#c2185b", "#6236c9"
PALETTE = ("#1565c0", "#d95f02", "#147d6f", "#8e44ad", "#a6761d", "#c2185b", "#00838f", "#5b6675")
WIDTH, HEIGHT = 6.4, 3.3  # inches
BUCKETS = 1000  # a longer curve is thinned to the extremes of this many stretches

_REACH = 2  # a bound beyond this many times the size of the curves is off the scale
_COLUMNS = 400  # bars across a plot; more would be too thin to see
_EVENT_ROWS = 3  # of event names above a plot; more would cover the curves
_EVENT_COLOURS = {"spoof": SPOOFED, "kill": ALARM, "cut": ALARM}
_LETTERS = 90  # about this many fit across a plot
_UNDATED: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_STYLE = {
    "font.size": 9,
    "text.color": INK,
    "axes.edgecolor": "#9aa4b1",
    "axes.labelcolor": INK,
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


def over_time(ticks: range, rows: int = 1, height: float = 0.0) -> tuple[Figure, list[Axes]]:
    """Return a figure with `rows` axes over `ticks`. It grows with the rows, or to `height`."""
    figure = Figure((WIDTH, max(HEIGHT, height or 0.9 + 0.8 * rows)), layout="constrained")
    axes = list(figure.subplots(rows, squeeze=False, sharex=True)[:, 0])
    axes[-1].set(xlim=(ticks.start, ticks.stop), xlabel="tick")
    axes[-1].xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
    axes[-1].ticklabel_format(axis="x", style="plain", useOffset=False)
    return figure, axes


def legend(figure: Figure, handles: Sequence[Any] | None = None, columns: int = 4) -> None:
    figure.legend(handles=handles, loc="outside upper left", ncols=columns)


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
    below = np.fmin.reduceat(middle - bound, starts).clip(*limits)
    above = np.fmax.reduceat(middle + bound, starts).clip(*limits)
    centres = ticks.start + (starts + np.append(starts[1:], len(ticks)) - 1) / 2
    axes.fill_between(centres, below, above, linewidth=0, **style)
    return fits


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


def mark_events(axes: Axes, events: Sequence[Event], ticks: range, named: bool = False) -> None:
    """Draw a line for each event. With `named`, write its name in the first row that has room."""
    taken, drawn = [-math.inf] * _EVENT_ROWS, set()
    for event in sorted(events, key=lambda event: event["at"]):
        if event["at"] not in ticks:
            continue
        text = describe_event(event).partition(" (")[0]
        colour = _EVENT_COLOURS.get(text.partition(" ")[0], QUIET)
        place, length = (event["at"] - ticks.start) / len(ticks), min(len(text) + 2, 30) / _LETTERS
        if (spot := round(200 * place)) not in drawn:
            drawn.add(spot)
            axes.axvline(event["at"], color=colour, linewidth=0.8, linestyle=":")
        flipped = place + length > 1
        left = place - length if flipped else place
        row = next((row for row, edge in enumerate(taken) if edge <= left), None)
        if named and row is not None:
            taken[row] = left + length
            axes.annotate(
                literal(text, 28),
                (event["at"], 1),
                (-3 if flipped else 3, -1 - 10 * row),
                xycoords=("data", "axes fraction"),
                textcoords="offset points",
                ha="right" if flipped else "left",
                va="top",
                color=colour,
                fontsize=8,
            )
