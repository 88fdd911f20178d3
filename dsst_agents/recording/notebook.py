"""Show a run in a notebook, as a matplotlib figure or as HTML."""

import textwrap
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.text import number
from dsst_agents.errors import InputError
from dsst_agents.protocol.summary import Incident, Summary
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.incidents import by_urgency
from dsst_agents.recording.measures import controlling_nodes, numbers, shown_status, stretches
from dsst_agents.recording.names import Names
from dsst_agents.recording.summary import summarize

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LISTED = 20  # nodes or incidents in the HTML
_DRAWN = 8  # states or inputs in a panel; there are no distinct colours for more
_NAMED = 10  # sensors whose names fit the height of their panel
_TITLE = 100  # letters that fit the width of the figure
_LARGEST = 1e100  # matplotlib cannot scale an axis to numbers near overflow
_RED = "#d32f2f"
_COLOURS = {"good": "#2e7d32", "caution": "#f9a825", "bad": _RED}


def figure(run: RunArrays, node: int | None) -> "Figure":
    import matplotlib.pyplot as plt

    p = run.meta["p"]
    if node is None:
        candidates = [*controlling_nodes(run.meta), *range(1, p + 1)]
        node = min(candidates, key=lambda j: bool(run.captured[:, j - 1].any()))
    if not (isinstance(node, int | np.integer) and 1 <= node <= p):
        raise InputError(f"there is no node {node!r}; they are numbered 1 to {p}")
    heights = [3, 2, *([2] if run.u.size else []), 2]
    drawn, panels = plt.subplots(
        len(heights), sharex=True, figsize=(9, 0.8 * sum(heights)), height_ratios=heights
    )
    drawn.set_layout_engine("constrained")
    names, worst = Names(run.meta), next(iter(by_urgency(summarize(run)["incidents"])), None)
    run = run.honest
    edges = _time_axis(panels[-1], run, names)
    time = edges[:-1]
    with np.errstate(all="ignore"):
        _states(panels[0], run, time, node - 1, names, worst)
        _errors(panels[1], run, time, node - 1)
    if run.u.size:
        for quantity, u in zip(names.inputs[:_DRAWN], run.u.T, strict=False):
            panels[2].step(time, u, where="post", linewidth=1, label=_literal(quantity.heading))
        panels[2].set_ylabel("input")
    _suspects(panels[-1], run, edges, node - 1, names)
    for axes in panels:
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    lines = [f"{run.meta['name']}: {names.nodes([node])}"]
    lines += textwrap.wrap(worst["text"], _TITLE, max_lines=2) if worst else []
    title = panels[0].set_title("\n".join(lines), parse_math=False, fontsize="medium")
    if worst and worst["kind"] == "failure":
        title.set_color(_RED)
        for axes in panels:
            axes.axvline(time[worst["from"]], color=_RED, linestyle="--", linewidth=1)
    return drawn


def _drawable(values: Array) -> Array:
    return np.where(np.isinf(values), np.nan, values.clip(-_LARGEST, _LARGEST))


def _literal(text: str) -> str:
    """Keep matplotlib from reading text as a formula, or from leaving it out of a legend."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def _time_axis(axes: "Axes", run: RunArrays, names: Names) -> Array:
    """Label the axis, and return where on it each tick begins, and where the last one ends."""
    from matplotlib import dates

    if names.clock(run.ticks) is None:
        axes.set_xlabel("time (s)")
        return np.arange(run.ticks + 1) * run.meta["dt"]
    locator = dates.AutoDateLocator()  # type: ignore[no-untyped-call]
    formatter = dates.ConciseDateFormatter(locator)  # type: ignore[no-untyped-call]
    if not names.dated:  # its ticks are in January 1900
        formatter.formats[:3], formatter.zero_formats[:4] = ["day %d"] * 3, ["day %d"] * 4
        formatter.offset_formats[:] = ["", "", "", "", "", "%H:%M"]
    axes.xaxis.set(major_locator=locator, major_formatter=formatter)
    axes.set_xlabel("clock time")
    return np.asarray(dates.date2num(names.clocks(run.ticks + 1)))  # type: ignore[no-untyped-call]


def _states(
    axes: "Axes", run: RunArrays, time: Array, index: int, names: Names, worst: Incident | None
) -> None:
    n = run.meta["n"]
    shown = list(range(min(n, _DRAWN)))
    if worst and (worst["state"] or 0) > _DRAWN:
        shown[-1] = (worst["state"] or 0) - 1
    for place, k in enumerate(shown):
        estimate, bound = (_drawable(each[:, index, k]) for each in (run.estimate, run.state_bound))
        colour, label = f"C{place}", _literal(names.states[k].heading)
        axes.plot(time, estimate, color=colour, linewidth=1, label=label)
        # A bound may be vast at first, and should not set the scale.
        band = axes.fill_between([], [], [], color=colour, alpha=0.2, linewidth=0)
        band.set_verts(_band(time, estimate - bound, estimate + bound))
    if run.meta["truth"]:
        lines = axes.plot(time, _drawable(run.x[:, shown]), "k:", linewidth=0.8)
        lines[0].set_label("truth")
    axes.set_ylabel("estimate" if n <= _DRAWN else f"estimate ({_DRAWN} of {n})")


def _band(time: Array, low: Array, high: Array) -> list[Array]:
    """Return a polygon for each stretch of ticks that has a bound."""
    edges = np.column_stack([time, low]), np.column_stack([time, high])
    return [
        np.vstack([edges[0][start:stop], edges[1][start:stop][::-1]])
        for start, stop in stretches(np.isfinite(low + high))
    ]


def _errors(axes: "Axes", run: RunArrays, time: Array, index: int) -> None:
    for name, style in (("bound", "C0"), ("error", "k")):
        values = _drawable(getattr(run, name)[:, index])
        if (values > 0).any():
            positive = np.where(values > 0, values.clip(1 / _LARGEST), np.nan)
            axes.semilogy(time, positive, style, lw=1, label=name)
    axes.set_ylabel("2-norm")


def _suspects(axes: "Axes", run: RunArrays, times: Array, index: int, names: Names) -> None:
    from matplotlib.ticker import MaxNLocator

    suspected = np.array([run.suspecting(j)[:, index] for j in range(run.meta["p"])]).T
    for name, flags, colour, width in (
        ("spoofed", run.spoofed, "mistyrose", 9),
        *[("captured", run.captured, "darkgrey", 6)] * bool(run.captured.any()),
        ("suspected", suspected, "C3", 2.5),
    ):
        edges = np.diff(flags.T.astype(int), prepend=0, append=0)
        nodes, starts = np.nonzero(edges == 1)
        stops = np.nonzero(edges == -1)[1]
        axes.hlines(nodes + 1, times[starts], times[stops], colour, linewidth=width, label=name)
    axes.set(ylim=(0.5, run.meta["p"] + 0.5), ylabel="sensor")
    shown = list(range(1, run.meta["p"] + 1))
    if len(shown) > _NAMED:
        shown = numbers((suspected | run.spoofed | run.captured).any(axis=0))
    if 0 < len(shown) <= _NAMED and any(map(names.label, shown)):
        labels = [_literal(f"{node} {names.label(node)}"[:24].strip()) for node in shown]
        axes.set_yticks(shown, labels, fontsize="small")
    else:
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))


def html(summary: Summary) -> str:
    """Return the verdict, the incidents, and a table of the nodes at the last tick."""
    heads = "node", "status", "error", "bound", "suspects"
    rows = [
        (
            f"{node['id']} {node['label']}",
            shown_status(node),
            number(node["error"]),
            number(node["bound"]),
            ", ".join(map(str, node["suspects"])) or "-",
        )
        for node in summary["nodes"][:_LISTED]
    ]
    if more := len(summary["nodes"][_LISTED:]):
        rows.append((f"{more} more", "", "", "", ""))
    table = "".join(
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in [("th", heads), *(("td", row) for row in rows)]
    )
    title = f"<b>{escape(summary['name'])}</b>, {summary['ticks']} ticks"
    style = f"border-left: 4px solid {_COLOURS[summary['rating']]}; padding-left: 8px"
    verdict = f'<p style="{style}">{title}. {escape(summary["verdict"])}</p>'
    return f"{verdict}{_incidents(summary['incidents'])}<table>{table}</table>"


def _incidents(found: list[Incident]) -> str:
    """List the most urgent incidents first, with a failed plant in red."""
    red = f' style="color: {_RED}; font-weight: bold"'
    items = [
        f"<li{red * (each['kind'] == 'failure')}>{escape(each['text'])}</li>"
        for each in by_urgency(found)[:_LISTED]
    ]
    if more := len(found[_LISTED:]):
        items.append(f'<li>{more} more are in <code>run.summary()["incidents"]</code>.</li>')
    return f"<b>Incidents</b><ul>{''.join(items)}</ul>" if items else ""
