"""The figures that are not curves: statuses, suspects, the network, latency and integrity."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from dsst_agents.core.arrays import Array
from dsst_agents.core.text import percent
from dsst_agents.environment.links import LinkTable
from dsst_agents.protocol.linkstats import Rank
from dsst_agents.protocol.reports import BOUNDED, Status
from dsst_agents.recording.measures import (
    STATUS_NAMES,
    alert_limit,
    numbers,
    shown_status,
    stretches,
)
from dsst_agents.recording.names import Quantity
from launcher.display.plots import ASPECT, layout
from launcher.report import drawing, timeline
from launcher.report.drawing import ALARM, CAPTURED, INK, PALETTE, SPOOFED, SUSPECTED
from launcher.report.subject import Subject

_Style = dict[str, Any]  # keyword arguments for matplotlib

MOST_SUSPECTS = 16  # rows whose labels fit the height of a figure
MOST_LINKS = 44  # links whose labels fit the width of a figure

# From best to worst. Each has a fill, a hatch and a marker, so that it can be read without colour.
_STATUSES = {
    "tracking": ("#a9dbd2", "", "o"),
    "unverified": ("#c5cbec", "--", "H"),
    "starting": ("#e6effb", "....", "p"),
    "down": ("#d5d9e0", "xxxx", "s"),
    "captured": ("#d9a5c0", "||||", "X"),
    "coasting": ("#ffcf5c", "////", "D"),
    "lost": ("#f0837d", "\\\\\\\\\\\\", "^"),
}
_LINKS = {"link": ("#b3bcc7", "-"), "flapping link": (ALARM, "--"), "cut link": (ALARM, ":")}
_BADGES: dict[str, _Style] = {
    "spoofed": {"marker": "*", "color": SPOOFED},
    "suspected": {"marker": "o", "mfc": "none", "mec": SUSPECTED},
}
_SPOOFED_BAR: _Style = {"facecolor": "white", "edgecolor": SPOOFED, "hatch": "//////", "lw": 0.6}
_CAPTURED_BAR: _Style = {"facecolor": CAPTURED, "linewidth": 0}
_SUSPECT_BAR: _Style = {"facecolor": (SUSPECTED, 0.35), "edgecolor": SUSPECTED, "linewidth": 0.8}
_NAME = 18  # letters of a node's name that leave room for the plot
_ROWS = 100  # of bars; more would be too thin to see
_MOST_SHAPES = 3000  # more bars than this are rasterized, to keep the vector file small

_CELLS = 80  # along each axis of the Stanford plot, whatever the length of the run
_MOST_CROSSES = 300  # more crosses than this are rasterized too
_DENSITY = LinearSegmentedColormap.from_list("density", ["#6aa5e3", "#0a2a5c"])
_FILLS = {
    "normal operation": "#e3f4f0",
    "unavailable": "#fff4d1",
    "misleading": "#fde3e1",
    "hazardously misleading": "#f5b1ac",
    "unavailable and misleading": "#fbd5ae",
}


def statuses(subject: Subject) -> Figure:
    """Draw each node's status over time. A bar for several nodes or ticks shows the worst."""
    p, ticks = subject.run.meta["p"], subject.shown
    ranks = np.array([list(_STATUSES).index(name) for name in STATUS_NAMES], np.uint8)
    ranked = ranks[subject.part(subject.recorded.status_code)]
    running = ranked != ranks[Status.DOWN]
    ranked[subject.part(subject.run.captured) & running] = list(_STATUSES).index("captured")
    borders, worst = drawing.coarse(ranked, ticks)
    nodes, worst = drawing.coarse(worst.T, range(1, p + 1), _ROWS)
    figure, (axes,) = timeline.over_time(ticks, subject.names)
    inset, handles = 0.08 * (p <= 40), []
    for rank, (name, (fill, hatch, _)) in enumerate(_STATUSES.items()):
        bars = [
            [(borders[a], top), (borders[b], top), (borders[b], bottom), (borders[a], bottom)]
            for row, top, bottom in zip(
                worst, nodes[:-1] - 0.5 + inset, nodes[1:] - 0.5 - inset, strict=True
            )
            for a, b in stretches(row == rank)
        ]
        style: _Style = {"facecolor": fill, "hatch": hatch, "edgecolor": "#4a5462", "linewidth": 0}
        if bars:  # as one path, since a hatch is laid anew for each
            outline = Path.make_compound_path_from_polys(np.array(bars))
            many = len(bars) > _MOST_SHAPES
            axes.add_artist(PathPatch(outline, rasterized=many, antialiased=False, **style))
        if bars or name not in ("unverified", "captured"):
            handles.append(Patch(label=name, **style))
    axes.set(ylim=(p + 0.5, 0.5), ylabel="node")
    axes.yaxis.set_major_locator(MaxNLocator(10, integer=True, min_n_ticks=1))
    if p <= MOST_SUSPECTS:
        axes.set_yticks(range(1, p + 1), [_node(subject, j + 1) for j in range(p)])
    axes.grid(False)
    timeline.mark(axes, subject)
    drawing.legend(figure, handles)
    return figure


def _node(subject: Subject, node: int) -> str:
    return drawing.literal(subject.node_name(node), _NAME)


def suspects(subject: Subject) -> Figure | None:
    """Draw a row for each node that was attacked or suspected; of many, those marked longest."""
    run, ticks = subject.run, subject.shown
    marked = subject.part(run.spoofed | run.captured | subject.suspected).sum(axis=0)
    shown = sorted(sorted(numbers(marked > 0), key=lambda j: -marked[j - 1])[:MOST_SUSPECTS])
    if not shown:
        return None
    figure, (axes,) = timeline.over_time(ticks, subject.names)
    reporting = np.maximum(subject.curves.reporting, 1)
    for row, suspect in enumerate(shown):
        share = subject.part(run.suspecting(suspect - 1)).sum(axis=1) / reporting
        borders, share = drawing.coarse(share, ticks)
        axes.stairs(
            row + 0.18 - 0.55 * share, borders, baseline=row + 0.18, fill=True, **_SUSPECT_BAR
        )
        for flags, style in ((run.captured, _CAPTURED_BAR), (run.spoofed, _SPOOFED_BAR)):
            spans = drawing.spans(subject.part(flags)[:, suspect - 1], ticks)
            axes.broken_barh(spans, (row + 0.23, 0.16), **style)
    axes.set_yticks(range(len(shown)), [_node(subject, j) for j in shown])
    axes.set(ylim=(len(shown) - 0.5, -0.5), ylabel="node")
    axes.grid(False, axis="y")
    timeline.mark(axes, subject)
    label = "suspected (full height: by every reporting node)"
    spoofed = [Patch(label="spoofed", **_SPOOFED_BAR)] * bool(run.spoofed.any())
    captured = [Patch(label="captured", **_CAPTURED_BAR)] * bool(subject.captured)
    drawing.legend(figure, [Patch(label=label, **_SUSPECT_BAR), *spoofed, *captured])
    return figure


def network(subject: Subject) -> Figure:
    """Draw the graph, with each node's status at the last tick of the recording."""
    meta, nodes = subject.run.meta, subject.summary["nodes"]
    points = layout(meta["p"], meta["edges"]) * (1.5, 1)
    figure, axes = drawing.blank()
    axes.set(xlim=(-0.08, 1.5 * ASPECT + 0.08), ylim=(1.09, -0.09))
    axes.set_axis_off()
    size = min(15.0, 105 / math.sqrt(meta["p"]))  # of a node, in points
    handles = _draw_links(axes, subject, points, size)
    style: _Style
    for name, (fill, _, marker) in _STATUSES.items():
        if members := [node["id"] - 1 for node in nodes if shown_status(node) == name]:
            style = {"marker": marker, "mfc": fill, "mec": "#4a5462", "mew": 0.6, "ls": ""}
            axes.plot(*points[members].T, ms=size * (1.25 if marker in "p^X" else 1), **style)
            handles.insert(0, Line2D([], [], ms=9, label=name, **style))
    for label, flags, offset in (
        ("spoofed", subject.run.spoofed[-1], 0.004 * size),
        ("suspected", subject.suspected[-1], 0),
    ):
        style = _BADGES[label]
        if flags.any():
            places = points[flags] + (0.8 * offset, -offset)
            axes.plot(*places.T, ms=size * (0.8 if offset else 1.5), mew=1.4, ls="", **style)
            handles.append(Line2D([], [], ms=10, mew=1.4, ls="", label=label, **style))
    if size >= 8:
        for j, (x, y) in enumerate(points):
            axes.text(x, y, str(j + 1), ha="center", va="center_baseline", fontsize=0.55 * size)
    for j, point in enumerate(points if meta["p"] <= MOST_SUSPECTS else ()):
        label = drawing.literal(subject.names.label(j + 1), _NAME)
        below: _Style = {
            "textcoords": "offset points",
            "ha": "center",
            "va": "top",
            "fontsize": 7.5,
        }
        axes.annotate(label, point, (0, -0.85 * size), **below)
    figure.legend(handles=handles, loc="outside right upper", labelspacing=0.9)
    return figure


def _draw_links(axes: Axes, subject: Subject, points: Array, size: float) -> list[Line2D]:
    """Draw each link as its worse direction, with an arrowhead if it has only one."""
    run = subject.run
    table = LinkTable.of_run(run.meta, [e for e in run.events if e["at"] < run.ticks])
    into = [table.into(node) for node in range(len(points))]
    width = 1.0 if len(run.meta["edges"]) <= 60 else 0.4
    lines: dict[str, list[Array]] = {kind: [] for kind in _LINKS}
    for a, b in run.meta["edges"]:
        ways = [(i, j) for i, j in ((a - 1, b - 1), (b - 1, a - 1)) if i in into[j]]
        cuts = [into[j][i] for i, j in ways if into[j][i]["cut"]]
        kind = "flapping link" if cuts else "link"
        if any("flap" not in settings for settings in cuts):
            kind = "cut link"
        lines[kind].append(ends := points[list(ways[0])])
        if len(ways) == 1:
            arrow: _Style = {
                "arrowstyle": "-|>",
                "color": _LINKS[kind][0],
                "lw": 0,
                "shrinkB": 0.7 * size,
            }
            axes.add_patch(FancyArrowPatch(*ends, mutation_scale=max(5, size), zorder=1, **arrow))
    handles = []
    for kind, (colour, dashes) in _LINKS.items():
        style: _Style = {"color": colour, "linestyle": dashes, "zorder": 1}
        if kind == "link":
            style["linewidth"] = width
        elif lines[kind]:
            handles.append(Line2D([], [], label=kind, **style))
        axes.add_collection(LineCollection(lines[kind], **style))
    return handles


def timing(subject: Subject) -> Figure | None:
    """Draw the latency of the slowest links. A simulation has none without a link model."""
    links = [link for link in subject.summary["links"] if link["latency"]["max"]]
    if not links:
        return None
    slowest = sorted(links, key=lambda link: -(link["latency"]["p99"] or 0))[:MOST_LINKS]
    links = sorted(slowest, key=lambda link: (link["from"], link["to"]))
    figure, axes = drawing.blank()
    ranks: dict[Rank, tuple[str, str]] = {
        "p50": ("o", PALETTE[0]),
        "p99": ("^", PALETTE[1]),
        "max": ("_", INK),
    }
    values = {rank: 1000 * np.array([link["latency"][rank] for link in links]) for rank in ranks}
    tick = 1000 * subject.run.meta["dt"]
    floor = drawing.log_scale(axes, [*values.values(), np.array([tick])])
    for rank, (marker, colour) in ranks.items():
        axes.plot(np.maximum(values[rank], floor), marker, color=colour, ms=4.5, label=rank)
    axes.axhline(tick, color=ALARM, linewidth=1, linestyle="--", label="one tick")
    ends = {
        j + 1: drawing.literal(subject.node_name(j + 1), 9) for j in range(subject.run.meta["p"])
    }
    names = [f"{ends.get(link['from'] or 0, '?')}→{ends[link['to']]}" for link in links]
    axes.set_xticks(range(len(links)), names, rotation=90, fontsize=7.5)
    axes.set(xlim=(-0.7, len(links) - 0.3), ylabel="latency, ms")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    drawing.legend(figure, axes.lines)
    return figure


def bound_against_error(subject: Subject) -> Figure | None:
    """Draw the Stanford plot: a histogram of bound against error, where both are known."""
    run, limit = subject.run, alert_limit(subject.run.meta)
    known = np.isfinite(subject.part(run.x)).all(axis=1, keepdims=True)
    covered = np.isin(subject.part(run.status_code), BOUNDED) & known
    if not covered.any():
        return None
    error, bound = (
        np.nan_to_num(subject.part(each)[covered], nan=np.inf, posinf=np.inf)
        for each in (run.error, run.bound)
    )
    figure, axes = drawing.blank()
    drawing.log_scale(axes, [error, bound, np.array([limit or 0.0])])
    low, high = axes.get_ylim()
    across, up = (drawing.heading(Quantity(name, subject.unit)) for name in ("error", "bound"))
    axes.set(xscale="log", xlim=(low, high), xlabel=across, ylabel=up)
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
    """Return the corners of each region, as (error, bound)."""
    corner = limit, limit
    return {
        "normal operation": [(low, low), corner, (low, limit)],
        "unavailable": [(low, limit), corner, (high, high), (low, high)],
        "misleading": [(low, low), (limit, low), corner],
        "hazardously misleading": [(limit, low), (high, low), (high, limit), corner],
        "unavailable and misleading": [corner, (high, limit), (high, high)],
    }


def _draw_estimates(axes: Axes, error: Array, bound: Array) -> None:
    """Draw the histogram. A cell with an error beyond its bound gets a cross, however rare."""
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
