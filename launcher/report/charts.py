"""The figures with a row or a mark for each node or link."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from dsst_agents.core.arrays import Array
from dsst_agents.environment.links import LinkTable
from dsst_agents.protocol.linkstats import Rank
from dsst_agents.recording.measures import STATUS_NAMES, numbers
from launcher.display.layout import ASPECT, layout
from launcher.report import drawing
from launcher.report.drawing import ALARM, INK, PALETTE, SPOOFED, SUSPECTED
from launcher.report.subject import Subject, stretches

MOST_SUSPECTS = 16
MOST_LINKS = 44

# From best to worst: a fill, a hatch for bars and a marker for nodes, so colour only repeats them.
_STATUSES = {
    "tracking": ("#a9dbd2", "", "o"),
    "unverified": ("#c5cbec", "--", "H"),
    "starting": ("#e6effb", "....", "p"),
    "down": ("#d5d9e0", "xxxx", "s"),
    "coasting": ("#ffcf5c", "////", "D"),
    "lost": ("#f0837d", "\\\\\\\\\\\\", "^"),
}
_BADGES: dict[str, dict[str, Any]] = {
    "spoofed": {"marker": "*", "color": SPOOFED},
    "suspected": {"marker": "o", "mfc": "none", "mec": SUSPECTED},
}
_ROWS, _COLUMNS = 100, 400
_MOST_SHAPES = 3000  # beyond this, bars are a picture inside the vector file


def statuses(subject: Subject) -> Figure:
    """Where nodes or ticks share a bar, it shows the worst among them."""
    p, ticks = subject.run.meta["p"], subject.shown
    ranks = np.array([list(_STATUSES).index(name) for name in STATUS_NAMES], np.uint8)
    borders, worst = drawing.coarse(ranks[subject.part(subject.run.status_code)], ticks, _COLUMNS)
    nodes, worst = drawing.coarse(worst.T, range(1, p + 1), _ROWS)
    figure, (axes,) = drawing.over_time(ticks)
    style: dict[str, Any]
    inset, handles = 0.08 * (p <= 40), []
    for rank, (name, (fill, hatch, _)) in enumerate(_STATUSES.items()):
        bars = [
            [(borders[a], top), (borders[b], top), (borders[b], bottom), (borders[a], bottom)]
            for row, top, bottom in zip(
                worst, nodes[:-1] - 0.5 + inset, nodes[1:] - 0.5 - inset, strict=True
            )
            for a, b in stretches(row == rank)
        ]
        style = {"facecolor": fill, "hatch": hatch, "edgecolor": "#4a5462", "linewidth": 0}
        if bars:  # as one path, since a hatch is laid anew for each
            outline = Path.make_compound_path_from_polys(np.array(bars))
            many = len(bars) > _MOST_SHAPES
            axes.add_artist(PathPatch(outline, rasterized=many, antialiased=False, **style))
        if bars or name != "unverified":
            handles.append(Patch(label=name, **style))
    axes.set(ylim=(p + 0.5, 0.5), ylabel="node")
    axes.yaxis.set_major_locator(MaxNLocator(16 if p <= 16 else 10, integer=True, min_n_ticks=1))
    axes.grid(False)
    drawing.mark_events(axes, subject.run.events, ticks)
    drawing.legend(figure, handles, len(handles))
    return figure


def suspects(subject: Subject) -> Figure | None:
    """A row for each node that was spoofed or suspected, those marked longest first."""
    run, ticks = subject.run, subject.shown
    marked = (subject.part(run.spoofed) | subject.part(subject.suspected)).sum(axis=0)
    shown = sorted(sorted(numbers(marked > 0), key=lambda j: -marked[j - 1])[:MOST_SUSPECTS])
    if not shown:
        return None
    figure, (axes,) = drawing.over_time(ticks)
    spoofed: dict[str, Any] = {
        "facecolor": "white",
        "edgecolor": SPOOFED,
        "hatch": "//////",
        "linewidth": 0.6,
    }
    accused: dict[str, Any] = {
        "facecolor": (SUSPECTED, 0.35),
        "edgecolor": SUSPECTED,
        "linewidth": 0.8,
    }
    reporting = np.maximum(subject.curves.reporting, 1)
    for row, suspect in enumerate(shown):
        share = subject.part(run.suspecting(suspect - 1)).sum(axis=1) / reporting
        borders, share = drawing.coarse(share, ticks, _COLUMNS)
        axes.stairs(row + 0.18 - 0.55 * share, borders, baseline=row + 0.18, fill=True, **accused)
        _, flags = drawing.coarse(subject.part(run.spoofed)[:, suspect - 1], ticks, _COLUMNS)
        spans = [(borders[a], borders[b] - borders[a]) for a, b in stretches(flags)]
        axes.broken_barh(spans, (row + 0.23, 0.16), **spoofed)
    names = [drawing.literal(f"{j} {run.meta['labels'][j - 1]}".strip(), 16) for j in shown]
    axes.set_yticks(range(len(shown)), names)
    axes.set(ylim=(len(shown) - 0.5, -0.5), ylabel="node")
    axes.grid(False, axis="y")
    drawing.mark_events(axes, run.events, ticks)
    label = "suspected (full height: by every reporting node)"
    drawing.legend(figure, [Patch(label=label, **accused), Patch(label="spoofed", **spoofed)])
    return figure


def network(subject: Subject) -> Figure:
    """At the last tick of the recording."""
    meta, nodes = subject.run.meta, subject.summary["nodes"]
    points = layout(meta["p"], meta["edges"]) * (1.5, 1)
    figure = drawing.blank()
    axes = figure.subplots()
    axes.set(xlim=(-0.08, 1.5 * ASPECT + 0.08), ylim=(1.09, -0.09))
    axes.set_axis_off()
    handles = _draw_links(axes, subject, points)
    size = min(15.0, 105 / math.sqrt(meta["p"]))  # of a node, in points
    style: dict[str, Any]
    for name, (fill, _, marker) in _STATUSES.items():
        if members := [node["id"] - 1 for node in nodes if node["status"] == name]:
            style = {"marker": marker, "mfc": fill, "mec": "#4a5462", "mew": 0.6, "ls": ""}
            axes.plot(*points[members].T, ms=size * (1.25 if marker in "p^" else 1), **style)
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
    figure.legend(handles=handles, loc="outside right upper", labelspacing=0.9)
    return figure


def _draw_links(axes: Axes, subject: Subject, points: Array) -> list[Line2D]:
    edges = [(i - 1, j - 1) for i, j in subject.run.meta["edges"]]
    table = LinkTable(edges, [e for e in subject.run.events if e["at"] < subject.run.ticks])
    into = [table.into(node) for node in range(len(points))]
    cut = {(i, j) for i, j in edges if into[i][j]["cut"] or into[j][i]["cut"]}
    whole = [points[list(edge)] for edge in edges if edge not in cut]
    width = 1.0 if len(edges) <= 60 else 0.4
    axes.add_collection(LineCollection(whole, colors="#b3bcc7", linewidths=width, zorder=1))
    broken = [points[list(edge)] for edge in cut]
    axes.add_collection(LineCollection(broken, colors=ALARM, linestyles=":", zorder=1))
    return [Line2D([], [], color=ALARM, ls=":", label="cut link")] if cut else []


def timing(subject: Subject) -> Figure | None:
    """A simulation has latencies only where a link model adds them."""
    links = [link for link in subject.summary["links"] if link["latency"]["max"]]
    if not links:
        return None
    slowest = sorted(links, key=lambda link: -(link["latency"]["p99"] or 0))[:MOST_LINKS]
    links = sorted(slowest, key=lambda link: (link["from"], link["to"]))
    figure = drawing.blank()
    axes = figure.subplots()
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
    names = [f"{link['from']}→{link['to']}" for link in links]
    axes.set_xticks(range(len(links)), names, rotation=90, fontsize=7.5)
    axes.set(xlim=(-0.7, len(links) - 0.3), ylabel="latency, ms")
    drawing.plain_numbers(axes)
    drawing.legend(figure)
    return figure
